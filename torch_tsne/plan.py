"""Every decision behind a fit. Each "auto" is resolved here, once, and the stages only follow the result."""

from dataclasses import dataclass, replace
from typing import Any

from torch_tsne.affinities.joint import neighbor_count
from torch_tsne.affinities.long_links import Links, links_for
from torch_tsne.calibration import feasible_perplexities
from torch_tsne.core import Context, Matrix
from torch_tsne.core.params import TSNEParams
from torch_tsne.embedding import MODULE_OPTIONS
from torch_tsne.initialization import Start, given_start, subsample
from torch_tsne.inputs.anchors import check_range
from torch_tsne.inputs.targets import Targets
from torch_tsne.neighbors import resolve_mode
from torch_tsne.neighbors.index import SearchPlan
from torch_tsne.objective import Forces, resolve_forces, warn_if_quadratic
from torch_tsne.objective.anchors import FEW
from torch_tsne.objective.layout import LayoutWeights, layout_weights
from torch_tsne.optimize.anchoring import Anchors
from torch_tsne.optimize.schedule import (
    AFTER_SUBSAMPLE,
    GROWING,
    LARGE,
    LINKED,
    TEXTBOOK,
    Schedule,
    make_schedule,
)


@dataclass(frozen=True)
class Plan:
    search: SearchPlan
    links: Links | None
    layout: LayoutWeights | None
    density_weight: float
    start: Start
    repairs_start: bool  # whether a given start may be shrunk, and its outliers moved in
    forces: Forces
    schedule: Schedule
    gradient: str
    module_options: dict[str, Any]  # as the caller gave them, for the fitted module
    targets: Targets | None = None
    target_weight: float = 0.0
    anchors: Anchors | None = None
    subsample: "Plan | None" = None  # if there is one, its fit replaces `start`


def make_plan(
    params: TSNEParams,
    X: Matrix,
    context: Context,
    anchors: Anchors | None = None,
    targets: Targets | None = None,
) -> Plan:
    """Return the plan for X. What is wrong with it, or will be slow, is said here, before any work."""
    n, d = X.shape
    is_sparse = X.is_sparse and params.pca_components is None
    searched = n, min(d, params.pca_components or d)
    # A given init has no use beside a complete set of anchors, and does not fit an update's samples.
    is_placed = anchors is not None and (anchors.kind == "update" or not anchors.places.isnan().any())
    plan = _plan(replace(params, init="pca") if is_placed else params, searched, is_sparse, context)
    plan = replace(plan, targets=targets, target_weight=params.target_weight)
    feasible_perplexities(params.perplexity, n)
    warn_if_quadratic(params, (n, params.n_components), context.kernels, context.device)
    # Where the distances are slow to compute, a subsample would not pay.
    is_quick = bool(params.metric.builtin) and not is_sparse
    is_default = plan.start.method == "scaled" and params.early_exaggeration_iter == "auto"
    has_subsample = n > LARGE and is_quick and is_default
    if anchors is not None:
        schedule = make_schedule(params, n, GROWING) if has_subsample else plan.schedule
        return _with_anchors(plan, anchors, schedule)
    if not has_subsample:
        return plan
    unhurried = replace(params, max_iter=None, learning_rate="auto", density_weight=0.0)
    small = _plan(unhurried, (subsample.SIZE, searched[1]), False, context)
    slow = replace(small.schedule, early_steps=round(subsample.SLOWDOWN * small.schedule.early_steps))
    return replace(
        plan,
        subsample=replace(small, schedule=replace(slow, steps=slow.expansion)),
        schedule=make_schedule(params, n, AFTER_SUBSAMPLE),
    )


def _with_anchors(plan: Plan, anchors: Anchors, schedule: Schedule) -> Plan:
    if anchors.kind == "given":
        check_range(anchors.places, holds_size=anchors.weight > 1)
    if anchors.kind == "warm":  # the springs, too, are weaker on few samples
        strength = min(1.0, anchors.weight) * min(1.0, len(anchors.places) / FEW)
        anchors = replace(anchors, layout_boost=strength)
    return replace(plan, schedule=schedule, repairs_start=False, anchors=anchors)


def _plan(params: TSNEParams, shape: tuple[int, int], is_sparse: bool, context: Context) -> Plan:
    """Return the plan without a subsample, for samples of that shape after any PCA."""
    n, links = shape[0], links_for(params, is_graph=is_sparse and params.metric.is_precomputed)
    # The long links come with a start and a schedule of their own, which were tuned together with them.
    is_linked = links is not None and params.variant == "tsne"
    perplexities = feasible_perplexities(params.perplexity, n, warn=False)
    k = neighbor_count(perplexities, n, None if params.method == "exact" else "auto")
    mode = resolve_mode(params.neighbors, shape, is_sparse, k, params.metric, context)
    start = _start(params, n, is_linked, context)
    schedule = make_schedule(params, n, LINKED if is_linked else TEXTBOOK)
    return Plan(
        search=SearchPlan(params.metric, params.pca_components, k, perplexities, mode),
        links=links,
        layout=layout_weights(links) if is_linked else None,
        density_weight=params.density_weight,
        start=start,
        repairs_start=start.method == "given" and schedule.early_steps > 0,
        forces=resolve_forces(params, (n, params.n_components), context.kernels, context.device),
        schedule=schedule,
        gradient=params.gradient,
        module_options={name: getattr(params, name) for name in MODULE_OPTIONS},
    )


def _start(params: TSNEParams, n: int, is_linked: bool, context: Context) -> Start:
    if not isinstance(params.init, str):
        given = given_start(params.init, n, params.n_components, context.device, context.dtype)
        return Start("given", params.n_components, given)
    if params.init == "pca" and params.metric.is_precomputed:
        return Start("spectral", params.n_components)
    return Start("scaled" if params.init == "pca" and is_linked else params.init, params.n_components)
