"""The start, the terms and the schedule of a fit with anchors: a caller's own, a warm start's, or an update's.

The descent takes up the cold schedule where clusters have gathered, from the anchors, shrunk. If they nearly fit as
they are, it runs only the schedule's end.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.initialization import shrunk
from torch_tsne.objective import Term
from torch_tsne.objective.anchors import Pins, Springs, mean_of, radius_of
from torch_tsne.objective.attraction import Attraction
from torch_tsne.optimize.callbacks import NO_CALLBACKS
from torch_tsne.optimize.loop import Problem, optimize
from torch_tsne.optimize.schedule import Schedule
from torch_tsne.utils.tensors import nonzero, precise_sum

# These were measured with the springs' constants.
RESUMED_EXAGGERATION, RESUMED_RADIUS, EASING_SHARE = 2.5, 10.0, 0.55
NEAR, DOUBT = 0.3, 1.5  # an anchor counts for little once its neighbours' anchors are NEAR / DOUBT radii off
# Below this mean trust, as after an untrained network, the last embedding would tear the new clusters.
LEAST_TRUST = 0.3
STRAYS_COST = 300  # over the number of samples: a larger rise of the KL is not put down to a few strays
STRAY = 1.5  # by so much more doubt than the mean, a sample has changed its cluster
LEEWAY = 6.0  # in the logarithm of the size, at an anchor_weight of 2
MOST_WEIGHT = 1e6  # stiffer springs would hold no better, and might overflow
HOPS = 10  # over which places spread to the samples that have none
# A short run's share of the iterations, and its limits. On images and networks' features, it first ended 5% above a
# cold fit's KL at a rise of 0.3 or a strain of 0.014. Noise of 5% gave at most 0.011 and 0.0006.
SHORT_SHARE, MOST_RISE, MOST_STRAIN = 0.3, 0.1, 0.005
# Of an update, by the purity of an unseen class and the neighbours kept: the shares of the iterations for gathering and
# for settling, and the shares of new samples that need the fewest of those and all.
GATHERING_SHARE, SETTLING_SHARE, LEAST_NEW, MANY_NEW = 0.16, 0.36, 0.008, 0.2


@dataclass(frozen=True, eq=False)
class Anchors:
    places: Tensor  # (n, d); a row of NaN is free
    weight: float = 1.0
    last_kl: float | None = None  # of the places, if they are a warm start's last embedding
    is_update: bool = False
    resumed: Schedule | None = None  # for a large fit, in place of the rest of the cold schedule

    @cached_property
    def free_share(self) -> float:
        return int(self.places[:, 0].isnan().sum()) / len(self.places)

    @property
    def is_mostly_free(self) -> bool:
        return self.free_share > 0.5


def anchored(problem: Problem, anchors: Anchors, context: Context) -> Problem:
    """Return a cold fit's problem with the start, the term and the schedule that the anchors call for."""
    setting, objective = _Setting(problem, anchors, context), problem.objective
    in_their_frame = anchors.is_update or anchors.weight == math.inf
    start, term, schedule = setting.in_their_frame() if in_their_frame else setting.at_any_size()
    if anchors.weight:
        objective = replace(objective, terms=(*objective.terms, term))
    return replace(problem, objective=objective, start=start, schedule=schedule, restarted=type(term) is Term)


class _Setting:
    """The ways to set up an anchored fit."""

    def __init__(self, problem: Problem, anchors: Anchors, context: Context) -> None:
        self.problem, self.objective, self.anchors = problem, problem.objective, anchors
        self.cold, self.context, self.P, places = (
            problem.schedule,
            context,
            problem.kl.attraction,
            anchors.places,
        )
        self.places, self.held = places.nan_to_num(), (~places[:, :1].isnan()).to(places.dtype)
        self.centre, self.radius = mean_of(self.places, self.held), radius_of(self.places, self.held)
        self.weight = min(anchors.weight, MOST_WEIGHT)
        # The cold start parts equal places, and lays out what no anchor reaches.
        self.noise = shrunk(problem.start, context)

    def at_any_size(self) -> tuple[Tensor, Term, Schedule]:
        """The anchors give the arrangement, as far as they agree with P, and the embedding finds its own size."""
        P, cold, places, firmness = self.P, self.cold, self.places, max(1.0, self.weight)
        filled = self._filled() if self.anchors.free_share else places
        doubt, is_short = DOUBT * _disagreement(P, filled), False
        if (last_kl := self.anchors.last_kl) is not None:
            rise, is_short = self._change(places, last_kl)
            # A descent would not get a sample to its new cluster: the points on the way push it back.
            stays = doubt < firmness * (STRAY + mean_of(doubt))
            moved = torch.where(stays, places, _spread(P, places, stays.to(doubt.dtype), hops=2)[0])
            if not is_short and rise < 2 * MOST_RISE + STRAYS_COST / len(places) and not stays.all():
                is_short = self._change(moved, last_kl)[1]
            doubt *= min(1.0, 2 * rise / (1 + rise))  # some data disagrees with any embedding of it
        trust = torch.exp(-doubt.square() / firmness).clamp(min=1e-6)
        holds = self.weight * self.held * trust
        if is_short:
            return moved, Springs(places, holds * stays, 0.0), _settling(cold, SHORT_SHARE * cold.steps)
        usual_trust = float(self.context.comm.broadcast(mean_of(trust)))
        if last_kl is not None and self.weight and usual_trust < LEAST_TRUST:
            return self._turned_cold_start(), Term(), cold
        springs = Springs(places, holds, LEEWAY / (firmness - 1) if firmness > 1 else math.inf)
        start = _spread(P, filled - mean_of(filled), trust, hops=3)[0]
        if cold.early_steps:
            start *= (RESUMED_RADIUS / nonzero(radius_of(start))).clamp(*springs.scales)
        resumed = self.anchors.resumed or _resumed(cold, usual_trust)
        return start + self.noise, springs, replace(resumed, rescale_rate=resumed.rescale_rate / firmness)

    def in_their_frame(self) -> tuple[Tensor, Term, Schedule]:
        """The free samples gather around the others, which are pinned, and then all settle in the anchors' units.

        They gather in a shrunk copy. At its full size, an embedding's pull is too weak to take a sample across it.
        """
        anchors, held, pins = self.anchors, self.held, Pins(self.held > 0)
        effort = min(1.0, max(LEAST_NEW, anchors.free_share) / MANY_NEW) ** 0.5 if anchors.is_update else 1.0
        filled = self._filled(math.ceil(effort * HOPS))
        shrinking = (RESUMED_RADIUS / nonzero(radius_of(filled).maximum(self.radius))).clamp(max=1)
        share = effort * max(GATHERING_SHARE, anchors.free_share / 2)
        y = self._gathered(shrinking * (filled - self.centre) + (1 - held) * self.noise, pins, share)
        # The fewer the old samples are among the new, the more they are pushed.
        holds = self.weight * held / math.sqrt(1 - anchors.free_share)
        term = pins if anchors.weight == math.inf else Springs(self.places, holds, 0.0)
        start = torch.where(held > 0, self.places, self.centre + y / shrinking)
        return start, term, _settling(self.cold, effort * SETTLING_SHARE * self.cold.steps)

    def _change(self, y: Tensor, last_kl: float) -> tuple[float, bool]:
        """Return the share by which the KL of y has risen, and whether a short run will do from there."""
        exaggeration, P, comm = self.cold.exaggerations[1], self.P, self.context.comm
        found = self.objective.at(y).analytic(y, exaggeration)
        kl = float(comm.broadcast(P.divergence(P.energy(y), found.repelled)))
        rise = max(0.0, kl - last_kl) / max(last_kl, 1e-3)
        # The KL that one plain step would shed, to first order.
        strain = self.cold.unit_rate / exaggeration / P.mass * float(precise_sum(found.gradient.square()))
        return rise, comm.all(float(self.radius) > 1 and rise <= MOST_RISE and strain <= MOST_STRAIN)

    def _turned_cold_start(self) -> Tensor:
        """Return the cold start, turned or mirrored to lie as the anchors do."""
        y = self.problem.start
        left, _, right = torch.linalg.svd((y.T @ (self.places - self.centre)).cpu().double())
        return y @ (left @ right).to(y.dtype).to(y.device)

    def _filled(self, hops: int = HOPS) -> Tensor:
        """Return the anchors, with a first place for each free sample."""
        filled, reach = _spread(self.P, self.places, self.held, hops)
        if self.anchors.is_mostly_free and not self.anchors.is_update:
            # One sample cannot drag its cluster along. So while clusters form, each is held where its anchors are.
            start = (filled - mean_of(filled)) / nonzero(radius_of(filled)) * (self.radius > 0) + self.noise
            holds = (reach / reach.median()).nan_to_num(posinf=1).clamp(max=1) * (self.radius > 0)
            y = self._gathered(start, Springs(filled, holds, math.inf), 0.5)
            ratio = torch.where(self.radius > 0, self.radius / nonzero(radius_of(y, self.held)), 1)
            filled = self.centre + ratio * (y - mean_of(y, self.held))
        return torch.where(self.held > 0, self.places, filled)

    def _gathered(self, start: Tensor, term: Term, share: float) -> Tensor:
        """Return the coordinates after that share of the iterations, all with exaggeration."""
        objective = replace(self.objective, terms=(*self.objective.terms, term))
        schedule = _gathering(self.cold, share * self.cold.steps)
        problem = replace(self.problem, objective=objective, start=start, schedule=schedule)
        return optimize(problem, self.context, NO_CALLBACKS).y


def _disagreement(P: Attraction, places: Tensor) -> Tensor:
    """Return for each sample the mean log(1 + d²) to its neighbours' places, in units of NEAR radii, shape (n, 1)."""
    scaled = places / nonzero(NEAR * radius_of(places))
    energies = P.kernels.attraction(P.graph.share, scaled, 1.0, True)[1]
    assert energies is not None
    return P.graph.n * P.graph.comm.all_gather_rows(energies[:, None]) / nonzero(P.row_masses)


def _spread(P: Attraction, places: Tensor, trust: Tensor, hops: int = HOPS) -> tuple[Tensor, Tensor]:
    """Return the places, each replaced by the mean of the trusted ones around it as far as it lacks trust itself.

    Also return how much trust has reached each.
    """
    centre = mean_of(places, trust)
    own = trust * (places - centre), trust.expand_as(places).contiguous()
    sums, counts = own
    for _ in range(hops):
        sums, counts = (
            first + (1 - trust) * P.neighbor_means(each)
            for first, each in zip(own, (sums, counts), strict=True)
        )
    counts = counts[:, :1].clamp(min=0)
    return centre + sums / nonzero(counts.maximum(1e-5 * counts.max())), counts  # any less would be rounding


def _resumed(cold: Schedule, trust: float) -> Schedule:
    """Return what is left of a schedule once the exaggeration has fallen so far that it keeps a layout."""
    late = cold.exaggerations[1]
    done = sum(cold.exaggeration(step) > RESUMED_EXAGGERATION * late for step in range(cold.early_steps))
    if not 0 < done < min(cold.early_steps, cold.steps):
        return cold
    early, opening = cold.early_steps - done, max(0, cold.expansion - done)
    recipe = replace(cold.recipe, easing_share=1.0, expansion_share=opening / early)
    # Trusted anchors have the clusters in their places already, so the exaggeration can ease off sooner.
    eased, exaggerations = (
        max(1, round(EASING_SHARE ** (trust * trust) * early)),
        (cold.exaggeration(done), late),
    )
    steps = cold.steps - done - early + eased
    return replace(cold, recipe=recipe, steps=steps, early_steps=eased, exaggerations=exaggerations)


def _gathering(cold: Schedule, length: float) -> Schedule:
    steps, last = max(1, round(length)), RESUMED_EXAGGERATION * cold.exaggerations[1]
    recipe = replace(cold.recipe, easing_share=1.0, easing_power=1, expansion_share=1.0)
    return replace(cold, recipe=recipe, steps=steps, early_steps=steps, exaggerations=(4 * last, last))


def _settling(cold: Schedule, length: float) -> Schedule:
    """An embedding that is open already bears the full learning rate almost at once, and keeps its size."""
    recipe = replace(cold.recipe, boost_steps=10, cooling_share=0.25)
    return replace(cold, recipe=recipe, steps=max(1, int(length)), early_steps=0, rescale_rate=0.0)
