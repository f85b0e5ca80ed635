"""The approximate search: one launch scores every cell against all the queries that probe it.

The visits, each of a query to a cell, are sorted by cell. A program takes a few consecutive ones through the tiles of
their cells, as a rule one or two. Offsets from the cell's centre are scaled to unit length and multiplied in half
precision, on the tensor cores. Older cards multiply them in float32. Where that is too coarse, or the norm is
another, points are subtracted instead.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.partition import by_distance
from torch_tsne.kernels.plain.scan import BatchedScan
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch

VISITS = tl.constexpr(64)  # visits per program, which meet ...
TILE = tl.constexpr(64)  # ... this many members at a time
AXES = tl.constexpr(16)  # features that a product takes at once
LENGTH_AXES, MEASURED_AXES = tl.constexpr(8), tl.constexpr(32)  # the same for a length and an exact distance
GAPS = tl.constexpr(4)  # features that are subtracted at once
HALF_PRODUCTS = (8, 0)  # below this compute capability, some releases of Triton fail on them, or give zeros
WORD = tl.constexpr(4)  # scores that one instruction stores. A cell's take whole words of a query's row
ROWS = tl.constexpr(128)  # queries or results per program, one for each thread
TILES_PER_PROGRAM = 8  # a larger cell is shared among several programs, ...
MOST_SHARES = 256  # ... up to this many
NORMS = {1: "sum", 2: "squares", math.inf: "largest"}


def multiplies_halves(device: torch.device) -> bool:
    """Return whether Triton's half-precision products are right on the device."""
    is_nvidia = device.type == "cuda" and not torch.version.hip
    return not is_nvidia or torch.cuda.get_device_capability(device) >= HALF_PRODUCTS


@triton.jit
def _offsets(rows: tl.tensor, centres: tl.tensor, axis: tl.tensor, rest: tl.tensor) -> tl.tensor:
    """Return some features of rows − centres, which are pointers, with zeros from the feature `rest` on."""
    present = axis < rest
    return tl.load(rows + axis, mask=present, other=0) - tl.load(centres + axis, mask=present, other=0)


@triton.jit
def _last_up_to(ascending: tl.tensor, value: tl.tensor, low: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Return the last of `count` places from `low` on that holds at most the value."""
    while count > 1:
        half = count >> 1
        low = tl.where(tl.load(ascending + low + half) <= value, low + half, low)
        count -= half
    return low


@kernel
def _lengths(
    lengths: tl.tensor,
    rows: tl.tensor,
    names: tl.tensor,
    centres: tl.tensor,
    cells: tl.tensor,
    starts: tl.tensor,
    total: tl.int64,
    cell_count: tl.int64,
    repeats: tl.int64,
    runs: tl.int64,
    RUN: tl.constexpr,
) -> None:
    """Write the length of each rows[names // repeats] − centres[cells]. Without `cells`, their `starts` tell."""
    slot, d = block_indices(TILE), runs * RUN
    held = tl.minimum(slot, total - 1)[:, None]
    row = rows + (tl.load(names + held).to(tl.int32) // repeats.to(tl.int32)).to(tl.int64) * d
    if cells is None:
        cell = _last_up_to(starts, held, tl.full([TILE, 1], 0, tl.int64), cell_count.to(tl.int64))
    else:
        cell = tl.maximum(tl.load(cells + held), 0).to(tl.int64)
    squares, axis = tl.full([TILE, LENGTH_AXES], 0, tl.float32), tl.arange(0, LENGTH_AXES)[None, :]
    for first in range(0, d, LENGTH_AXES):
        offset = _offsets(row + first, centres + cell * d + first, axis, (d - first).to(tl.int32))
        squares += offset * offset
    tl.store(lengths + slot, tl.sqrt(tl.sum(squares, 1)), mask=slot < total)


@kernel
def _lay_out(
    probes: tl.tensor,
    starts: tl.tensor,
    visited: tl.tensor,
    begins: tl.tensor,
    m: tl.int64,
    count: tl.int64,
    row_stride: tl.int64,
    probe_stride: tl.int64,
) -> None:
    """Write each visit's cell, and the word at which its members begin in the query's row of scores."""
    query = block_indices(ROWS)
    filled = tl.full([ROWS], 0, tl.int64)
    for probe in range(count):
        place = query * row_stride + probe * probe_stride
        cell = tl.load(probes + place, mask=query < m, other=-1).to(tl.int64)
        tl.store(visited + query * count + probe, cell.to(tl.int32), mask=query < m)
        tl.store(begins + query * count + probe, filled, mask=query < m)
        size = tl.load(starts + cell + 1) - tl.load(starts + tl.maximum(cell, 0))  # 0 for cell −1
        filled += (size + WORD - 1) // WORD


@kernel
def _scan(
    scores: tl.tensor,
    queries: tl.tensor,
    own: tl.tensor,
    visited: tl.tensor,
    visits: tl.tensor,
    begins: tl.tensor,
    points: tl.tensor,
    members: tl.tensor,
    starts: tl.tensor,
    centres: tl.tensor,
    reaches: tl.tensor,
    lengths: tl.tensor,
    total: tl.int64,
    count: tl.int64,
    words: tl.int64,
    runs: tl.int64,
    shares: tl.int64,
    NORM: tl.constexpr,
    HALF: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    """Write the scores: by products if the visits' `reaches` and the members' `lengths` are given."""
    slot, share, d = block_indices(VISITS), tl.program_id(1).to(tl.int64), runs * RUN
    held = tl.minimum(slot, total - 1)
    cells, visit = tl.load(visited + held), tl.load(visits + held)
    query = visit.to(tl.int32) // count.to(tl.int32)
    query_rows = queries + query.to(tl.int64) * d
    last = tl.max(cells, 0)
    cell = tl.min(tl.where(cells < 0, last + 1, cells), 0)
    while cell <= last:
        low, centre = tl.load(starts + cell), centres + cell.to(tl.int64) * d
        size = tl.load(starts + cell + 1) - low
        for tile in range(share * TILE, size, shares * TILE):
            column, left = tl.arange(0, TILE), (size - tile).to(tl.int32)
            names = tl.load(members + low + tile + column, mask=column < left, other=0)
            found = points + names * d
            sums = tl.full([VISITS, TILE], 0, scores.dtype.element_ty)
            if lengths is not None:
                reach = tl.load(reaches + held)[:, None]
                length = tl.load(lengths + low + tile + column, mask=column < left, other=1)[None, :]
                for first in range(0, d, AXES):
                    axis, rest = tl.arange(0, AXES), (d - first).to(tl.int32)
                    a = _offsets(query_rows[:, None] + first, centre + first, axis[None, :], rest)
                    b = _offsets(found[None, :] + first, centre + first, axis[:, None], rest)
                    a, b = a * (1 / tl.maximum(reach, 1e-30)), b * (1 / tl.maximum(length, 1e-30))
                    if HALF:
                        sums = tl.dot(a.to(tl.float16), b.to(tl.float16), sums)
                    else:
                        sums = tl.dot(a, b, sums, input_precision="ieee")
                sums = tl.maximum(reach * reach + length * (length - 2 * reach * sums), 0)
            else:
                for first in range(0, d, GAPS):
                    axis, rest = tl.arange(0, GAPS)[:, None], (d - first).to(tl.int32)
                    a = tl.load(query_rows[None, :] + first + axis, mask=axis < rest, other=0)
                    b = tl.load(found[None, :] + first + axis, mask=axis < rest, other=0)
                    gaps = a[:, :, None] - b[:, None, :]
                    if NORM == "largest":
                        sums = tl.maximum(sums, tl.max(tl.abs(gaps), 0))
                    else:
                        sums += tl.sum(gaps * gaps if NORM == "squares" else tl.abs(gaps), 0)
            is_other = tl.load(own + query).to(tl.int32)[:, None] != names.to(tl.int32)[None, :]
            counts = (column < left)[None, :] & is_other
            distances = tl.where(counts, tl.sqrt(sums) if NORM == "squares" else sums, float("inf"))
            row = scores + (query.to(tl.int64) * words + tl.load(begins + visit)) * WORD + tile
            is_visitor, is_word = (cells == cell) & (slot < total), column // WORD < (left + WORD - 1) // WORD
            tl.store(row[:, None] + column[None, :], distances, mask=is_visitor[:, None] & is_word[None, :])
        cell = tl.min(tl.where(cells > cell, cells, last + 1), 0)


@kernel
def _name(
    names: tl.tensor,
    best: tl.tensor,
    columns: tl.tensor,
    visited: tl.tensor,
    begins: tl.tensor,
    members: tl.tensor,
    starts: tl.tensor,
    total: tl.int64,
    k: tl.int64,
    count: tl.int64,
) -> None:
    """Write the point that each chosen column of scores stands for, or −1 if its score is infinite."""
    result = block_indices(ROWS)
    held = tl.minimum(result, total - 1)
    column, exists = tl.load(columns + held), tl.load(best + held) < float("inf")
    low = _last_up_to(begins, column // WORD, held // k * count, count.to(tl.int64))  # the column's visit
    first = tl.load(starts + tl.load(visited + low).to(tl.int64), mask=exists, other=0)
    name = tl.load(members + first + column - tl.load(begins + low) * WORD, mask=exists, other=-1)
    tl.store(names + result, name.to(tl.int32), mask=result < total)


@kernel
def _measure(
    distances: tl.tensor,
    queries: tl.tensor,
    points: tl.tensor,
    candidates: tl.tensor,
    count: tl.int64,
    k: tl.int64,
    d: tl.int64,
    NORM: tl.constexpr,
) -> None:
    pair = block_indices(TILE)
    held = tl.minimum(pair, count - 1)
    name = tl.load(candidates + held).to(tl.int64)
    query_row, point_row = (held // k * d)[:, None], (tl.maximum(name, 0) * d)[:, None]
    sums = tl.full([TILE, MEASURED_AXES], 0, distances.dtype.element_ty)
    for first in range(0, d, MEASURED_AXES):
        axis = first + tl.arange(0, MEASURED_AXES).to(tl.int64)[None, :]
        a = tl.load(queries + query_row + axis, mask=axis < d, other=0)
        gap = a - tl.load(points + point_row + axis, mask=axis < d, other=0)
        if NORM == "largest":
            sums = tl.maximum(sums, tl.abs(gap))
        else:
            sums += gap * gap if NORM == "squares" else tl.abs(gap)
    norms = tl.max(sums, 1) if NORM == "largest" else tl.sum(sums, 1)
    norms = tl.sqrt(norms) if NORM == "squares" else norms
    tl.store(distances + pair, tl.where(name < 0, float("inf"), norms), mask=pair < count)


def _run(points: Tensor) -> int:
    """Return how many features one instruction can load. Any other number of features compiles nothing new."""
    return 1 if points.shape[1] % 4 else 4


def _offset_lengths(
    rows: Tensor, names: Tensor, repeats: int, cells: Tensor | None, scan: BatchedScan
) -> Tensor:
    lengths, run, centres = rows.new_empty(len(names)), _run(rows), scan.partition.centres.contiguous()
    tensors = lengths, rows, names, centres, cells, scan.starts.contiguous()
    arguments = *tensors, len(names), len(centres), repeats, rows.shape[1] // run
    launch(_lengths, (triton.cdiv(len(names), TILE.value),), *arguments, RUN=run)
    return lengths


def scan_cells(
    scan: BatchedScan, queries: Tensor, probes: Tensor, own: Tensor, k: int, width: int
) -> Nearest:
    """See `plain.scan.scan_cells`. This one reads nothing back."""
    (m, count), (points, members, _, centres) = probes.shape, scan.partition
    points, members, centres, starts = (each.contiguous() for each in (points, members, centres, scan.starts))
    visited, begins = (probes.new_empty(m * count, dtype=kind) for kind in (torch.int32, torch.int64))
    layout = probes, starts, visited, begins, m, count, *probes.stride()
    launch(_lay_out, (triton.cdiv(m, ROWS.value),), *layout)
    words = width // WORD.value + count
    scores = queries.new_full((m, words * WORD.value), torch.inf)
    shares = min(MOST_SHARES, triton.cdiv(max(1, min(width, scan.widths[0])), TILE.value * TILES_PER_PROGRAM))
    (cells, visits), run = visited.sort(stable=True), _run(points)
    reaches = lengths = None
    if scan.is_rounded and points.dtype == torch.float32:
        if "lengths" not in scan.cache:
            scan.cache["lengths"] = _offset_lengths(points, members, 1, None, scan)
        reaches, lengths = _offset_lengths(queries, visits, count, cells, scan), scan.cache["lengths"]
    launch(
        _scan,
        (triton.cdiv(m * count, VISITS.value), shares),
        *(scores, queries, own.contiguous(), cells, visits, begins),
        *(points, members, starts, centres, reaches, lengths),
        *(m * count, count, words, points.shape[1] // run, shares),
        NORM=NORMS[scan.power],
        HALF=lengths is not None and multiplies_halves(points.device),
        RUN=run,
        num_warps=4 if lengths is not None and run > 1 else 8,  # the fewest that spill no register
        num_stages=1,
    )
    best, columns = (part.contiguous() for part in scores.topk(k, dim=1, largest=False))
    names = visited.new_empty(m, k)
    arguments = names, best, columns, visited, begins, members, starts, m * k, k, count
    launch(_name, (triton.cdiv(m * k, ROWS.value),), *arguments)
    return Nearest(best, names)


def rank(queries: Tensor, points: Tensor, candidates: Tensor, power: float) -> Nearest:
    """See `plain.scan.rank`."""
    distances = queries.new_empty(candidates.shape)
    tensors = (each.contiguous() for each in (distances, queries, points, candidates.int()))
    sizes = candidates.numel(), candidates.shape[1], points.shape[1]
    launch(_measure, (triton.cdiv(candidates.numel(), TILE.value),), *tensors, *sizes, NORM=NORMS[power])
    return by_distance(distances, candidates)
