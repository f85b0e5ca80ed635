"""The stages of a fit, in order.

The search puts near samples near in memory, and all that reads neighbours or P keeps its order of rows. What reads the
features keeps the caller's. Values pass between the two here, and nowhere else in a fit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torch_tsne.affinities import Affinities
from torch_tsne.affinities.density import DENSITY_NEIGHBORS, with_density
from torch_tsne.affinities.joint import Conditional, graph_of, order_of, reachable_perplexities
from torch_tsne.affinities.long_links import Table, group_tables, mixed, walk_table
from torch_tsne.affinities.long_links.walks import spread_labels
from torch_tsne.core import Context
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.initialization import initial_embedding, spectral_start, subsample
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.copies import warn_of_copies
from torch_tsne.neighbors.index import Index, Neighborhoods, Space
from torch_tsne.neighbors.novelty import neighborhoods_of, radii_of
from torch_tsne.objective import Objective, Term
from torch_tsne.objective.layout import landmark_groups, layout_terms
from torch_tsne.optimize import self_check
from torch_tsne.optimize.anchoring import anchored, next_baseline
from torch_tsne.optimize.callbacks import NO_CALLBACKS, Callbacks
from torch_tsne.optimize.loop import Descent, Problem, optimize
from torch_tsne.optimize.repair_init import repaired
from torch_tsne.optimize.self_check import check_affinities, check_gradient, check_neighbors
from torch_tsne.plan import Plan
from torch_tsne.results import Baseline, Report


@dataclass(frozen=True)
class NeighborStats:
    """What a fit keeps of the neighbours, which are as large as P."""

    P: Affinities
    perplexities: tuple[float, ...]
    recalls: tuple[float, float]  # of the neighbours, and of the affinities
    neighborhoods: Neighborhoods  # for `novelty`


@dataclass(frozen=True)
class Fitted:
    module: TSNEEmbedding
    P: Affinities
    index: Index
    perplexities: tuple[float, ...]
    learning_rate: float
    report: Report
    was_stopped: bool  # by a callback
    baseline: Baseline | None  # for the next warm start


def fit(index: Index, plan: Plan, context: Context, callbacks: Callbacks = NO_CALLBACKS) -> Fitted:
    """Embed the index's samples."""
    with context.comm.remote_reads():
        index = index.guided(plan.targets, plan.target_weight, context)
        problem, stats = build_problem(index, plan, context)
        index = index.kept(stats.neighborhoods, context)
    descent = solve(problem, stats.P, context, callbacks)
    module = TSNEEmbedding.of(stats.P, descent.y, plan.module_options)
    rate, report = problem.schedule.rate(0), _report(problem, descent, stats, plan, context)
    baseline = None
    if not descent.was_stopped:
        order = order_of(stats.P)
        baseline = next_baseline(problem, order.inward(descent.y), context)
        baseline = replace(baseline, mismatch=order.outward(baseline.mismatch).cpu())
    del problem  # a file's samples are copied last, when the long links have freed their memory
    index = index.private(context)
    return Fitted(module, stats.P, index, stats.perplexities, rate, report, descent.was_stopped, baseline)


def build_problem(index: Index, plan: Plan, context: Context) -> tuple[Problem, NeighborStats]:
    """Return the objective, the start and the schedule, in P's order."""
    stats, (links, terms, spreads, start) = _from_neighbors(index, plan, context)
    P, order = graph_of(stats.P), order_of(stats.P)
    context = replace(context, order=order)
    graph = mixed(P, links, max(stats.perplexities), plan.links, context)
    if spreads is not None:
        graph = with_density(graph, order.inward(spreads), plan.density_weight, context)
    start = spectral_start(P, plan.start.dimensions, context) if start is None else order.inward(start)
    objective = Objective.of(graph, plan.forces, context.kernels, terms)
    kl = Objective.of(P, plan.forces, context.kernels)
    problem = Problem(objective, kl, context.comm.broadcast(start), plan.schedule, plan.gradient)
    if (anchors := plan.anchors) is not None:
        last = anchors.baseline
        last = last and replace(last, mismatch=order.inward(last.mismatch.to(start)))
        anchors = replace(anchors, places=order.inward(anchors.places), baseline=last)
        problem = anchored(problem, anchors, context)
    elif plan.repairs_start:
        problem = replace(problem, start=repaired(problem.start, kl, context))
    return problem, stats


def solve(problem: Problem, P: Affinities, context: Context, callbacks: Callbacks = NO_CALLBACKS) -> Descent:
    """Minimise the objective. The callbacks and the result have the coordinates in the caller's order."""
    outward = order_of(P).outward
    descent = optimize(problem, context, replace(callbacks, arrange=outward))
    check_gradient(problem, descent.y, context)
    return descent._replace(y=outward(descent.y))


class _Parts(NamedTuple):
    """What a problem is made of, besides P."""

    links: list[Table] | None
    terms: tuple[Term, ...]
    spreads: Tensor | None  # the neighbourhoods' radii, for density
    start: Tensor | None  # unless it is made from P


def _from_neighbors(index: Index, plan: Plan, context: Context) -> tuple[NeighborStats, _Parts]:
    """Do all that needs the neighbours.

    The peak of a fit's memory is here, so each large value goes as soon as nothing needs it.
    """
    k, neighbors = plan.search.n_neighbors, index.neighbors(plan.search, context)
    order, metric, perplexity = neighbors.order, index.metric, max(plan.search.perplexities)
    ordered, recalls = replace(context, order=order), (neighbors.recall, neighbors.affinity_recall)

    check_neighbors(index, neighbors, order.rows_at, plan.search.mode, context)
    warn_of_copies(neighbors, min(k, perplexity), context)
    neighborhoods = neighborhoods_of(index, neighbors, context)
    radii = radii_of(neighbors, metric, DENSITY_NEIGHBORS) if plan.density_weight else None
    spreads = None if radii is None else neighbors.for_all(radii, context)
    if (guide := index.guide) is not None:
        predictions = order.inward(guide.predictions.to(context.device))
        neighbors = guide.reweighted(neighbors, metric, context.comm.own(predictions), predictions)
    perplexities = reachable_perplexities(plan.search.perplexities, neighbors, context)

    space, links = index.space(neighbors), None
    if plan.links is not None:
        links = [walk_table(neighbors, max(perplexities), plan.links, ordered)]
        links += [
            Table(order.renumbered(ends), share) for ends, share in group_tables(space, plan.links, context)
        ]
    terms = _layout(space, neighbors, plan, context)
    start = _start_from_samples(space, neighbors, plan, context)
    neighbors = replace(neighbors, sketch=None)
    del space

    conditional = Conditional(neighbors, k, perplexities, context)
    checked = None if context.device.type in self_check.TRUSTED else neighbors
    del neighbors
    P = conditional.joint()
    if checked is not None:
        check_affinities(graph_of(P), checked, k, perplexities, context)
    return NeighborStats(P, perplexities, recalls, neighborhoods), _Parts(links, terms, spreads, start)


def _layout(space: Space, neighbors: Neighbors, plan: Plan, context: Context) -> tuple[Term, ...]:
    if plan.layout is None:
        return ()
    with replace(context, verbose=False).stage("long links", neighbors.n):
        labels, distances = landmark_groups(space, context)
        return layout_terms(neighbors.order.inward(labels), distances, neighbors, plan.layout, context)


def _start_from_samples(space: Space, neighbors: Neighbors, plan: Plan, context: Context) -> Tensor | None:
    """Return the initial coordinates in the caller's order, or None if they are made from P."""
    if plan.start.method == "spectral":
        return None
    if plan.subsample is None:
        return initial_embedding(space.samples, plan.start, context)
    with context.stage("start", neighbors.n) as bar:
        quiet, order = replace(context, verbose=False, seconds={}), neighbors.order
        chosen = context.shuffled("subsample", neighbors.n, subsample.SIZE)
        index = Index(space.samples.take(chosen), space.metric)
        problem, stats = build_problem(index, plan.subsample, quiet)
        y = solve(problem, stats.P, quiet).y
        hosts = spread_labels(order.inward(subsample.numbered(chosen, neighbors.n)), neighbors, quiet)
        start = subsample.on_hosts(y, order.outward(hosts), space, index, plan.search.mode, quiet)
        bar.update(neighbors.n)
        return start


def _report(problem: Problem, descent: Descent, stats: NeighborStats, plan: Plan, context: Context) -> Report:
    method, error = plan.forces.method, 0.0
    if method in ("fft", "barnes_hut"):
        y = order_of(stats.P).inward(descent.y)
        error = problem.kl.at(y).repulsion.force_error(y)
    return Report(
        device=str(context.device),
        backend=context.kernels.name,
        method=method,
        seconds=context.seconds,
        kl_history=descent.history,
        neighbor_recall=stats.recalls[0],
        force_error=error,
        affinity_recall=stats.recalls[1],
        restarted=problem.restarted,
    )
