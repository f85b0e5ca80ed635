"""The stages of a fit, in order."""

from collections.abc import Callable
from typing import NamedTuple

from torch_tsne.affinities import (
    Affinities,
    affinities_of,
    neighbors_needed,
    reachable_perplexities,
    require_room,
)
from torch_tsne.affinities.long_links import with_long_links
from torch_tsne.calibration import feasible_perplexities
from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.params import TSNEParams
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.initialization import checked_init, initial_embedding
from torch_tsne.neighbors import Neighbors, find_neighbors
from torch_tsne.objective import warn_if_quadratic
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.optimize.loop import History
from torch_tsne.optimize.schedule import make_schedule
from torch_tsne.optimize.self_check import check_affinities, check_gradient, check_neighbors
from torch_tsne.optimize.subsample import starts_from_subsample, subsample_start
from torch_tsne.optimize.train import train
from torch_tsne.optimize.warm_start import Previous
from torch_tsne.pca import reduce
from torch_tsne.results import Reference, Report
from torch_tsne.utils.warnings import warn

Search = Callable[[Matrix, int, TSNEParams, Context], tuple[Reference, Neighbors]]


class Fitted(NamedTuple):
    module: TSNEEmbedding
    P: Affinities
    perplexities: tuple[float, ...]
    learning_rate: float
    reference: Reference
    report: Report


def fit(
    X: Matrix,
    params: TSNEParams,
    context: Context,
    callbacks: Callbacks,
    search: Search,
    previous: Previous | None,
) -> Fitted:
    """Embed X. `search` is `search_features`, unless the neighbours are known; `previous` is for a warm start."""
    n, k = len(X), neighbors_needed(params, len(X))
    init = previous.as_init(n, params.n_components, context) if previous else checked_init(params, n, context)
    perplexities = feasible_perplexities(params.perplexity, n)
    warn_if_quadratic(params, (n, params.n_components), context.kernels, context.device)

    reference, neighbors = search(X, k, params, context)
    perplexities = reachable_perplexities(perplexities, neighbors, context)
    P = affinities_of(neighbors, k, perplexities, context)
    check_affinities(P, neighbors, k, perplexities, context)
    searched = reference.rows or X
    mixture = with_long_links(P, neighbors, searched, max(perplexities), params, context)
    if is_open := init is None and starts_from_subsample(searched, params):
        init = subsample_start(searched, neighbors, params, context)
    elif init is None:
        init = initial_embedding(neighbors.sketch or reference.rows, P, params, context)
    del neighbors  # as large as P

    module = TSNEEmbedding.for_fit(P, init, params)
    schedule = make_schedule(params, n, mixture is not None, is_open)
    schedule, history = train(module, mixture, schedule, params, context, callbacks, previous)
    check_gradient(module, P, context)
    return Fitted(module, P, perplexities, schedule.rate(0), reference, _report(module, P, history, context))


def search_features(X: Matrix, k: int, params: TSNEParams, context: Context) -> tuple[Reference, Neighbors]:
    """Return what `transform` will search, and each sample's k nearest neighbours."""
    require_room(X, params.metric, k, context, params.pca_components)
    if X.rows_are_equal:
        warn("All samples of X are equal, so the embedding means nothing. Have the features collapsed?")
    X, projection = reduce(X, params.pca_components, context)
    is_own_k = k == neighbors_needed(params, len(X))  # a sweep searches once, for its largest perplexity
    perplexities = feasible_perplexities(params.perplexity, len(X), warn=False) if is_own_k else ()
    neighbors = find_neighbors(X, k, params.metric, params.neighbors, context, perplexities)
    check_neighbors(X, neighbors, params.metric, context)
    rows = None if params.metric.is_precomputed else X.copy(context.device)
    return Reference(rows, params.metric, projection), neighbors


def _report(module: TSNEEmbedding, P: Affinities, history: History, context: Context) -> Report:
    method = module.resolved_method()
    error = module.objective.force_error(module.coordinates) if method in ("fft", "barnes_hut") else 0.0
    where = str(context.device), context.kernels.name
    return Report(*where, method, context.seconds, history, P.neighbor_recall, error, P._affinity_recall)
