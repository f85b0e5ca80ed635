"""Dense samples as points on the device, among which a builtin metric ranks as a norm does."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.scaling import Scaling
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.blocks import Advance, collect
from torch_tsne.neighbors.equal import scrambled, spread_ties
from torch_tsne.neighbors.sample import Sample
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import (
    indices,
    inverse_permutation,
    nonzero,
    pairwise_norms,
    spaced,
    take_rows,
    widest_float,
)

ROUNDING_SHARE = 1e-4  # the most that rounding to float32 may add to the distance between near rows


def directions(matrix: Matrix, metric: Metric, device: torch.device, dtype: torch.dtype) -> Matrix:
    """Return unit rows. A zero row points along an added axis: at distance 1 from all but its like."""
    (n, d), kind = matrix.shape, torch.promote_types(matrix.dtype, dtype)
    result = torch.empty(n, d + 1, dtype=kind, device=matrix.read(slice(0), device).device)

    def block(start: int, stop: int) -> None:
        rows = matrix.read(slice(start, stop), device).to(kind)
        if metric.builtin == "correlation":
            rows = rows / 4 - rows[:, :1] / 4  # exactly zero for a constant row
        largest = torch.maximum(rows.amax(dim=1, keepdim=True), -rows.amin(dim=1, keepdim=True))
        rows = torch.div(rows, nonzero(largest), out=result[start:stop, :d])
        if metric.builtin == "correlation":
            rows -= rows.mean(dim=1, keepdim=True)
        rows /= nonzero(torch.linalg.vector_norm(rows, dim=1, keepdim=True))
        result[start:stop, d:] = largest == 0

    in_parallel_blocks(range(n), 16 * d, device, block)
    return Matrix(result)


def _search_dtype(matrix: Matrix, scaling: Scaling, context: Context) -> torch.dtype:
    """Return the context's type, or float64 if the rows have it and float32 would blur near ones."""
    if context.dtype in (matrix.dtype, widest_float(context.device)):
        return context.dtype
    sample = scaling.read(matrix, spaced(len(matrix), 128), context.device, torch.float64)
    gaps = pairwise_norms(sample, sample, 2)
    gaps = gaps.masked_fill(gaps == 0, math.inf).amin(dim=1)
    rounding = torch.linalg.vector_norm(sample - sample.float(), dim=1)
    return torch.float64 if (rounding > ROUNDING_SHARE * gaps).any() else torch.float32


class PointSpace:
    """Dense rows as points on the device, among which a builtin metric ranks as a norm does.

    They may be the caller's own memory, and are never written.
    """

    def __init__(self, matrix: Matrix, metric: Metric, context: Context) -> None:
        self.metric, self.device, self.dtype = metric, context.device, context.dtype
        rows = self._prepared(matrix)
        self.scaling = Scaling.if_needed(rows)
        self.dtype = _search_dtype(rows, self.scaling, context)
        shared = rows.view(self.device, self.dtype) if self.scaling.is_identity else None
        self.points = self._scaled(rows) if shared is None else shared

    def encode(self, matrix: Matrix) -> Tensor:
        """Return other rows as points of this space."""
        return self._scaled(self._prepared(matrix))

    def sample(self, k: int, perplexities: Sequence[float], context: Context) -> Sample:
        """Return a few of the points with their true neighbours."""
        is_squared = self.metric.is_angular or self.metric.builtin == "sqeuclidean"
        scales = perplexities or [max(1, k / 3)]
        return Sample.of(self.points, k, self.metric.power, scales, 2 if is_squared else 1, context)

    def nearest(
        self, queries: Tensor | None, rows: range, k: int, kernels: Kernels, advance: Advance
    ) -> Nearest:
        """Return the k nearest points, exactly, to some of the queries or of the points themselves."""
        mixed = scrambled(len(self.points), self.device)
        places, search = (
            inverse_permutation(mixed),
            kernels.searcher(take_rows(self.points, mixed), self.metric.power),
        )
        asking = self.points if queries is None else queries

        def find(start: int, stop: int) -> Nearest:
            distances, names = search(asking[start:stop], k, places[start:stop] if queries is None else None)
            return Nearest(distances, take_rows(mixed, names))

        found = collect(rows, k, 24 * k + 4 * asking.shape[1], asking, find, advance)
        own = indices(rows, self.device) if queries is None else None
        spread_ties(found, asking, own, self.points, self.metric.power, kernels)
        return found

    def _prepared(self, matrix: Matrix) -> Matrix:
        return directions(matrix, self.metric, self.device, self.dtype) if self.metric.is_angular else matrix

    def _scaled(self, matrix: Matrix) -> Tensor:
        points = torch.empty(matrix.shape, dtype=self.dtype, device=self.device)

        def block(start: int, stop: int) -> None:
            points[start:stop] = self.scaling.read(matrix, slice(start, stop), self.device, self.dtype)

        in_parallel_blocks(range(len(matrix)), 24 * matrix.shape[1], self.device, block)
        return points
