"""The start, the springs and the schedule of a fit with anchors: a caller's own, a warm start's, or an update's.

There is one descent. It starts from the anchors, shrunk so far that samples and clusters can pass each other, and
expands as the exaggeration falls. Its effort, from 0 to 1, sets its length and how far the anchors give way.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.initialization import shrunk
from torch_tsne.objective.anchors import Frame, Springs
from torch_tsne.objective.attraction import Attraction
from torch_tsne.objective.layout import Layout
from torch_tsne.optimize.loop import Problem
from torch_tsne.optimize.schedule import resumed
from torch_tsne.optimize.stopping import measure_kl
from torch_tsne.results import Baseline
from torch_tsne.utils.tensors import mean_of, nonzero, radius_of

# Measured on series of epochs of six networks, with and without planted changes, and on updates of images.
START_RADIUS = 3.0  # from 1 to 6 scores the same on a network's features
NEAR = 0.18  # in radii: an anchor counts for little once its neighbours' anchors are farther off
FULL_CHANGE = 0.125  # of the median mismatch, in its logarithm; an epoch gives that or more
SLIGHT = 0.02  # below this effort the springs stiffen in proportion, so that unchanged features hold still
LEAST_TRUST = 0.75  # below this mean, as after an untrained network, the anchors would tear the new clusters
MOST_ERRORS = 1.0  # ordinary training added up to 0.6, and two classes that were left apart 1.5 or more
LEEWAY = 3.0  # in the logarithm of the size, at a weight of 2
GROWTH = 0.07  # updates let the size grow as this power of the number of samples
HOPS, PRIOR = 5, 0.01  # over which anchors spread to free samples, and the cold start's weight beside them


@dataclass(frozen=True, eq=False)
class Anchors:
    places: Tensor  # (n, d); a row of NaN is free
    weight: float = 1.0
    kind: Literal["given", "warm", "update"] = "given"
    baseline: Baseline | None = None  # of a warm start; without one, the effort is full
    kl: float | None = None  # of a warm start's places, when they were fitted
    layout_boost: float = 0.0  # from 0 to 1, of the layout term's weights, unless the fit restarts


def anchored(problem: Problem, anchors: Anchors, context: Context) -> Problem:
    """Return a cold fit's problem with the start, the springs and the schedule that the anchors call for."""
    P, weight, firmness = problem.kl.attraction, anchors.weight, max(1.0, anchors.weight)
    places, held = anchors.places.nan_to_num(), (~anchors.places[:, :1].isnan()).to(problem.start.dtype)
    share, radius = float(mean_of(held)), float(radius_of(places, held))
    centred = held * (places - mean_of(places, held))
    cold = _turned(problem.start, centred)
    filled = _spread(P, centred, held, cold) if share < 1 else centred

    now, last = _measured(problem, filled, context), anchors.baseline
    if last is None and anchors.kl is not None:  # older releases stored none, but an equal KL stands in
        is_same = math.isclose(measure_kl(problem.kl, filled, 0), anchors.kl, rel_tol=SLIGHT)
        last = now if context.comm.all(is_same) else None
    excess = (now.mismatch - (last.mismatch if last else now.mismatch / 2)).clamp(min=0)
    trust = torch.exp(-excess.square() / firmness).clamp(min=1e-6)
    is_lost = not radius or float(context.comm.broadcast(mean_of(trust))) < LEAST_TRUST
    is_stuck = last and now.errors - last.errors > firmness * max(MOST_ERRORS, last.errors)
    if anchors.kind == "warm" and weight < math.inf and (is_lost or is_stuck):
        return replace(problem, start=cold, restarted=True)

    start, effort, looseness = _spread(P, filled, trust, cold), 1.0, torch.ones_like(held)
    if last is not None:
        changes = (_measured(problem, start, context).mismatch / last.mismatch).log().abs()
        change = float(context.comm.broadcast(changes.median())) / FULL_CHANGE
        # By this step's share of the change that was left until a full descent, so that small steps add up to one.
        effort = min(1.0, abs(change - last.change) / (1 - last.change)) ** 2
        looseness = ((effort + changes**4 + mean_of(changes**2)) / SLIGHT).clamp(SLIGHT, 1)
        last = replace(last, change=change)
    # Features without clusters disagree with any embedding, and would collapse if shrunk and exaggerated as much.
    agreement = float(context.comm.broadcast(torch.exp(-now.mismatch.square()).median()))
    size, leeway = 1.0, min(LEEWAY * agreement * (effort**2 / (firmness - effort + 1e-9)) ** 2, 60.0)
    pull = weight / (weight + effort) if 0 < weight < math.inf else 0.0
    if anchors.kind == "update":
        effort, size, leeway = math.sqrt(1 - share), share ** (-GROWTH / firmness), 0.0

    springs = Springs(filled, torch.where(held > 0, weight * trust / (looseness * share), 0))
    for term in _layouts(problem):
        term.weights = term.weights.boosted(anchors.layout_boost * agreement)
    first = min(START_RADIUS ** (2 - agreement) / float(nonzero(radius_of(start))), size * math.exp(leeway))
    return replace(
        problem,
        objective=replace(problem.objective, terms=(*problem.objective.terms, springs)),
        start=first * start + torch.where(springs.is_pinned, 0, shrunk(cold, context)),  # parts equal places
        schedule=resumed(problem.schedule, effort, agreement) if radius else problem.schedule,
        frame=Frame(places, held, springs.is_pinned, first, size, leeway, pull),
        baseline=last,
    )


def next_baseline(problem: Problem, y: Tensor, context: Context) -> Baseline:
    """Return the baseline for a warm start from y. A full descent renews the mismatch, and a restart the errors."""
    if (last := problem.baseline) is not None and last.change < 1:
        return last
    new = _measured(problem, y, context)
    return new if last is None else replace(new, errors=last.errors)


def _measured(problem: Problem, y: Tensor, context: Context) -> Baseline:
    """A sample's mismatch is the mean log(1 + d²) to its neighbours, in units of NEAR radii."""
    y, attraction = y / nonzero(NEAR * radius_of(y)), problem.objective.attraction
    energies = attraction.kernels.attraction(attraction.graph.share, y, 1.0, True)[1]
    assert energies is not None
    mismatch = len(y) * context.comm.all_gather_rows(energies[:, None]) / nonzero(attraction.row_masses)
    errors = sum(float(context.comm.broadcast(term.worst_errors(y))) for term in _layouts(problem))
    return Baseline(mismatch.clamp(min=1e-6), float(errors))


def _layouts(problem: Problem) -> list[Layout]:
    return [term for term in problem.objective.terms if isinstance(term, Layout)]


def _turned(y: Tensor, centred: Tensor) -> Tensor:
    """Return y, turned or mirrored to lie as the centred anchors do."""
    left, _, right = torch.linalg.svd((y.T @ centred).cpu().double())
    return y @ (left @ right).to(y.dtype).to(y.device)


def _spread(P: Attraction, places: Tensor, trust: Tensor, cold: Tensor) -> Tensor:
    """Replace each place, as far as it lacks trust, by the mean of the trusted ones around it or by the cold start."""
    sums, counts, distrust = trust * places, trust.expand_as(places).contiguous(), 1 - trust
    for _ in range(HOPS):
        sums = trust * places + distrust * P.neighbor_means(sums)
        counts = trust + distrust * P.neighbor_means(counts)
    cold = (cold - mean_of(cold, trust)) * (radius_of(places, trust) / nonzero(radius_of(cold, trust)))
    prior = PRIOR * mean_of(trust) * distrust
    return (sums + prior * cold) / (counts.clamp(min=0) + prior)
