"""Between points and the FFT grid. A program holds a block of points by their 4^d taps."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels.layouts import Field, Grid
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real
from torch_tsne.kernels.triton.points import coordinates, store_force

SPREAD_TAPS = 1024  # taps per program; a point's taps are on neighbouring threads, as they are in memory
READ_POINTS = tl.constexpr(128)  # points per program, one for each thread


def _three(values: tuple[int, ...]) -> tuple[int, ...]:
    """Return a value for each of three axes."""
    return (*values, 1, 1)[:3]


def _frame(grid: Grid, y: Tensor) -> tuple[Tensor | float, ...]:
    """Return a grid's origin, spacing and three lengths, as kernels take them."""
    return grid.origin.to(y.dtype).contiguous(), float(grid.spacing), *_three(grid.shape)


@triton.jit
def _taps(
    y: tl.tensor,
    origin: tl.tensor,
    i: tl.tensor,
    tap: tl.tensor,
    spacing: tl.tensor,
    length: tl.tensor,
    AXIS: tl.constexpr,
    D: tl.constexpr,
) -> tuple:
    """Return each tap's node along one axis, its spline, and the spline's slope."""
    if AXIS < D:
        free = (tl.load(y + i * D + AXIS) - tl.load(origin + AXIS)) / spacing
        position = tl.minimum(tl.where(free > 1, free, 1), (length - 2).to(free.dtype))  # NaN becomes 1
        cell = tl.minimum(position.to(tl.int64), length - 3)
        t = position - cell.to(free.dtype)
        k = (tap >> (2 * (D - 1 - AXIS))) & 3
        odd, outer = (k & 1) == 1, (k == 0) | (k == 3)
        u = tl.where(odd, t, 1 - t)
        node = cell + k - 1
        spline = tl.where(outer, u * u * u, 4 + u * u * (3 * u - 6)) / 6
        rise = tl.where(outer, u * u, u * (3 * u - 4)) * tl.where(position == free, 0.5 / spacing, 0)
        slope = tl.where(odd, rise, -rise)
    else:
        node = tl.full([1, 1], 0, tl.int64)
        spline = tl.full([1, 1], 1, spacing.dtype)
        slope = tl.full([1, 1], 0, spacing.dtype)
    return node, spline, slope


@kernel
def _spread(
    y: tl.tensor,
    origin: tl.tensor,
    charges: tl.tensor,
    order: tl.tensor,
    ordered: tl.tensor,
    n: tl.int64,
    unit_bits: tl.int64,
    spacing_bits: tl.int64,
    length0: tl.int64,
    length1: tl.int64,
    length2: tl.int64,
    D: tl.constexpr,
    TAPS: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    tl.static_assert(D <= 3)
    spacing = real(spacing_bits, y)
    point = block_indices(POINTS)[:, None]
    i, tap = tl.minimum(point, n - 1), tl.arange(0, TAPS)[None, :]
    if order is not None:
        i = tl.load(order + i)
        is_axis = (point < n) & (tap < D)
        tl.store(ordered + point * D + tap, tl.load(y + i * D + tap, mask=is_axis, other=0), mask=is_axis)
    node0, spline0, _slope0 = _taps(y, origin, i, tap, spacing, length0, 0, D)
    node1, spline1, _slope1 = _taps(y, origin, i, tap, spacing, length1, 1, D)
    node2, spline2, _slope2 = _taps(y, origin, i, tap, spacing, length2, 2, D)
    charge = (spline0 * spline1 * spline2 * real(unit_bits, y) + 0.5).to(tl.int64)
    place = charges + (node0 * length1 + node1) * length2 + node2
    tl.atomic_add(place, charge, mask=point < n, sem="relaxed")


def add_charges(
    charges: Tensor, y: Tensor, grid: Grid, order: Tensor | None = None, ordered: Tensor | None = None
) -> float:
    """Add the points' charges as integers, whose order does not show in a sum, and return what one stands for.

    With an `order`, y[order] is written to `ordered` on the way.
    """
    (n, d), (origin, *geometry) = y.shape, _frame(grid, y)
    unit = 2.0 ** (63 - n.bit_length())  # a point gives a node at most ⅔ of a unit, so no sum overflows
    points = SPREAD_TAPS // 4**d
    arguments = y.contiguous(), origin, charges, order, ordered, n, unit, *geometry
    launch(_spread, (triton.cdiv(n, points),), *arguments, D=d, TAPS=4**d, POINTS=points)
    return 1 / unit


def spread(y: Tensor, grid: Grid) -> Tensor:
    """See `plain.mesh.spread`."""
    charges = y.new_zeros(grid.shape, dtype=torch.int64)
    share = add_charges(charges, y, grid)
    return charges * torch.tensor(share, dtype=y.dtype, device="cpu")  # one launch converts and scales


@kernel
def _read(
    y: tl.tensor,
    origin: tl.tensor,
    potential: tl.tensor,
    force: tl.tensor,
    z: tl.tensor,
    near_force: tl.tensor,
    near_z: tl.tensor,
    order: tl.tensor,
    n: tl.int64,
    spacing_bits: tl.int64,
    length0: tl.int64,
    length1: tl.int64,
    length2: tl.int64,
    stride0: tl.int64,
    stride1: tl.int64,
    stride2: tl.int64,
    D: tl.constexpr,
    TAPS: tl.constexpr,
    SUMMED: tl.constexpr,
) -> None:
    tl.static_assert(D <= 3)
    point, tap, spacing = block_indices(READ_POINTS), tl.arange(0, TAPS)[:, None], real(spacing_bits, y)
    i = tl.minimum(point, n - 1)
    node0, spline0, slope0 = _taps(y, origin, i[None, :], tap, spacing, length0, 0, D)
    node1, spline1, slope1 = _taps(y, origin, i[None, :], tap, spacing, length1, 1, D)
    node2, spline2, slope2 = _taps(y, origin, i[None, :], tap, spacing, length2, 2, D)
    values = tl.load(potential + node0 * stride0 + node1 * stride1 + node2 * stride2)
    f0 = -0.5 * tl.sum(values * slope0 * spline1 * spline2, 0)
    f1 = -0.5 * tl.sum(values * spline0 * slope1 * spline2, 0)
    f2 = -0.5 * tl.sum(values * spline0 * spline1 * slope2, 0)
    total = tl.sum(values * spline0 * spline1 * spline2, 0).to(z.dtype.element_ty)
    if order is not None:
        g0, g1, g2 = coordinates(near_force, i, None, D)
        f0, f1, f2, total = f0 + g0, f1 + g1, f2 + g2, total + tl.load(near_z + i)
        i = tl.load(order + i)
    store_force(force + i * D, point < n, f0, f1, f2, D)
    if SUMMED:
        tl.store(z + tl.program_id(0), tl.sum(tl.where(point < n, total, 0), 0))
    else:
        tl.store(z + i, total, mask=point < n)


def read(
    y: Tensor, grid: Grid, potential: Tensor, near: tuple[Tensor, ...] | None = None, summed: bool = False
) -> Field:
    """See `plain.mesh.read`. `near` is a force and a z to add, and the order of the points, which is then undone.

    If `summed`, z holds one float64 sum for each block of points.
    """
    (n, d), (origin, *geometry) = y.shape, _frame(grid, y)
    programs = triton.cdiv(n, READ_POINTS.value)
    field = Field(y.new_empty(n, d), y.new_empty(programs, dtype=torch.float64) if summed else y.new_empty(n))
    tensors = y.contiguous(), origin, potential, *field, *(near or (None,) * 3)
    arguments = *tensors, n, *geometry, *_three(potential.stride())
    launch(_read, (programs,), *arguments, D=d, TAPS=4**d, SUMMED=summed)
    return field
