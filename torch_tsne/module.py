"""The fitted map as a module of plain torch operations: a sample goes to a robust mean of its neighbours' places."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torch_tsne.core import Metric
from torch_tsne.neighbors.index import GUIDED_CANDIDATES
from torch_tsne.neighbors.ridge import RidgeModel, unit_rows
from torch_tsne.transform import best_start
from torch_tsne.utils.tensors import pairwise_norms

# Measured on digits, sentences and cells, by the neighbours that new samples keep on the map.
NEIGHBORS, WIDTH_NEIGHBOR, SHARPNESS, STEPS = 15, 10, 1.5, 5
OWN_PULL = 30.0  # keeps a fitted sample by its own place, and hardly changes the weights of a new one
TIE = 1e-4  # squared distances that differ by less than this share count as equal
FARTHEST = 2.0**40  # in units of the samples' spread; sums of such squares fit float32
NARROW = 8  # so few features are subtracted, since a product would round their small distances away
EXPORTED_CHUNKS = 16  # in which an exported graph subtracts the points, to bound its memory


def neighbor_weights(s: Tensor, pull: float = 0.0) -> Tensor:
    """Return weights (m, k) that fall with the ascending squared distances s, whatever their scale."""
    s = s / s[:, -1:].clamp(min=torch.finfo(s.dtype).eps ** 2)
    excess = s - s[:, :1]
    width = excess[:, min(WIDTH_NEIGHBOR, s.shape[1]) - 1, None] + TIE
    return (-SHARPNESS * excess / width).exp() / (1 + pull * s)


def squared_norms(offsets: Tensor, power: float) -> Tensor:
    """Return the squared 1-, 2- or maximum norm along the last axis, with a finite gradient at zero."""
    if power == 2:
        return offsets.square().sum(dim=-1)
    return (offsets.abs().sum(dim=-1) if power == 1 else offsets.abs().amax(dim=-1)).square()


def directions(x: Tensor, metric: str | None) -> Tensor:
    """Return unit rows if the metric is angular, with one more axis along which a zero row points, and else x."""
    if metric == "correlation":
        x = x - x[:, :1]  # exactly zero for a constant row
        x = x - x.mean(dim=1, keepdim=True)
    elif metric != "cosine":
        return x
    return torch.cat([unit_rows(x), (x == 0).all(dim=1, keepdim=True).to(x.dtype)], dim=1)


def standardized(x: Tensor, origin: Tensor, unit: Tensor) -> Tensor:
    return ((x - origin) / unit).clamp(-FARTHEST, FARTHEST)


class FittedMap(nn.Module):
    """From features (..., n_features) to places (..., n_components). `TorchTSNE.to_module` makes one."""

    pca_mean: Tensor | None
    pca_axes: Tensor
    origin: Tensor  # a sample's point is (its components or its direction − origin) / unit
    unit: Tensor
    points: Tensor  # (n, d)
    lengths: Tensor  # (n,) their squared lengths
    places: Tensor  # (n, n_components)
    spacing: Tensor  # the usual distance between near places
    predictions: Tensor  # of each point's label, if there is a ridge model
    gain: Tensor

    def __init__(self, metric: Metric, buffers: dict[str, Any], ridge: RidgeModel | None) -> None:
        super().__init__()
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)
        self.metric, self.power, self.ridge = metric.builtin, metric.power, ridge
        self.output_dtype, width = self.places.dtype, len(self.origin) - metric.is_angular
        self.in_features = width if self.pca_mean is None else len(self.pca_mean)

    def forward(self, x: Tensor) -> Tensor:
        """Return the places. A sample with a value that is not finite gets NaN."""
        if x.shape[-1:] != (self.in_features,):
            raise ValueError(
                f"The map takes {self.in_features} features in the last axis, and was given shape {tuple(x.shape)}. "
                "Flatten or pool the features as you did for the fit."
            )
        device = x.device.type
        is_autocast = device != "meta" and torch.is_autocast_enabled(device)
        with torch.autocast(device, enabled=False) if is_autocast else nullcontext():
            rows = (x.to_dense() if x.layout != torch.strided else x).reshape(-1, self.in_features)
            s, neighbors = self.nearest(rows)
            y = self._robust_mean(neighbor_weights(s, OWN_PULL), self.places[neighbors])
            y = torch.where(rows.isfinite().all(dim=1, keepdim=True), y, torch.nan)
        return y.to(self.output_dtype).reshape(*x.shape[:-1], y.shape[1])

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the squared distances (m, k) from the samples x to their nearest points, and which those are."""
        x = x.to(self.points.dtype)
        if self.pca_mean is not None:
            x = (x - self.pca_mean) @ self.pca_axes
        z = standardized(directions(x, self.metric), self.origin, self.unit)
        k = min(NEIGHBORS, len(self.points))
        count = k if self.ridge is None else min(GUIDED_CANDIDATES, len(self.points))
        rough, near = self._rough_distances(z.detach()).topk(count, largest=False)
        if self.ridge is not None:
            predicted = self.ridge(x)[:, None]
            near = near.gather(1, self._reweighted(rough, near, predicted).topk(k, largest=False).indices)
        s = squared_norms(z[:, None] - self.points[near], self.power)
        s, order = (s if self.ridge is None else self._reweighted(s, near, predicted)).topk(k, largest=False)
        return s, near.gather(1, order)

    def _reweighted(self, s: Tensor, near: Tensor, predicted: Tensor) -> Tensor:
        return s * (1 + squared_norms(self.gain * (self.predictions[near] - predicted), 2))

    def _rough_distances(self, z: Tensor) -> Tensor:
        """Return the squared distances (m, n) to all points, well enough to rank them."""
        if self.power == 2 and z.shape[1] > NARROW:
            return torch.addmm(self.lengths, z, self.points.T, alpha=-2).add_(squared_norms(z, 2)[:, None])
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            step = -(-len(self.points) // EXPORTED_CHUNKS)
            chunks = (self.points[start : start + step] for start in range(0, len(self.points), step))
            return torch.cat([squared_norms(z[:, None] - each, self.power) for each in chunks], dim=1)
        return pairwise_norms(z, self.points, self.power).square_()

    def _robust_mean(self, p: Tensor, places: Tensor) -> Tensor:
        """Return a mean of the places (m, k, d) with the weights p, in which those far from the rest hardly count."""
        offsets = (places - places[:, :1]) / self.spacing
        y = best_start(p.detach(), offsets.permute(2, 0, 1), 1.0).permute(1, 2, 0)
        for _ in range(STEPS):
            weights = (p / (1 + squared_norms(y - offsets, 2)))[..., None]
            y = (weights * offsets).sum(dim=1, keepdim=True) / weights.sum(dim=1, keepdim=True)
        return places[:, 0] + self.spacing * y[:, 0]

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "FittedMap":
        """Let `half()` and its like narrow only the output. In 16 bits, near samples could not be told apart."""

        def converted(buffer: Tensor) -> Tensor:
            result = fn(buffer)
            return result if result.element_size() >= 4 else buffer.to(result.device)

        self.output_dtype = fn(self.unit.new_empty(0, dtype=self.output_dtype)).dtype
        return super()._apply(converted, *args, **kwargs)

    def extra_repr(self) -> str:
        (n, out), metric = self.places.shape, self.metric
        return f"in_features={self.in_features}, out_features={out}, points={n}, {metric=}"
