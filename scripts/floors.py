"""Time each stage of a CPU fit beside the bare operation that bounds it, on one thread and on several.

example: python -m scripts.floors mnist70k --data DIR
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from scripts.benchmarking.sets import named_set
from torch_tsne import TorchTSNE
from torch_tsne.affinities.joint import order_of
from torch_tsne.objective.fft import FFTRepulsion

PRODUCT_ROWS = 256  # the bare product is timed on a block of rows, and scaled up to all


def seconds(work: Callable[[], object], repeats: int = 9) -> float:
    """Return the median time of a call."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def measure(X: np.ndarray, threads: int) -> dict[str, float]:
    """Return seconds for the stages of a fit, for the parts of its last step, and for their floors."""
    torch.set_num_threads(threads)
    model = TorchTSNE(device="cpu", method="fft", random_state=0).fit(X)
    mesh, graph = model.module_.objective.repulsion, model.module_.objective.attraction.graph
    assert isinstance(mesh, FFTRepulsion)
    model.module_()  # which chooses the grid
    P, y = graph.share, order_of(model.affinities_).inward(model.module_.coordinates.detach())
    points, padded = torch.from_numpy(X), torch.rand([2 * length for length in mesh.far.grid.shape])
    scores, gaps = torch.empty(PRODUCT_ROWS, len(X)), torch.rand(len(X), 90)
    product = seconds(lambda: torch.mm(points[:PRODUCT_ROWS], points.T, out=scores))
    return {
        **model.report_.seconds,
        "floor: one product of all pairs": product * len(X) / PRODUCT_ROWS,
        "floor: one exp of all neighbours": seconds(lambda: torch.exp(gaps)),
        "a step's attraction": seconds(lambda: mesh.fused.attraction(P, y, 1.0, False)),
        "floor: streaming P once": seconds(lambda: (P.values.sum(), P.columns.view(torch.float32).sum())),
        "a step's repulsion": seconds(lambda: mesh(y)),
        f"floor: two bare FFTs of {tuple(padded.shape)}": seconds(
            lambda: torch.fft.irfftn(torch.fft.rfftn(padded))
        ),
    }


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", help="a named set of benchmark.py")
    parser.add_argument("--data", type=Path, help="read the set from this folder; default: fetch it")
    options = parser.parse_args()
    X, _ = named_set(options.name, options.data)
    counts = sorted({1, torch.get_num_threads()})
    TorchTSNE(device="cpu", method="fft", neighbors="approximate").fit(X[:3000])  # compile the kernels
    columns = [measure(X, threads) for threads in counts]
    print(f"{'milliseconds':44}" + "".join(f"{threads:>4} thread(s)" for threads in counts))
    for name, *times in zip(columns[0], *(column.values() for column in columns), strict=True):
        print(f"{name:44}" + "".join(f"{1000 * each:14,.1f}" for each in times))


if __name__ == "__main__":
    main()
