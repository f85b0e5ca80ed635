"""What attracts in a fit: the joint probabilities P, and the long links."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_tsne.affinities.joint import Affinities, Conditional, neighbor_count, reachable_perplexities
from torch_tsne.affinities.memory import require_memory
from torch_tsne.calibration import feasible_perplexities
from torch_tsne.core import Metric
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import make_context
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.validation import as_input
from torch_tsne.neighbors import find_neighbors, resolve_mode
from torch_tsne.neighbors.index import SearchPlan
from torch_tsne.utils.cores import resolve_threads
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import out_of_memory_in
from torch_tsne.utils.tensors import widest_float

__all__ = ["Affinities", "joint_probabilities"]


def joint_probabilities(
    X: Any,
    perplexity: float | Sequence[float] = 30.0,
    *,
    n_neighbors: int | str | None = "auto",
    metric: str | Callable[..., float] = "euclidean",
    metric_params: dict[str, Any] | None = None,
    neighbors: str = "auto",
    device: str | torch.device = "auto",
    backend: str = "auto",
    dtype: str | torch.dtype | None = None,
    random_state: int | np.random.RandomState | None = 0,
    verbose: int = 0,
    n_jobs: int | None = None,
) -> Affinities:
    """Compute t-SNE's joint probabilities P.

    Parameters
    ----------
    X : array, tensor, DataFrame or sparse matrix of shape (n_samples, n_features)
        Or a loader of such batches.
    perplexity : float or sequence of floats
        Several give a multiscale P: the mean of each one's conditional probabilities.
    n_neighbors : int, "auto" or None
        "auto" is three times the perplexity, and None means all other samples.
    dtype : "float32", "float64" or None
        None follows X.
    metric, metric_params, neighbors, device, backend, random_state, verbose, n_jobs
        As in `TorchTSNE`. The seed matters only to the approximate search.

    Returns
    -------
    Affinities
        With `to_dense()`, `to_scipy()`, `sigmas` and `perplexities`, all in the order of X's samples.
    """
    check_parameters(
        perplexity=perplexity, n_neighbors=n_neighbors, metric=metric, metric_params=metric_params,
        neighbors=neighbors, device=device, backend=backend, dtype="float32" if dtype is None else dtype,
        random_state=random_state, verbose=verbose, n_jobs=n_jobs,
    )  # fmt: skip
    X = concatenated(X, bool(verbose))
    with isolate_torch_state(threads=resolve_threads(n_jobs)), out_of_memory_in("Computing P"):
        measure = Metric(metric, metric_params)
        matrix = as_input(X, measure)
        context = make_context(X, device, dtype or "float32", backend, n_jobs, random_state, verbose)
        if dtype is None and matrix.dtype == widest_float(context.device):
            context = replace(context, dtype=matrix.dtype)
        perplexities = feasible_perplexities(perplexity, len(matrix))
        k = neighbor_count(perplexities, len(matrix), n_neighbors)
        mode = resolve_mode(neighbors, matrix.shape, matrix.is_sparse, k, measure, context)
        require_memory(matrix, SearchPlan(measure, None, k, perplexities, mode), context)
        found = replace(find_neighbors(matrix, k, measure, mode, context, perplexities), sketch=None)
        conditional = Conditional(found, k, reachable_perplexities(perplexities, found, context), context)
        del found
        return conditional.joint()
