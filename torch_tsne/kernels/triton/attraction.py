"""Attraction over P's rows, cut into pieces of bounded length so that a hub is as parallel as the rest.

One launch sums each piece. Each further launch sums up to FAN partial sums of a row, in a fixed order, until
one is left per row.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real
from torch_tsne.kernels.triton.points import aligned, offset, separation, store_force
from torch_tsne.kernels.triton.similarity import log_weight, slope, tail_kind

PIECE = tl.constexpr(64)  # entries that are summed at once: at perplexity 30, a row has two or three pieces
LANES = 8  # threads that share a piece: they read P in the 32 bytes that a card fetches at least
PIECES = tl.constexpr(4)  # pieces per program of one warp, whose sums then need no shared memory
FAN = 32  # partial sums that a thread adds: one such launch serves rows of up to 2,048 entries
SUMS = tl.constexpr(128)  # results per program, one for each thread


class WorkList(NamedTuple):
    rows: Tensor  # (pieces,) the point that each piece of entries belongs to
    bounds: list[Tensor]  # per launch, where each piece starts in the results of the launch before


def _work_list(P: SparseRows) -> WorkList:
    """Cut P's rows into pieces, at least one each, with a single read-back."""
    spans = [PIECE.value]
    while spans[-1] < len(P.values):
        spans.append(spans[-1] * FAN)
    lengths = P.starts.diff().clamp(min=1)
    ends = torch.stack([((lengths + span - 1) // span).cumsum(0) for span in spans])
    totals = ends[:, -1].tolist()
    starts, owners, bounds = P.starts, [], []
    for level in range(totals.index(len(lengths)) + 1):
        pieces = torch.arange(totals[level], device=starts.device)
        row = torch.searchsorted(ends[level], pieces, right=True)
        first_pieces = torch.cat([starts.new_zeros(1), ends[level]])
        begins = starts[row] + (pieces - first_pieces[row]) * (FAN if level else PIECE.value)
        owners.append(row)
        bounds.append(torch.cat([begins, starts[-1:]]))
        starts = first_pieces
    return WorkList((owners[0] + P.first).int(), bounds)


@kernel
def _attract(
    y: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    rows: tl.tensor,
    bounds: tl.tensor,
    sums: tl.tensor,
    pieces: tl.int64,
    dof_bits: tl.int64,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
    TAIL: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    dof = real(dof_bits, y)
    piece, lane = block_indices(PIECES), tl.arange(0, LANES)[None, :]
    known = tl.minimum(piece, pieces - 1)[:, None]
    first = tl.load(bounds + known)
    length = (tl.load(bounds + known + 1) - first).to(tl.int32)
    i = tl.load(rows + known)
    own_columns, own_values = columns + first + lane, values + first + lane
    results, wanted = sums + piece * WIDTH, piece < pieces
    energy = tl.full([PIECES, LANES], 0, dof.dtype)
    f0, f1, f2 = energy, energy, energy
    for step in tl.static_range(0, PIECE, LANES):
        present = lane < length - step
        j = tl.load(own_columns + step, mask=present, other=i).to(tl.int64)
        p = tl.load(own_values + step, mask=present, other=0)
        s, o0, o1, o2 = separation(y, i.to(tl.int64), y, j, None, D)
        pull = p * slope(s, dof, TAIL)
        f0, f1, f2 = f0 + pull * o0, f1 + pull * o1, f2 + pull * o2
        if WIDTH > D:
            energy -= p * log_weight(s, dof, TAIL)
        if D > 3:
            tl.static_assert(LANES == PIECE)
            for axis in range(3, D):
                along = offset(y, i.to(tl.int64), y, j, None, axis, D)
                tl.store(results + axis, tl.sum(pull * along, 1), mask=wanted)
    store_force(results, wanted, tl.sum(f0, 1), tl.sum(f1, 1), tl.sum(f2, 1), D)
    if WIDTH > D:
        tl.store(results + D, tl.sum(energy, 1), mask=wanted)


@kernel
def _add_pieces(
    parts: tl.tensor, bounds: tl.tensor, sums: tl.tensor, pieces: tl.int64, WIDTH: tl.constexpr
) -> None:
    place = block_indices(SUMS)
    piece = tl.minimum(place // WIDTH, pieces - 1)
    first = tl.load(bounds + piece)
    count, own = (tl.load(bounds + piece + 1) - first).to(tl.int32), parts + first * WIDTH + place % WIDTH
    total = tl.full([SUMS], 0, sums.dtype.element_ty)
    for part in range(tl.max(count, 0)):
        total += tl.load(own, mask=part < count, other=0)
        own += WIDTH
    tl.store(sums + place, total, mask=place < pieces * WIDTH)


def attraction(P: SparseRows, y: Tensor, dof: float, with_energy: bool) -> tuple[Tensor, Tensor | None]:
    """See `plain.pairs.attraction`."""
    d = y.shape[1]
    width = d + with_energy
    sums = _row_sums(P, y, dof, width) if len(P.values) else y.new_zeros(len(P.rows), width)
    return (sums[:, :d].contiguous(), sums[:, d]) if with_energy else (sums, None)


def _row_sums(P: SparseRows, y: Tensor, dof: float, width: int) -> Tensor:
    if "triton" not in P.cache:
        P.cache["triton"] = _work_list(P)
    rows, (entry_bounds, *later_bounds) = P.cache["triton"]
    sums = y.new_empty(len(rows), width)
    launch(
        _attract,
        (triton.cdiv(len(rows), PIECES.value),),
        *(aligned(y), P.columns.contiguous(), P.values.contiguous(), rows, entry_bounds, sums),
        *(len(rows), float(dof)),
        D=y.shape[1],
        WIDTH=width,
        TAIL=tail_kind(dof),
        LANES=LANES if y.shape[1] <= 3 else PIECE.value,
        num_warps=1,
    )
    for bounds in later_bounds:
        parts, sums = sums, y.new_empty(len(bounds) - 1, width)
        programs = (triton.cdiv(sums.numel(), SUMS.value),)
        launch(_add_pieces, programs, parts, bounds, sums, len(sums), WIDTH=width)
    return sums
