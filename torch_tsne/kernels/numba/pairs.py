"""Loops over pairs of points: all of them, and those within a cutoff. See `kernels.plain`.

Outputs are indexed from the first row asked for. Each loop holds a group of points in its lanes, and passes the
sources by them one at a time.
"""

import math
from typing import Any

from torch_tsne.kernels.layouts import GROUP, SUBCELLS
from torch_tsne.kernels.numba.lanes import (
    lane_between,
    load_some,
    point,
    points_from,
    squared_length,
    store_points,
    where,
    zeros,
)
from torch_tsne.kernels.numba.similarity import exp, inverse_slope, log, slope, weight
from torch_tsne.kernels.numba.threads import Loop

Array = Any
LANES, ONE = (0,) * GROUP, (0,)


@Loop
def all_pairs(
    start: int, stop: int, first: int, y: Array, axes: Any, dof: Any, log_sums: Any, force: Array, z: Array
) -> None:
    for row in range(start, stop, GROUP):
        i = first + row
        here = points_from(y, i, first + stop, axes)
        push, sums = zeros(y, LANES, axes), zeros(y, LANES, ONE)
        for j in range(len(y)):
            offset = here - point(y, j, LANES, axes)
            s = squared_length(offset)
            if log_sums is None:
                w = weight(s, dof)
            else:
                w = 0.5 * (exp(0 - s - load_some(log_sums, i, stop - row)) + exp(0 - s - log_sums[j]))
            push_j = w * slope(s, dof)
            if i <= j < i + GROUP:
                itself = lane_between(j - i, j - i + 1, LANES)
                w, push_j = where(itself, 0, w), where(itself, 0, push_j)
            sums += w
            push += push_j * offset
        store_points(force, row, stop - row, push)
        store_points(z, row, stop - row, sums)


@Loop
def log_row_sums(start: int, stop: int, first: int, y: Array, axes: Any, result: Array) -> None:
    for row in range(start, stop, GROUP):
        i = first + row
        here = points_from(y, i, first + stop, axes)
        sums = zeros(y, LANES, ONE)
        least = sums + math.inf
        for j in range(len(y)):
            s = squared_length(here - point(y, j, LANES, axes))
            s = where(lane_between(j - i, j - i + 1, LANES), math.inf, s)
            least = where(s < least, s, least)
        for j in range(len(y)):
            s = squared_length(here - point(y, j, LANES, axes))
            sums += where(lane_between(j - i, j - i + 1, LANES), 0, exp(least - s))
        store_points(result, row, stop - row, log(sums) - least)


@Loop
def near_field(
    start: int, stop: int, first: int, y: Array, axes: Any, dof: Any, cell: Array, starts: Array,
    strips: Array, constants: Array, force: Array, z: Array,
) -> None:  # fmt: skip
    """`constants` are the squared cutoff, the four of `kernels.similarity.taylor`, and a `unit`.

    For the Cauchy tail, w less its cubic is w u⁴ with u = 1 − (1 + s) / (1 + cutoff²), which takes a third fewer
    operations. The unit is a power of two near 1 / (1 + cutoff²): u is scaled by it, so as to end at exactly zero.
    """
    limit, unit = constants[0], constants[5]
    c0, c1, c2, c3 = constants[1], constants[2], constants[3], constants[4]
    twice_c2, thrice_c3, size = c2 + c2, c3 + c3 + c3, len(starts) - 1
    edge = y.dtype.type(1) + limit
    top, four_units = edge * unit, y.dtype.type(4) * unit
    scale = 1 / (top * top * top * top)
    for row in range(start, stop, GROUP):
        i, last = first + row, first + min(row + GROUP, stop) - 1
        here = points_from(y, i, first + stop, axes)
        push, sums = zeros(y, LANES, axes), zeros(y, LANES, ONE)
        high = 0
        for strip in range(len(strips)):
            low = max(high, starts[min(max(cell[i] + strips[strip] - SUBCELLS, 0), size)])
            high = starts[min(max(cell[last] + strips[strip] + SUBCELLS + 1, 0), size)]
            for j in range(low, high):
                offset = here - point(y, j, LANES, axes)
                if dof is None:
                    q = inverse_slope(offset, dof)
                    q = where(q < edge, q, edge)
                    u = top - unit * q
                    wu = u / q
                    wu3 = wu * (u * u)
                    sums += wu3 * u
                    push += wu3 * (wu + four_units) * offset
                else:
                    s = squared_length(offset)
                    v, w = limit - s, weight(s, dof)
                    inside = s < limit
                    sums = where(inside, sums + (w - (c0 + v * (c1 + v * (c2 + v * c3)))), sums)
                    rest = w * slope(s, dof) - (c1 + v * (twice_c2 + v * thrice_c3))
                    push += where(inside, rest, 0) * offset
        if dof is None:
            sums, push = sums * scale, push * scale
        # Each point has met itself in the loop, where a test for that would be costly.
        sums -= 1 - (c0 + limit * (c1 + limit * (c2 + limit * c3)))
        store_points(force, row, stop - row, push)
        store_points(z, row, stop - row, sums)
