"""Loops that correct lists of neighbours: by their exact distances, and by the lists of other points."""

import math
from typing import Any

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from torch_tsne.kernels.layouts import GROUP, Nearest
from torch_tsne.kernels.numba.lanes import load, prefetch, total, zeros
from torch_tsne.kernels.numba.products import greatest, offset_at
from torch_tsne.kernels.numba.search import accumulate, norm_kind
from torch_tsne.kernels.numba.shortlist import smallest
from torch_tsne.kernels.numba.threads import Loop, helper

Array = Any
LANES, ONE = (0,) * GROUP, (0,)
CHUNK_BYTES = 1 << 19  # of queries, which stay in the caches while their candidates pass
MOST_PAIRS = 1 << 14  # in a chunk of narrow queries, or sorting them would leave the caches
BUCKETS = 4096
AHEAD = 8  # pairs


@helper
def _norm(a: Any, b: Any, largest: Any) -> Any:
    if largest is None:
        return math.sqrt(total(a + b))
    return max(greatest(a), greatest(b)) if largest else total(a + b)


@Loop
def _measure(
    start: int, stop: int, chunk: int, queries: Array, points: Array, candidates: Array, largest: Any,
    cursors: Array, pairs: Array, distances: Array,
) -> None:  # fmt: skip
    """Start and stop count chunks of queries, whose `pairs` are first sorted by the low bits of their point.

    Near queries share most candidates, so in that order a point is read from memory once, not for each query.
    """
    (m, k), d = candidates.shape, points.shape[1]
    whole = d - d % (2 * GROUP)
    for part in range(start, stop):
        low, high = part * chunk, min(m, (part + 1) * chunk)
        for bucket in range(BUCKETS):
            cursors[part, bucket] = 0
        for q in range(uint64(low), uint64(high)):
            for place in range(uint64(k)):
                cursors[part, uint64(candidates[q, place] & (BUCKETS - 1))] += 1
        end = 0
        for bucket in range(BUCKETS):
            cursors[part, bucket], end = end, end + cursors[part, bucket]
        for q in range(uint64(low), uint64(high)):
            for place in range(uint64(k)):
                slot = uint64(candidates[q, place] & (BUCKETS - 1))
                pair = uint64(low * k + cursors[part, slot])
                pairs[pair, 0], pairs[pair, 1], pairs[pair, 2] = q, place, candidates[q, place]
                cursors[part, slot] += 1
        for entry in range(low * k, high * k):
            row, column, name = pairs[uint64(entry), 0], pairs[uint64(entry), 1], pairs[uint64(entry), 2]
            if name < 0:
                distances[uint64(row), uint64(column)] = math.inf
                continue
            soon = max(0, pairs[uint64(min(entry + AHEAD, high * k - 1)), 2]) * d
            a = b = zeros(queries, LANES, ONE)
            for axis in range(0, whole, 2 * GROUP):
                here, there = row * d + axis, name * d + axis
                prefetch(points, soon + axis)
                prefetch(points, soon + axis + GROUP)
                a = accumulate(a, load(queries, here, LANES) - load(points, there, LANES), largest)
                here, there = here + GROUP, there + GROUP
                b = accumulate(b, load(queries, here, LANES) - load(points, there, LANES), largest)
            for axis in range(whole, d, GROUP):
                prefetch(points, soon + axis)
                a = accumulate(a, offset_at(queries, row, points, name, axis), largest)
            prefetch(points, soon + d - 1)
            distances[uint64(row), uint64(column)] = _norm(a, b, largest)


@Loop
def accept(
    start: int, stop: int, starts: Array, columns: Array, values: Array, distances: Array, indices: Array
) -> None:
    """Insert each row's reverse neighbours, in CSR form, among its sorted neighbours."""
    k = indices.shape[1]
    for q in range(uint64(start), uint64(stop)):
        for entry in range(uint64(starts[q]), uint64(starts[q + uint64(1)])):
            if values[entry] < distances[q, k - 1]:
                is_known, distance, name = False, values[entry], columns[entry]
                for column in range(uint64(k)):
                    is_known |= indices[q, column] == name
                if not is_known:
                    place = uint64(k - 1)
                    while place > 0 and distances[q, place - uint64(1)] > distance:
                        before = place - uint64(1)
                        distances[q, place], indices[q, place] = distances[q, before], indices[q, before]
                        place = before
                    distances[q, place], indices[q, place] = distance, name


def rank(threads: int, queries: Tensor, points: Tensor, candidates: Tensor, power: float) -> Nearest:
    """See `kernels.plain.scan.rank`."""
    (m, k), names = candidates.shape, candidates.int().contiguous()
    row_bytes = queries.shape[1] * queries.element_size()
    cached = min(CHUNK_BYTES // row_bytes, max(MOST_PAIRS, 32 * row_bytes) // k)
    chunk = max(1, min(cached, -(-m // (4 * threads))))
    chunks, distances = -(-m // chunk), queries.new_empty(m, k + GROUP)  # sorting reads whole vectors
    scratch = names.new_empty(chunks, BUCKETS), names.new_empty(m * k, 3)
    inputs = (each.contiguous().numpy() for each in (queries, points, names))
    outputs = (each.numpy() for each in (*scratch, distances))
    _measure(threads, chunks, chunk * k * (20 + row_bytes / 16), chunk, *inputs, norm_kind(power), *outputs)
    found = Nearest(queries.new_empty(m, k), torch.empty_like(names))
    smallest(threads, distances.numpy(), names.numpy(), np.full(m, k), found)
    return found
