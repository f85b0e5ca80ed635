"""Holding samples near their anchors, by springs that give way, and the embedding at their centre and size."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tsne.objective.total import Term
from torch_tsne.utils.tensors import mean_of, nonzero, precise_sum, radius_of

# Measured on series of epochs of five networks, by how far points move and by the neighbours that they keep.
STIFFNESS = 0.2  # relative to a sample's row of the graph, in a small embedding
FEW = 3000  # below this many samples, neighbourhoods are a larger part of the embedding, and the springs are weaker
SOFTENING = 0.05  # times the squared radius: the graph's own pull weakens likewise as the embedding grows
RELEASE = 0.13  # radii from its anchor, at which a sample's spring has half its stiffness
SLIGHT_GAP = 0.15  # in the logarithm of the size: two fits of the same features differ by less
MOST_WEIGHT = 1e6  # stiffer springs would hold no better, and might overflow


class Springs(Term):
    """The term 2 · exaggeration / n · Σi ki (‖yi − c − s ai‖² − r s² ‖ai‖²), for centred anchors a.

    The shift c and the scale s make it least, so it holds only the arrangement. r is the share of y that the anchors do
    not explain: without it, the springs would squeeze the embedding. `weights`, shape (n, 1), is 1 for an ordinary
    anchor, 0 for a free sample and infinite for a pinned one.
    """

    def __init__(self, places: Tensor, weights: Tensor) -> None:
        self.places, self.is_pinned = places, weights.isinf()
        self.weights = self.stiffness = weights.clamp(max=MOST_WEIGHT)

    def inertia(self, y: Tensor) -> Tensor:
        return torch.where(self.is_pinned, math.inf, self.stiffest)

    def adapt(self, y: Tensor) -> None:
        """Weaken each spring by how far its sample has gone, which releases one whose neighbours have changed."""
        radius, usual = radius_of(y), STIFFNESS * min(1.0, len(y) / FEW) ** 0.5
        self.stiffest = self.weights * (usual / (1 + SOFTENING * radius.square()))
        self._align(y, self.stiffness)
        reach = nonzero((RELEASE * radius).square()) * self.weights.clamp(min=1)
        self._align(y, self.stiffest / (1 + self._offsets(y).square().sum(dim=1, keepdim=True) / reach))

    def value(self, y: Tensor, exaggeration: float) -> Tensor:
        energy = precise_sum(self.stiffness * self._offsets(y).square())
        return 2 * exaggeration / len(y) * (energy - self.unexplained * (self.dual @ y.flatten()).square())

    def add_gradient(self, gradient: Tensor, y: Tensor, exaggeration: float) -> None:
        """The scale is at its best, so its own change adds nothing."""
        gradient.addcmul_(self.stiffness, self._offsets(y), value=4 * exaggeration / len(y))

    def _align(self, y: Tensor, k: Tensor) -> None:
        self.stiffness, self.centre, self.centred = k, mean_of(y, k), self.places - mean_of(self.places, k)
        a, b = self.centred, y - self.centre
        aa, ab, bb = (precise_sum(k * each) for each in (a * a, a * b, b * b))
        explained = (ab / nonzero(aa) * ab / nonzero(bb)).clamp(0.5, 1)
        self.dual, self.unexplained = (k * a / nonzero(explained * aa)).flatten(), (1 - explained) * aa

    def _offsets(self, y: Tensor) -> Tensor:
        return y - torch.addcmul(self.centre, self.dual @ y.flatten(), self.centred)


@dataclass(frozen=True, eq=False)
class Frame:
    """The centre and the size that the anchors give an embedding. Sizes are relative to theirs."""

    places: Tensor
    held: Tensor  # (n, 1): 1 for a sample with an anchor
    is_pinned: Tensor
    first_size: float
    last_size: float
    leeway: float  # around the last size, in its logarithm
    pull: float  # the share of a slight difference from their size that is undone at the end

    def factor(self, y: Tensor, progress: float, pull: float = 0.0) -> float:
        """Return the rescaling that brings y within the leeway. The least size rises from the first one."""
        given, own = (float(radius_of(each, self.held)) for each in (self.places, y))
        if not 0 < given * own < math.inf:
            return 1.0
        gap = math.log(self.last_size * given / own)
        least = (1 - progress) * math.log(self.first_size / self.last_size) - progress * self.leeway
        wanted = pull * max(-SLIGHT_GAP, min(SLIGHT_GAP, gap))
        return math.exp(max(gap + least, min(gap + self.leeway, wanted)))

    def placed(self, y: Tensor) -> Tensor:
        """Return y at its final size and centre."""
        y = (y - mean_of(y, self.held)) * self.factor(y, 1.0, self.pull) + mean_of(self.places, self.held)
        return torch.where(self.is_pinned, self.places, y)
