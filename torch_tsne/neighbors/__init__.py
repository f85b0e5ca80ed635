"""Each sample's nearest neighbours: this module picks the route for a metric and a kind of matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import scipy.sparse as sp
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.order import Order
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels.costs import costs_of
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.approximate import search_cells
from torch_tsne.neighbors.blocks import Advance
from torch_tsne.neighbors.dense import PointSpace
from torch_tsne.neighbors.foreign import nearest_foreign
from torch_tsne.neighbors.precomputed import nearest_given
from torch_tsne.neighbors.room import shard_room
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


def find_neighbors(
    matrix: Matrix, k: int, metric: Metric, mode: str, context: Context, perplexities: Sequence[float] = ()
) -> Neighbors:
    """Return the neighbours of the matrix's own samples. Only dense input under a builtin metric is approximated.

    The approximate search takes most care of those that weigh most at the perplexities, by default at k / 3.
    """
    n, rows = len(matrix), context.comm.share(len(matrix))
    with context.stage("neighbors", len(rows)) as bar:
        mode = resolve_mode(mode, matrix.shape, matrix.is_sparse, k, metric, context)
        room = _room(matrix, k, metric, mode, context)
        if mode == "exact":
            with context.comm.shared_errors():
                return _exact(matrix, None, rows, k, metric, context, bar.update, room)
        space = PointSpace(matrix, metric, context, room)
        sample = space.sample(k, perplexities, context)
        found = search_cells(space.searched, sample, metric.power, context, bar.update)
        distances, exponent = metric.from_norms(found.nearest.distances, space.scaling.exponent)
        return Neighbors(distances, found.nearest.indices, exponent, n, Order(found.order), *found[2:])


def _room(matrix: Matrix | None, k: int, metric: Metric, mode: str, context: Context) -> int | None:
    if matrix is None or matrix.is_sparse or not metric.builtin:
        return None
    return shard_room(matrix, k, metric, mode, context)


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


def neighbors_of_new_rows(
    matrix: Matrix | None, queries: Matrix, k: int, metric: Metric, context: Context
) -> Neighbors:
    """Return each query's nearest rows of the matrix, exactly. Precomputed ones need no matrix."""
    with context.stage("neighbors", len(queries)) as bar:
        if matrix is not None and matrix.is_sparse and not queries.is_sparse:
            queries = Matrix(sp.csr_array(queries.read(slice(None), CPU).numpy()))
        return _exact(
            queries if matrix is None else matrix,
            queries,
            range(len(queries)),
            k,
            metric,
            context,
            bar.update,
            _room(matrix, k, metric, "exact", replace(context, comm=SINGLE_PROCESS)),
        )


def _exact(
    matrix: Matrix,
    queries: Matrix | None,
    rows: range,
    k: int,
    metric: Metric,
    context: Context,
    advance: Advance,
    room: int | None,
) -> Neighbors:
    own = queries is None
    found: Nearest
    if metric.is_precomputed:
        return Neighbors(*nearest_given(matrix, rows, k, own, context, advance), 0, matrix.shape[1])
    if not metric.builtin:
        return Neighbors(*nearest_foreign(matrix, queries, rows, k, metric, context, advance), 0, len(matrix))
    if matrix.is_sparse:
        sparse = SparseSpace(matrix, metric, context)
        found = sparse.nearest(
            sparse.points if queries is None else sparse.encode(queries), rows, k, own, advance
        )
        exponent = sparse.exponent
    else:
        space = PointSpace(matrix, metric, context, room)
        found = space.nearest(
            None if queries is None else space.encode(queries), rows, k, context.kernels, advance
        )
        exponent = space.scaling.exponent
    distances, exponent = metric.from_norms(found.distances, exponent)
    return Neighbors(distances, found.indices, exponent, len(matrix))
