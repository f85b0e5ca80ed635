"""The training loop of a TSNEEmbedding."""

from torch import Tensor, nn

from torch_tsne.core.context import Context
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.objective import Objective
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.optimize.optimizer import MomentumWithGains
from torch_tsne.optimize.rescale import recentre, stretch, undo_collapse
from torch_tsne.optimize.schedule import STRETCH_EVERY, Schedule
from torch_tsne.optimize.stopping import CHECK_EVERY, EarlyStopping, finite_kl, measure_kl

HUB_MASS = 2.0  # times the mean row of P; few samples of ordinary data are heavier
History = list[tuple[int, float]]


def optimize(
    module: TSNEEmbedding,
    objective: Objective,
    schedule: Schedule,
    context: Context,
    callbacks: Callbacks,
) -> History:
    """Move the module's coordinates down the objective. Return the history of (iteration, the module's own KL)."""
    order, plain = objective.attraction.graph.order, module.objective.attraction
    evaluate = objective.analytic if module.gradient == "analytic" else objective.autograd
    coordinates = nn.Parameter(order.inward(module.coordinates.detach()))
    y, stopping = coordinates.detach(), EarlyStopping(schedule, objective.attraction.mass, context.comm)
    history: History = []
    with context.stage("descent", schedule.steps, "it") as bar:
        optimizer = MomentumWithGains(coordinates, context.kernels, _inertia(y, objective, schedule))
        for step in range(schedule.steps):
            _move_as_a_whole(coordinates, objective, schedule, step, context)
            checks, calls = stopping.is_due(step), callbacks.is_due(step)
            found = evaluate(y, schedule.exaggeration(step), stopping.needs_value(step))
            coordinates.grad = found.gradient
            if checks or calls:
                kl = finite_kl(plain.divergence(plain.energy(y), found.repelled).detach(), y, step)
                bar.set_postfix(KL=f"{kl:.4f}", refresh=False)
                if calls and callbacks.wants_stop(step, kl, order.outward(y)):
                    break
                if checks and stopping.wants_stop(step, found):
                    break
                history += [(step, kl)] * checks
            optimizer.step(schedule.rate(step), schedule.momentum(step))
            bar.update()
        else:
            step, calls = schedule.steps, False
            if not objective.is_rigid:
                recentre(y)
            for term in objective.terms:
                term.recentre(y)
        module.coordinates.detach().copy_(order.outward(context.comm.broadcast(y)))
        kl = measure_kl(module, step)
        if not calls and callbacks.is_due(step):
            callbacks.wants_stop(step, kl, module.coordinates)
        bar.set_postfix(KL=f"{kl:.4f}")
    return [*history, (step, kl)]


def _inertia(y: Tensor, objective: Objective, schedule: Schedule) -> Tensor:
    """A hub hangs on many more springs than the automatic rate is made for, so it is slowed in proportion."""
    own = (
        y.new_ones(())
        if schedule.learning_rate
        else (objective.attraction.row_masses / HUB_MASS).clamp(min=1)
    )
    return sum((term.inertia(y) for term in objective.terms), own)


def _move_as_a_whole(
    coordinates: Tensor, objective: Objective, schedule: Schedule, step: int, context: Context
) -> None:
    """Make the moves of the whole embedding that are due before an iteration, and let the objective adapt."""
    y, gradient = coordinates.detach(), coordinates.grad
    # Only these iterations read from the device. The checks fall on them too.
    if step % STRETCH_EVERY:
        return
    if objective.is_rigid:
        return objective.adapt(y, moving=True)
    opens = schedule.opening <= step < schedule.opening + STRETCH_EVERY
    if step > 0 and (step % CHECK_EVERY == 0 or opens):
        recentre(y)
        if (step <= schedule.early_steps or opens) and y.isfinite().all():
            undo_collapse(y, step, context)
    stretched = 1.0
    if step > schedule.opening and schedule.stretch_rate and gradient is not None:
        stretched = stretch(y, gradient, schedule.stretch_rate, schedule.stretch_limits, context)
    objective.adapt(y, moving=True, stretched=stretched)
