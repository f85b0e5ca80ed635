"""Each sample's nearest neighbours: this module picks the route for a metric and a kind of matrix."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.core.order import Order
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels.costs import costs_of
from torch_tsne.neighbors.approximate import search_cells
from torch_tsne.neighbors.blocks import Advance
from torch_tsne.neighbors.budget import shard_budget
from torch_tsne.neighbors.dense import PointSpace
from torch_tsne.neighbors.foreign import nearest_foreign, with_statistics
from torch_tsne.neighbors.inverted_file import tuned_index
from torch_tsne.neighbors.precomputed import nearest_given
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.sparse import SparseSpace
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
        """Return a copy on the CPU of every sample's first k, with rows and indices in the caller's order."""
        parts = self.distances[:, :k], self.order.rows_at(self.indices[:, :k].clamp(min=0)).int()
        distances, names = (self.for_all(part, context).to(CPU, copy=True) for part in parts)
        return Neighbors(distances, names, self.exponent, self.n)

    def part(self, rows: Tensor | slice, k: int | None = None, device: torch.device = CPU) -> "Neighbors":
        """Return the first k of some rows, on a device."""
        distances, names = (each[rows, :k].to(device) for each in (self.distances, self.indices))
        return replace(self, distances=distances, indices=names)


# From queries to the k nearest samples of some of their rows. Queries of None are the samples, which skip themselves.
Search = Callable[[Matrix | None, range, int, Advance], Neighbors]


def find_neighbors(
    matrix: Matrix, k: int, metric: Metric, mode: str, context: Context, perplexities: Sequence[float] = ()
) -> Neighbors:
    """Return the neighbours of the matrix's own samples. Only dense input under a builtin metric is approximated.

    The approximate search takes most care of those that weigh most at the perplexities, by default at k / 3. Beyond
    the largest perplexity, its distances may be estimates.
    """
    n, rows = len(matrix), context.comm.share(len(matrix))
    with context.stage("neighbors", len(rows)) as bar:
        mode = resolve_mode(mode, matrix.shape, matrix.is_sparse, k, metric, context)
        budget = shard_budget(matrix, k, metric, mode, context)
        if mode == "exact":
            with context.comm.shared_errors():
                return _search(matrix, metric, context, budget)(None, rows, k, bar.update)
        space = PointSpace(matrix, metric, context, budget)
        sample = Sample.of(space.searched, k, perplexities, metric, context)
        nearest, order, recalls, sketch = search_cells(space.searched, sample, context, bar.update)
        distances, exponent = metric.from_norms(nearest.distances, space.exponent)
        return Neighbors(
            distances, nearest.indices, exponent, n, Order(order), recalls[0], recalls[1], sketch
        )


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


def build_search(matrix: Matrix | None, k: int, metric: Metric, mode: str, context: Context) -> Search:
    """Return a search for about k neighbours of new samples. It follows from the matrix alone, and not from a seed."""
    context = replace(context, seed=0, comm=SINGLE_PROCESS)
    budget = None if matrix is None else shard_budget(matrix, k, metric, mode, context)
    return _search(matrix, metric, context, budget, k if mode == "approximate" else None)


def _search(
    matrix: Matrix | None, metric: Metric, context: Context, budget: int | None, tuned_for: int | None = None
) -> Search:
    """Prepare a search, which is exact unless it is `tuned_for` so many neighbours."""
    if matrix is None or metric.is_precomputed:

        def given(queries: Matrix | None, rows: range, k: int, advance: Advance) -> Neighbors:
            distances = cast(Matrix, matrix if queries is None else queries)
            n = distances.shape[1]
            return Neighbors(
                *nearest_given(distances, rows, min(k, n), queries is None, context, advance), 0, n
            )

        return given
    if not metric.builtin:
        nearest, unit = partial(nearest_foreign, matrix, with_statistics(matrix, metric), context), 0
    else:
        space = (
            SparseSpace(matrix, metric, context)
            if matrix.is_sparse
            else PointSpace(matrix, metric, context, budget)
        )
        if tuned_for and isinstance(space, PointSpace):
            sample = Sample.of(space.searched, tuned_for, (), metric, context)
            space.cells = tuned_index(space.searched, sample, context, is_symmetric=False)
        nearest, unit = partial(space.nearest), space.exponent

    def search(queries: Matrix | None, rows: range, k: int, advance: Advance) -> Neighbors:
        if queries is not None and matrix.is_sparse and not queries.is_sparse:
            queries = Matrix(sp.csr_array(queries.read(slice(None), CPU).numpy()))
        found = nearest(queries, rows, min(k, len(matrix)), advance)
        distances, exponent = metric.from_norms(found.distances, unit)
        return Neighbors(distances, found.indices, exponent, len(matrix))

    return search
