"""The training loop of a TSNEEmbedding."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tsne.embedding import TSNEEmbedding, divergence_of, set_gradient
from torch_tsne.initialization import SPREAD
from torch_tsne.job import Job
from torch_tsne.optimizer import MomentumWithGains
from torch_tsne.schedule import Schedule
from torch_tsne.tensors import widest_float

# The only steps that read from the device. The second is a multiple of the first.
SURVEY_EVERY = 10
CHECK_EVERY = 50
HUB_MASS = 2.0  # times the mean row of P; few rows of ordinary data are heavier
COLLAPSED = SPREAD / 100  # a standard deviation below which exaggeration has crushed an axis
LEAST_TO_ENLARGE = 1e-20


@dataclass(frozen=True)
class Watcher:
    """Hears (step, KL, coordinates) at every multiple of `every`, and returns True to stop the run."""

    every: int
    tell: Callable[[int, float, Tensor], bool]


def _recentre(y: Tensor) -> None:
    y -= y.T.to(widest_float(y.device), memory_format=torch.contiguous_format).mean(dim=1).to(y.dtype)


def _revive(y: Tensor, step: int, job: Job) -> None:
    """Undo the crushing of a centred map, which exaggeration does to data without strong clusters.

    A map that has shrunk below a start's size is enlarged, which keeps its layout. A lost axis gets noise.
    """
    wide = y.to(widest_float(y.device))
    variances = torch.linalg.eigvalsh(job.team.agree(wide.T @ wide).cpu() / len(y)).clamp(min=0)
    narrowest, widest = math.sqrt(variances[0]), math.sqrt(variances[-1])
    factor = SPREAD / widest if LEAST_TO_ENLARGE < widest < SPREAD else 1.0
    y *= factor
    if factor * narrowest < COLLAPSED and len(y) > y.shape[1]:
        y += COLLAPSED * job.normal(f"revival {step}", *y.shape)


def _finite(kl: Tensor, y: Tensor, step: int) -> float:
    if not math.isfinite(value := float(kl + 0 * y.sum())):
        raise ValueError(
            f"The map stopped being finite by step {step}. Lower learning_rate, or leave it at 'auto'; "
            "failing that, lower early_exaggeration and exaggeration, or bring dof nearer to 1."
        )
    return value


def measure(module: TSNEEmbedding, step: int) -> float:
    """Return the module's KL, as a new module with these coordinates would."""
    divergence_of(module, fresh=True)
    return _finite(module(), module.coordinates, step)


def descend(
    module: TSNEEmbedding, schedule: Schedule, job: Job, watcher: Watcher | None
) -> list[tuple[int, float]]:
    """Train the module, and return its history of (step, KL). The last entry is the map as it is left."""
    y, divergence = module.coordinates.detach(), divergence_of(module)
    optimizer = MomentumWithGains(module.parameters(), schedule.rate(0), schedule.momentum(0), job.kernels)
    # A hub hangs on many more springs than the automatic rate is made for, so it is slowed in proportion.
    inertia = None if schedule.learning_rate else (divergence.row_masses() / HUB_MASS).clamp(min=1)
    inertia = None if inertia is None else inertia.expand_as(y).contiguous()
    history: list[tuple[int, float]] = []
    best_step, best_kl = 0, math.inf
    with job.stage("descent", schedule.steps, "step") as bar:
        for step in range(schedule.steps):
            checks = step > 0 and step % CHECK_EVERY == 0
            watches = step > 0 and watcher is not None and step % watcher.every == 0
            if checks or 0 < step == schedule.early_steps:
                _recentre(y)
                if step <= schedule.early_steps and y.isfinite().all():
                    _revive(y, step, job)
            if step % SURVEY_EVERY == 0:
                divergence.survey(y, moving=True)
            loss = set_gradient(module, schedule.exaggeration(step), with_kl=checks or watches)
            if loss is not None:
                kl = _finite(loss, y, step)
                stop = watches and watcher is not None and watcher.tell(step, kl, y)
                if checks:
                    history.append((step, kl))
                    bar.set_postfix(KL=f"{kl:.4f}", refresh=False)
                if checks and step > schedule.early_steps:
                    best_step, best_kl = (step, kl) if kl < best_kl else (best_step, best_kl)
                    stalled = step - best_step > max(0, schedule.patience) or _is_flat(module, schedule)
                    stop = any(job.team.gather(stalled)) or stop
                if stop:
                    break
            optimizer.param_groups[0].update(lr=schedule.rate(step), momentum=schedule.momentum(step))
            if inertia is not None and module.coordinates.grad is not None:
                module.coordinates.grad.div_(inertia)
            optimizer.step()
            bar.update()
        else:
            step = schedule.steps
            _recentre(y)
        y.copy_(job.team.agree(y))
        module.coordinates.grad = None
        kl = measure(module, step)
        bar.set_postfix(KL=f"{kl:.4f}")
        if watcher is not None and step == schedule.steps and step % watcher.every == 0:
            watcher.tell(step, kl, y)
    return [*(entry for entry in history if entry[0] < step), (step, kl)]


def _is_flat(module: TSNEEmbedding, schedule: Schedule) -> bool:
    """Return whether the gradient is negligible. Its norm falls as 1/√n on any map, so that is taken out."""
    y = module.coordinates
    assert y.grad is not None
    scale = 1 / math.sqrt(len(y)) if module.variant == "sne" else math.sqrt(len(y))
    return float(torch.linalg.vector_norm(y.grad)) * scale < schedule.min_gradient
