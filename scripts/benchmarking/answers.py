"""What a fitted model's answers cost: its first call, which builds the search, and the later ones."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from scripts.benchmarking.contestants import Entry
from scripts.benchmarking.processes import Outcome
from torch_tsne import TorchTSNE

MOST_NEW = 1000
CALLS = 15  # of each kind, for one repeat


def measure_answers(entry: Entry, X: np.ndarray, repeats: int) -> list[Outcome]:
    """Fit all but the last rows, and return the median seconds of each kind of call on those."""
    old, new = np.split(X, [len(X) - min(MOST_NEW, len(X) // 7)])
    options = {"device": entry.device, "n_jobs": entry.threads, "random_state": 0, **entry.parameters}
    model = TorchTSNE(entry.n_components, **options).fit(old)
    calls: dict[str, Callable[[np.ndarray], Any]] = {
        "transform of one sample": model.transform,
        "novelty of one sample": model.novelty,
        "both in turn": lambda one: (model.novelty(one), model.transform(one)),
        f"transform of {len(new):,} samples": lambda _: model.transform(new),
    }
    times = {"the first transform": [_seconds(model.transform, new[:1])]}
    for turn in range(CALLS * repeats):
        for label, call in calls.items():
            times.setdefault(label, []).append(_seconds(call, new[turn % len(new), None]))
    return [
        Outcome(label, {"milliseconds": 1000 * statistics.median_high(seconds), "all_seconds": seconds})
        for label, seconds in times.items()
    ]


def _seconds(call: Callable[[np.ndarray], Any], rows: np.ndarray) -> float:
    started = time.perf_counter()
    call(rows)
    return time.perf_counter() - started
