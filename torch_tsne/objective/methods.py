"""The repulsion between all points, by three methods, and the choice among them."""

from dataclasses import dataclass
from typing import Any

import torch

from torch_tsne.core.constraints import MAX_FAST_DIMENSIONS
from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.costs import costs_of
from torch_tsne.objective.barnes_hut import BarnesHut
from torch_tsne.objective.exact import AllPairs, GaussianPairs
from torch_tsne.objective.fft import FFTRepulsion
from torch_tsne.objective.repulsion import Repulsion
from torch_tsne.utils.warnings import warn

# All pairs get a warning from this many times the samples at which an FFT grid is as quick in 3-D, and at the latest
# from MANY samples. In more dimensions each pair costs more, and the warning comes sooner.
SLOW, MANY = 10, 100_000
TREE_DIMENSIONS = 10  # above this many, the tree may find few pairs to skip


@dataclass(frozen=True)
class Forces:
    """The kernel between two points, and how their repulsion is summed."""

    method: str  # "exact", "all_pairs", "fft" or "barnes_hut"
    variant: str
    dof: float
    angle: float


def resolve_forces(options: Any, shape: tuple[int, ...], kernels: Kernels, device: torch.device) -> Forces:
    """Return the Forces that `options` names in attributes of the same names, with "auto" replaced."""
    (n, dimensions), method = shape, options.method
    if method == "auto":
        fast = "fft" if dimensions <= MAX_FAST_DIMENSIONS else "barnes_hut"
        # Wherever the grid beats all pairs in 3-D, the tree beats them above.
        rows = costs_of(kernels, device).all_pairs_rows[min(dimensions, MAX_FAST_DIMENSIONS) - 1]
        method = fast if options.variant == "tsne" and n > rows else "all_pairs"
    return Forces(method, options.variant, float(options.dof), float(options.angle))


def warn_if_quadratic(options: Any, shape: tuple[int, ...], kernels: Kernels, device: torch.device) -> None:
    """Warn if `options.method`, `.variant`, `.angle` or the dimensions can mean all pairs of many samples."""
    (n, d), most = shape, min(MANY, SLOW * costs_of(kernels, device).all_pairs_rows[-1])
    if options.method == "exact" or n * n * max(1, d / 3) <= most * most:
        return
    if options.variant != "tsne":
        cause, verb, way_out = f'variant="{options.variant}"', "is", 'Use variant="tsne"'
    elif options.angle == 0 and resolve_forces(options, shape, kernels, device).method == "barnes_hut":
        cause, verb, way_out = "angle=0", "is", "Use a larger angle"
    elif d > TREE_DIMENSIONS:
        cause, verb, way_out = f"n_components={d}", "can be", f"Use {TREE_DIMENSIONS} components or fewer"
    else:
        return
    warn(
        f"With {cause}, the repulsion {verb} quadratic in the number of samples: every iteration then visits all "
        f"{n * (n - 1):.1e} pairs of the {n:,} samples, and the fit can take minutes or hours. "
        f"{way_out}, or fit on some of the samples and place the rest with transform."
    )


def make_repulsion(forces: Forces, kernels: Kernels, comm: Communicator) -> Repulsion:
    if forces.variant != "tsne":
        return GaussianPairs(kernels, comm, by_row=forces.variant == "sne")
    if forces.method == "barnes_hut":
        return BarnesHut(kernels, comm, forces.dof, forces.angle)
    return (FFTRepulsion if forces.method == "fft" else AllPairs)(kernels, comm, forces.dof)
