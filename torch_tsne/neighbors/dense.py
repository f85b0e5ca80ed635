"""Dense samples as points on the device, among which a builtin metric ranks as a norm does."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.scaling import Scaling
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.plain.search import Search
from torch_tsne.neighbors.blocks import Advance, collect_among
from torch_tsne.neighbors.budget import FEWEST_BYTES
from torch_tsne.neighbors.equal import scrambled, spread_ties
from torch_tsne.neighbors.inverted_file import InvertedFile
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import OneShard, Shards
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import (
    indices,
    nonzero,
    pairwise_norms,
    spaced,
    widest_float,
)

ROUNDING_SHARE = 1e-4  # the most that rounding to float32 may add to the distance between near rows
FEW = 1024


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


def _encoded(
    matrix: Matrix, metric: Metric, scaling: Scaling, device: torch.device, dtype: torch.dtype, rows: Tensor
) -> Tensor:
    some = directions(matrix.take(rows), metric, device, dtype) if metric.is_angular else matrix.take(rows)
    return scaling.read(some, slice(None), device, dtype)


class PointSpace:
    """Dense rows as points on the device, among which a builtin metric ranks as a norm does.

    They may be the caller's own memory, and are never written. With `budget`, they are read in shards of so many bytes.
    """

    def __init__(self, matrix: Matrix, metric: Metric, context: Context, budget: int | None = None) -> None:
        self.metric, self.device, self.dtype, self.budget = metric, context.device, context.dtype, budget
        self.kernels, self._directions_dtype = context.kernels, context.dtype
        self.cells: InvertedFile | None = None  # if there are any, `nearest` scans only some of them
        # Directions are bounded, so a few show their scale.
        is_judged_by_few = budget is not None and metric.is_angular
        rows = self._prepared(Matrix(matrix.stored(spaced(len(matrix), FEW))) if is_judged_by_few else matrix)
        self.scaling = Scaling.if_needed(rows)
        self.exponent = self.scaling.exponent
        self.dtype = _search_dtype(rows, self.scaling, context)
        self.searched: Shards
        if budget is not None:
            self.searched = Shards.of(matrix, self.dtype, self.device, budget)
            if metric.is_angular or not self.scaling.is_identity:
                self.searched = self._lazily(matrix, budget)
        else:
            shared = rows.view(self.device, self.dtype) if self.scaling.is_identity else None
            self.searched = OneShard(self._scaled(rows) if shared is None else shared)

    @property
    def points(self) -> Tensor:
        """All points at once."""
        return self.searched.take(slice(None))

    def encode(self, matrix: Matrix) -> Shards:
        """Return other rows as points of this space. Those of a large file are read as they are needed."""
        if (self.budget or matrix.file is not None) and matrix.nbytes > FEWEST_BYTES and not matrix.is_sparse:
            return self._lazily(matrix, FEWEST_BYTES)
        return OneShard(self._scaled(self._prepared(matrix)))

    def sample(self, k: int, perplexities: Sequence[float], context: Context) -> Sample:
        """Return a few of the points with their true neighbours."""
        scales = perplexities or [max(1, k / 3)]
        return Sample.of(
            self.searched, k, self.metric.power, scales, 2 if self.metric.is_squared else 1, context
        )

    def nearest(self, queries: Matrix | None, rows: range, k: int, advance: Advance) -> Nearest:
        """Return the k nearest points to some of the queries, or of the points themselves."""
        points, search = self.searched, self._exact_search if self.cells is None else self.cells.search
        asking, own = (
            (points, indices(rows, self.device)) if queries is None else (self.encode(queries), None)
        )

        def find(start: int, stop: int) -> Nearest:
            skipped = None if own is None else own[start - rows.start : stop - rows.start]
            return search(asking.take(slice(start, stop)), k, skipped)

        row_bytes = 24 * k + 4 * asking.shape[1] if self.cells is None else self.cells.row_bytes(k)
        found = collect_among(points, rows, k, row_bytes, find, advance)
        spread_ties(found, asking, own, points, self.metric.power, self.kernels)
        return found

    @cached_property
    def _exact_search(self) -> Search:
        return self.searched.searcher(
            scrambled(len(self.searched), self.device), self.metric.power, self.kernels
        )

    def _prepared(self, matrix: Matrix) -> Matrix:
        return (
            directions(matrix, self.metric, self.device, self._directions_dtype)
            if self.metric.is_angular
            else matrix
        )

    def _lazily(self, matrix: Matrix, budget: int) -> Shards:
        return replace(
            Shards.of(matrix, self.dtype, self.device, budget),
            read=partial(_encoded, matrix, self.metric, self.scaling, self.device, self.dtype),
            shape=(len(matrix), matrix.shape[1] + self.metric.is_angular),
        )

    def _scaled(self, matrix: Matrix) -> Tensor:
        points = torch.empty(matrix.shape, dtype=self.dtype, device=self.device)

        def block(start: int, stop: int) -> None:
            points[start:stop] = self.scaling.read(matrix, slice(start, stop), self.device, self.dtype)

        in_parallel_blocks(range(len(matrix)), 24 * matrix.shape[1], self.device, block)
        return points
