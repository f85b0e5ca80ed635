"""What is minimised: the KL divergence of a graph, plus any further terms."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.kernels import Kernels
from torch_tsne.objective.attraction import Attraction
from torch_tsne.objective.methods import Forces, make_repulsion
from torch_tsne.objective.repulsion import Repelled, Repulsion


class Term:
    """A further part of the loss, which every rank computes whole. This one adds nothing."""

    def inertia(self, y: Tensor) -> Tensor:
        """Return by how much the term's stiffness must slow each point until the next `adapt`. Infinity stops one."""
        return y.new_zeros(())

    def adapt(self, y: Tensor) -> None:
        """Follow the embedding as a whole. Between two calls, the term is a fixed function of y."""

    def value(self, y: Tensor, exaggeration: float) -> Tensor:
        """Return the term, differentiably."""
        return y.new_zeros(())

    def add_gradient(self, gradient: Tensor, y: Tensor, exaggeration: float) -> None:
        """Add its analytic gradient, in place."""


class Evaluation(NamedTuple):
    gradient: Tensor
    value: Tensor | None
    repelled: Repelled  # with it, the KL of another graph costs no second repulsion


@dataclass(frozen=True, eq=False)
class Objective:
    attraction: Attraction
    repulsion: Repulsion
    forces: Forces
    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, graph: Graph, forces: Forces, kernels: Kernels, terms: tuple[Term, ...] = ()) -> "Objective":
        repulsion = make_repulsion(forces, kernels, graph.comm)
        return cls(
            Attraction(graph, kernels, repulsion.dof, forces.variant == "sne"), repulsion, forces, terms
        )

    def at(self, y: Tensor) -> "Objective":
        """Return the objective adapted to y, with a new repulsion that knows nothing of earlier embeddings."""
        repulsion = make_repulsion(self.forces, self.attraction.kernels, self.attraction.graph.comm)
        adapted = replace(self, repulsion=repulsion)
        adapted.adapt(y, moving=False)
        return adapted

    def adapt(self, y: Tensor, moving: bool, rescaled: float = 1.0) -> None:
        """Adapt to the embedding's size. This is the only call that reads from the device."""
        self.repulsion.adapt(y, moving, rescaled)
        for term in self.terms:
            term.adapt(y)

    def value(self, y: Tensor, exaggeration: float = 1.0) -> tuple[Tensor, Repelled]:
        """Return the loss, which is differentiable if y requires a gradient. Exaggeration multiplies the energy."""
        shared = self.repulsion.comm.replicated(y)
        energy, repelled = self.attraction.energy(shared), self.repulsion(shared)
        return self._total(y, energy, repelled, exaggeration), repelled

    def autograd(self, y: Tensor, exaggeration: float, with_value: bool = False) -> Evaluation:
        """Return the gradient as torch differentiates it from `value`."""
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            value, repelled = self.value(y, exaggeration)
            (gradient,) = torch.autograd.grad(value, y)
        return Evaluation(gradient, value.detach() if with_value else None, repelled)

    def analytic(self, y: Tensor, exaggeration: float, with_value: bool = False) -> Evaluation:
        """Return the gradient 4 Σj (exaggeration · p − q) g (yi − yj), plus the terms'.

        The value's logarithms cost as much as the attraction, so a fit asks for it only now and then.
        """
        y = y.detach()
        pull, energy = self.attraction(y, exaggeration, with_value)
        repelled = self.repulsion(y)
        gradient = self.repulsion.comm.all_reduce(pull.addcdiv_(repelled.force, repelled.z, value=-4))
        for term in self.terms:
            term.add_gradient(gradient, y, exaggeration)
        value = None if energy is None else self._total(y, energy, repelled, exaggeration)
        return Evaluation(gradient, value, repelled)

    def _total(self, y: Tensor, energy: Tensor, repelled: Repelled, exaggeration: float) -> Tensor:
        divergence = self.attraction.divergence(exaggeration * energy, repelled)
        return sum((term.value(y, exaggeration) for term in self.terms), divergence)
