"""The scan for nearest points: tiles of a cell's members meet four queries at a time, and fill their shortlists.

A tile holds either floats, which are subtracted, or offsets from the cell's centre that are rounded to bytes.
"""

import math
from typing import Any

import numpy as np
import torch
from numba import uint64
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from torch_tsne.kernels.layouts import GROUP, Nearest
from torch_tsne.kernels.numba.lanes import absolute, bits, load, store, where, zeros
from torch_tsne.kernels.numba.products import (
    BIAS,
    DEPTH,
    LARGEST_POINT,
    LARGEST_QUERY,
    QUERIES,
    TILE,
    products,
    round_offset,
)
from torch_tsne.kernels.numba.shortlist import capacity, shorten, smallest
from torch_tsne.kernels.numba.threads import Loop, helper
from torch_tsne.kernels.partition import Partition
from torch_tsne.utils.tensors import CPU

Array = Any
LANES, ONE = (0,) * GROUP, (0,)
CHUNK = 256  # queries of one thread: enough to share each cell, while their shortlists stay in the second-level cache
BATCH_BYTES = 1 << 17  # of tiles, which stay there too while all of a chunk's queries meet them
SHORTLIST_BYTES = 1 << 24
FIRST_PROBES = 2  # the nearest cells go first, so that few points of the others are under the limit
# Measured on both kinds of tile: with fewer features, rounding a query for each cell costs more than it saves.
FEWEST_TO_ROUND = 24
MOST_TO_ROUND = 1 << 14  # with more, most of a vector of length 181 rounds to zero


@helper
def accumulate(sums: Any, offset: Any, largest: Any) -> Any:
    """`largest` is None for the 2-norm, False for the 1-norm and True for the maximum."""
    if largest is None:
        return sums + offset * offset
    size = absolute(offset)
    return where(sums < size, size, sums) if largest else sums + size


def norm_kind(power: float) -> bool | None:
    """Return the `largest` of `accumulate`."""
    return None if power == 2 else power == math.inf


@Loop
def _pack_floats(start: int, stop: int, points: Array, labels: Array, tiles: Array) -> None:
    for tile in range(start, stop):
        for place in range(TILE):
            name = labels[tile * TILE + place]
            for axis in range(uint64(points.shape[1])):
                tiles[tile, axis, place] = points[uint64(name), axis] if name >= 0 else math.inf


@Loop
def _pack_rounded(
    start: int, stop: int, points: Array, labels: Array, cell_of_tile: Array, rounded: Any, rows: Array
) -> None:
    """A tile's row of `rows` is scratch."""
    codes, first_sums, squares, units, centres = rounded
    for tile in range(start, stop):
        for column in range(TILE):
            place, code_sum = tile * TILE + column, 0
            if labels[place] >= 0:
                name, cell, at = labels[place], cell_of_tile[tile], tile * rows.shape[1]
                facts = round_offset(points, name, centres, cell, LARGEST_POINT, 0, rows, at)
                squares[place], units[place] = facts
            for step in range(uint64(codes.shape[1])):
                for each in range(DEPTH):
                    code = rows[uint64(tile), step * uint64(DEPTH) + uint64(each)]
                    codes[uint64(tile), step, uint64(column), each] = code
                    code_sum += code
            first_sums[place] = -BIAS * code_sum


@helper
def _subtract(queries: Array, four: Any, tiles: Array, tile: int, largest: Any, out: Array, at: int) -> None:
    """Write the keys between four queries and a tile of floats from out.flat[at]."""
    d, (qa, qb, qc, qe) = queries.shape[1], four
    for half in range(0, TILE, GROUP):
        a = b = c = e = zeros(queries, LANES, ONE)
        for axis in range(uint64(d)):
            points = load(tiles, uint64(tile * d * TILE + half) + axis * uint64(TILE), LANES)
            a = accumulate(a, points - queries[uint64(qa), axis], largest)
            b = accumulate(b, points - queries[uint64(qb), axis], largest)
            c = accumulate(c, points - queries[uint64(qc), axis], largest)
            e = accumulate(e, points - queries[uint64(qe), axis], largest)
        store(out, at + half, a)
        store(out, at + half + TILE, b)
        store(out, at + half + 2 * TILE, c)
        store(out, at + half + 3 * TILE, e)


@helper
def _score(
    part: int, four: Any, count: int, cell: int, first: int, last: int, queries: Array, own: Array,
    labels: Array, tiles: Any, largest: Any, rounded: Any, scratch: Any, lists: Any, k: int,
) -> None:  # fmt: skip
    """Score the tiles from first to last, all of one cell, for the first `count` of four queries."""
    (scores, query_codes, query_facts), (keys, names, sizes, limits) = scratch, lists
    if rounded is not None:
        for slot in range(count):
            at = (part * QUERIES + slot) * query_codes.shape[2]
            facts = round_offset(queries, four[slot], rounded[4], cell, LARGEST_QUERY, BIAS, query_codes, at)
            query_facts[part, slot], query_facts[part, QUERIES + slot] = facts
    for tile in range(first, last):
        if tiles is not None:
            _subtract(queries, four, tiles, tile, largest, scores, part * QUERIES * TILE)
        if rounded is not None:
            products(rounded[0], rounded[1], tile, query_codes, scores, part)
        for slot in range(count):
            q, at, under = uint64(four[slot]), (part * QUERIES + slot) * TILE, 0
            for half in range(0, TILE, GROUP):
                some = load(scores, at + half, LANES)
                if rounded is not None:
                    squares = load(rounded[2], tile * TILE + half, LANES) + query_facts[part, slot]
                    units = load(rounded[3], tile * TILE + half, LANES) * query_facts[part, QUERIES + slot]
                    some = squares - (units + units) * some
                    store(scores, at + half, some)
                under |= bits(some < limits[q]) << half
            if under:
                size, itself = sizes[q], own[q]
                while under:
                    place = trailing_zeros(under)
                    under &= under - 1
                    name = labels[uint64(tile * TILE + place)]
                    keys[q, uint64(size)], names[q, uint64(size)] = scores[uint64(at + place)], name
                    size += name != itself
                if size > 2 * k + TILE // 2 or (size > k + k // 4 and limits[q] == math.inf):
                    size, limits[q] = shorten(keys, names, four[slot], size, k, k + k // 8)
                sizes[q] = size


@Loop
def _scan(
    start: int, stop: int, chunk: int, queries: Array, own: Array, probes: Array, labels: Array,
    tile_starts: Array, batch: int, tiles: Any, largest: Any, rounded: Any, links: Array, heads: Array,
    scratch: Any, lists: Any, k: int,
) -> None:  # fmt: skip
    """Scan chunks of queries. `heads` (chunks, cells) and `links` (probes, queries) list each cell's queries."""
    _, _, sizes, limits = lists
    for part in range(start, stop):
        low, high = part * chunk, min((part + 1) * chunk, len(queries))
        for q in range(low, high):
            sizes[q], limits[q] = 0, math.inf
        for turn in range(2):
            highest = probes.shape[1] if turn else min(FIRST_PROBES, probes.shape[1])
            for cell in range(heads.shape[1]):
                heads[part, cell] = -1
            for q in range(high - 1, low - 1, -1):
                for rank in range(turn * FIRST_PROBES, highest):
                    cell = probes[q, rank]
                    if cell >= 0:
                        links[q, rank], heads[part, cell] = heads[part, cell], q << 32 | rank
            for cell in range(heads.shape[1]):
                end = tile_starts[cell + 1] if heads[part, cell] >= 0 else 0
                for first in range(tile_starts[cell], end, batch):
                    a = heads[part, cell]
                    while a >= 0:
                        b = links[a >> 32, a & 0xFFFFFFFF]
                        c = links[b >> 32, b & 0xFFFFFFFF] if b >= 0 else b
                        e = links[c >> 32, c & 0xFFFFFFFF] if c >= 0 else c
                        four = a >> 32, max(a, b) >> 32, max(a, c) >> 32, max(a, e) >> 32
                        _score(
                            part, four, 1 + (b >= 0) + (c >= 0) + (e >= 0), cell, first, min(first + batch, end),
                            queries, own, labels, tiles, largest, rounded, scratch, lists, k,
                        )  # fmt: skip
                        a = links[e >> 32, e & 0xFFFFFFFF] if e >= 0 else e


def _empty(kind: Any, *shape: int) -> Array:
    """Return an array that begins on a cache line, as torch's do and NumPy's need not."""
    return torch.empty(shape, dtype=getattr(torch, np.dtype(kind).name), device=CPU).numpy()


class TiledScan:
    """A `kernels.partition.Scan`."""

    def __init__(self, threads: int, partition: Partition, power: float, may_round: bool) -> None:
        points, members, starts, centres = (part.contiguous().numpy() for part in partition)
        (n, d), sizes = points.shape, np.diff(starts)
        self.threads, self.power = threads, power
        self.tile_starts = np.concatenate([[0], np.cumsum(-(-sizes // TILE))])
        count = int(self.tile_starts[-1])
        self.labels = np.full(count * TILE, -1, np.int32)
        self.labels[np.arange(n) + np.repeat(self.tile_starts[:-1] * TILE - starts[:-1], sizes)] = members
        can_round = power == 2 and points.dtype == np.float32 and FEWEST_TO_ROUND <= d <= MOST_TO_ROUND
        self.is_rounded = may_round and can_round
        self.width = -(-d // DEPTH) * DEPTH
        self.tiles = self.rounded = None
        if self.is_rounded:
            codes = _empty(np.int8, count, self.width // DEPTH, TILE, DEPTH)
            squares, units = np.full(count * TILE, np.inf, np.float32), np.zeros(count * TILE, np.float32)
            self.rounded = codes, np.empty(count * TILE, np.int32), squares, units, centres
            cell_of_tile = np.repeat(np.arange(len(sizes)), np.diff(self.tile_starts))
            rows = np.zeros((count, d + 64), np.int8)
            _pack_rounded(threads, count, TILE * d, points, self.labels, cell_of_tile, self.rounded, rows)
        else:
            self.tiles = _empty(points.dtype, count, d, TILE)
            _pack_floats(threads, count, TILE * d, points, self.labels, self.tiles)
        # A query that probes nothing compiles the scan, while plain torch could still take over.
        self(partition.points.new_zeros(1, d), torch.full((1, 1), -1, device=CPU), 1)

    def __call__(self, queries: Tensor, probes: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        m, d = queries.shape
        found = Nearest(queries.new_empty(m, k), torch.empty(m, k, dtype=torch.int32, device=CPU))
        skipped = np.full(m, -1, np.int64) if own is None else own.long().contiguous().numpy()
        arrays = queries.contiguous().numpy(), skipped, probes.int().contiguous().numpy()
        real, cells, length = arrays[0].dtype, len(self.tile_starts) - 1, capacity(k, TILE)
        block = max(1, min(m, max(QUERIES, SHORTLIST_BYTES // (8 * length + 8 * probes.shape[1]))))
        chunk = max(QUERIES, min(CHUNK, block // (8 * self.threads)) // QUERIES * QUERIES)
        chunks, point_bytes = -(-block // chunk), d * (1 if self.is_rounded else real.itemsize)
        batch = max(8 if self.is_rounded else 1, BATCH_BYTES // (TILE * point_bytes))
        scratch = (
            np.empty(chunks * QUERIES * TILE, real),
            np.zeros((chunks, QUERIES, self.width + 2 * GROUP), np.uint8),
            np.empty((chunks, 8 * QUERIES), real),
        )
        lists = _empty(real, block, length), _empty(np.int32, block, length), np.empty(block, np.int64)
        state = (
            *(self.labels, self.tile_starts, batch, self.tiles, norm_kind(self.power), self.rounded),
            *(np.empty((block, probes.shape[1]), np.int64), np.empty((chunks, cells), np.int64), scratch),
            (*lists, np.empty(block, real)),
        )
        work = chunk * (probes.shape[1] * len(self.labels) / max(1, cells) * (1 + point_bytes / 64) + 50 * k)
        for start in range(0, m, block):
            rows = slice(start, start + block)
            inputs = [each[rows] for each in arrays]
            _scan(self.threads, -(-len(inputs[0]) // chunk), work, chunk, *inputs, *state, k)
            smallest(self.threads, *lists, Nearest(*(part[rows] for part in found)))
        if self.power == 2:
            found.distances.clamp_(min=0).sqrt_()
        return found
