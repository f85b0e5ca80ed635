"""The hot loops, fused for CUDA. None is differentiable, and each gives the same bits every run."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from torch_tsne.kernels.plain import Kernels
from torch_tsne.kernels.plain.search import ProductSearch, Search
from torch_tsne.kernels.triton import attraction, grid, mesh, near, pairs, scan, tree, update
from torch_tsne.kernels.triton.launch import LaunchError

# Below this compute capability, Triton's compiler can abort the process instead of raising.
OLDEST_CARD = (7, 0)


def _or_plain(fused: Callable[..., Any]) -> Any:
    name = fused.__name__

    @wraps(fused)
    def method(self: "TritonKernels", *arguments: Any, **keywords: Any) -> Any:
        if name not in self.failed:
            try:
                return fused(*arguments, **keywords)
            except LaunchError as error:
                if self.on_failure is None:
                    raise
                self.on_failure(str(error))
                self.failed.add(name)
        return getattr(super(TritonKernels, self), name)(*arguments, **keywords)

    return method


class TritonKernels(Kernels):
    """With `on_failure`, a kernel that cannot be launched reports why, and plain torch takes its place."""

    name = "triton"

    def __init__(self, on_failure: Callable[[str], None] | None = None) -> None:
        self.on_failure = on_failure
        self.failed: set[str] = set()

    scan_cells = _or_plain(scan.scan_cells)
    rank = _or_plain(scan.rank)
    attraction = _or_plain(attraction.attraction)
    all_pairs = _or_plain(pairs.all_pairs)
    log_row_sums = _or_plain(pairs.log_row_sums)
    spread = _or_plain(mesh.spread)
    read = _or_plain(mesh.read)
    sort_into_cells = _or_plain(near.sort_into_cells)
    near_field = _or_plain(near.near_field)
    grid_repulsion = _or_plain(grid.grid_repulsion)
    walk = _or_plain(tree.walk)
    update = _or_plain(update.update)

    def searcher(self, points: Tensor, power: float) -> Search:
        """Where no product serves, the scan subtracts: torch's `cdist` would take a block of threads for each pair."""
        return ProductSearch(points, power, self.scanner)


def trial_launch(device: torch.device) -> None:
    """Raise unless a kernel compiles, runs on the device and gives the known answer."""
    if device.type == "cuda" and (capability := torch.cuda.get_device_capability(device)) < OLDEST_CARD:
        raise LaunchError("its compute capability, {}.{}, is too old for Triton".format(*capability))
    y, gradient, mobility, velocity, gains = torch.ones(5, 2, 2, dtype=torch.float32, device=device)
    update.update(y, gradient, mobility, velocity, gains, rate=0.0, momentum=0.5)
    if (found := y.tolist()) != [[1.5, 1.5], [1.5, 1.5]]:
        raise LaunchError(f"a trial kernel gave {found} where every value should be 1.5")
