"""The stages of a fit, in order."""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_tsne.affinities import Affinities
from torch_tsne.affinities.density import DENSITY_NEIGHBORS, with_density
from torch_tsne.affinities.joint import Conditional, graph_of, reachable_perplexities
from torch_tsne.affinities.long_links import Table, link_tables, mixed
from torch_tsne.core.context import Context
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.initialization import initial_embedding, subsample
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.copies import warn_of_copies
from torch_tsne.neighbors.index import Index, Space
from torch_tsne.neighbors.novelty import all_radii, fitted_radii
from torch_tsne.objective import Objective
from torch_tsne.optimize import self_check
from torch_tsne.optimize.anchoring import anchored
from torch_tsne.optimize.callbacks import NO_CALLBACKS, Callbacks
from torch_tsne.optimize.loop import History, optimize
from torch_tsne.optimize.repair_init import repair_init
from torch_tsne.optimize.self_check import check_affinities, check_gradient, check_neighbors
from torch_tsne.plan import Plan
from torch_tsne.results import Report


@dataclass(frozen=True)
class Survey:
    """What a fit keeps of the neighbours, which are as large as P."""

    P: Affinities
    perplexities: tuple[float, ...]
    recalls: tuple[float, float]  # of the neighbours, and of the affinities
    radii: Tensor | None  # for `novelty`


@dataclass(frozen=True)
class Problem:
    """What is to be minimised, from where."""

    objective: Objective
    start: Tensor  # in the caller's order
    survey: Survey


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
    with context.comm.lending():
        problem = pose(index, plan, context)
        index = index.kept(problem.survey.radii, context)
    fitted = solve(problem, index, plan, context, callbacks)
    del problem  # a file's samples are copied last, when the long links have left them room
    return replace(fitted, index=index.private(context))


def pose(index: Index, plan: Plan, context: Context) -> Problem:
    """Return the objective and the start."""
    survey, links, spreads, start = _survey(index, plan, context)
    P = graph_of(survey.P)
    graph = mixed(P, links, max(survey.perplexities), plan.links, context)
    if spreads is not None:
        graph = with_density(graph, spreads, plan.density_weight, context)
    if start is None:
        assert index.rows is not None
        start = initial_embedding(index.rows, P, plan.start, context)
    return Problem(Objective.of(graph, plan.forces, context.kernels), start, survey)


def solve(
    problem: Problem, index: Index, plan: Plan, context: Context, callbacks: Callbacks = NO_CALLBACKS
) -> Fitted:
    """Minimise the objective."""
    survey, objective, schedule = problem.survey, problem.objective, plan.schedule
    module = TSNEEmbedding.of(survey.P, problem.start, plan.module_options)
    if plan.anchors is not None:
        objective, schedule = anchored(module, objective, plan.anchors, schedule, context)
    elif plan.start.method == "given" and schedule.early_steps:
        repair_init(module, context)
    history = optimize(module, objective, schedule, context, callbacks)
    check_gradient(module, context)
    report = _report(module, history, survey.recalls, context)
    was_stopped = history[-1][0] < schedule.steps and callbacks.is_due(history[-1][0])
    return Fitted(module, survey.P, index, survey.perplexities, schedule.rate(0), report, was_stopped)


def _survey(
    index: Index, plan: Plan, context: Context
) -> tuple[Survey, list[Table] | None, Tensor | None, Tensor | None]:
    """Do all that needs the neighbours. Also return the long links, the radii for density, and any start.

    The peak of a fit's memory is here, so each large value goes as soon as nothing needs it.
    """
    k, neighbors = plan.search.n_neighbors, index.neighbors(plan.search, context)
    check_neighbors(index, neighbors, context)
    warn_of_copies(neighbors.distances, neighbors.order, max(plan.search.perplexities), context)
    radii, recalls = fitted_radii(index, neighbors, context), (neighbors.recall, neighbors.affinity_recall)
    spreads = all_radii(neighbors, index.metric, DENSITY_NEIGHBORS, context) if plan.density_weight else None
    if index.guide is not None:
        neighbors = index.guide.reweighted(neighbors, index.metric, None, context)
    perplexities = reachable_perplexities(plan.search.perplexities, neighbors, context)

    space = index.space(neighbors)
    links = link_tables(neighbors, space, max(perplexities), plan.links, context)
    start = _start_from_samples(space, neighbors, plan, context)
    neighbors = replace(neighbors, sketch=None)
    del space

    conditional = Conditional(neighbors, k, perplexities, context)
    checked = None if context.device.type in self_check.TRUSTED else neighbors
    del neighbors
    P = conditional.joint()
    if checked is not None:
        check_affinities(graph_of(P), checked, k, perplexities, context)
    return Survey(P, perplexities, recalls, radii), links, spreads, start


def _start_from_samples(space: Space, neighbors: Neighbors, plan: Plan, context: Context) -> Tensor | None:
    """Return the initial coordinates in the caller's order, or None if they are not made from the samples."""
    if plan.start.method not in ("pca", "shaped"):
        return None
    if plan.subsample is None:
        return initial_embedding(space.samples, None, plan.start, context)
    with context.stage("start", neighbors.n) as bar:
        quiet = replace(context, verbose=False, seconds={})
        chosen = context.shuffled("subsample", neighbors.n, subsample.SIZE)
        index = Index(space.samples.take(chosen), space.metric, is_private=True)
        small = solve(pose(index, plan.subsample, quiet), index, plan.subsample, quiet)
        hosts = subsample.hosts(chosen, space, neighbors, index, plan.search.mode, quiet)
        bar.update(neighbors.n)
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
