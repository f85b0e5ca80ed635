"""Distances between samples under any metric, and which of a sample's neighbours an embedding keeps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tsne.core import Matrix, Metric
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import Context, make_context
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.distances import checked_dense, checked_graph, entry_rows
from torch_tsne.inputs.validation import as_input, as_matrix
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.dense import PointSpace
from torch_tsne.neighbors.foreign import with_statistics
from torch_tsne.neighbors.index import Index
from torch_tsne.neighbors.sparse import SparseSpace
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU, pairwise_norms, take_rows, widest_float

TIE = 1e-6  # distances that differ by less than this share are equal: a few roundings in float32
NOISE = 16  # roundings that the expansion of a square leaves between equal samples

MetricName = str | Callable[..., float]


def matches(a: Tensor, b: Tensor) -> Tensor:
    """Return, for each entry of a (m, k), how often it occurs in the same row of b."""

    def block(start: int, stop: int) -> Tensor:
        return (a[start:stop, :, None] == b[start:stop, None, :]).sum(dim=2)

    return torch.cat(in_blocks(range(len(a)), 9 * a.shape[1] ** 2, a.device, block))


def padded_neighbors(distances: Tensor, found: Tensor, rows: Tensor, k: int) -> Nearest:
    """Return k neighbours for each of the rows. A sample itself, infinitely far, stands for one that it lacks."""
    lacking = len(rows), k - found.shape[1]
    distances = torch.cat([distances, distances.new_full(lacking, torch.inf)], dim=1)
    found = torch.cat([found, found.new_zeros(lacking)], dim=1).long()
    return Nearest(distances, torch.where(distances.isinf(), rows[:, None], found))


@dataclass(frozen=True, eq=False)
class PairwiseDistances:
    """Measures between the samples of a matrix. `rows` are indices on the context's device."""

    matrix: Matrix
    metric: Metric
    context: Context

    def __len__(self) -> int:
        return len(self.matrix)

    @cached_property
    def index(self) -> Index:
        return Index(self.matrix, self.metric)

    @property
    def is_graph(self) -> bool:
        """Whether only some distances are given."""
        return self.metric.is_precomputed and self.matrix.is_sparse

    def among(self, rows: Tensor) -> "PairwiseDistances":
        """Return the distances among some of the samples."""
        if len(rows) == len(self):
            return self
        taken = self.matrix.take(rows)
        if self.metric.is_precomputed:
            columns = rows.to(taken.home) if isinstance(taken.source, Tensor) else rows.cpu().numpy()
            return replace(self, matrix=Matrix(taken.source[:, columns]))
        return replace(self, matrix=taken, metric=with_statistics(self.matrix, self.metric))

    def nearest(self, rows: Tensor, k: int) -> Nearest:
        """Return the k nearest other samples, exactly."""
        n = len(self)
        if len(rows) == n or self.metric.is_precomputed:
            found = self.index.nearest(k, self.context, "exact")
            return padded_neighbors(take_rows(found.distances, rows), take_rows(found.indices, rows), rows, k)
        found = self.index.query(self.matrix.take(rows), min(k + 1, n), "exact", self.context)
        others = (found.indices == rows[:, None]).int().argsort(dim=1, stable=True)[:, :-1]
        return padded_neighbors(found.distances.gather(1, others), found.indices.gather(1, others), rows, k)

    def to_some(self, rows: Tensor, others: Tensor) -> Tensor:
        """Return what `to_all` gives, for some other samples of each row, shape (m, k)."""
        are_points = self.metric.builtin and not self.matrix.is_sparse

        def block(start: int, stop: int) -> Tensor:
            if not are_points:
                return self.to_all(rows[start:stop]).gather(1, others[start:stop])
            points = self._points
            offsets = take_rows(points, others[start:stop]) - take_rows(points, rows[start:stop, None])
            return torch.linalg.vector_norm(offsets, self.metric.power, dim=2)

        row_bytes = 24 * others.shape[1] * self.matrix.shape[1] if are_points else 48 * len(self)
        return torch.cat(in_blocks(range(len(rows)), row_bytes, self.context.device, block))

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return what `to_all` gives as an array, with zero from each sample to itself."""
        lengths = self.to_all(torch.from_numpy(rows).to(self.context.device)).cpu().double().numpy()
        lengths[np.arange(len(rows)), rows] = 0
        return lengths

    def below(self, distances: Tensor) -> Tensor:
        """Return the limit under which a distance is smaller than these by more than rounding."""
        return distances * (1 - TIE) - TIE * self.metric.is_angular  # unit vectors are rounded themselves

    def kept(self, rows: Tensor, true: Nearest, on_map: Tensor) -> Tensor:
        """Return whether each of the k nearest is among those `on_map` (m, k). `true` holds the k + 1 nearest.

        Which of the samples that tie with the k-th a search lists is chance, so any of them counts for another.
        """
        listed = true.indices[:, :-1]
        kept = matches(listed, on_map) > 0
        last, following = true.distances[:, -2], true.distances[:, -1]
        tied = ((self.below(following) <= last) & following.isfinite()).nonzero()[:, 0]
        if not len(tied):
            return kept
        listed, on_map, direct = (take_rows(each, tied) for each in (listed, on_map, kept))
        own, drawn = self.to_some(take_rows(rows, tied), torch.cat([listed, on_map], dim=1)).chunk(2, dim=1)
        kth = own.amax(dim=1, keepdim=True)
        substitutes = ((self.below(drawn) <= kth) & (matches(on_map, listed) == 0)).sum(dim=1, keepdim=True)
        is_missed = ~direct & (own >= self.below(kth))
        kept[tied] = direct | (is_missed & (is_missed.long().cumsum(dim=1) <= substitutes))
        return kept

    @cached_property
    def _points(self) -> Tensor:
        return PointSpace(self.matrix, self.metric, self.context).points

    @cached_property
    def to_all(self) -> Callable[[Tensor], Tensor]:
        """The function from rows to their distances to all samples, or numbers that grow with them, shape (m, n)."""
        matrix, metric, context = self.matrix, self.metric, self.context
        if metric.is_precomputed:
            return _given(matrix, context.device)
        if not metric.builtin:
            return self._searched
        if matrix.is_sparse:
            space = SparseSpace(matrix, metric, context)
            return lambda rows: space.norms(space.encode(matrix.take(rows)))
        points = self._points.to(widest_float(context.device))
        if metric.power != 2:
            return lambda rows: pairwise_norms(take_rows(points, rows), points, metric.power)
        squares = points.square().sum(dim=1)

        def by_product(rows: Tensor) -> Tensor:
            own = take_rows(squares, rows)[:, None]
            squared = torch.addmm(squares, take_rows(points, rows), points.T, alpha=-2).add_(own)
            return squared.masked_fill_(squared <= NOISE * torch.finfo(points.dtype).eps * own, 0).sqrt_()

        return by_product

    def _searched(self, rows: Tensor) -> Tensor:
        """A search for all samples serves the metrics that the device does not compute."""
        found = self.index.query(self.matrix.take(rows), len(self), "exact", self.context)
        places = torch.where(found.distances.isinf(), len(self), found.indices.long())
        distances = found.distances.new_full((len(rows), len(self) + 1), torch.inf)
        return distances.scatter_(1, places, found.distances)[:, :-1]


def _given(matrix: Matrix, device: torch.device) -> Callable[[Tensor], Tensor]:
    """Return the function that reads rows of precomputed distances, completed as a fit completes them."""
    checked: Any = checked_graph(matrix, True) if matrix.is_sparse else checked_dense(matrix, True)

    def read(rows: Tensor) -> Tensor:
        if matrix.is_sparse:
            links = checked[rows.cpu().numpy()]
            distances = torch.from_numpy(np.full(links.shape, np.inf))
            distances.numpy()[entry_rows(links), links.indices] = links.data
        else:
            distances = torch.cat([checked.read(slice(i, i + 1), CPU) for i in rows.tolist()])
        return distances.clamp(min=0).to(widest_float(device)).to(device)

    return read


@contextmanager
def measuring(metric: MetricName, device: Any = "auto", **inputs: Any) -> Iterator[list[PairwiseDistances]]:
    """Check named inputs of the same samples as `fit` does, and yield their distances. Y is always Euclidean."""
    check_parameters(metric=metric, device=device)
    inputs, found = {name: concatenated(X, verbose=False) for name, X in inputs.items()}, []
    with isolate_torch_state():
        context = make_context(next((X for X in inputs.values() if isinstance(X, Tensor)), None), device)
        for name, X in inputs.items():
            own = Metric("euclidean" if name == "Y" else metric)
            matrix = as_input(X, own) if own.is_precomputed else as_matrix(X, name, allow_nan=own.allows_nan)
            found.append(PairwiseDistances(matrix, own, context))
        if len(set(map(len, found))) > 1:
            counts = [f"{name} has {len(X)} samples" for name, X in zip(inputs, found, strict=True)]
            raise ValueError(f"{counts[1]}, and {counts[0]}. They must be the same samples.")
        yield found
