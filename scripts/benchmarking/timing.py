"""One timed run. This is the program of each contestant's process: its argument is the folder of the run."""

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from scripts.benchmarking.contestants import CONTESTANTS, OURS, Entry


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "linux":  # here ru_maxrss starts at the parent's size, and VmHWM does not
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _compile_timer(entry: Entry, result: dict[str, Any]) -> AbstractContextManager[Any]:
    """Record the time that Numba spends compiling or loading kernels, which the warm-up should leave at none."""
    if entry.name != OURS:
        return nullcontext()
    from numba.core.event import install_timer

    return install_timer("numba:compiler_lock", lambda seconds: result.update(compiling_seconds=seconds))


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    """Keep that many other processes computing, as a DataLoader's workers do. Each ends with this process."""
    program = (
        "import os\nparent = os.getppid()\nprint(flush=True)\nwhile os.getppid() == parent: sum(range(10**5))"
    )
    with ExitStack() as stack:
        for _ in range(count):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE)
            )
            stack.callback(process.kill)
            assert process.stdout is not None
            process.stdout.readline()
        yield


def run(folder: Path) -> None:
    """Do the task in request.json, and leave result.json and the maps beside it.

    "warm_up" only fills the kernel cache. "fit" times a fit of X.npy. "transform", "refit" and "update" fit it,
    and then time that method on second.npy. "guided" times a fit with y.npy, and then places second.npy.
    """
    request = json.loads((folder / "request.json").read_text())
    entry, task = Entry(**request["entry"]), request["task"]
    y = np.load(folder / "y.npy") if (folder / "y.npy").exists() else None
    contestant, X = CONTESTANTS[entry.name](entry, y), np.load(folder / "X.npy")
    contestant.warm_up(X)
    if task == "warm_up":
        return
    if task not in ("fit", "guided"):
        np.save(folder / "first_map.npy", contestant.fit(X))
        X = np.load(folder / "second.npy")
    if task == "transform":  # on another model, so that what a first call prepares for this one is timed
        other = CONTESTANTS[entry.name](entry)
        other.fit(X[:300])
        other.transform(X[:100])
    result: dict[str, Any] = {}
    with _compile_timer(entry, result), busy_processes(entry.busy_processes):
        contestant.synchronize()
        started = time.perf_counter()
        Y = getattr(contestant, "fit" if task == "guided" else task)(X)
        contestant.synchronize()
        result["seconds"] = time.perf_counter() - started
    result.update(peak_mb=peak_megabytes(), **({} if task == "transform" else contestant.details()))
    if task == "guided":
        np.save(folder / "first_map.npy", Y)
        Y = contestant.transform(np.load(folder / "second.npy"))
    np.save(folder / "map.npy", Y)
    (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    run(Path(sys.argv[1]))
