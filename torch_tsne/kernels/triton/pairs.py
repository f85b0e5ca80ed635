"""Sums over all pairs. A thread owns one point and meets a span of the others; torch adds the spans."""

import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels.layouts import Field
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real
from torch_tsne.kernels.triton.points import aligned, empty_field, offset, run_of, separation
from torch_tsne.kernels.triton.similarity import tail_kind, weight_and_push

TARGETS = tl.constexpr(128)  # points per program, one for each thread
SOURCES = 16  # other points that a thread meets at once
AXES = 16  # components of the force per program; more dimensions take more programs
OFFSETS = 64  # coordinates of other points that a thread can hold in registers
PROGRAMS = 2048  # enough to fill the largest cards. It is fixed, so that every card adds in the same order


def _spans(n: int, m: int) -> tuple[int, int, int]:
    """Return the number of blocks of targets, the number of spans of sources, and a span's length."""
    blocks = triton.cdiv(m, TARGETS.value)
    span = SOURCES * max(4, triton.cdiv(n, SOURCES * triton.cdiv(PROGRAMS, blocks)))
    return blocks, triton.cdiv(n, span), span


@kernel
def _all_pairs(
    y: tl.tensor,
    log_sums: tl.tensor,
    parts: tl.tensor,
    n: tl.int64,
    first: tl.int64,
    m: tl.int64,
    span: tl.int64,
    dof_bits: tl.int64,
    D: tl.constexpr,
    TAIL: tl.constexpr,
    AXES: tl.constexpr,
    SOURCES: tl.constexpr,
) -> None:
    dof = real(dof_bits, y)
    row = block_indices(TARGETS)
    i = (first + tl.minimum(row, m - 1))[None, :]
    part = tl.program_id(1).to(tl.int64)
    first_axis = tl.program_id(2).to(tl.int64) * AXES
    slot = tl.arange(0, AXES)[:, None]
    force = tl.full([AXES, TARGETS], 0, dof.dtype)
    z = tl.full([TARGETS], 0, dof.dtype)
    for start in range(part * span, tl.minimum(part * span + span, n), SOURCES):
        j, present, counts = run_of(i, start, n, SOURCES)
        s, o0, o1, o2 = separation(y, i, y + start * D, j, present, D)
        if log_sums is None:
            w, push = weight_and_push(s, dof, TAIL)
        else:
            # Neither exponent is positive, unless a huge s was rounded differently in `log_sums`.
            w = 0.5 * tl.exp(tl.minimum(-s - tl.load(log_sums + i), 0))
            w += 0.5 * tl.exp(tl.minimum(-s - tl.load(log_sums + start + j, mask=present, other=0), 0))
            push = w
        z += tl.sum(tl.where(counts, w, 0), 0)
        push = tl.where(counts, push, 0)
        for k in tl.static_range(AXES):
            if k < D:
                if k < 3 and D <= AXES:
                    along = o0 if k == 0 else o1 if k == 1 else o2
                else:
                    axis = k if D <= AXES else tl.minimum(first_axis + k, D - 1)
                    along = offset(y, i, y + start * D, j, present, axis, D)
                force = tl.where(slot == k, force + tl.sum(push * along, 0)[None, :], force)
    results = parts + part * m * (D + 1)
    axes = first_axis + slot
    tl.store(results + row[None, :] * D + axes, force, mask=(row[None, :] < m) & (axes < D))
    tl.store(results + m * D + row, z, mask=row < tl.where(first_axis == 0, m, 0))


def all_pairs(y: Tensor, rows: range, dof: float, log_sums: Tensor | None = None) -> Field:
    """See `plain.pairs.all_pairs`."""
    (n, d), m = y.shape, len(rows)
    if not rows:
        return empty_field(y, 0)
    blocks, spans, span = _spans(n, m)
    axes = min(AXES, triton.next_power_of_2(d))
    parts = y.new_empty(spans, m * (d + 1))
    launch(
        _all_pairs,
        (blocks, spans, triton.cdiv(d, axes)),
        *(aligned(y), None if log_sums is None else log_sums.contiguous(), parts),
        *(n, rows.start, m, span, float(dof)),
        D=d,
        TAIL=tail_kind(dof),
        AXES=axes,
        SOURCES=min(SOURCES, OFFSETS // axes),
    )
    total = parts.sum(dim=0)
    return Field(total[: m * d].view(m, d), total[m * d :])


@kernel
def _log_row_sums(
    y: tl.tensor,
    parts: tl.tensor,
    n: tl.int64,
    first: tl.int64,
    m: tl.int64,
    span: tl.int64,
    D: tl.constexpr,
    SOURCES: tl.constexpr,
) -> None:
    row = block_indices(TARGETS)
    i = (first + tl.minimum(row, m - 1))[None, :]
    part = tl.program_id(1).to(tl.int64)
    # The sum is exp(−least) · total. `least` starts finite, so that a span with no other point gives −∞.
    least = tl.full([TARGETS], 1e38, y.dtype.element_ty)
    total = tl.full([TARGETS], 0, y.dtype.element_ty)
    for start in range(part * span, tl.minimum(part * span + span, n), SOURCES):
        j, present, counts = run_of(i, start, n, SOURCES)
        s, _o0, _o1, _o2 = separation(y, i, y + start * D, j, present, D)
        s = tl.where(counts, s, float("inf"))
        lower = tl.minimum(least, tl.min(s, 0))
        total = total * tl.exp(lower - least) + tl.sum(tl.exp(lower[None, :] - s), 0)
        least = lower
    tl.store(parts + part * m + row, tl.log(total) - least, mask=row < m)


def log_row_sums(y: Tensor, rows: range) -> Tensor:
    """See `plain.pairs.log_row_sums`."""
    (n, d), m = y.shape, len(rows)
    if not rows:
        return y.new_empty(0)
    blocks, spans, span = _spans(n, m)
    parts = y.new_empty(spans, m)
    arguments = aligned(y), parts, n, rows.start, m, span
    launch(_log_row_sums, (blocks, spans), *arguments, D=d, SOURCES=SOURCES)
    return parts.logsumexp(dim=0)
