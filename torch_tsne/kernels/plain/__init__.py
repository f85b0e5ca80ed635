"""Every hot loop in plain torch: the definition, the oracle in tests, and the fallback on any device.

Energies, row sums, grids and each Field's z are differentiable, which is what `gradient="autograd"` uses.
Embeddings y are contiguous (n, d) tensors; `rows` are the points that a result is wanted for.
"""

from collections.abc import Callable

from torch import Tensor

from torch_tsne.kernels.layouts import Mesh
from torch_tsne.kernels.partition import Partition, Scan
from torch_tsne.kernels.plain import convolution, mesh, pairs, scan, search, sparse, tree, update
from torch_tsne.utils import tensors


class Kernels:
    """The plain torch kernels. A backend is a subclass that replaces those that it can do faster."""

    name = "torch"

    searcher: Callable[..., search.Search] = staticmethod(search.ProductSearch)
    scan_cells = staticmethod(scan.scan_cells)
    rank = staticmethod(scan.rank)
    accept = staticmethod(scan.accept)
    transpose = staticmethod(sparse.transpose)
    add = staticmethod(sparse.add)
    take = staticmethod(tensors.take_rows)
    put = staticmethod(update.put)
    attraction = staticmethod(pairs.attraction)
    all_pairs = staticmethod(pairs.all_pairs)
    log_row_sums = staticmethod(pairs.log_row_sums)
    spread = staticmethod(mesh.spread)
    convolver = staticmethod(convolution.convolver)
    read = staticmethod(mesh.read)
    sort_into_cells = staticmethod(mesh.sort_into_cells)
    near_field = staticmethod(mesh.near_field)
    add_fields = staticmethod(update.add_fields)
    build_tree = staticmethod(tree.build_tree)
    walk = staticmethod(tree.walk)
    update = staticmethod(update.update)

    def grid_repulsion(self, mesh: Mesh, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the force of the far and the near field, and Z, in one process. A backend may fuse the steps."""
        points = y if mesh.near is None else self.take(y, mesh.near[0].order)
        far, near = self.read(points, mesh.grid, mesh.convolve(self.spread(points, mesh.grid))), None
        if mesh.near is not None:
            cells, lattice = mesh.near
            near = self.near_field(cells._replace(y=points), lattice, range(len(y)), mesh.dof), cells.order
        return self.add_fields(far, near, mesh.offset, mesh.least)

    def scanner(self, partition: Partition, power: float, may_round: bool) -> Scan:
        """Return a scan of the cells in the `power`-norm: 1, 2 or infinity."""
        return scan.BatchedScan(partition, power, may_round, self.scan_cells)

    def repeated(
        self, function: Callable[[Tensor], tuple[Tensor, ...]], like: Tensor
    ) -> Callable[[Tensor], tuple[Tensor, ...]]:
        """Return a function as it is, or a quicker one for many calls on embeddings of the shape of `like`.

        The function may compute only by this backend's `take`, grid kernels, convolutions and `add_fields`.
        """
        return function
