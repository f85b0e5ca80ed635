"""The checks that end a run early: a KL that is not finite or has stalled, and a gradient that has vanished."""

import math

import torch
from torch import Tensor

from torch_tsne.distributed.communicator import Communicator
from torch_tsne.embedding import TSNEEmbedding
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


def measure_kl(module: TSNEEmbedding, step: int) -> float:
    """Return the module's KL, as a new module with these coordinates would."""
    module.reset_objective()
    return finite_kl(module(), module.coordinates, step)


class EarlyStopping:
    """Keeps the history of the KL, and applies `n_iter_without_progress` and `min_grad_norm`."""

    def __init__(self, module: TSNEEmbedding, schedule: Schedule, comm: Communicator) -> None:
        self.module, self.schedule, self.comm = module, schedule, comm
        self.history: list[tuple[int, float]] = []
        self.best_step, self.best_kl = 0, math.inf

    def is_due(self, step: int) -> bool:
        return step > 0 and step % CHECK_EVERY == 0

    def wants_stop(self, step: int, kl: float) -> bool:
        """Record the KL, and return whether the run is to end. Early exaggeration is never cut short."""
        self.history.append((step, kl))
        if step <= self.schedule.early_steps:
            return False
        if kl < self.best_kl:
            self.best_step, self.best_kl = step, kl
        return self.comm.any(step - self.best_step > max(0, self.schedule.patience) or self._is_flat())

    def _is_flat(self) -> bool:
        """Return whether the gradient is negligible. Its norm falls as 1/√n on any data, so that is taken out."""
        y = self.module.coordinates
        assert y.grad is not None
        scale = 1 / math.sqrt(len(y)) if self.module.variant == "sne" else math.sqrt(len(y))
        return float(torch.linalg.vector_norm(y.grad)) * scale < self.schedule.min_gradient
