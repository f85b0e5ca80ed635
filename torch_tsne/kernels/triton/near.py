"""The near field. A program of one warp takes a group of points through its runs of candidates."""

import triton
import triton.language as tl

from torch_tsne.kernels.layouts import GROUP, SUBCELLS, Cells, Field, Lattice
from torch_tsne.kernels.similarity import taylor
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real
from torch_tsne.kernels.triton.points import aligned, empty_field, run_of, separation, store_force
from torch_tsne.kernels.triton.similarity import tail_kind, weight_and_push

SOURCES = tl.constexpr(16)  # candidates that a group meets at once


@kernel
def _near_field(
    y: tl.tensor,
    cell: tl.tensor,
    starts: tl.tensor,
    strips: tl.tensor,
    force: tl.tensor,
    z: tl.tensor,
    first: tl.int64,
    m: tl.int64,
    cell_count: tl.int64,
    strip_count: tl.int64,
    dof_bits: tl.int64,
    limit_bits: tl.int64,
    c0_bits: tl.int64,
    c1_bits: tl.int64,
    c2_bits: tl.int64,
    c3_bits: tl.int64,
    D: tl.constexpr,
    TAIL: tl.constexpr,
    GROUP: tl.constexpr,
    SUBCELLS: tl.constexpr,
) -> None:
    tl.static_assert(D <= 3)
    dof, limit = real(dof_bits, y), real(limit_bits, y)
    c0, c1, c2, c3 = real(c0_bits, y), real(c1_bits, y), real(c2_bits, y), real(c3_bits, y)
    row = block_indices(GROUP)
    members = first + tl.minimum(row, m - 1)
    lowest_cell = tl.load(cell + tl.min(members, 0))
    highest_cell = tl.load(cell + tl.max(members, 0))
    i = members[None, :]
    total = tl.full([SOURCES, GROUP], 0, dof.dtype)
    f0, f1, f2 = total, total, total
    done = tl.full([], 0, tl.int64)
    for k in range(strip_count):
        strip = tl.load(strips + k)
        low = tl.load(starts + tl.minimum(tl.maximum(lowest_cell + strip - SUBCELLS, 0), cell_count))
        high = tl.load(starts + tl.minimum(tl.maximum(highest_cell + strip + SUBCELLS + 1, 0), cell_count))
        for start in range(tl.maximum(low, done), high, SOURCES):
            j, present, counts = run_of(i, start, high, SOURCES)
            s, o0, o1, o2 = separation(y, i, y + start * D, j, present, D)
            v = limit - s
            counts &= v > 0
            w, push = weight_and_push(s, dof, TAIL)
            total += tl.where(counts, w - (c0 + v * (c1 + v * (c2 + v * c3))), 0)
            push = tl.where(counts, push - (c1 + v * (2 * c2 + v * (3 * c3))), 0)
            f0, f1, f2 = f0 + push * o0, f1 + push * o1, f2 + push * o2
        done = high
    store_force(force + row * D, row < m, tl.sum(f0, 0), tl.sum(f1, 0), tl.sum(f2, 0), D)
    tl.store(z + row, tl.sum(total, 0), mask=row < m)


def near_field(cells: Cells, lattice: Lattice, rows: range, dof: float) -> Field:
    """See `plain.mesh.near_field`."""
    field = empty_field(cells.y, len(rows))
    limit = float(lattice.cutoff**2)
    launch(
        _near_field,
        (triton.cdiv(len(rows), GROUP),),
        *(each.contiguous() for each in (aligned(cells.y), cells.cell, cells.starts, lattice.strips, *field)),
        *(rows.start, len(rows), lattice.size, len(lattice.strips), float(dof), limit, *taylor(limit, dof)),
        D=cells.y.shape[1],
        TAIL=tail_kind(dof),
        GROUP=GROUP,
        SUBCELLS=SUBCELLS,
        num_warps=1,
    )
    return field
