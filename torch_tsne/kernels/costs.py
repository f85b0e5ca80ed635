"""What each backend's work costs, from which the automatic choices follow."""

from dataclasses import dataclass

import torch

from torch_tsne.kernels.plain import Kernels


@dataclass(frozen=True)
class Costs:
    exact_search_rows: int  # up to this many rows, the exact neighbour search is the quicker
    all_pairs_rows: tuple[int, int, int]  # up to this many, in 1-D, 2-D and 3-D, all pairs beat the FFT grid
    tree_node: float  # what the tree's walk pays for a node, in pairs of the sum over all pairs
    # The rest are in units of what one node of the padded grid costs in an iteration's two FFTs.
    near_pair: float  # one candidate pair of the near field
    near_point: float  # sorting one point into its cell
    near_launches: float  # the near field's fixed cost
    few_fft_shapes: bool = False  # whether each new shape of FFT must first be planned, as by cuFFT


# Measured by whole fits of MNIST on either side of each switch, on two Skylake cores; nodes, in 20-D and 50-D.
_NUMBA = Costs(8_000, (1_300, 1_500, 3_000), 1.3, 0.16, 2.0, 5e4)
# Estimates from operation counts, but for the tree's nodes, which were measured on a CPU in 20-D.
_PLAIN_CPU = Costs(8_000, (400, 600, 1_200), 6.0, 0.7, 20.0, 2e5)
# From counts of instructions and launches, which docs/development/gpu.md works through.
_TRITON = Costs(20_000, (10_000, 10_000, 15_000), 1.0, 0.12, 10.0, 1e6, few_fft_shapes=True)
_PLAIN_ACCELERATOR = Costs(25_000, (3_000, 4_000, 8_000), 6.0, 4.0, 10.0, 2e7, few_fft_shapes=True)


def costs_of(kernels: Kernels, device: torch.device) -> Costs:
    """Return the costs of a backend on a device."""
    plain = _PLAIN_CPU if device.type == "cpu" else _PLAIN_ACCELERATOR
    return {"numba": _NUMBA, "triton": _TRITON}.get(kernels.name, plain)
