"""Dense samples as points on the device, among which a builtin metric sorts as a norm does."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.core.scaling import Scaling
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.plain.search import Search
from torch_tsne.neighbors.blocks import Advance, collect_among
from torch_tsne.neighbors.budget import FEWEST_BYTES
from torch_tsne.neighbors.inverted_file import InvertedFile
from torch_tsne.neighbors.shards import Shards
from torch_tsne.neighbors.ties import scrambled, spread_ties
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import indices, nonzero, pairwise_norms, spaced, widest_float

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


class PointSpace:
    """Dense rows as points on the device, among which a builtin metric sorts as a norm does.

    They may be the caller's own memory, and are never written. With `budget`, they are read in shards of so many bytes.
    """

    def __init__(self, matrix: Matrix, metric: Metric, context: Context, budget: int | None = None) -> None:
        self.metric, self.context, self.device = metric, context, context.device
        self.cells: InvertedFile | None = None  # if there are any, `nearest` scans only some of them
        # Directions are bounded, so a few show their scale.
        is_judged_by_few = budget is not None and metric.is_angular
        rows = self._prepared(Matrix(matrix.stored(spaced(len(matrix), FEW))) if is_judged_by_few else matrix)
        self.scaling = Scaling.if_needed(rows)
        self.exponent, self.dtype = self.scaling.exponent, _search_dtype(rows, self.scaling, context)
        if budget is None:
            self.searched = self._held(
                rows, rows.view(self.device, self.dtype) if self.scaling.is_identity else None
            )
        else:
            self.searched = self._lazily(matrix, budget)
            if self.scaling.is_identity and not metric.is_angular:
                self.searched = replace(self.searched, read=lambda some: matrix.take(some).stored())

    @property
    def points(self) -> Tensor:
        """All points at once."""
        return self.searched.take(slice(None))

    def nearest(self, queries: Matrix | None, rows: range, k: int, advance: Advance) -> Nearest:
        """Return the k nearest points to some of the queries, or of the points themselves."""
        points, search = self.searched, self._exact_search if self.cells is None else self.cells.search
        asking = points if queries is None else self._encoded(queries)
        own = indices(rows, self.device) if queries is None else None

        def find(start: int, stop: int) -> Nearest:
            skipped = None if own is None else own[start - rows.start : stop - rows.start]
            return search(asking.take(slice(start, stop)), k, skipped)

        row_bytes = 24 * k + 4 * asking.shape[1] if self.cells is None else self.cells.row_bytes(k)
        found = collect_among(points, rows, k, row_bytes, find, advance)
        spread_ties(found, asking, own, points)
        return found

    @cached_property
    def _exact_search(self) -> Search:
        return self.searched.searcher(scrambled(len(self.searched), self.device))

    def _encoded(self, queries: Matrix) -> Shards:
        is_large = queries.nbytes > FEWEST_BYTES and not queries.is_sparse
        if is_large and (self.searched.budget or queries.file is not None):
            return self._lazily(queries, FEWEST_BYTES)
        return self._held(self._prepared(queries))

    def _prepared(self, matrix: Matrix) -> Matrix:
        is_angular = self.metric.is_angular
        return directions(matrix, self.metric, self.device, self.context.dtype) if is_angular else matrix

    def _lazily(self, matrix: Matrix, budget: int) -> Shards:
        metric, scaling, device, dtype = self.metric, self.scaling, self.device, self.dtype

        def read(rows: Tensor) -> Tensor:
            some = (
                directions(matrix.take(rows), metric, device, dtype)
                if metric.is_angular
                else matrix.take(rows)
            )
            return scaling.read(some, slice(None), device, dtype)

        shape, like = (len(matrix), matrix.shape[1] + metric.is_angular), (dtype, device, metric.power)
        return Shards(read, shape, *like, self.context.kernels, budget).located_as(matrix)

    def _held(self, matrix: Matrix, ready: Tensor | None = None) -> Shards:
        points = torch.empty(matrix.shape, dtype=self.dtype, device=self.device) if ready is None else ready

        def block(start: int, stop: int) -> None:
            points[start:stop] = self.scaling.read(matrix, slice(start, stop), self.device, self.dtype)

        if ready is None:
            in_parallel_blocks(range(len(matrix)), 24 * matrix.shape[1], self.device, block)
        return Shards.one(points, self.metric.power, self.context.kernels)
