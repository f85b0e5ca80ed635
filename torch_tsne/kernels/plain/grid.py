"""The whole repulsion on an FFT grid, from the kernels of its steps. A backend may fuse the steps instead."""

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torch_tsne.kernels.layouts import Cells, Grid, Lattice
from torch_tsne.kernels.plain.convolution import Convolution

if TYPE_CHECKING:
    from torch_tsne.kernels.plain import Kernels


class Mesh(NamedTuple):
    """What stays the same from one iteration to the next."""

    grid: Grid
    convolve: Convolution
    near: tuple[Cells, Lattice] | None
    dof: float
    offset: float  # added to each point's z
    least: float  # of Z


def grid_repulsion(kernels: "Kernels", mesh: Mesh, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the force of the far and the near field on all points, and Z."""
    points = y if mesh.near is None else kernels.take(y, mesh.near[0].order)
    far, near = kernels.read(points, mesh.grid, mesh.convolve(kernels.spread(points, mesh.grid))), None
    if mesh.near is not None:
        cells, lattice = mesh.near
        near = kernels.near_field(cells._replace(y=points), lattice, range(len(y)), mesh.dof), cells.order
    return kernels.add_fields(far, near, mesh.offset, mesh.least)
