"""What all methods of repulsion share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Field
from torch_tsne.utils.tensors import nonzero, precise_sum, spaced, take_rows, widest_float, zero_padded

PLAIN = Kernels()
ERROR_SAMPLE = 256
LEAST_Z = 1e-30  # on a very wide embedding every w may underflow


class Repelled(NamedTuple):
    """The loss gains log z + shift, and its gradient −4 · force / z."""

    force: Tensor  # (n, d), zero outside this rank's share
    z: Tensor  # summed over the ranks
    shift: Tensor | float = 0.0


def padded(values: Tensor, rows: range, n: int) -> Tensor:
    """Return n rows that hold the values at `rows`, and zero elsewhere."""
    return values if len(rows) == n else zero_padded(values, rows.start, n - rows.stop, dim=0)


class Repulsion(ABC):
    """A way to compute log Z and its gradient. It is differentiable when y requires a gradient."""

    def __init__(self, kernels: Kernels, comm: Communicator, dof: float) -> None:
        self.fused, self.comm, self.dof = kernels, comm, dof

    def kernels_for(self, y: Tensor) -> Kernels:
        """Return the fused kernels, or the plain ones if autograd is to see through them."""
        return PLAIN if y.requires_grad else self.fused

    def adapt(self, y: Tensor, moving: bool, rescaled: float = 1.0) -> None:  # noqa: B027
        """Adapt to the embedding's size, which only the FFT grid needs to.

        If the embedding is `moving`, leave room to grow until the next call as it has since the last, but for the
        factor by which it has just been `rescaled`.
        """

    @abstractmethod
    def __call__(self, y: Tensor) -> Repelled:
        """Return the repulsion on the embedding y, without reading anything back from its device."""

    def totalled(self, field: Field, rows: range, y: Tensor, order: Tensor | None = None) -> Repelled:
        """Return the result for the Field of some rows, which count in `order` if there is one."""
        z = self.comm.all_reduce(precise_sum(field.z)).clamp(min=LEAST_Z)
        if order is None:
            return Repelled(padded(field.force, rows, len(y)), z)
        return Repelled(self.fused.put(field.force, order[rows.start : rows.stop], len(y)), z)

    def force_error(self, y: Tensor) -> float:
        """Return the relative L2 error on some samples, against all pairs. It is at most 1."""
        sample = spaced(len(y), ERROR_SAMPLE)
        found = self.comm.all_reduce(self(y).force[sample].contiguous())
        others = torch.ones(len(y), dtype=torch.int32, device=y.device)
        others[sample] = 0
        exact = self.fused.all_pairs(
            take_rows(y, others.argsort(stable=True)), range(len(found)), self.dof
        ).force
        error, size = (
            torch.linalg.vector_norm(each.to(widest_float(y.device))) for each in (found - exact, exact)
        )
        return float(error / nonzero(size.maximum(error)))
