"""Insurance on untried hardware: the first fit on an accelerator is checked against the CPU, on a sample.

Each check passes once in a process for each device, backend and route, and costs nothing after that.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from torch_tsne.affinities.graph import Graph
from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Index
from torch_tsne.optimize.self_check.affinities import affinity_error, search_error
from torch_tsne.optimize.self_check.gradient import gradient_error
from torch_tsne.optimize.self_check.sampling import TOLERANCE

TRUSTED = {"cpu"}  # kinds of device that the tests have run on
_passed: set[tuple[object, ...]] = set()


def check_neighbors(index: Index, neighbors: Neighbors, context: Context) -> None:
    """Raise unless the search has measured its distances right. Other metrics than ours ran on the CPU anyway."""
    X, metric = index.rows, index.metric
    if X is not None and metric.builtin and not isinstance(index.known, Matrix):
        route = metric.builtin, X.is_sparse, neighbors.order.rows is None
        _once("the neighbour search", route, context, partial(search_error, X, neighbors, metric, context))


def check_affinities(
    P: Graph, neighbors: Neighbors, k: int, perplexities: tuple[float, ...], context: Context
) -> None:
    """Raise unless P is what the CPU makes of the same neighbours."""
    _once("P", (), context, partial(affinity_error, P, neighbors, k, perplexities, context))


def check_gradient(module: TSNEEmbedding, context: Context) -> None:
    """Raise unless the module's gradient at its present coordinates is the CPU's."""
    route = (
        module.resolved_method(),
        module.coordinates.shape[1],
        module.variant,
        module.dof == 1,
        module.gradient,
    )
    _once("the gradient", route, context, partial(gradient_error, module, context))


def _once(what: str, route: tuple[object, ...], context: Context, measure: Callable[[], float]) -> None:
    key = what, context.device, context.kernels.name, context.dtype, *route
    if context.device.type in TRUSTED or context.comm.all(key in _passed):
        return
    with replace(context, verbose=False).stage("check", 1):
        error = measure()
    with context.comm.shared_errors():
        if not error <= TOLERANCE:
            other = 'backend="torch" or ' if context.kernels.name != "torch" else ""
            raise RuntimeError(
                f"{context.device} computes wrongly: {what} differs from the CPU's by {error:.1%} on a sample, with "
                f"torch {torch.__version__} and the {context.kernels.name} backend. No embedding is returned. "
                f'Use {other}device="cpu", and report what `torch-tsne doctor` prints.'
            )
    _passed.add(key)
