"""The checks that end a run early: a KL that is not finite or has stalled, and a gradient that has vanished."""

import math

import torch
from torch import Tensor

from torch_tsne.objective import Evaluation, Objective
from torch_tsne.optimize.schedule import Schedule

CHECK_EVERY = 50


def finite_kl(kl: Tensor, y: Tensor, step: int) -> float:
    """Return the KL as a number, or raise if it or the embedding y is not finite."""
    if not math.isfinite(value := float(kl + 0 * y.sum())):
        raise ValueError(
            f"The embedding stopped being finite by iteration {step}. Lower learning_rate, or leave it at 'auto'; "
            "failing that, lower early_exaggeration and exaggeration, or bring dof nearer to 1."
        )
    return value


def measure_kl(kl: Objective, y: Tensor, step: int) -> float:
    """Return the KL at y, as a new module with these coordinates would."""
    value = kl.at(y).analytic(y, 1.0, with_value=True).value
    assert value is not None
    return finite_kl(value, y, step)


class EarlyStopping:
    """Applies `n_iter_without_progress` and `min_grad_norm` to the loss that is minimised, whose P sums to `mass`."""

    def __init__(self, schedule: Schedule, mass: int) -> None:
        self.schedule, self.mass = schedule, mass
        self.best_step, self.best_value = 0, math.inf

    def is_due(self, step: int) -> bool:
        return step > 0 and step % CHECK_EVERY == 0

    def needs_value(self, step: int) -> bool:
        """A run that is too short to lose its patience is spared the loss's logarithms."""
        late = self.schedule.steps - self.schedule.early_steps
        return self.is_due(step) and step > self.schedule.early_steps and late > self.schedule.patience

    def wants_stop(self, step: int, found: Evaluation) -> bool:
        """Return whether the run is to end. Early exaggeration is never cut short."""
        if step <= self.schedule.early_steps:
            return False
        if found.value is None or float(found.value) < self.best_value:
            self.best_step, self.best_value = step, math.inf if found.value is None else float(found.value)
        # The gradient's norm falls as 1/√n on any data, so that is taken out.
        slope = float(torch.linalg.vector_norm(found.gradient)) * math.sqrt(len(found.gradient)) / self.mass
        has_stalled = step - self.best_step > max(0, self.schedule.patience)
        return has_stalled or slope < self.schedule.min_gradient
