"""The stages of a fit, in order."""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_tsne.affinities import Affinities
from torch_tsne.affinities.density import DENSITY_NEIGHBORS, with_density
from torch_tsne.affinities.joint import affinities_of, graph_of, reachable_perplexities
from torch_tsne.affinities.long_links import with_long_links
from torch_tsne.affinities.room import require_room
from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.initialization import initial_embedding, subsample
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Index, Space
from torch_tsne.neighbors.novelty import all_radii, fitted_radii
from torch_tsne.objective import Objective
from torch_tsne.optimize.anchoring import anchored
from torch_tsne.optimize.callbacks import NO_CALLBACKS, Callbacks
from torch_tsne.optimize.loop import History, optimize
from torch_tsne.optimize.repair_init import repair_init
from torch_tsne.optimize.self_check import check_affinities, check_gradient, check_neighbors
from torch_tsne.plan import Plan
from torch_tsne.results import Report
from torch_tsne.utils.warnings import warn


@dataclass(frozen=True)
class Problem:
    """What is to be minimised, from where."""

    objective: Objective
    start: Tensor  # in the caller's order
    P: Affinities
    perplexities: tuple[float, ...]
    recalls: tuple[float, float]  # of the neighbours, and of the affinities
    radii: Tensor | None


@dataclass(frozen=True)
class Fitted:
    module: TSNEEmbedding
    P: Affinities
    index: Index
    perplexities: tuple[float, ...]
    learning_rate: float
    report: Report
    was_stopped: bool  # by a callback


def fit(index: Index, plan: Plan, context: Context, callbacks: Callbacks = NO_CALLBACKS) -> Fitted:
    """Embed the index's samples."""
    problem = pose(index, plan, context)
    index = index.kept(context.device, problem.radii)
    module = TSNEEmbedding.of(problem.P, problem.start, plan.module_options)
    objective, schedule = problem.objective, plan.schedule
    if plan.anchors is not None:
        objective, schedule = anchored(module, objective, plan.anchors, schedule, context)
    elif plan.start.method == "given" and schedule.early_steps:
        repair_init(module, context)
    history = optimize(module, objective, schedule, context, callbacks)
    check_gradient(module, context)
    report = _report(module, history, problem.recalls, context)
    was_stopped = history[-1][0] < schedule.steps and callbacks.is_due(history[-1][0])
    return Fitted(module, problem.P, index, problem.perplexities, schedule.rate(0), report, was_stopped)


def pose(index: Index, plan: Plan, context: Context) -> Problem:
    """Do all that needs the neighbours, which are as large as P and need not outlive this."""
    k, neighbors = plan.search.n_neighbors, index.neighbors(plan.search, context)
    check_neighbors(index, neighbors, context)
    radii = fitted_radii(index, neighbors, context)
    spreads = all_radii(neighbors, index.metric, DENSITY_NEIGHBORS, context) if plan.density_weight else None
    if index.guide is not None:
        neighbors = index.guide.reweighted(neighbors, index.metric, None, context)
    perplexities = reachable_perplexities(plan.search.perplexities, neighbors, context)
    P, space = affinities_of(neighbors, k, perplexities, context), index.space(neighbors)
    check_affinities(graph_of(P), neighbors, k, perplexities, context)
    graph = with_long_links(graph_of(P), neighbors, space, max(perplexities), plan.links, context)
    if spreads is not None:
        graph = with_density(graph, spreads, plan.density_weight, context)
    objective, start = (
        Objective.of(graph, plan.forces, context.kernels),
        _start(space, neighbors, P, plan, context),
    )
    return Problem(objective, start, P, perplexities, (neighbors.recall, neighbors.affinity_recall), radii)


def build_index(X: Matrix, plan: Plan, context: Context, graph: Matrix | None = None) -> Index:
    """Return the index of X, once it is clear that the fit has room. A caller's graph replaces its search."""
    search = plan.search
    if graph is not None:
        require_room(graph, Metric("precomputed"), search.n_neighbors, context)
    else:
        require_room(X, search.metric, search.n_neighbors, context, search.pca_components)
        if X.rows_are_equal:
            warn("All samples of X are equal, so the embedding means nothing. Have the features collapsed?")
    return Index.build(X, search, context, graph)


def _start(space: Space, neighbors: Neighbors, P: Affinities, plan: Plan, context: Context) -> Tensor:
    """Return the initial coordinates, in the caller's order."""
    if plan.subsample is None:
        return initial_embedding(space.samples, graph_of(P), plan.start, context)
    with context.stage("start", len(P)) as bar:
        quiet = replace(context, verbose=False, seconds={})
        chosen = context.shuffled("subsample", len(P), subsample.SIZE)
        small = fit(Index(space.samples.take(chosen), space.metric, is_private=True), plan.subsample, quiet)
        hosts = subsample.hosts(chosen, space, neighbors, small.index, plan.search.mode, quiet)
        bar.update(len(P))
        return subsample.jittered(small.module.coordinates.detach(), hosts, context)


def _report(
    module: TSNEEmbedding, history: History, recalls: tuple[float, float], context: Context
) -> Report:
    method, error, objective = module.resolved_method(), 0.0, module.objective
    if method in ("fft", "barnes_hut"):
        error = objective.repulsion.force_error(
            objective.attraction.graph.order.inward(module.coordinates.detach())
        )
    where = str(context.device), context.kernels.name
    return Report(*where, method, context.seconds, history, recalls[0], error, recalls[1])
