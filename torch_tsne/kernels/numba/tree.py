"""Loops that build the Barnes-Hut tree and walk it. See `kernels.plain.tree`."""

import math
from typing import Any

import numpy as np
from numba import types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from torch_tsne.kernels.layouts import BRANCH_BITS, BRANCHES, GROUP
from torch_tsne.kernels.numba.lanes import (
    bits,
    lane_between,
    point,
    points_from,
    squared_length,
    store_points,
    where,
    zeros,
)
from torch_tsne.kernels.numba.similarity import slope, weight
from torch_tsne.kernels.numba.threads import Loop, helper

Array = Any
LANES, ONE = (0,) * GROUP, (0,)
LEVELS = 20  # enough for 4^19 points
QUEUE = 128  # nodes of one level that wait to be opened


@helper
def _select(keys: Array, low: int, high: int, place: int) -> None:
    """Move the least of the distinct keys from low to high before `place`."""
    draw = 1
    while low < place < high:
        draw = draw * 1103515245 + 12345 & 0x7FFFFFFF
        chosen, last = uint64(low + (draw * (high - low) >> 31)), uint64(high - 1)
        pivot, keys[chosen] = keys[chosen], keys[last]
        end = uint64(low)
        for i in range(uint64(low), last):  # swaps every key, to spare a branch
            key = keys[i]
            keys[i], keys[end] = keys[end], key
            end += uint64(key < pivot)
        keys[last], keys[end] = keys[end], pivot
        if np.int64(end) < place:
            low = int(np.int64(end)) + 1
        else:
            high = int(np.int64(end))


@Loop
def halve(
    start: int, stop: int, y: Array, axes: Any, size: int, vectors: Array, keys: Array, order: Array
) -> None:
    """Order each run so that its first half lies before the rest along its long direction.

    `vectors` is scratch, three for each run. A key is a point's place along that direction, then its index.
    """
    d, zero = len(axes), y.dtype.type(0)
    for run in range(start, stop):
        low, high = run * size, min(run * size + size, len(y))
        centre, probe, direction = vectors[run, 0], vectors[run, 1], vectors[run, 2]
        for axis in range(d):
            centre[axis] = direction[axis] = 0
        for i in range(uint64(low), uint64(high)):
            for axis in range(d):
                centre[axis] += y[uint64(order[i]), axis]
        for axis in range(d):
            centre[axis] /= high - low
        farthest, most = order[low], zero
        for i in range(uint64(low), uint64(high)):
            s = zero
            for axis in range(d):
                offset = y[uint64(order[i]), axis] - centre[axis]
                s += offset * offset
            farthest, most = (order[i], s) if s > most else (farthest, most)
        for axis in range(d):
            probe[axis] = (y[farthest, axis] - centre[axis]) / most
        for i in range(uint64(low), uint64(high)):
            along, j = zero, uint64(order[i])
            for axis in range(d):
                along += (y[j, axis] - centre[axis]) * probe[axis]
            for axis in range(d):
                direction[axis] += along * (y[j, axis] - centre[axis])
        for i in range(uint64(low), uint64(high)):
            along = zero
            for axis in range(d):
                along += (y[uint64(order[i]), axis] - centre[axis]) * direction[axis]
            raw = np.int64(np.float32(along).view(np.int32))
            keys[i] = (raw ^ raw >> 31 & 0x7FFFFFFF) << 32 | order[i]
        _select(keys, low, high, low + size // 2)
        for i in range(uint64(low), uint64(high)):
            order[i] = keys[i] & 0xFFFFFFFF


@Loop
def measure(
    start: int, stop: int, axes: Any, n: int, size: int, below: int, base: int, to_reach: float, to_blur: float,
    squared_core: float, centres: Array, mass: Array, reach: Array, blur: Array,
) -> None:  # fmt: skip
    """Write the level that starts at `base`, whose nodes hold `size` points, from the one that starts at `below`."""
    d, zero = len(axes), centres.dtype.type(0)
    for k in range(start, stop):
        node, low, high = uint64(base + k), k * size, min(k * size + size, n)
        first_child = below + k * BRANCHES
        mass[node] = high - low
        for axis in range(d):
            total = zero
            for child in range(uint64(first_child), uint64(min(first_child + BRANCHES, base))):
                total += mass[child] * centres[child, axis]
            centres[node, axis] = total / mass[node]
        squares, most = 0.0, zero
        for i in range(uint64(low), uint64(high)):
            s = zero
            for axis in range(d):
                offset = centres[i, axis] - centres[node, axis]
                s += offset * offset
            squares, most = squares + s, max(most, s)
        variance = squares / (high - low)
        reach[node] = most + to_reach * variance - squared_core if to_reach < math.inf else math.inf
        blur[node] = to_blur * variance


@intrinsic
def _queues(_: Any) -> Any:
    """Return the address of a queue and its length for each level, on the stack."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.int64), LEVELS * (QUEUE + 1))

    return types.CPointer(types.int64)(), generate


@Loop
def walk(
    start: int, stop: int, first: int, y: Array, axes: Any, dof: Any, centres: Array, mass: Array, reach: Array,
    blur: Array, starts: Array, force: Array, z: Array,
) -> None:  # fmt: skip
    """A level's nodes are met in batches, with no branch on whether one opens: it would often be mispredicted."""
    top, queues, lengths = len(starts) - 2, _queues(), LEVELS * QUEUE
    for row in range(start, stop, GROUP):
        i, end = first + row, first + min(row + GROUP, stop)
        here = points_from(y, i, end, axes)
        push, sums = zeros(y, LANES, axes), zeros(y, LANES, ONE)
        level, queues[top * QUEUE], queues[lengths + top] = top, 0, 1
        while level <= top:
            waiting = queues[lengths + level]
            if waiting == 0:
                level += 1
                continue
            left = queues[lengths + level] = max(0, waiting - QUEUE // BRANCHES)
            base, count, shift = starts[level], starts[level + 1] - starts[level], BRANCH_BITS * level
            own, more_own = i >> shift, (end - 1 >> shift) - (i >> shift)
            below = opened = (level - 1) * QUEUE
            for place in range(level * QUEUE + left, level * QUEUE + waiting):
                first_child = queues[place] * BRANCHES
                for k in range(first_child, min(first_child + BRANCHES, count)):
                    node = uint64(base + k)
                    offset = here - point(centres, node, LANES, axes)
                    s = squared_length(offset)
                    holds, taken = uint64(k - own) <= uint64(more_own), y.dtype.type(1)
                    if level:
                        opens = (bits(s < reach[node]) != 0) | (holds & (reach[node] > 0))
                        queues[opened] = k
                        opened += opens
                        taken = mass[node] * y.dtype.type(not opens)
                        s += blur[node]
                    w = weight(s, dof) * taken
                    push += w * slope(s, dof) * offset
                    if holds and taken:
                        low, high = max((k << shift) - i, 0), min((k + 1 << shift) - i, GROUP)
                        w = where(lane_between(low, high, LANES), w - 1, w)
                    sums += w
            if level:
                level -= 1
                queues[lengths + level] = opened - below
        store_points(force, row, stop - row, push)
        store_points(z, row, stop - row, sums)
