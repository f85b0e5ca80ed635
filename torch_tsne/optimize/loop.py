"""The training loop. It is the one place where the ranks of a fit agree on what the descent does next."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_tsne.core import Context
from torch_tsne.objective import Objective
from torch_tsne.objective.anchors import Frame
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.optimize.optimizer import MomentumWithGains
from torch_tsne.optimize.rescale import rescaling_factor, undo_collapse
from torch_tsne.optimize.schedule import RESCALE_EVERY, Schedule
from torch_tsne.optimize.stopping import CHECK_EVERY, EarlyStopping, finite_kl, measure_kl
from torch_tsne.results import Baseline
from torch_tsne.utils.tensors import mean_of, precise_sum

HUB_MASS = 2.0  # times the mean row of P; few samples of ordinary data are heavier


@dataclass(frozen=True)
class Problem:
    """What is to be minimised, from where, and how."""

    objective: Objective
    kl: Objective  # of P alone, which a fit only reports
    start: Tensor
    schedule: Schedule
    gradient: str  # "analytic" or "autograd"
    frame: Frame | None = None  # without one, the embedding ends around the origin, at a size of its own
    baseline: Baseline | None = None  # of a warm fit, with the change up to now
    restarted: bool = False  # whether a warm fit gave up its anchors


class Descent(NamedTuple):
    y: Tensor
    history: list[tuple[int, float]]  # (iteration, the KL of P alone)
    was_stopped: bool  # by a callback


def optimize(problem: Problem, context: Context, callbacks: Callbacks) -> Descent:
    """Move the coordinates from the start down the objective."""
    objective, schedule, comm = problem.objective, problem.schedule, context.comm
    evaluate = objective.analytic if problem.gradient == "analytic" else objective.autograd
    coordinates = nn.Parameter(comm.broadcast(problem.start).clone())
    y, stopping = coordinates.detach(), EarlyStopping(schedule, objective.attraction.mass)
    optimizer, plain = MomentumWithGains(coordinates, context.kernels), problem.kl.attraction
    is_watched, was_stopped = comm.any(bool(callbacks.functions)), False
    history: list[tuple[int, float]] = []

    def finished() -> Tensor:
        return comm.broadcast(problem.frame.placed(y) if problem.frame else y - mean_of(y))

    def tell_callbacks(step: int, kl: float | None) -> bool:
        """They see what the fit would return if it ended here."""
        shown = finished()
        kl = measure_kl(problem.kl, shown, step) if kl is None else kl
        with comm.shared_errors():
            wants_stop = callbacks.wants_stop(step, kl, shown)
        return comm.any(wants_stop)

    with context.stage("descent", schedule.steps, "it") as bar:
        for step in range(schedule.steps):
            # Only these iterations read from the device. The checks fall on them too.
            if step % RESCALE_EVERY == 0:
                factor = _move_as_a_whole(coordinates, problem, step, context)
                objective.adapt(y, moving=True, rescaled=factor)
                torch.reciprocal(_inertia(y, objective, schedule).expand_as(y), out=optimizer.mobility)
            checks, calls = stopping.is_due(step), is_watched and callbacks.is_due(step)
            found = evaluate(y, schedule.exaggeration(step), stopping.needs_value(step))
            coordinates.grad = found.gradient
            if checks or calls:
                kl = finite_kl(plain.divergence(plain.energy(y), found.repelled).detach(), y, step)
                bar.set_postfix(KL=f"{kl:.4f}", refresh=False)
                was_stopped = calls and tell_callbacks(step, None if problem.frame else kl)
                if was_stopped or (checks and comm.any(stopping.wants_stop(step, found))):
                    break
                history += [(step, kl)] * checks
            optimizer.step(schedule.rate(step), schedule.momentum(step))
            bar.update()
        else:
            step, calls = schedule.steps, False
        result = finished()
        kl = measure_kl(problem.kl, result, step)
        if is_watched and not calls and callbacks.is_due(step):
            tell_callbacks(step, kl)
        bar.set_postfix(KL=f"{kl:.4f}")
    return Descent(result, [*history, (step, kl)], was_stopped)


def _inertia(y: Tensor, objective: Objective, schedule: Schedule) -> Tensor:
    """A hub hangs on many more springs than the automatic rate is made for, so it is slowed in proportion."""
    masses = y.new_ones(()) if schedule.learning_rate else objective.attraction.row_masses
    own = (masses / HUB_MASS).clamp(min=1)
    return sum((schedule.boost * term.inertia(y) for term in objective.terms), own)


def _move_as_a_whole(coordinates: Tensor, problem: Problem, step: int, context: Context) -> float:
    """Make the moves of the whole embedding that are due before an iteration. Return the factor that rescaled it."""
    y, gradient, schedule = coordinates.detach(), coordinates.grad, problem.schedule
    expands = schedule.expansion <= step < schedule.expansion + RESCALE_EVERY
    if step > 0 and (step % CHECK_EVERY == 0 or expands):
        y -= mean_of(y)
        if (step <= schedule.early_steps or expands) and y.isfinite().all():
            undo_collapse(y, step, context)
            y.copy_(context.comm.broadcast(y))
    factor = 1.0
    if step > schedule.expansion and schedule.rescale_rate and gradient is not None:
        slope = float(context.comm.broadcast(precise_sum(y * gradient)))
        factor = rescaling_factor(slope, schedule.rescale_rate, schedule.rescale_limits)
    if problem.frame:
        progress = step / schedule.early_steps if step < schedule.early_steps else 1.0
        factor *= problem.frame.factor(context.comm.broadcast(factor * y), progress)
    y *= factor
    return factor
