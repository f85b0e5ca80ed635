"""Seconds from the start of a process to its end: what a first call costs."""

import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from scripts.benchmarking.processes import Outcome, run_python

IMPORTS = "import numba, sklearn.base, sklearn.datasets, torch"
FIT = """
import time
from sklearn.datasets import load_digits
from torch_tsne import TorchTSNE

X = load_digits().data
for _ in range({fits}):
    started = time.perf_counter()
    TorchTSNE(device={device!r}, random_state=0).fit(X)
print(time.perf_counter() - started)
"""


def measure_startup(device: str, threads: int, repeats: int) -> list[Outcome]:
    """Return the median of each step from a bare interpreter to a map of the digits."""
    rounds = [_round(device, threads) for _ in range(repeats)]
    times = {label: [each[label] for each in rounds] for label in rounds[0]}
    return [
        Outcome(label, {"seconds": statistics.median_high(seconds), "all_seconds": seconds})
        for label, seconds in times.items()
    ]


def _round(device: str, threads: int) -> dict[str, float]:
    with TemporaryDirectory() as folder:
        caches = {f"{name}_CACHE_DIR": str(Path(folder, name)) for name in ("NUMBA", "TRITON")}

        def seconds(arguments: Sequence[str]) -> float:
            started = time.perf_counter()
            run_python(arguments, threads, **caches)
            return time.perf_counter() - started

        once, twice = (["-c", FIT.format(fits=fits, device=device)] for fits in (1, 2))
        command = ["-m", "torch_tsne", "embed", "digits", "--device", device, "--plot", f"{folder}/map.png"]
        return {
            "python alone": seconds(["-c", "pass"]),
            "torch-tsne --help": seconds(["-m", "torch_tsne", "--help"]),
            "importing torch, scikit-learn and numba": seconds(["-c", IMPORTS]),
            "digits, cold kernel cache": seconds(once),
            "digits, warm kernel cache": seconds(once),
            "a second fit in one process": float(run_python(twice, threads, **caches)),
            "torch-tsne embed digits --plot, warm": seconds(command),
        }
