"""The repulsion between all points, by three methods, and the choice among them."""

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
# from MANY samples.
SLOW, MANY = 10, 100_000


def resolve_method(
    method: str, shape: tuple[int, ...], variant: str, kernels: Kernels, device: torch.device
) -> str:
    """Return the method, with "auto" replaced by "fft" or "all_pairs"."""
    n, dimensions = shape
    if method != "auto":
        return method
    if variant != "tsne" or dimensions > MAX_FAST_DIMENSIONS:
        return "all_pairs"
    return "fft" if n > costs_of(kernels, device).all_pairs_rows[dimensions - 1] else "all_pairs"


def warn_if_quadratic(options: Any, shape: tuple[int, ...], kernels: Kernels, device: torch.device) -> None:
    """Warn if `options.method`, `.variant` and `.angle` come to all pairs of many samples, without saying so."""
    n, dimensions = shape
    if options.method == "exact" or n <= min(MANY, SLOW * costs_of(kernels, device).all_pairs_rows[-1]):
        return
    if options.variant != "tsne":
        cause, way_out = f'variant="{options.variant}"', 'Use variant="tsne"'
    elif dimensions > MAX_FAST_DIMENSIONS:
        cause, way_out = f"n_components={dimensions}", f"Use n_components={MAX_FAST_DIMENSIONS} or less"
    elif options.method == "barnes_hut" and options.angle == 0:
        cause, way_out = "angle=0", 'Use method="auto" or a larger angle'
    else:
        return
    warn(
        f"With {cause}, the repulsion is quadratic in the number of samples: every iteration visits all "
        f"{n * (n - 1):.1e} pairs of the {n:,} samples, which is {(n / 10_000) ** 2:,.0f} times the work of 10,000. "
        f"{way_out}, whose cost is about linear, or fit on some of the samples and place the rest with transform."
    )


def make_repulsion(
    method: str, variant: str, dof: float, angle: float, kernels: Kernels, comm: Communicator
) -> Repulsion:
    """Return the repulsion for a resolved method."""
    if variant != "tsne":
        return GaussianPairs(kernels, comm, by_row=variant == "sne")
    if method == "barnes_hut":
        return BarnesHut(kernels, comm, dof, angle)
    return FFTRepulsion(kernels, comm, dof) if method == "fft" else AllPairs(kernels, comm, dof)
