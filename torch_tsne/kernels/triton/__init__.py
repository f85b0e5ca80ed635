"""The hot loops, fused for CUDA. None is differentiable, and each gives the same bits every run."""

import torch
from torch import Tensor

from torch_tsne.kernels.backend import Backend, KernelError
from torch_tsne.kernels.plain.search import ProductSearch, Search
from torch_tsne.kernels.triton import attraction, grid, mesh, near, pairs, scan, tree, tree_builder, update

# Below this compute capability, Triton's compiler can abort the process instead of raising.
OLDEST_CARD = (7, 0)


class TritonKernels(Backend):
    name = "triton"

    scan_cells = staticmethod(scan.scan_cells)
    rank = staticmethod(scan.rank)
    attraction = staticmethod(attraction.attraction)
    all_pairs = staticmethod(pairs.all_pairs)
    log_row_sums = staticmethod(pairs.log_row_sums)
    spread = staticmethod(mesh.spread)
    read = staticmethod(mesh.read)
    near_field = staticmethod(near.near_field)
    grid_repulsion = staticmethod(grid.grid_repulsion)
    build_tree = staticmethod(tree_builder.build_tree)
    walk = staticmethod(tree.walk)
    update = staticmethod(update.update)

    def searcher(self, points: Tensor, power: float) -> Search:
        """Where no product serves, the scan subtracts: torch's `cdist` would take a block of threads for each pair."""
        return ProductSearch(points, power, self.scanner)


def trial_launch(device: torch.device) -> None:
    """Raise unless a kernel compiles, runs on the device and gives the known answer."""
    if device.type == "cuda" and (capability := torch.cuda.get_device_capability(device)) < OLDEST_CARD:
        raise KernelError("its compute capability, {}.{}, is too old for Triton".format(*capability))
    TritonKernels().trial(device)
