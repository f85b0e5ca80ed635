"""Loops between points and an FFT grid (a mesh) or a lattice. See `kernels.plain`.

A mesh is taken as three axes, of which only the last d exist. The four taps along the last are one vector.
`frame` holds the origin, then nodes per unit of the embedding.
"""

from typing import Any

import numpy as np
from numba import uint64

from torch_tsne.kernels.layouts import GROUP
from torch_tsne.kernels.numba.lanes import lane, load, load_some, store, store_some, total, where, zeros
from torch_tsne.kernels.numba.threads import Loop, helper

Array = Any
RUN = 1024
LANES, TAPS, ONE = (0,) * GROUP, (0,) * 4, (0,)
# Six times the cubic B-spline at the four taps, by rising power of the position between two nodes.
SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@helper
def _taps(y: Array, i: int, axis: int, shape: Any, frame: Array, spline: Array) -> Any:
    """Return the first node along an axis, the four weights and their slopes per node."""
    c0, c1 = load(spline, 0, TAPS), load(spline, 4, TAPS)
    c2, c3 = load(spline, 8, TAPS), load(spline, 12, TAPS)
    if axis < 0:
        return 0, zeros(y, TAPS, ONE) + 1, zeros(y, TAPS, ONE)
    free = (y[i, axis] - frame[axis]) * frame[len(shape)]
    low, high = y.dtype.type(1), y.dtype.type(shape[axis] - 2)
    position = free if free > low else low  # NaN too
    position = position if position < high else high
    node = min(int(position), shape[axis] - 3)
    t = zeros(y, TAPS, ONE) + (position - y.dtype.type(node))
    slopes = where(zeros(y, TAPS, ONE) < (position == free) * 1, c1 + t * (2 * c2 + t * (3 * c3)), 0)
    return node - 1, c0 + t * (c1 + t * (c2 + t * c3)), slopes


@Loop
def spread(start: int, stop: int, y: Array, shape: Any, frame: Array, spline: Array, meshes: Array) -> None:
    """Fill each of the meshes from start to stop with its equal part of the points."""
    d = len(shape)
    _, planes, rows, length = meshes.shape
    for part in range(start, stop):
        end = (part + 1) * planes * rows * length
        for place in range(part * planes * rows * length, end, GROUP):
            store_some(meshes, place, end - place, zeros(y, LANES, ONE))
        for i in range(len(y) * part // len(meshes), len(y) * (part + 1) // len(meshes)):
            a, weights_a, _ = _taps(y, i, d - 3, shape, frame, spline)
            b, weights_b, _ = _taps(y, i, d - 2, shape, frame, spline)
            c, weights_c, _ = _taps(y, i, d - 1, shape, frame, spline)
            for p in range(4 if d > 2 else 1):
                plane = lane(weights_a, p) * weights_c
                for q in range(4 if d > 1 else 1):
                    place = ((part * planes + a + p) * rows + b + q) * length + c
                    store(meshes, place, load(meshes, place, TAPS) + lane(weights_b, q) * plane)


@Loop
def add_meshes(start: int, stop: int, meshes: Array) -> None:
    """Add the others to the first of the flat meshes."""
    for part in range(1, len(meshes)):
        for node in range(start, stop, GROUP):
            more = load_some(meshes, part * meshes.shape[1] + node, stop - node)
            store_some(meshes, node, stop - node, load_some(meshes, node, stop - node) + more)


@Loop
def add_fields(
    start: int, stop: int, fields: Any, order: Array, axes: Any, offset: float, force: Array, sums: Array
) -> None:
    """Start and stop count runs of RUN points, each with its sum of z. With no `order`, there is no `near` either."""
    (far_force, far_z), (near_force, near_z) = fields
    for run in range(start, stop):
        z = 0.0
        for i in range(uint64(run * RUN), uint64(min((run + 1) * RUN, len(far_z)))):
            z += far_z[i] + offset + (near_z[i] if len(order) else 0)
            for axis in range(len(axes)):
                if len(order):
                    force[uint64(order[i]), axis] = far_force[i, axis] + near_force[i, axis]
                else:
                    force[i, axis] = far_force[i, axis]
        sums[run] = z


@Loop
def add_up(start: int, stop: int, sums: Array, least: float, result: Array) -> None:
    """One item: write the sum, or `least` if that is more."""
    z = 0.0
    for run in range(len(sums)):
        z += sums[run]
    result[0] = least if z < least else z


@Loop
def read(
    start: int, stop: int, y: Array, shape: Any, frame: Array, spline: Array, potential: Array,
    force: Array, z: Array,
) -> None:  # fmt: skip
    d = len(shape)
    _, rows, length = potential.shape
    scale = y.dtype.type(-0.5) * frame[d]
    for i in range(start, stop):
        a, weights_a, slopes_a = _taps(y, i, d - 3, shape, frame, spline)
        b, weights_b, slopes_b = _taps(y, i, d - 2, shape, frame, spline)
        c, weights_c, slopes_c = _taps(y, i, d - 1, shape, frame, spline)
        level = along_a = along_b = zeros(y, TAPS, ONE)
        for p in range(4 if d > 2 else 1):
            plane = plane_along_b = zeros(y, TAPS, ONE)
            for q in range(4 if d > 1 else 1):
                values = load(potential, ((a + p) * rows + b + q) * length + c, TAPS)
                plane = plane + lane(weights_b, q) * values
                plane_along_b = plane_along_b + lane(slopes_b, q) * values
            level = level + lane(weights_a, p) * plane
            along_a = along_a + lane(slopes_a, p) * plane
            along_b = along_b + lane(weights_a, p) * plane_along_b
        z[i] = total(level * weights_c)
        force[i, d - 1] = scale * total(level * slopes_c)
        if d > 1:
            force[i, d - 2] = scale * total(along_b * weights_c)
        if d > 2:
            force[i, d - 3] = scale * total(along_a * weights_c)


@Loop
def find_cells(
    start: int, stop: int, y: Array, shape: Any, origin: Array, density: Array, cell: Array
) -> None:
    for i in range(start, stop):
        flat = 0
        for axis in range(len(shape)):
            position = (y[i, axis] - origin[axis]) * density[axis]
            low, high = y.dtype.type(0), y.dtype.type(shape[axis] - 1)
            position = position if position > low else low  # NaN too
            flat = flat * shape[axis] + int(position if position < high else high)
        cell[i] = flat
