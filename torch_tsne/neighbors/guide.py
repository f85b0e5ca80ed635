"""Labels guide a fit through what the features predict of them: neighbours whose predictions differ count as farther.

So a label moves its own sample no more than it moves a new one, and labels that nothing predicts change nothing.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.inputs.targets import Targets, require_guidance
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.probe import Probe, fit_probe
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import take_rows

GAIN = 2.45  # at a weight of 1; measured on sentences, images and cells, by new samples' accuracy and neighbours kept


@dataclass(frozen=True, eq=False)
class Guide:
    targets: Targets
    weight: float
    probe: Probe
    predictions: Tensor  # (n, outputs) on the CPU

    @classmethod
    def build(cls, X: Matrix, metric: Metric, targets: Targets, weight: float, context: Context) -> "Guide":
        require_guidance(targets)
        with context.stage("labels", len(X)) as bar:
            probe, predictions = fit_probe(X, targets, metric.is_angular, context)
            bar.update(len(X))
        return cls(targets, weight, probe, predictions)

    def reweighted(self, neighbors: Neighbors, metric: Metric, own: Tensor, theirs: Tensor) -> Neighbors:
        """Return the neighbours with each length d as d √(1 + (gain · Δ)²).

        Δ is the gap between two predictions: `own` has one for each row of the neighbours, `theirs` for each sample.
        """
        distances, indices = torch.empty_like(neighbors.distances), torch.empty_like(neighbors.indices)

        def block(start: int, stop: int) -> None:
            lengths, names = neighbors.distances[start:stop], neighbors.indices[start:stop]
            gaps = (
                take_rows(theirs, names * lengths.isfinite()).sub_(own[start:stop, None]).square_().sum(dim=2)
            )
            factors = gaps.mul_((GAIN * self.weight) ** 2).add_(1)
            distances[start:stop], places = (
                lengths * (factors if metric.is_squared else factors.sqrt_())
            ).sort(dim=1, stable=True)
            indices[start:stop] = names.gather(1, places)

        row_bytes = 32 * indices.shape[1] * theirs.shape[1]
        in_parallel_blocks(range(len(own)), row_bytes, own.device, block)
        return replace(neighbors, distances=distances, indices=indices)
