"""Refitting from the last embedding.

If that nearly fits the new P, a short run without exaggeration adjusts it. If not, it is shrunk to a start, which
keeps its layout, and gets a whole run. Either way, it is then turned to lie as the last one did.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.initialization import shrunk
from torch_tsne.objective import Objective
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.optimize.loop import History, optimize
from torch_tsne.optimize.schedule import Schedule
from torch_tsne.optimize.stopping import measure_kl
from torch_tsne.utils.tensors import precise_sum, take_rows, widest_float

SHORT_SHARE = 0.3  # of a cold fit's steps
# The limits of a short run. On 300 to 1,500 samples of images and of networks' features, such a run first ended 5%
# above a cold fit's KL at a rise of 0.3 or a strain of 0.014. Noise of 5% gave at most 0.011 and 0.0006.
MOST_RISE = 0.1  # of the last KL, when the last embedding meets the new P
MOST_STRAIN = 0.005
OPEN = 1.0  # an embedding that reaches no farther was stopped before it opened out
# The rest were measured on networks' features, epoch by epoch, by the last KL of the chain against a cold fit's.
ROUNDS = 2  # of moving points: in the second, those follow whose neighbours moved in the first
CANDIDATES = 8  # neighbours whose places a point tries in a round
LEAST_GAIN = 0.15  # in a point's own loss, for it to move. Chains lag more at 0.5, and are shaken at 0.
MOST_CROWDING = 0.03  # of the KL, for points that land on their neighbours; a few iterations part them
# A short run is gentler than the end of a cold fit, which would shake the points and lower the KL no further.
MOST_BOOST, MOST_MOMENTUM = 2.0, 0.9
RAMP_STEPS = 10  # an embedding that is open already bears the full learning rate almost at once
# A short run may grow the embedding by this many times the share of the KL that it sheds beyond SLIGHT.
GROWTH, SLIGHT = 5.0, 0.005
# Of the KL, for holding the size back. A finished embedding of 8,000 samples pays under 0.001.
MOST_COST = 0.04


class Previous(NamedTuple):
    """The embedding that a warm start resumes."""

    coordinates: Tensor
    kl: float

    def as_init(self, n: int, dimensions: int, context: Context) -> Tensor:
        """Return the coordinates on the context's device, or raise if they have another shape."""
        last = self.coordinates.detach()
        if tuple(last.shape) != (n, dimensions):
            raise ValueError(
                f"warm_start=True needs the same samples and n_components as the last fit, which embedded {len(last)} "
                f"samples in {last.shape[1]} dimension(s); this one has {n} samples and {dimensions}. Set "
                "warm_start=False, or use transform for new samples."
            )
        return last.to(context.dtype).to(context.device)


def _with_points_moved(module: TSNEEmbedding, objective: Objective, turn: int, context: Context) -> Tensor:
    """Return the embedding, with each point that P now ties to another place put on one of its neighbours there.

    A descent would not get it there: the pull weakens with distance, and the points on the way push it back.
    Each `turn` tries other neighbours. The module must have been measured as it is, so that its repulsion is planned.
    """
    divergence, y = module.objective, module.coordinates.detach()
    P, order, n = divergence.attraction.graph.share, divergence.attraction.graph.order, len(y)
    y = order.inward(y)
    # What attracts in the fit must judge, or settled points would move. Its rows' points follow the embedding's.
    trial = replace(objective.attraction.graph.share, first=n)

    def energies(places: Tensor) -> Tensor:
        """Return each row's Σj −p log w, were its point alone to move. A row of P sums to about 1/n."""
        _, energy = context.kernels.attraction(trial, torch.cat([y, places]), module.dof, True)
        assert energy is not None
        return n * energy[:, None]

    best = y[P.rows.start : P.rows.stop]
    # What a w of 1 with that neighbour costs, which is much where points are sparse.
    crowding = n / divergence.repulsion(y).z
    least = energies(best) - LEAST_GAIN - crowding
    for each in range(CANDIDATES if len(P.columns) else 0):
        along = (each * ROUNDS + turn) / (CANDIDATES * ROUNDS)
        entries = (P.starts[:-1] + (along * P.starts.diff()).long()).clamp(max=len(P.columns) - 1)
        places = take_rows(y, take_rows(P.columns, entries))
        energy = energies(places)
        best, least = torch.where(energy < least, places, best), torch.minimum(energy, least)
    moved = context.comm.all_gather_rows(best)
    return order.outward(moved)


def _strain(module: TSNEEmbedding, objective: Objective, schedule: Schedule) -> float:
    """Return the KL that one plain step would shed, to first order. On a settled embedding it is near zero."""
    exaggeration = schedule.exaggerations[1]
    y = objective.attraction.graph.order.inward(module.coordinates.detach())
    gradient = replace(objective, repulsion=module.objective.repulsion).analytic(y, exaggeration).gradient
    mass = len(gradient) if module.variant == "sne" else 1  # what P sums to
    return schedule.unit_rate / exaggeration / mass * float(precise_sum(gradient.square()))


def _move_points(module: TSNEEmbedding, objective: Objective, kl: float, context: Context) -> float:
    """Move the points that are in the wrong place, given the present KL. Return the least KL that was seen."""
    y = module.coordinates.detach()
    for turn in range(ROUNDS):
        last = y.clone()
        y.copy_(_with_points_moved(module, objective, turn, context))
        moved_kl = measure_kl(module, 0)
        if context.comm.any(moved_kl > (1 + MOST_CROWDING) * kl):  # each moved as if the others stayed
            y.copy_(last)
            return measure_kl(module, 0)
        kl = min(kl, moved_kl)
    return kl


def _short(cold: Schedule) -> Schedule:
    return replace(
        cold,
        recipe=replace(cold.recipe, boost_steps=RAMP_STEPS),
        steps=max(1, int(SHORT_SHARE * cold.steps)),
        early_steps=0,
        momenta=(cold.momenta[0], min(cold.momenta[1], MOST_MOMENTUM)),
        boost=min(cold.boost, MOST_BOOST),
        stretch_rate=0.0,
    )


def _resume(
    module: TSNEEmbedding,
    objective: Objective,
    kl: float,
    last_kl: float,
    cold: Schedule,
    context: Context,
) -> Schedule:
    """Prepare a module that holds the last embedding, whose KL under the new P is `kl`, and return its schedule."""
    y = module.coordinates.detach()
    if module.variant == "tsne":  # a Gaussian's pull does not weaken
        kl = _move_points(module, objective, kl, context)
    fits = kl <= (1 + MOST_RISE) * last_kl and float(y.abs().max()) > OPEN
    if context.comm.all(_strain(module, objective, cold) <= MOST_STRAIN and fits):
        return _short(cold)
    y.copy_(shrunk(y, context))
    return cold


def _align(
    module: TSNEEmbedding, last: Tensor, first_kl: float | None, step: int, kl: float, context: Context
) -> float:
    """Turn or mirror the embedding onto the last one, and return its KL.

    An embedding grows for as long as it is trained, so a chain of short runs would inflate it. But clusters that
    are forming need more room. So a short run, which began at `first_kl`, grows only as far as its features changed.
    """
    y = module.coordinates.detach()
    new, old = (each.to(widest_float(y.device)) for each in (y, last))
    new, old = new - new.mean(dim=0), old - old.mean(dim=0)
    left, _, right = torch.linalg.svd((new.T @ old).cpu())
    turned = new @ (left @ right).to(y.device)
    if first_kl is not None:
        same_size = float(context.comm.broadcast((old.square().sum() / new.square().sum()).sqrt()))
        y.copy_(context.comm.broadcast(turned * same_size))
        held_kl = measure_kl(module, step)
        growth = GROWTH * max(0.0, 1 - SLIGHT - held_kl / first_kl) if first_kl > 0 else 0.0
        if context.comm.any(growth > 0 and same_size < 1):
            y.copy_(context.comm.broadcast(turned * min(1.0, same_size * math.exp(growth))))
            held_kl = measure_kl(module, step)
        if context.comm.all(held_kl <= (1 + MOST_COST) * kl):
            return held_kl
    y.copy_(context.comm.broadcast(turned))
    return measure_kl(module, step)


def refit(
    module: TSNEEmbedding,
    objective: Objective,
    last_kl: float,
    cold: Schedule,
    context: Context,
    callbacks: Callbacks,
) -> tuple[Schedule, History]:
    """Train a module that holds the last embedding and the new P. Return its schedule and its history."""
    last, kl = module.coordinates.detach().clone(), measure_kl(module, 0)
    schedule = _resume(module, objective, kl, last_kl, cold, context)
    align = partial(_align, module, last, None if schedule is cold else kl, context=context)
    return schedule, optimize(module, objective, schedule, context, callbacks, finish=align)
