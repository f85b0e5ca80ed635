"""The whole repulsion on an FFT grid: five launches beside the FFTs and their product.

Spreading also puts the points in the near field's order, and reading also adds the two fields and puts them back.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels.plain.grid import Mesh
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real
from torch_tsne.kernels.triton.mesh import READ_POINTS, add_charges, field_at, frame, three
from torch_tsne.kernels.triton.near import near_field
from torch_tsne.kernels.triton.points import coordinates, store_force

NODES = 512  # per program
SUMS = 1024  # blocks' sums that the last program adds at once


@kernel
def _collect(
    padded: tl.tensor,
    counted: tl.tensor,
    total: tl.int64,
    share_bits: tl.int64,
    length1: tl.int64,
    length2: tl.int64,
    stride0: tl.int64,
    stride1: tl.int64,
    NODES: tl.constexpr,
) -> None:
    """Move the integer charges to the corner of a larger grid of floats, and leave zeros."""
    node = block_indices(NODES)
    charge = tl.load(counted + node, mask=node < total, other=0).to(padded.dtype.element_ty)
    line = node // length2
    place = line // length1 * stride0 + line % length1 * stride1 + node % length2
    tl.store(padded + place, charge * real(share_bits, padded), mask=node < total)
    tl.store(counted + node, 0, mask=node < total)


@kernel
def _total(
    y: tl.tensor,
    origin: tl.tensor,
    potential: tl.tensor,
    force: tl.tensor,
    sums: tl.tensor,
    near_force: tl.tensor,
    near_z: tl.tensor,
    order: tl.tensor,
    n: tl.int64,
    offset_bits: tl.int64,
    spacing_bits: tl.int64,
    length0: tl.int64,
    length1: tl.int64,
    length2: tl.int64,
    stride0: tl.int64,
    stride1: tl.int64,
    stride2: tl.int64,
    D: tl.constexpr,
    TAPS: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """Write the force of both fields in the points' own order, and each program's sum of z."""
    point, spacing = block_indices(POINTS), real(spacing_bits, y)
    i = tl.minimum(point, n - 1)
    f0, f1, f2, far_z = field_at(
        y, origin, potential, i, spacing, length0, length1, length2, stride0, stride1, stride2, D, TAPS
    )
    z = far_z.to(tl.float64) + real(offset_bits, sums)
    if order is not None:
        g0, g1, g2 = coordinates(near_force, i, None, D)
        f0, f1, f2, z = f0 + g0, f1 + g1, f2 + g2, z + tl.load(near_z + i).to(tl.float64)
        i = tl.load(order + i)
    store_force(force + i * D, point < n, f0, f1, f2, D)
    tl.store(sums + tl.program_id(0), tl.sum(tl.where(point < n, z, 0), 0))


@kernel
def _add_up(z: tl.tensor, sums: tl.tensor, count: tl.int64, least_bits: tl.int64, SUMS: tl.constexpr) -> None:
    totals = tl.full([SUMS], 0, tl.float64)
    for first in range(0, count, SUMS):
        block = first + tl.arange(0, SUMS).to(tl.int64)
        totals += tl.load(sums + block, mask=block < count, other=0)
    total, least = tl.sum(totals, 0), real(least_bits, sums)
    tl.store(z, tl.where(total < least, least, total).to(z.dtype.element_ty))  # a NaN stays, as in `clamp`


def grid_repulsion(mesh: Mesh, y: Tensor) -> tuple[Tensor, Tensor]:
    """See `plain.grid.grid_repulsion`."""
    (n, d), grid, y = y.shape, mesh.grid, y.contiguous()
    # Between calls, the integers and the padding are zeros. A call that is interrupted does not put them back.
    counted, padded = grid.cache.pop("triton", None) or (
        y.new_zeros(grid.shape, dtype=torch.int64),
        y.new_zeros([2 * length for length in grid.shape]),
    )
    order, points = (None, y) if mesh.near is None else (mesh.near[0].order, torch.empty_like(y))
    share = add_charges(counted, y, grid, order, None if order is None else points)
    layout = *(1, 1, *grid.shape)[-2:], *(0, 0, *padded.stride())[-3:-1]
    launch(
        _collect,
        (triton.cdiv(counted.numel(), NODES),),
        padded,
        counted,
        counted.numel(),
        share,
        *layout,
        NODES=NODES,
    )
    potential = mesh.convolve(padded)
    grid.cache["triton"] = counted, padded
    near: tuple[Tensor | None, ...] = None, None
    if mesh.near is not None:
        near = near_field(mesh.near[0]._replace(y=points), mesh.near[1], range(n), mesh.dof)
    force, z, sums = (
        torch.empty_like(y),
        y.new_empty(()),
        y.new_empty(triton.cdiv(n, READ_POINTS), dtype=torch.float64),
    )
    origin, *geometry = frame(grid, y)
    launch(
        _total,
        (len(sums),),
        *(points, origin, potential, force, sums, *near, order),
        *(n, float(mesh.offset), *geometry, *three(potential.stride())),
        D=d,
        TAPS=4**d,
        POINTS=READ_POINTS,
    )
    launch(_add_up, (1,), z, sums, len(sums), float(mesh.least), SUMS=SUMS)
    return force, z
