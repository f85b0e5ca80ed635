"""Building the Barnes-Hut tree: a launch for every four levels, and three for each halving of a new order."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels.layouts import BRANCH_BITS, Tree, halvings, node_factors, tree_levels
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real

LEVELS = 4  # per launch, so a program starts from 256 nodes
POINTS = tl.constexpr(128)  # per program that projects them, and in the sample that gives their direction


@kernel
def _project(
    y: tl.tensor, order: tl.tensor, keys: tl.tensor, n: tl.int64, size: tl.int64, D: tl.constexpr
) -> None:
    """Write each point's place along the long direction of its run of `size`, and infinity past the last point."""
    lane, first = tl.arange(0, POINTS).to(tl.int64), tl.program_id(0).to(tl.int64) * tl.minimum(size, POINTS)
    low = first // size * size
    sample = y + tl.load(order + low + lane * tl.minimum(size, n - low) // POINTS) * D
    points = y + tl.load(order + tl.minimum(first + lane, n - 1)) * D
    squares = tl.full([POINTS], 0, y.dtype.element_ty)
    along, key = squares, squares
    for axis in range(D):
        offset = tl.load(sample + axis) - tl.sum(tl.load(sample + axis), 0) / POINTS
        squares += offset * offset
    is_farthest, most = lane == tl.argmax(squares, 0), tl.max(squares, 0)
    for axis in range(D):
        offset = tl.load(sample + axis) - tl.sum(tl.load(sample + axis), 0) / POINTS
        along += offset * (tl.sum(tl.where(is_farthest, offset, 0), 0) / most)
    for axis in range(D):
        mean = tl.sum(tl.load(sample + axis), 0) / POINTS
        key += (tl.load(points + axis) - mean) * tl.sum(along * (tl.load(sample + axis) - mean), 0)
    key = tl.where(first + lane < n, tl.where(key == key, key, 0), float("inf"))
    tl.store(keys + first + lane, key, mask=lane < size)


def _tree_order(y: Tensor) -> Tensor:
    """See `plain.tree._tree_order`. The padding stays at the end, as the sort is stable."""
    n, d = y.shape
    order = torch.arange(triton.next_power_of_2(n), device=y.device)
    for size in halvings(n):
        keys = y.new_empty(triton.cdiv(n, size), size)
        programs = (keys.numel() // min(size, POINTS.value),)
        launch(_project, programs, y, order, keys, n, size, D=d, num_warps=1)
        order = order[: keys.numel()].view_as(keys).gather(1, keys.argsort(dim=1, stable=True)).flatten()
    return order[:n]


@kernel
def _measure_nodes(
    y: tl.tensor,
    order: tl.tensor,
    centres: tl.tensor,
    stats: tl.tensor,
    nodes: tl.int64,
    below: tl.int64,
    count: tl.int64,
    to_reach_bits: tl.int64,
    to_blur_bits: tl.int64,
    squared_core_bits: tl.int64,
    D: tl.constexpr,
    BITS: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    """Write the LEVELS levels above the `count` nodes that start at `below`.

    With an `order`, those nodes are the points y[order], and are written too. The rows of `stats` are each node's
    mass, reach, blur, variance and radius.
    """
    mass, reach, blur = stats, stats + nodes, stats + 2 * nodes
    variances, radii, start = stats + 3 * nodes, stats + 4 * nodes, below + count if order is None else below
    for level in tl.static_range(1 if order is None else 0, LEVELS + 1):
        place = block_indices(1 << BITS * (LEVELS - level))
        child = (place[:, None] << BITS * level) + tl.arange(0, 1 << BITS * level)[None, :]
        present, length = child < count, ((count - 1) >> BITS * level) + 1
        node, wanted = start + place, place < tl.minimum(length, nodes - start)
        child = below + tl.minimum(child, count - 1)
        if order is None:
            source, weight = centres + child * D, tl.where(present, tl.load(mass + child), 0)
            inner_variance, inner_radius = tl.load(variances + child), tl.load(radii + child)
        else:
            source, weight = y + tl.load(order + child) * D, present.to(y.dtype.element_ty)
            inner_variance, inner_radius = 0, 0
        total, squares = tl.maximum(tl.sum(weight, 1), 1), tl.zeros_like(weight)
        for axis in range(D):
            x = tl.load(source + axis)
            centre = tl.sum(weight * x, 1) / total
            tl.store(centres + node * D + axis, centre, mask=wanted)
            squares += (x - centre[:, None]) * (x - centre[:, None])
        variance = tl.sum(weight * (squares + inner_variance), 1) / total
        radius = tl.max(tl.where(present, tl.sqrt(squares) + inner_radius, 0), 1)
        to_reach = real(to_reach_bits, y)
        limit = radius * radius + to_reach * variance - real(squared_core_bits, y)
        limit = tl.where(to_reach < float("inf"), limit, to_reach)
        tl.store(reach + node, limit if level else 0, mask=wanted)
        tl.store(blur + node, real(to_blur_bits, y) * variance, mask=wanted)
        tl.store(mass + node, total, mask=wanted)
        tl.store(variances + node, variance, mask=wanted)
        tl.store(radii + node, radius, mask=wanted)
        start += length


def build_tree(y: Tensor, angle: float, core: float, order: Tensor | None = None) -> tuple[Tree, Tensor]:
    """See `plain.tree.build_tree`. A node of over 256 points gets an upper bound of its radius, so it opens sooner."""
    (n, d), y, starts = y.shape, y.contiguous(), tree_levels(len(y))
    order = _tree_order(y) if order is None else order.contiguous()
    centres, stats = y.new_empty(starts[-1], d), y.new_empty(5, starts[-1])
    for level in range(0, max(1, len(starts) - 2), LEVELS):
        below, count = starts[level], starts[level + 1] - starts[level]
        launch(
            _measure_nodes,
            (triton.cdiv(count, 1 << BRANCH_BITS * LEVELS),),
            *(y, None if level else order, centres, stats, starts[-1], below, count),
            *(*node_factors(angle, d), float(core**2)),
            D=d,
            BITS=BRANCH_BITS,
            LEVELS=LEVELS,
        )
    return Tree(centres[:n], centres, *stats[:3]), order
