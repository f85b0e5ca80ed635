"""The Barnes-Hut walk, without a stack. A program of one warp walks for two groups, a thread to a point."""

import triton
import triton.language as tl

from torch_tsne.kernels.layouts import BRANCH_BITS, GROUP, Field, Tree, tree_levels
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real
from torch_tsne.kernels.triton.points import empty_field, offset
from torch_tsne.kernels.triton.similarity import tail_kind, weight_and_push

WARP = tl.constexpr(32)
FORCE_BYTES = 128  # of the force that a thread holds in registers; more dimensions take more programs


@kernel
def _walk(
    y: tl.tensor,
    centres: tl.tensor,
    mass: tl.tensor,
    reach: tl.tensor,
    blur: tl.tensor,
    force: tl.tensor,
    z: tl.tensor,
    first: tl.int64,
    m: tl.int64,
    n: tl.int64,
    top_shift: tl.int64,
    top_start: tl.int64,
    dof_bits: tl.int64,
    D: tl.constexpr,
    TAIL: tl.constexpr,
    AXES: tl.constexpr,
    BITS: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    dof = real(dof_bits, y)
    row, lane = block_indices(WARP)[None, :], tl.arange(0, WARP)[None, :]
    i, own_byte = first + tl.minimum(row, m - 1), tl.where(lane < GROUP, 0, 8)
    first_axis, slot = tl.program_id(1).to(tl.int64) * AXES, tl.arange(0, AXES)[:, None]
    total, pushed = tl.full([1, WARP], 0, dof.dtype), tl.full([AXES, WARP], 0, dof.dtype)
    # Every point carries its group's place: the node's first point, log2 of its size, and the start of its level.
    zero = tl.full([1, WARP], 0, tl.int64)
    low, shift, start = tl.where(row - lane % GROUP < m, zero, n), zero + top_shift, zero + top_start
    while tl.min(tl.min(low, 1), 0) < n:
        walking = low < n
        node = start + (tl.minimum(low, n - 1) >> shift)
        s = tl.full([1, WARP], 0, dof.dtype)
        if D <= AXES:
            for k in tl.static_range(D):
                along = offset(y, i, centres, node, None, k, D)
                s += along * along
        else:
            for axis in range(D):
                along = offset(y, i, centres, node, None, axis, D)
                s += along * along
        own = (i >> shift) == (low >> shift)
        close = tl.where(own, 0, s) < tl.load(reach + node)
        votes = tl.sum(close.to(tl.int32) << own_byte, 1)[:, None]
        # Never below the points: whatever the tree holds, the walk ends.
        opens = walking & (shift > 0) & ((votes >> own_byte) & 255 > 0)
        taken = walking & ~opens
        w, push = weight_and_push(s + tl.load(blur + node), dof, TAIL)
        count = tl.load(mass + node)
        total += tl.where(taken, count * w - own.to(s.dtype), 0)
        push = tl.where(taken, count * push, 0)
        for k in tl.static_range(AXES):
            if k < D:
                place = k if D <= AXES else tl.minimum(first_axis + k, D - 1)
                along = offset(y, i, centres, node, None, place, D)
                pushed = tl.where(slot == k, pushed + push * along, pushed)
        low = tl.where(taken, low + ((zero + 1) << shift), low)
        shift = tl.where(opens, shift - BITS, shift)
        start = tl.where(opens, start - ((n - 1) >> shift) - 1, start)
        # After a last child, go up to the largest node that starts at the next point.
        climbs = taken & _is_first_child(low, shift, top_shift, BITS)
        while tl.max(tl.max(climbs.to(tl.int32), 1), 0) > 0:
            start = tl.where(climbs, start + ((n - 1) >> shift) + 1, start)
            shift = tl.where(climbs, shift + BITS, shift)
            climbs = climbs & _is_first_child(low, shift, top_shift, BITS)
    axes = first_axis + slot
    tl.store(force + row * D + axes, pushed, mask=(row < m) & (axes < D))
    tl.store(z + row, total, mask=row < tl.where(first_axis == 0, m, 0))


@triton.jit
def _is_first_child(low: tl.tensor, shift: tl.tensor, top_shift: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    return (shift < top_shift) & ((low >> shift) & ((1 << BITS) - 1) == 0)


def walk(tree: Tree, rows: range, dof: float) -> Field:
    """See `plain.tree.walk`. This one reads nothing back."""
    (n, d), field = tree.y.shape, empty_field(tree.y, len(rows))
    starts, axes = tree_levels(n), min(FORCE_BYTES // tree.y.element_size(), triton.next_power_of_2(d))
    launch(
        _walk,
        (triton.cdiv(len(rows), WARP.value), triton.cdiv(d, axes)),
        *(each.contiguous() for each in (*tree, *field)),
        *(rows.start, len(rows), n, BRANCH_BITS * (len(starts) - 2), starts[-2], float(dof)),
        D=d,
        TAIL=tail_kind(dof),
        AXES=axes,
        BITS=BRANCH_BITS,
        GROUP=GROUP,
        num_warps=1,
    )
    return field
