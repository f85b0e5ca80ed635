"""Labels guide a fit through what the features predict of them: neighbours whose predictions differ count as farther.

So a label moves its own sample no more than it moves a new one, and labels that nothing predicts change nothing.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.inputs.targets import Targets, require_labels
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.ridge import RidgeModel, fit_ridge
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import pairwise_norms, take_rows
from torch_tsne.utils.warnings import warn

GAIN = 2.45  # at a weight of 1; measured on sentences, images and cells, by new samples' accuracy and neighbours kept
# In smaller classes, one wrong prediction cuts a sample off from its own, so their labels get a trial. On Gaussian
# mixtures they did harm, and on three photos of each face they helped.
SMALL_CLASS, TRIAL_SAMPLES, TRIAL_NEIGHBORS = 7, 500, 90


@dataclass(frozen=True, eq=False)
class LabelReweighting:
    targets: Targets
    weight: float
    model: RidgeModel
    predictions: Tensor  # (n, outputs) on the CPU

    @classmethod
    def build(
        cls, X: Matrix, metric: Metric, targets: Targets, weight: float, context: Context
    ) -> "LabelReweighting":
        require_labels(targets)
        with context.stage("labels", len(X)) as bar:
            model, predictions, rows, features = fit_ridge(X, targets, metric.is_angular, context)
            bar.update(len(X))
        _, classes, counts = targets.known.unique(return_inverse=True, return_counts=True)
        size = float(counts[classes].median()) * len(X) / len(classes)
        is_small = model.kind == "classes" and size < SMALL_CLASS
        if is_small and not _helps(features, targets.values[rows], GAIN * weight * predictions[rows]):
            warn(
                f"The labels are ignored: classes of about {size:.0f} sample(s) are too small for a linear model to "
                "bring their samples closer than X does. Use fewer, larger classes, or set target_weight=0."
            )
            weight = 0.0
        return cls(replace(targets, kind=model.kind), weight, model, predictions)

    @property
    def gain(self) -> float:
        return GAIN * self.weight

    def reweighted(self, neighbors: Neighbors, metric: Metric, own: Tensor, theirs: Tensor) -> Neighbors:
        """Return the neighbours with each length d as d √(1 + (gain · Δ)²).

        Δ is the gap between two predictions: `own` has one for each row of the neighbours, `theirs` for each sample.
        """
        distances, indices = torch.empty_like(neighbors.distances), torch.empty_like(neighbors.indices)

        def block(start: int, stop: int) -> None:
            lengths, names = neighbors.distances[start:stop], neighbors.indices[start:stop]
            gaps = take_rows(theirs, names * lengths.isfinite()).sub_(own[start:stop, None])
            factors = gaps.square_().sum(dim=2).mul_(self.gain**2).add_(1)
            lengths = lengths * (factors if metric.is_squared else factors.sqrt_())
            distances[start:stop], places = lengths.sort(dim=1, stable=True)
            indices[start:stop] = names.gather(1, places)

        row_bytes = 32 * indices.shape[1] * theirs.shape[1]
        in_parallel_blocks(range(len(own)), row_bytes, own.device, block)
        return replace(neighbors, distances=distances, indices=indices)


def _helps(features: Tensor, labels: Tensor, predictions: Tensor) -> bool:
    """Return whether reweighting moves samples' classes up among their neighbours beyond chance, or not at all."""
    some, k = slice(TRIAL_SAMPLES), min(TRIAL_NEIGHBORS, len(labels) - 1)
    distances = pairwise_norms(features[some], features, 2).fill_diagonal_(torch.inf)
    distances, near = distances.topk(k, largest=False)
    factors = 1 + (predictions[near] - predictions[some, None]).square().sum(dim=2)
    is_own, order = labels[near] == labels[some, None], (distances**2 * factors).argsort(dim=1, stable=True)
    weights = (-torch.arange(k, device=near.device) / 10).exp()
    # The logarithm counts a sample that loses its class for more than one that gains a little.
    before, after = (((own * weights).sum(dim=1) + 0.01).log() for own in (is_own, is_own.gather(1, order)))
    return bool(is_own.any() and (after - before).mean() >= 2 * (after - before).std() / len(near) ** 0.5)
