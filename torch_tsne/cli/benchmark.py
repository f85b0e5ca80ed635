"""`torch-tsne doctor --benchmark`: the time of each stage of a default fit, as a Markdown table."""

from collections.abc import Iterable

import numpy as np
import torch

from torch_tsne import TorchTSNE
from torch_tsne.utils.devices import device_name
from torch_tsne.utils.progress import clock

SHAPES = ((10_000, 50), (50_000, 128))
ACCELERATOR_SHAPES = (*SHAPES, (200_000, 128))
CLUSTERS, LATENT = 50, 12
NEW_SAMPLES = 1_000  # for `transform`


def synthetic_features(n: int, d: int) -> np.ndarray:
    """Return overlapping clusters near a subspace of few dimensions, as a network's features lie."""
    random = np.random.default_rng(0)
    latent = 2 * random.normal(size=(CLUSTERS, LATENT))[random.integers(CLUSTERS, size=n)]
    latent += random.normal(size=latent.shape)
    noise = random.standard_normal((n, d), dtype=np.float32)
    return (latent @ random.normal(size=(LATENT, d))).astype(np.float32) + noise


def _measured(device: torch.device, n: int, d: int) -> dict[str, str]:
    X, model = synthetic_features(n + NEW_SAMPLES, d), TorchTSNE(device=device, random_state=0)
    started = clock()
    report = model.fit(X[:n]).report_
    fitted = clock()
    model.transform(X[n:])
    seconds = {**report.seconds, "whole fit": fitted - started, "transform": clock() - fitted}
    return {
        "device": device_name(device),
        "backend": report.backend,
        "input": f"{n:,} x {d}",
        "method": report.method,
        "KL": f"{model.kl_divergence_:.3f}",
        **{name: f"{each:.2f}" for name, each in seconds.items()},
    }


def _table(lines: list[dict[str, str]]) -> str:
    names = list(dict.fromkeys(name for line in lines for name in line))
    names.sort(key=lambda name: name in ("whole fit", "transform"))
    cells = [names, ["---"] * len(names), *([line.get(name, "") for name in names] for line in lines)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def run_benchmark(devices: Iterable[torch.device]) -> list[str]:
    """Print the table, and return the faults of the fits that are missing from it."""
    print(f"\nSeconds to fit synthetic features, and to transform {NEW_SAMPLES:,} samples:\n", flush=True)
    lines, faults = [], []
    for device in devices:
        for n, d in SHAPES if device.type == "cpu" else ACCELERATOR_SHAPES:
            try:
                lines.append(_measured(device, n, d))
            except (RuntimeError, MemoryError) as error:  # the other lines are still worth reporting
                faults.append(f"{device}, benchmark of {n:,} x {d}: {type(error).__name__}: {error}")
    if lines:
        print(_table(lines))
    return faults
