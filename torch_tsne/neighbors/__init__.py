"""Each sample's nearest neighbours: this module picks the route for a metric and a kind of matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.order import Order
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels.costs import costs_of
from torch_tsne.neighbors.approximate import search_cells
from torch_tsne.neighbors.blocks import Advance
from torch_tsne.neighbors.budget import shard_budget
from torch_tsne.neighbors.dense import PointSpace
from torch_tsne.neighbors.foreign import nearest_foreign, with_statistics
from torch_tsne.neighbors.precomputed import nearest_given
from torch_tsne.neighbors.sparse import SparseSpace
from torch_tsne.neighbors.tuning import tuned_index
from torch_tsne.utils.tensors import CPU

FEATURES_AT_SWITCH = 50  # at which `exact_search_rows` was measured; with more, the index pays off sooner


@dataclass(frozen=True)
class Neighbors:
    """The nearest other samples, nearest first, for this rank's share of n samples."""

    distances: Tensor  # (share, k), in units of 2^−exponent
    indices: Tensor  # (share, k) int32
    exponent: int
    n: int
    order: Order = field(default_factory=Order)  # in which rows and indices count
    recall: float = 1.0
    affinity_recall: float = 1.0
    # All n samples, in the caller's order, on enough principal axes to keep the neighbours under the 2-norm. Where the
    # search made these, the start and the long links take them, and need not read wide features again.
    sketch: Matrix | None = None

    def for_all(self, values: Tensor, context: Context) -> Tensor:
        """Return a value for each of the n samples, in the caller's order, given one for each row here."""
        return self.order.outward(context.comm.all_gather_rows(values))

    def gathered(self, k: int, context: Context) -> "Neighbors":
        """Return the first k of every sample, with rows and indices in the caller's order."""
        parts = self.distances[:, :k], self.order.rows_at(self.indices[:, :k].clamp(min=0)).int()
        distances, names = (self.for_all(part, context) for part in parts)
        return Neighbors(distances, names, self.exponent, self.n)

    def first(self, k: int, device: torch.device) -> "Neighbors":
        """Return a copy of the first k of each row, on a device."""
        distances, names = (part[:, :k].to(device, copy=True) for part in (self.distances, self.indices))
        return replace(self, distances=distances, indices=names)

    def of_rows(self, rows: Tensor | slice) -> "Neighbors":
        """Return those of some rows."""
        return replace(self, distances=self.distances[rows], indices=self.indices[rows])


def find_neighbors(
    matrix: Matrix, k: int, metric: Metric, mode: str, context: Context, perplexities: Sequence[float] = ()
) -> Neighbors:
    """Return the neighbours of the matrix's own samples. Only dense input under a builtin metric is approximated.

    The approximate search takes most care of those that weigh most at the perplexities, by default at k / 3.
    """
    n, rows = len(matrix), context.comm.share(len(matrix))
    with context.stage("neighbors", len(rows)) as bar:
        mode = resolve_mode(mode, matrix.shape, matrix.is_sparse, k, metric, context)
        budget = _budget(matrix, k, metric, mode, context)
        if mode == "exact":
            with context.comm.shared_errors():
                return Search(matrix, metric, context, budget)(None, k, bar.update, rows)
        space = PointSpace(matrix, metric, context, budget)
        sample = space.sample(k, perplexities, context)
        found = search_cells(space.searched, sample, metric.power, context, bar.update)
        distances, exponent = metric.from_norms(found.nearest.distances, space.exponent)
        return Neighbors(distances, found.nearest.indices, exponent, n, Order(found.order), *found[2:])


def _budget(matrix: Matrix | None, k: int, metric: Metric, mode: str, context: Context) -> int | None:
    if matrix is None or matrix.is_sparse or not metric.builtin:
        return None
    return shard_budget(matrix, k, metric, mode, context)


def resolve_mode(
    mode: str, shape: tuple[int, int], is_sparse: bool, k: int, metric: Metric, context: Context
) -> str:
    """Return "exact" or "approximate", for the k nearest among samples of that shape."""
    if not metric.builtin or is_sparse:
        return "exact"
    if mode != "auto":
        return mode
    n, d = shape
    rows = n * math.sqrt(max(1, d / FEATURES_AT_SWITCH))
    is_many = rows > costs_of(context.kernels, context.device).exact_search_rows
    return "approximate" if is_many and k < n / 10 else "exact"


class Search:
    """A search among the samples of a matrix, which is prepared once. Precomputed distances need no matrix."""

    def __init__(self, matrix: Matrix | None, metric: Metric, context: Context, budget: int | None) -> None:
        self.matrix, self.metric, self.context = matrix, metric, context
        self.space: PointSpace | SparseSpace | None = None
        if matrix is None or metric.is_precomputed:
            return
        if not metric.builtin:
            self.metric = with_statistics(matrix, metric)
        elif matrix.is_sparse:
            self.space = SparseSpace(matrix, metric, context)
        else:
            self.space = PointSpace(matrix, metric, context, budget)

    @classmethod
    def for_new_rows(
        cls, matrix: Matrix | None, k: int, metric: Metric, mode: str, context: Context
    ) -> "Search":
        """Return a search for about k neighbours. It follows from the samples alone, so a loaded model has the same."""
        context = replace(context, seed=0, comm=SINGLE_PROCESS)
        search = cls(matrix, metric, context, _budget(matrix, k, metric, mode, context))
        if mode == "approximate" and isinstance(space := search.space, PointSpace):
            sample = space.sample(k, (), context)
            space.cells = tuned_index(space.searched, sample, metric.power, context, is_symmetric=False)
        return search

    def __call__(
        self, queries: Matrix | None, k: int, advance: Advance, rows: range | None = None
    ) -> Neighbors:
        """Return the k nearest samples to each query, or the k nearest others to some `rows` of the samples."""
        matrix, asking = self.matrix, self.matrix if queries is None else queries
        assert asking is not None
        rows = range(len(asking)) if rows is None else rows
        if matrix is None or self.metric.is_precomputed:
            n = asking.shape[1]
            return Neighbors(
                *nearest_given(asking, rows, min(k, n), queries is None, self.context, advance), 0, n
            )
        n, k = len(matrix), min(k, len(matrix))
        if queries is not None and matrix.is_sparse and not queries.is_sparse:
            queries = Matrix(sp.csr_array(queries.read(slice(None), CPU).numpy()))
        if self.space is None:
            return Neighbors(
                *nearest_foreign(matrix, queries, rows, k, self.metric, self.context, advance), 0, n
            )
        found = self.space.nearest(queries, rows, k, advance)
        distances, exponent = self.metric.from_norms(found.distances, self.space.exponent)
        return Neighbors(distances, found.indices, exponent, n)


def neighbors_of_new_rows(
    matrix: Matrix, queries: Matrix, k: int, metric: Metric, context: Context
) -> Neighbors:
    """Return each query's nearest rows of the matrix, exactly, from a search that is not kept."""
    return Search.for_new_rows(matrix, k, metric, "exact", context)(queries, k, lambda _: None)
