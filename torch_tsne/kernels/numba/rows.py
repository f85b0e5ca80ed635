"""Loops that move, sort, merge and update rows. See `kernels.plain`.

A counting sort is `count`, `accumulate`, then a `place` loop. The keys come in consecutive parts, each with its own
row of counts, so the result is the stable order however many parts there are.
"""

import math
from typing import Any

from numba import uint64

from torch_tsne.kernels.layouts import GAIN_DECAY, GAIN_STEP, GROUP, MAX_STEP, MIN_GAIN
from torch_tsne.kernels.numba.lanes import load_some, prefetch, store_some, where
from torch_tsne.kernels.numba.threads import Loop

Array = Any
AHEAD = 24  # entries, whose scattered places are fetched early


@Loop
def move(start: int, stop: int, source: Array, index: Array, axes: Any, scatter: bool, target: Array) -> None:
    for e in range(start, stop):
        to, of = (uint64(index[e]), uint64(e)) if scatter else (uint64(e), uint64(index[e]))
        for axis in range(len(axes)):
            target[to, axis] = source[of, axis]


@Loop
def count(start: int, stop: int, keys: Array, bounds: Array, counts: Array) -> None:
    for part in range(uint64(start), uint64(stop)):
        for e in range(uint64(bounds[part]), uint64(bounds[part + uint64(1)])):
            counts[part, uint64(keys[e])] += 1


@Loop
def accumulate(start: int, stop: int, counts: Array, starts: Array) -> None:
    """Turn the counts into cursors, on one thread."""
    total = starts[start]
    for key in range(start, stop):
        for part in range(len(counts)):
            counts[part, key], total = total, total + counts[part, key]
        starts[key + 1] = total


@Loop
def place_points(
    start: int, stop: int, keys: Array, cursors: Array, order: Array, sorted_keys: Array
) -> None:
    for i in range(start, stop):
        key = uint64(keys[i])
        place = uint64(cursors[key])
        cursors[key] += 1
        order[place], sorted_keys[place] = i, key


@Loop
def place_entries(
    start: int, stop: int, starts: Array, columns: Array, values: Array, first: int, bounds: Array,
    cursors: Array, new_columns: Array, new_values: Array,
) -> None:  # fmt: skip
    last = uint64(max(1, len(columns)) - 1)
    for part in range(start, stop):
        for row in range(bounds[part], bounds[part + 1]):
            for entry in range(uint64(starts[row]), uint64(starts[row + 1])):
                soon = cursors[uint64(part), uint64(columns[min(entry + uint64(AHEAD), last)])]
                prefetch(new_columns, soon)
                prefetch(new_values, soon)
                at = uint64(part), uint64(columns[entry])
                place = uint64(cursors[at])
                cursors[at] += 1
                new_columns[place], new_values[place] = first + row, values[entry]


@Loop
def merge(start: int, stop: int, a: Any, b: Any, starts: Array, columns: Array, values: Array) -> None:
    """Add the CSR triples a and b. With empty `columns`, write each row's length to starts[row + 1] instead."""
    (a_starts, a_columns, a_values), (b_starts, b_columns, b_values) = a, b
    for row in range(start, stop):
        i, j, a_end, b_end = a_starts[row], b_starts[row], a_starts[row + 1], b_starts[row + 1]
        place = starts[row] if len(columns) else 0
        while i < a_end or j < b_end:
            left = a_columns[uint64(i)] if i < a_end else 1 << 31
            right = b_columns[uint64(j)] if j < b_end else 1 << 31
            if len(columns):
                from_a = a_values[uint64(i)] * (left <= right) if i < a_end else 0
                from_b = b_values[uint64(j)] * (right <= left) if j < b_end else 0
                columns[uint64(place)], values[uint64(place)] = min(left, right), from_a + from_b
            i, j, place = i + (left <= right), j + (right <= left), place + 1
        if not len(columns):
            starts[row + 1] = place


@Loop
def update(
    start: int, stop: int, y: Array, axes: Any, gradient: Array, mobility: Array, velocity: Array, gains: Array,
    rate: float, momentum: float,
) -> None:  # fmt: skip
    """The arrays are flat, and start and stop count points."""
    d = len(axes)
    for place in range(start * d, stop * d, GROUP):
        left = stop * d - place
        slope = load_some(gradient, place, left) * load_some(mobility, place, left)
        step, gain = load_some(velocity, place, left), load_some(gains, place, left)
        gain = where(step * slope < 0, gain + GAIN_STEP, gain * GAIN_DECAY)
        gain = where(gain < MIN_GAIN, MIN_GAIN, gain)
        store_some(gains, place, left, gain)
        store_some(velocity, place, left, momentum * step - rate * gain * slope)
    for i in range(start, stop):
        squared = y.dtype.type(0)
        for axis in range(d):
            squared += velocity[uint64(i * d + axis)] * velocity[uint64(i * d + axis)]
        if squared > MAX_STEP * MAX_STEP:
            for axis in range(d):
                velocity[uint64(i * d + axis)] *= MAX_STEP / math.sqrt(squared)
    for place in range(uint64(start * d), uint64(stop * d)):
        y[place] += velocity[place]
