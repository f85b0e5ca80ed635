"""The pull along a graph's entries."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.kernels import Kernels
from torch_tsne.objective.repulsion import PLAIN, Repelled, padded
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import nonzero, precise_sum, sparse_product


@dataclass(frozen=True, eq=False)
class Attraction:
    """The energy E = Σ −p log w. Plain SNE's P sums to n, and so its E is n times that of the joint P."""

    graph: Graph
    kernels: Kernels
    dof: float
    is_conditional: bool  # for plain SNE

    @property
    def mass(self) -> int:
        return self.graph.n if self.is_conditional else 1

    def __call__(self, y: Tensor, exaggeration: float, with_energy: bool) -> tuple[Tensor, Tensor | None]:
        """Return 4 · exaggeration · Σj p g (yi − yj), which is zero outside this rank's share, and E if wanted."""
        pull, energies = self.kernels.attraction(self.graph.share, y, self.dof, with_energy)
        pull = padded(pull, self.graph.share.rows, len(y)).mul_(4 * exaggeration * self.mass)
        return pull, self._total(energies) if with_energy else None

    def energy(self, y: Tensor) -> Tensor:
        """Return E, which is differentiable if y requires a gradient."""
        kernels = PLAIN if y.requires_grad else self.kernels
        return self._total(kernels.attraction(self.graph.share, y, self.dof, True)[1])

    def divergence(self, energy: Tensor, repelled: Repelled) -> Tensor:
        """Return KL = Σ p log p + E + log Z."""
        return self._constant + energy + repelled.z.log() + repelled.shift

    def neighbor_means(self, values: Tensor) -> Tensor:
        """Return the weighted mean of each sample's neighbours' values (n, d): between near points, pull is linear."""
        unit = nonzero(values.abs().max()) * 1e4
        pull = self.kernels.attraction(self.graph.share, values / unit, self.dof, False)[0]
        return values - self.graph.comm.all_gather_rows(pull) * (
            unit * self.graph.n / nonzero(self.row_masses)
        )

    @cached_property
    def row_masses(self) -> Tensor:
        """Return n times each row's sum, shape (n, 1). The mean is 1, and a hub has far more."""
        P = self.graph.share

        def block(start: int, stop: int) -> Tensor:
            part = P.section(start, stop)
            return sparse_product(
                part.starts, torch.zeros_like(part.columns), part.values, P.values.new_ones(1, 1)
            )

        row_bytes = 12 * len(P.values) // max(1, len(P.rows))
        parts = in_parallel_blocks(range(len(P.rows)), row_bytes, P.values.device, block)
        return self.graph.n * self.graph.comm.all_gather_rows(torch.cat([P.values.new_zeros(0, 1), *parts]))

    def _total(self, energies: Tensor | None) -> Tensor:
        assert energies is not None
        return self.mass * self.graph.comm.all_reduce(precise_sum(energies))

    @cached_property
    def _constant(self) -> Tensor | float:
        """Return Σ p log p."""
        if self.is_conditional:
            return -self.graph.conditional_entropy
        values = self.graph.share.values

        def block(start: int, stop: int) -> Tensor:
            p = values[start:stop]
            return precise_sum(p.clamp(min=1e-35).log_().mul_(p))

        parts = in_parallel_blocks(range(len(values)), 32, values.device, block)
        return self.graph.comm.all_reduce(precise_sum(torch.stack([values.new_zeros(()), *parts])))
