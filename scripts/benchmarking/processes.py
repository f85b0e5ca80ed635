"""Running each contestant in a process of its own. They wait there and take turns, so a busy host slows all alike."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from scripts.benchmarking.contestants import OURS, Entry
from scripts.benchmarking.timing import READY

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Trial:
    """A task of `timing.serve` for one contestant, under the label of its row in the table."""

    label: str
    entry: Entry
    X: np.ndarray
    task: str = "fit"
    second: np.ndarray | None = None
    y: np.ndarray | None = None


@dataclass(frozen=True)
class Outcome:
    """What a trial gave. One that failed has only an "error" among its figures."""

    label: str
    figures: dict[str, Any]
    map: np.ndarray | None = None
    first_map: np.ndarray | None = None


def _environment(threads: int) -> dict[str, str]:
    # OPENBLAS_CORETYPE and its kin would slow the peers' matrix products, and not torch's.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    return inherited | dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))


def _failure(code: int, errors: str) -> ChildProcessError:
    cause = errors.strip().rpartition("\n")[2]
    return ChildProcessError(f"exit code {code}. {cause}")


def run_python(arguments: Sequence[str], threads: int, **variables: str) -> str:
    """Run Python in the project's folder, and return what it prints. Raise ChildProcessError if it fails."""
    environment = _environment(threads) | variables
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise _failure(done.returncode, done.stderr)
    return done.stdout


def run_trials(trials: Sequence[Trial], repeats: int) -> list[Outcome]:
    """Return each trial's run of median time (the slower middle one), with the seconds of all its runs."""
    for trial in {each.entry.checkout: each for each in trials if each.entry.name == OURS}.values():
        # This fills the kernel cache, or compiling would count as memory. A failure shows again below.
        with suppress(ChildProcessError), _process_for(trial):
            pass
    with ExitStack() as stack:
        runs = [stack.enter_context(closing(_runs(trial, repeats))) for trial in trials]
        rounds = list(zip_longest(*runs))
    return [_median([run for run in runs if run is not None]) for runs in zip(*rounds, strict=True)]


def ratios(figures: dict[str, Any], ours: dict[str, Any]) -> dict[str, float]:
    """Return the median of a contestant's time over ours in the same round and, of several rounds, their range."""
    each = np.divide(figures["all_seconds"], ours["all_seconds"])
    limits = {"least_ratio": float(each.min()), "most_ratio": float(each.max())} if len(each) > 1 else {}
    return {"ratio": float(np.median(each)), **limits}


def _median(runs: Sequence[Outcome]) -> Outcome:
    if "error" in runs[-1].figures:
        return runs[-1]
    middle = sorted(runs, key=lambda run: run.figures["seconds"])[len(runs) // 2]
    middle.figures["all_seconds"] = [run.figures["seconds"] for run in runs]
    middle.figures["peak_mb"] = runs[0].figures["peak_mb"]  # the later runs' include what the allocator kept
    return middle


def _runs(trial: Trial, repeats: int) -> Generator[Outcome, None, None]:
    """Yield so many runs from one process, which ends before the last is yielded. A failure is the last."""
    try:
        with _process_for(trial) as run:
            yield from (run() for _ in range(repeats - 1))
            last = run()
    except ChildProcessError as error:
        last = Outcome(trial.label, {"error": str(error)})
    yield last


@contextmanager
def _process_for(trial: Trial) -> Iterator[Callable[[], Outcome]]:
    """Start the trial's process, wait until it has warmed up, and yield the function that makes it run."""
    with TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        (folder / "request.json").write_text(json.dumps({"entry": asdict(trial.entry), "task": trial.task}))
        for key in ("X", "second", "y"):
            if (array := getattr(trial, key)) is not None:
                np.save(folder / f"{key}.npy", array)
        process = subprocess.Popen(
            [sys.executable, "-m", "scripts.benchmarking.timing", name],
            cwd=ROOT,
            env=_environment(trial.entry.threads),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stack.enter_context((folder / "errors").open("w")),
            bufsize=0,
        )
        stack.enter_context(process)
        stack.callback(process.kill)

        def wait() -> None:
            if READY.encode() not in map(bytes.strip, process.stdout or ()):
                raise _failure(process.wait(), (folder / "errors").read_text(errors="replace"))

        def run() -> Outcome:
            assert process.stdin is not None
            with suppress(BrokenPipeError):  # then `wait` tells why
                process.stdin.write(b"\n")
            wait()
            figures = json.loads((folder / "result.json").read_text())
            print(f"  {trial.label}: {figures['seconds']:.2f} s", file=sys.stderr, flush=True)
            first_map = np.load(folder / "first_map.npy") if (folder / "first_map.npy").exists() else None
            return Outcome(trial.label, figures, np.load(folder / "map.npy"), first_map)

        wait()
        yield run
