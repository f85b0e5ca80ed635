"""Holding samples where they were: by springs that give way, or by pins."""

import math

import torch
from torch import Tensor

from torch_tsne.objective.total import Term
from torch_tsne.utils.tensors import nonzero, precise_sum, widest_float

# Measured on series of epochs and layers of four networks, by how far points move and by the neighbours that they keep.
STIFFNESS = 0.125  # beside that of a sample's row of the graph, in a small embedding
FEW = 3000  # below this many samples, neighbourhoods are a larger part of the embedding, and the springs are weaker
SLACKENING = 0.05  # times the squared radius: the graph's own pull weakens likewise as the embedding grows
LETTING_GO = 0.3  # radii from its anchor, at which a sample's spring has half its stiffness
MOST_BOOST = 5.0  # of the automatic learning rate, which the springs must bear
LEAST_RADIUS = 1.0  # the springs do not follow an embedding that exaggeration crushes further


def mean_of(y: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the mean row, with weights of shape (n, 1). The number of threads does not show in it."""
    weights = torch.ones_like(y[:, :1]) if weights is None else weights
    wide = widest_float(y.device)
    sums = (weights * y).T.contiguous().sum(dim=1, dtype=wide)
    return (sums / nonzero(weights.sum(dtype=wide))).to(y.dtype)


def radius_of(y: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the root of the mean squared distance from the mean."""
    return mean_of((y - mean_of(y, weights)).square(), weights).sum().sqrt()


class Springs(Term):
    """The term 2 · exaggeration / n · Σi ki (‖yi − c − s ai‖² − r s² ‖ai‖²), for centred anchors a.

    The shift c and the scale s make it least, so the embedding can shrink and grow as a whole, by a factor of at most
    exp(`leeway`). r is the share of y that the anchors do not explain: without it, the springs would squeeze the
    embedding. `holds`, shape (n, 1), is 1 for an ordinary anchor and 0 for a free sample.
    """

    def __init__(self, places: Tensor, holds: Tensor, leeway: float) -> None:
        self.holds, self.stiffness, self.is_anchored = holds, holds, (holds > 0).to(places.dtype)
        self.origin = mean_of(places, self.is_anchored)
        self.places = places - self.origin
        radius = float(radius_of(self.places, self.is_anchored))
        most = math.exp(min(leeway, 60.0))
        self.scales = min(most, max(1 / most, LEAST_RADIUS / radius if radius else 1.0)), most

    def inertia(self, y: Tensor) -> Tensor:
        return MOST_BOOST * self._stiffest(radius_of(y))

    def recentre(self, y: Tensor) -> None:
        y += self.origin - mean_of(y, self.is_anchored)

    def adapt(self, y: Tensor) -> None:
        """Slacken each spring by how far its sample has gone, which lets go of one whose neighbours have changed."""
        radius = radius_of(y)
        self._fit_frame(y)
        reach = nonzero((LETTING_GO * radius).square()) * self.holds.clamp(min=1)
        self.stiffness = self._stiffest(radius) / (
            1 + self._offsets(y).square().sum(dim=1, keepdim=True) / reach
        )
        self._fit_frame(y)

    def value(self, y: Tensor, exaggeration: float) -> Tensor:
        stretch = precise_sum(self.stiffness * self._offsets(y).square())
        return 2 * exaggeration / len(y) * (stretch - self.relief * self._scale(y).square())

    def add_gradient(self, gradient: Tensor, y: Tensor, exaggeration: float) -> None:
        """The scale is at its best or at a limit, so its own change adds nothing."""
        gradient.addcmul_(self.stiffness, self._offsets(y), value=4 * exaggeration / len(y))

    def _stiffest(self, radius: Tensor) -> Tensor:
        return self.holds * (
            STIFFNESS * min(1.0, len(self.holds) / FEW) ** 0.5 / (1 + SLACKENING * radius.square())
        )

    def _fit_frame(self, y: Tensor) -> None:
        k = self.stiffness
        self.centre, self.centred = mean_of(y, k), self.places - mean_of(self.places, k)
        a, b = self.centred, y - self.centre
        aa, ab, bb = (precise_sum(k * each) for each in (a * a, a * b, b * b))
        explained = (ab / nonzero(aa) * ab / nonzero(bb)).clamp(0.5, 1)
        self.dual, self.relief = (k * a / nonzero(explained * aa)).flatten(), (1 - explained) * aa

    def _scale(self, y: Tensor) -> Tensor:
        return (self.dual @ y.flatten()).clamp(*self.scales)

    def _offsets(self, y: Tensor) -> Tensor:
        return y - torch.addcmul(self.centre, self._scale(y), self.centred)


class Pins(Term):
    """Samples that do not move at all, and with them the embedding as a whole. They add nothing to the loss."""

    is_rigid = True

    def __init__(self, is_pinned: Tensor) -> None:
        self.is_pinned = is_pinned

    def inertia(self, y: Tensor) -> Tensor:
        return torch.where(self.is_pinned, math.inf, 0.0).to(y.dtype)
