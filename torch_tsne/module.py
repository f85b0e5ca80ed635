"""The fitted map as a module of plain torch operations: a sample goes to a robust mean of its neighbours' places."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torch_tsne.core.metrics import Metric
from torch_tsne.neighbors.index import GUIDED_CANDIDATES
from torch_tsne.transform import best_start
from torch_tsne.utils.tensors import nonzero, pairwise_norms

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


def directions(x: Tensor, name: str | None) -> Tensor:
    """Return unit rows for the metric of that name, with one more axis along which a zero row points."""
    if name == "correlation":
        x = x - x[:, :1]  # exactly zero for a constant row
        x = x - x.mean(dim=1, keepdim=True)
    x = x / nonzero(x.detach().abs().amax(dim=1, keepdim=True))
    squares = x.square().sum(dim=1, keepdim=True)
    return torch.cat([x / nonzero(squares).sqrt(), (squares == 0).to(x.dtype)], dim=1)


def standardized(x: Tensor, origin: Tensor, unit: Tensor) -> Tensor:
    return ((x - origin) / unit).clamp(-FARTHEST, FARTHEST)


class FittedMap(nn.Module):
    """From features (..., n_features) to places (..., n_components). `TorchTSNE.to_module` makes one."""

    # With a PCA:
    pca_mean: Tensor | None
    pca_axes: Tensor
    # A sample's point is (its components or its direction − origin) / unit.
    origin: Tensor
    unit: Tensor
    points: Tensor  # (n, d)
    lengths: Tensor  # (n,) their squared lengths
    spreads: Tensor  # (n,) added to squared distances from a point that stands for several samples
    places: Tensor  # (n, n_components)
    spacing: Tensor  # the usual distance between near places
    # With labels, the ridge model and what it predicts for each point:
    label_mean: Tensor
    label_weights: Tensor
    label_bias: Tensor
    label_codes: Tensor | None
    label_gain: Tensor
    predictions: Tensor | None

    def __init__(self, metric: Metric, buffers: dict[str, Tensor | None], dtype: torch.dtype) -> None:
        super().__init__()
        self.metric, self.power, self.is_angular = metric.builtin, metric.power, metric.is_angular
        self.output_dtype = dtype
        for name, buffer in {"pca_mean": None, "predictions": None, **buffers}.items():
            self.register_buffer(name, buffer)
        self.in_features = len(self.origin) - self.is_angular if self.pca_mean is None else len(self.pca_mean)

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
        z = standardized(directions(x, self.metric) if self.is_angular else x, self.origin, self.unit)
        k = min(NEIGHBORS, len(self.points))
        count = k if self.predictions is None else min(GUIDED_CANDIDATES, len(self.points))
        rough, neighbors = self._rough_distances(z.detach()).topk(count, largest=False)
        if self.predictions is not None:
            predicted = self._predicted(x)
            best = (rough * self._label_factors(predicted.detach(), neighbors)).topk(k, largest=False).indices
            neighbors = neighbors.gather(1, best)
        s = squared_norms(z[:, None] - self.points[neighbors], self.power) + self.spreads[neighbors]
        if self.predictions is not None:
            s = s * self._label_factors(predicted, neighbors)
        s, order = s.topk(k, largest=False)
        return s, neighbors.gather(1, order)

    def _rough_distances(self, z: Tensor) -> Tensor:
        """Return the squared distances (m, n) to all points, well enough to rank them."""
        if self.power == 2 and z.shape[1] > NARROW:
            s = torch.addmm(self.lengths + self.spreads, z, self.points.T, alpha=-2)
            return s.add_(z.square().sum(dim=1, keepdim=True))
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            step = -(-len(self.points) // EXPORTED_CHUNKS)
            chunks = (self.points[start : start + step] for start in range(0, len(self.points), step))
            s = torch.cat([squared_norms(z[:, None] - each, self.power) for each in chunks], dim=1)
            return s + self.spreads
        return pairwise_norms(z, self.points, self.power).square_().add_(self.spreads)

    def _predicted(self, x: Tensor) -> Tensor:
        x = directions(x, "cosine")[:, :-1] if self.is_angular else x
        scores = (x - self.label_mean) @ self.label_weights + self.label_bias
        return scores.clamp(-2, 2) if self.label_codes is None else scores.softmax(dim=1) @ self.label_codes

    def _label_factors(self, predicted: Tensor, neighbors: Tensor) -> Tensor:
        assert self.predictions is not None
        return 1 + squared_norms(self.label_gain * (self.predictions[neighbors] - predicted[:, None]), 2)

    def _robust_mean(self, p: Tensor, places: Tensor) -> Tensor:
        """Return a mean of the places (m, k, d) with the weights p, in which those far from the rest hardly count."""
        first = places[:, :1]
        offsets = (places - first) / self.spacing
        y = best_start(p.detach(), offsets.permute(2, 0, 1), 1.0).permute(1, 2, 0)
        for _ in range(STEPS):
            weights = (p / (1 + squared_norms(y - offsets, 2)))[..., None]
            y = (weights * offsets).sum(dim=1, keepdim=True) / weights.sum(dim=1, keepdim=True)
        return (first + self.spacing * y)[:, 0]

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
