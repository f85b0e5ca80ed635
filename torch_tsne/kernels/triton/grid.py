"""The whole repulsion on an FFT grid: five launches beside the FFTs and their product.

Spreading also puts the points in the near field's order, and reading also adds the two fields and puts them back.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels.layouts import Mesh
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real
from torch_tsne.kernels.triton.mesh import add_charges, read
from torch_tsne.kernels.triton.near import near_field

NODES = tl.constexpr(512)  # per program
SUMS = tl.constexpr(1024)  # blocks' sums that the last program adds at once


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
) -> None:
    """Move the integer charges to the corner of a larger grid of floats, and leave zeros."""
    node = block_indices(NODES)
    charge = tl.load(counted + node, mask=node < total, other=0).to(padded.dtype.element_ty)
    line = node // length2
    place = line // length1 * stride0 + line % length1 * stride1 + node % length2
    tl.store(padded + place, charge * real(share_bits, padded), mask=node < total)
    tl.store(counted + node, 0, mask=node < total)


@kernel
def _add_up(
    z: tl.tensor, sums: tl.tensor, count: tl.int64, offset_bits: tl.int64, least_bits: tl.int64
) -> None:
    totals = tl.full([SUMS], 0, tl.float64)
    for first in range(0, count, SUMS):
        block = first + tl.arange(0, SUMS).to(tl.int64)
        totals += tl.load(sums + block, mask=block < count, other=0)
    total, least = tl.sum(totals, 0) + real(offset_bits, sums), real(least_bits, sums)
    tl.store(z, tl.where(total < least, least, total).to(z.dtype.element_ty))  # a NaN stays, as in `clamp`


def grid_repulsion(mesh: Mesh, y: Tensor) -> tuple[Tensor, Tensor]:
    """See `plain.grid.grid_repulsion`."""
    n, grid, y = len(y), mesh.grid, y.contiguous()
    # Between calls, the integers and the padding are zeros. A call that is interrupted does not put them back.
    counted, padded = grid.cache.pop("triton", None) or (
        y.new_zeros(grid.shape, dtype=torch.int64),
        y.new_zeros([2 * length for length in grid.shape]),
    )
    order, points = (None, y) if mesh.near is None else (mesh.near[0].order, torch.empty_like(y))
    share = add_charges(counted, y, grid, order, None if order is None else points)
    layout = *(1, 1, *grid.shape)[-2:], *(0, 0, *padded.stride())[-3:-1]
    nodes = counted.numel()
    launch(_collect, (triton.cdiv(nodes, NODES.value),), padded, counted, nodes, share, *layout)
    potential = mesh.convolve(padded)
    grid.cache["triton"] = counted, padded
    near = None
    if mesh.near is not None:
        cells, lattice = mesh.near
        near = *near_field(cells._replace(y=points), lattice, range(n), mesh.dof), cells.order
    (force, sums), z = read(points, grid, potential, near, summed=True), y.new_empty(())
    launch(_add_up, (1,), z, sums, len(sums), n * float(mesh.offset), float(mesh.least))
    return force, z
