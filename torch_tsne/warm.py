"""Refitting from the last map."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_tsne.descent import measure
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.initialization import shrunk
from torch_tsne.job import Job
from torch_tsne.schedule import Schedule

SLIGHT_RISE = 0.25
SLIGHT_STEPS = 0.2


def check_same_shape(last: Tensor, n: int, dimensions: int) -> None:
    """Raise unless the last map can start a map of this shape."""
    if tuple(last.shape) != (n, dimensions):
        raise ValueError(
            f"warm_start=True needs the same rows and n_components as the last fit, which mapped {len(last)} rows to "
            f"{last.shape[1]} dimension(s); this one has {n} rows and {dimensions}. Set warm_start=False, or use "
            "transform for new rows."
        )


def resume(module: TSNEEmbedding, last_kl: float, schedule: Schedule, job: Job) -> Schedule:
    """Return the schedule for a module that holds the last map and the new P.

    If the map still fits, a short run without exaggeration adjusts it. If not, points must cross clusters to
    reach their new neighbours, so the map is shrunk to a start, which keeps its layout, and gets a whole run.
    """
    if all(job.team.gather(measure(module, 0) <= (1 + SLIGHT_RISE) * last_kl)):
        return replace(schedule, steps=max(1, int(SLIGHT_STEPS * schedule.steps)), early_steps=0)
    with torch.no_grad():
        module.coordinates.copy_(shrunk(module.coordinates.detach(), job))
    return schedule
