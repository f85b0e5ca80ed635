"""The layout term: groups of samples that are far apart in the features should be far apart in the embedding.

The groups come from k-means among some random samples, the landmarks, and every other sample joins the group that its
neighbours lead to. This needs only the landmarks' distances, so it serves every metric and hardly reads the features.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import squareform
from scipy.stats import rankdata
from torch import Tensor

from torch_tsne.affinities.long_links import Links
from torch_tsne.affinities.long_links.groups import landmark_distances
from torch_tsne.affinities.long_links.walks import exits_of, spread_labels
from torch_tsne.core import Context
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Space
from torch_tsne.objective.total import Term
from torch_tsne.utils.tensors import add_rows, spaced, take_rows, zero_padded

EARLY_WEIGHT, LATE_WEIGHT = 3.0, 6.0  # times `global_weight`; more costs small clusters some recall
# With half of these, a class that slides is left behind. With twice, ordinary training draws classes out and tears one.
WARM_BOOST, WARM_WORST = 2.0, 0.7
GROUPS, LANDMARKS_PER_GROUP = 64, 8  # at most, and at least; 128 groups score the same
ROUNDS = 3  # of k-means
SMALLEST_GROUP = 3  # in landmarks; a smaller one is an outlier, which the term would push far out
# Two groups are linked if one of so many samples in one has one of its so many nearest in the other.
LINKING_SAMPLES, LINKING_NEIGHBORS = 20_000, 12
SMALL_VARIANCE = 25.0  # the term fades in a smaller embedding, where a stale gradient would overshoot
TINY = 1e-20  # keeps the square root of zero differentiable


@dataclass(frozen=True)
class LayoutWeights:
    """The term's weight is late + early · (exaggeration − 1)."""

    early: float
    late: float
    worst: float = 0.0  # within the term, of `worst_errors`

    def boosted(self, share: float) -> "LayoutWeights":
        """Return the weights of a warm fit, which must move whole clusters against that share of the usual springs."""
        return LayoutWeights(self.early, self.late * (1 + WARM_BOOST * share), WARM_WORST * share)

    def at(self, exaggeration: float) -> float:
        return self.late + self.early * max(0.0, exaggeration - 1)


def layout_weights(links: Links | None) -> LayoutWeights | None:
    """Return the weights of a fit without anchors. A graph has no far links, and nothing to measure groups by."""
    if links is None or not links.far:
        return None
    return LayoutWeights(EARLY_WEIGHT * links.weight, LATE_WEIGHT * links.weight)


def landmark_groups(space: Space, context: Context) -> tuple[Tensor, np.ndarray]:
    """Return each sample's group, which is −1 but for the landmarks, and the distances between the groups."""
    rows, squares = landmark_distances(*space, context)
    # A landmark counts as being as far from itself as from its nearest, or in wide features none would leave its group.
    squares.diagonal().copy_(squares.fill_diagonal_(float(squares.max())).amin(dim=1))
    labels = squares[:, : max(1, min(GROUPS, len(rows) // LANDMARKS_PER_GROUP))].argmin(dim=1)
    for round_ in range(ROUNDS + 1):
        _, labels, sizes = labels.unique(return_inverse=True, return_counts=True)
        to_groups = add_rows(squares.new_zeros(len(sizes), len(rows)), labels, squares) / sizes[:, None]
        between = add_rows(squares.new_zeros(len(sizes), len(sizes)), labels, to_groups.T) / sizes[:, None]
        variances = between.diagonal()[:, None] / 2
        if round_ < ROUNDS:
            scores = (to_groups - variances).masked_fill_(sizes[:, None] < SMALLEST_GROUP, torch.inf)
            labels = scores.argmin(dim=0)
    of_all = torch.full((len(space.samples),), -1, dtype=torch.int32, device=context.device)
    of_all.index_put_((rows.to(context.device),), labels.int().to(context.device))
    # Halfway from the members' distances to the means'. Those alone give less layout, and the members' favour outliers.
    distances = (between.maximum(between.T) - (variances + variances.T) / 2).clamp(min=0).sqrt()
    return of_all, distances.numpy()


def layout_terms(
    labels: Tensor, distances: np.ndarray, neighbors: Neighbors, weights: LayoutWeights, context: Context
) -> tuple["Layout", ...]:
    """Spread the landmarks' groups over the neighbours. Return the term, unless all are equally far apart."""
    pairs = np.triu_indices(len(distances), 1)
    if len(np.unique(distances[pairs])) < 2:
        return ()
    labels = spread_labels(labels, neighbors, context)
    paths = _path_lengths(distances, labels, exits_of(neighbors, LINKING_NEIGHBORS, context))
    ranks, path_ranks = rankdata(distances[pairs]), rankdata(paths[pairs])
    # On a rolled sheet, straight distances cut across the layers, and would tear it. Paths then disagree with them.
    agreement = max(0.0, float(np.corrcoef(ranks, path_ranks)[0, 1])) if np.ptp(path_ranks) else 0.0
    return (Layout(labels, squareform(ranks), weights, agreement**4, context),)


def _path_lengths(distances: np.ndarray, labels: Tensor, exits: Tensor) -> np.ndarray:
    """Return the lengths of the shortest paths over linked groups, or else straight ones, in some unit."""
    some = spaced(len(labels), LINKING_SAMPLES)
    is_linked = np.zeros((len(distances) + 1,) * 2, dtype=bool)  # the last row and column are those of −1
    is_linked[labels[some, None].cpu().numpy(), take_rows(labels, exits[some]).cpu().numpy()] = True
    straight = distances / distances.max()  # SciPy takes a tiny length for no link
    lengths = shortest_path(straight * is_linked[:-1, :-1], directed=False)
    return np.where(np.isfinite(lengths), lengths, straight)


class Layout(Term):
    """The term k (1 − r), where r is the correlation of `targets` with the distances d between the groups' mean places.

    A warm fit adds `worst_errors`, which draws on the few pairs that the features have brought much closer.
    Pairs are weighted by their groups' sizes, and k is the weight times `trust` · var(d) / (var(y) + SMALL_VARIANCE).
    So the term also fades where the groups overlap, as in noise. Its gradient is refreshed only by `adapt`, and fades
    for a sample far from its group's mean, as its neighbours' pull does: a constant push would carry it off.
    """

    def __init__(
        self, labels: Tensor, targets: np.ndarray, weights: LayoutWeights, trust: float, context: Context
    ) -> None:
        self.labels, self.weights, self.trust = labels.long() + 1, weights, trust  # row 0 is for no group
        sizes = self.labels.bincount(minlength=len(targets) + 1)[1:].cpu().numpy().astype(np.float64)
        shares = np.outer(sizes, sizes) - np.diag(sizes**2)
        shares /= shares.sum()
        targets = targets - (shares * targets).sum()
        targets /= np.sqrt((shares * targets**2).sum())
        self.sizes, self.shares, self.targets = (
            torch.from_numpy(each).to(context.dtype).to(context.device)
            for each in (sizes[:, None], shares, targets)
        )

    def adapt(self, y: Tensor) -> None:
        self.means, spread = self._means(y), y.var(dim=0).sum() + SMALL_VARIANCE
        offsets, distances, z, deviation = self._standardized(self.means)
        self.factor = self.trust * deviation.square() / spread
        apart = self._of_samples(self.means).sub_(y).square_().sum(dim=1, keepdim=True)
        self.nearness = spread / spread.add(apart, alpha=4)  # half at half a radius
        by_z = -self.targets  # the loss's slope in each pair's z, and then in its distance
        if self.weights.worst:
            by_z.add_((z - self.targets).clamp_(min=0) ** 3, alpha=4 * self.weights.worst)
        shared = by_z.mul_(self.shares).sum().addcmul(z, by_z.flatten() @ z.flatten())
        slopes = by_z.addcmul_(self.shares, shared, value=-1).div_(deviation)
        of_groups = (slopes.div_(distances)[..., None] * offsets).sum(dim=1) * (2 * self.factor / self.sizes)
        self.gradient = self._of_samples(of_groups).mul_(self.nearness)

    def value(self, y: Tensor, exaggeration: float) -> Tensor:
        """Return the term as `adapt` last found it, so that autograd gives the gradient at that embedding too."""
        moves = self._means(self.nearness * (y - y.detach()))
        z = self._standardized(self.means + moves)[2]
        loss = 1 - (self.shares * z * self.targets).sum() + self.weights.worst * self._worst(z)
        return self.weights.at(exaggeration) * self.factor * loss

    def add_gradient(self, gradient: Tensor, y: Tensor, exaggeration: float) -> None:
        gradient.add_(self.gradient, alpha=min(self.weights.at(exaggeration), torch.finfo(y.dtype).max))

    def worst_errors(self, y: Tensor) -> Tensor:
        """Return the mean fourth power of how much too far apart the groups are, in standard deviations."""
        return self._worst(self._standardized(self._means(y))[2])

    def _worst(self, z: Tensor) -> Tensor:
        return (self.shares * (z - self.targets).clamp(min=0) ** 4).sum()

    def _means(self, y: Tensor) -> Tensor:
        return add_rows(y.new_zeros(len(self.sizes) + 1, y.shape[1]), self.labels, y)[1:] / self.sizes

    def _of_samples(self, of_groups: Tensor) -> Tensor:
        return take_rows(zero_padded(of_groups, 1, 0, dim=0), self.labels)

    def _standardized(self, means: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the offsets between the means, their lengths d, d at mean 0 and variance 1, and d's deviation."""
        offsets = means[:, None] - means
        distances = (offsets.square().sum(dim=2) + TINY).sqrt()
        centred = distances - self.shares.flatten() @ distances.flatten()
        deviation = (self.shares.flatten() @ centred.square().flatten() + TINY).sqrt()
        return offsets, distances, centred / deviation, deviation
