"""Insurance on untried hardware: the first fit on an accelerator is checked against the CPU, on a sample.

Each check passes once in a process for each device, backend and route, and costs nothing after that.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.core import Context, Matrix
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Index
from torch_tsne.optimize.loop import Problem
from torch_tsne.optimize.self_check.affinities import affinity_error, search_error
from torch_tsne.optimize.self_check.gradient import gradient_error
from torch_tsne.optimize.self_check.sampling import TOLERANCE

TRUSTED = {"cpu"}  # kinds of device that the tests have run on
_passed: set[tuple[object, ...]] = set()


def check_neighbors(
    index: Index, neighbors: Neighbors, named: Callable[[Tensor], Tensor], mode: str, context: Context
) -> None:
    """Raise unless the search has measured its distances right. `named` gives the rows of X that its numbers mean.

    Other metrics than ours ran on the CPU anyway.
    """
    X, metric = index.rows, index.metric
    if X is not None and metric.builtin and not isinstance(index.known, Matrix):
        route = metric.builtin, X.is_sparse, mode
        _once(
            "the neighbour search",
            route,
            context,
            partial(search_error, X, neighbors, named, metric, context),
        )


def check_affinities(
    P: Graph, neighbors: Neighbors, k: int, perplexities: tuple[float, ...], context: Context
) -> None:
    """Raise unless P is what the CPU makes of the same neighbours."""
    _once("P", (), context, partial(affinity_error, P, neighbors, k, perplexities, context))


def check_gradient(problem: Problem, y: Tensor, context: Context) -> None:
    """Raise unless the gradient of the KL at y is the CPU's."""
    forces = problem.kl.forces
    route = forces.method, y.shape[1], forces.variant, forces.dof == 1, problem.gradient
    _once(
        "the gradient", route, context, lambda: gradient_error(problem.kl.at(y), problem.gradient, y, context)
    )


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
