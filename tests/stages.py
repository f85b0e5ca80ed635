"""The values behind a fit, for the tests that hold one of them against a formula."""

import numpy as np
import scipy.sparse as sp
import torch

from tests.samples import to_numpy
from torch_tsne import TorchTSNE
from torch_tsne.affinities.joint import order_of
from torch_tsne.core.context import context_for
from torch_tsne.core.params import TSNEParams
from torch_tsne.fit import build_problem
from torch_tsne.inputs.validation import as_input
from torch_tsne.memory_check import build_index
from torch_tsne.plan import make_plan


def planned(X, targets=None, **parameters):
    """Return the matrix, the plan and the context of a fit."""
    params = TSNEParams.checked(**TorchTSNE(**{"random_state": 0, **parameters}).get_params())
    matrix, context = as_input(X, params.metric), context_for(X, params)
    return matrix, make_plan(params, matrix, context, targets=targets), context


def problem_of(X, **parameters):
    """Return the problem that a fit would solve, and its P."""
    matrix, plan, context = planned(X, **parameters)
    problem, stats = build_problem(build_index(matrix, plan, context), plan, context)
    return problem, stats.P


def dense(problem, P):
    """Return the graph that attracts as a float64 array, in the caller's order."""
    graph = problem.objective.attraction.graph
    rows = graph.share
    whole = sp.csr_array(tuple(map(to_numpy, (rows.values, rows.columns, rows.starts))), shape=(graph.n,) * 2)
    places = to_numpy(order_of(P).outward(torch.arange(graph.n, device=rows.values.device)))
    return whole.toarray()[places][:, places].astype(np.float64)
