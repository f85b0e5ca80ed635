"""Loops that build the Barnes-Hut tree. See `kernels.plain`."""

from typing import Any

from numba.cpython.unsafe.numbers import leading_zeros

from torch_tsne.kernels.numba.threads import Loop, helper

Array = Any


@Loop
def morton(start: int, stop: int, position: Array, axes: Any, depth: int, codes: Array) -> None:
    """Interleave the first `depth` bits of each position in the unit cube."""
    for i in range(start, stop):
        code = 0
        for axis in range(len(axes)):
            share = position[i, axis] if position[i, axis] > 0 else 0.0  # NaN too
            cell = min(int(min(share, 1.0) * (1 << depth)), (1 << depth) - 1)
            for bit in range(depth):
                code |= ((cell >> bit) & 1) << (bit * len(axes) + axis)
        codes[i] = code


@helper
def _height(codes: Array, gap: int, d: int) -> int:
    """Return the height of the cell in which the points gap − 1 and gap part; at the ends, above the root."""
    if gap == 0 or gap == len(codes):
        return 64
    return (64 - leading_zeros(codes[gap - 1] ^ codes[gap]) + d - 1) // d


@Loop
def link(
    start: int, stop: int, codes: Array, y: Array, axes: Any, leaf_size: float, core: float, free: Array,
    centres: Array, reach: Array, first: Array, end: Array, skip: Array,
) -> None:  # fmt: skip
    """Write the nodes from the back, on one thread: each point's leaf, then the cells that it is first in.

    `leaf_size` is the deepest cell's size over the angle. free[0] is the last node written.
    """
    d = len(axes)
    for i in range(len(y) - 1 - start, len(y) - 1 - stop, -1):
        node = free[0] - 1
        reach[node], first[node], end[node], skip[node] = 0, i, i + 1, node + 1
        for axis in range(d):
            centres[node, axis] = y[i, axis]
        while _height(codes, end[node], d) < _height(codes, i, d):
            height, child = _height(codes, end[node], d), node
            node -= 1
            reach[node], first[node], end[node] = (leaf_size * (1 << height)) ** 2 - core**2, i, i
            for axis in range(d):
                centres[node, axis] = 0
            while end[node] == i or _height(codes, end[node], d) == height:
                share = (end[child] - first[child]) / (end[child] - i)
                for axis in range(d):
                    centres[node, axis] += share * (centres[child, axis] - centres[node, axis])
                end[node], child = end[child], skip[child]
            skip[node] = child
        free[0] = node
