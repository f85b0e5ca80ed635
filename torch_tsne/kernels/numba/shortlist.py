"""Keeping each query's k smallest keys, without the mispredicted branches of a heap.

A key under the query's limit is appended to its row of a shortlist. When the row is full, a bisection on the keys
finds a lower limit, and the rest is dropped. Of equal keys, the earlier stay.
"""

import math
from typing import Any

from numba import uint64

from torch_tsne.kernels.layouts import GROUP, Nearest
from torch_tsne.kernels.numba.lanes import lane, lane_between, load, total, where, zeros
from torch_tsne.kernels.numba.products import greatest
from torch_tsne.kernels.numba.threads import Loop, helper
from torch_tsne.kernels.partition import by_distance

Array = Any
LANES, ONE = (0,) * GROUP, (0,)
MOST_COUNTED = 512  # keys that `_write_sorted`, which is quadratic, sorts more quickly than torch


def capacity(k: int, step: int) -> int:
    """Return the length of a row for k keys, to which up to `step` are appended between two looks at it."""
    return -(-(2 * k + 2 * step) // GROUP) * GROUP + GROUP


@helper
def _count_below(keys: Array, first: int, size: int, limit: Any) -> int:
    below = zeros(keys, LANES, ONE)
    for place in range(first, first + size, GROUP):
        below += where(load(keys, place, LANES) < limit, zeros(keys, LANES, ONE) + 1, 0)
    return int(total(below))


@helper
def shorten(keys: Array, names: Array, row: int, size: int, least: int, most: int) -> Any:
    """Cut a row of `size` > `most` keys to its smallest, between `least` and `most`. Return how many, and a limit."""
    q, first, real = uint64(row), row * keys.shape[1], keys.dtype.type
    for place in range(size, size + GROUP):
        keys[q, uint64(place)] = math.inf
    negated = highest = zeros(keys, LANES, ONE) - math.inf
    for place in range(first, first + size, GROUP):
        some = load(keys, place, LANES)
        negated = where(negated < 0 - some, 0 - some, negated)
        highest = where(some < math.inf, where(highest < some, some, highest), highest)
    # Fewer than `least` keys are below `low`, and more than `most` are at or below `high`.
    low, high, ties = -greatest(negated), greatest(highest), 0
    limit, count = high, _count_below(keys, first, size, high)
    if count < least:
        ties = least - count
    while count + ties < least or count > most:
        low, high = (limit, high) if count < least else (low, limit)
        limit = low + real(0.5) * (high - low)
        are_adjacent = not low < limit < high
        limit = low if are_adjacent else limit
        count = _count_below(keys, first, size, limit)
        ties = least - count if are_adjacent else 0
    kept = 0
    for place in range(uint64(size)):
        key, name = keys[q, place], names[q, place]
        keys[q, uint64(kept)], names[q, uint64(kept)] = key, name
        is_tie = (key == limit) & (ties > 0)
        kept, ties = kept + ((key < limit) | is_tie), ties - is_tie
    return kept, limit


@helper
def _write_sorted(keys: Array, names: Array, row: int, size: int, out_keys: Array, out_names: Array) -> None:
    """Write a row's first `size` entries by rising key. Each place is found by counting."""
    q, first = uint64(row), row * keys.shape[1]
    for block in range(0, size, GROUP):
        some, one = load(keys, first + block, LANES), zeros(keys, LANES, ONE) + 1
        before = zeros(keys, LANES, ONE) + block
        for other in range(block):
            before -= where(some < keys[q, uint64(other)], one, 0)
        for other in range(block, min(block + GROUP, size)):
            key, is_later = keys[q, uint64(other)], lane_between(other - block + 1, GROUP, LANES)
            before += where(is_later, where(some < key, 0, one), where(key < some, one, 0))
        for other in range(block + GROUP, size):
            before += where(keys[q, uint64(other)] < some, one, 0)
        for place in range(block, min(block + GROUP, size)):
            rank = uint64(lane(before, place - block))
            out_keys[q, rank], out_names[q, rank] = keys[q, uint64(place)], names[q, uint64(place)]


@Loop
def _finish(
    start: int, stop: int, keys: Array, names: Array, sizes: Array, out_keys: Array, out_names: Array
) -> None:
    k = out_keys.shape[1]
    for q in range(start, stop):
        size = shorten(keys, names, q, sizes[q], k, k)[0] if sizes[q] > k else sizes[q]
        for place in range(k):
            out_keys[q, place] = keys[q, place] if place < size else math.inf
            out_names[q, place] = names[q, place] if place < size else -1
        if k <= MOST_COUNTED:
            _write_sorted(keys, names, q, size, out_keys, out_names)


def smallest(threads: int, keys: Array, names: Array, sizes: Array, out: Nearest) -> None:
    """Fill `out` with each row's smallest keys, ascending, and their names; then with infinity and −1.

    Row q holds sizes[q] entries, and has space for GROUP more keys.
    """
    m, k = out.indices.shape
    work = 20 * k + k * min(k, MOST_COUNTED) / 8
    _finish(threads, m, work, keys, names, sizes, *(part.numpy() for part in out))
    if k > MOST_COUNTED:
        out.distances[:], out.indices[:] = by_distance(*out)
