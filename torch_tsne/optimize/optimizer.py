"""Gradient descent with momentum and gains."""

import torch
from torch import Tensor

from torch_tsne.kernels import Kernels


class MomentumWithGains:
    """Moves (n, d) coordinates along their `.grad`, in one fused kernel.

    Each coordinate's gain grows while its gradient keeps its sign, and shrinks when it turns. No point moves
    farther than `MAX_STEP` at once. `mobility` multiplies the gradient.

    It is no `torch.optim.Optimizer`: that class imports torch's compiler, which takes seconds, and calls the
    global hooks that are meant for the caller's own optimisers.
    """

    def __init__(self, coordinates: Tensor, kernels: Kernels) -> None:
        self.coordinates, self.kernels = coordinates, kernels
        self.velocity, self.gains = torch.zeros_like(coordinates), torch.ones_like(coordinates)
        self.mobility = torch.ones_like(coordinates)

    def step(self, rate: float, momentum: float) -> None:
        """Take one step."""
        y, gradient = self.coordinates.detach(), self.coordinates.grad
        assert gradient is not None
        self.kernels.update(
            y, gradient.contiguous(), self.mobility, self.velocity, self.gains, rate, momentum
        )
