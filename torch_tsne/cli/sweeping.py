"""Several fits of the same samples, with one search."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_tsne.core.context import context_for
from torch_tsne.core.params import TSNEParams, parameters_of
from torch_tsne.core.threads import resolve_threads
from torch_tsne.estimator import TorchTSNE
from torch_tsne.inputs.validation import as_input
from torch_tsne.memory_check import build_index
from torch_tsne.plan import make_plan
from torch_tsne.utils.isolation import isolate_torch_state


def fit_each(X: Any, estimators: Sequence[TorchTSNE], y: Any = None) -> None:
    """Fit a sweep's estimators to X. They share one PCA, and one search for the most neighbours that any needs."""
    params = max(
        (TSNEParams.checked(**parameters_of(each)) for each in estimators),
        key=lambda each: (each.method == "exact", np.max(each.perplexity)),
    )
    with isolate_torch_state(threads=resolve_threads(params.n_jobs)):
        context, matrix = context_for(X, params), as_input(X, params.metric)
        plan = make_plan(params, matrix, context)
        index = build_index(matrix, plan, context)
        index = replace(index.private(context), known=index.neighbors(plan.search, context))
    for estimator in estimators:
        estimator._fit(X, y, index=index)
