"""The program of each contestant's process, which times a run whenever it is asked. Its argument is its folder."""

import gc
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

from scripts.benchmarking.contestants import CONTESTANTS, OURS, Contestant, Entry

READY = "ready for a run"  # the line by which the process says so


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


def serve(folder: Path) -> None:
    """Warm up, and then do the task in request.json once for each line of input."""
    request = json.loads((folder / "request.json").read_text())
    entry, task = Entry(**request["entry"]), request["task"]
    if entry.checkout is not None:
        sys.path.insert(0, entry.checkout)
    X, y = np.load(folder / "X.npy"), np.load(folder / "y.npy") if (folder / "y.npy").exists() else None
    CONTESTANTS[entry.name](entry, y).warm_up(X[0, 0] if task == "series" else X)
    print(f"\n{READY}", flush=True)
    for _ in sys.stdin:
        _run(CONTESTANTS[entry.name](entry, y), task, X, folder)
        gc.collect()
        print(f"\n{READY}", flush=True)


def _run(contestant: Contestant, task: str, X: np.ndarray, folder: Path) -> None:
    """Leave result.json and the maps in the folder.

    "fit" and "series" time that method on X. "transform", "refit" and "update" fit X, and then time that method on
    second.npy. "guided" times a fit with y.npy, and then places second.npy.
    """
    entry = contestant.entry
    if task not in ("fit", "series", "guided"):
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
    serve(Path(sys.argv[1]))
