"""Running each contestant in a process of its own."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from scripts.benchmarking.contestants import OURS, Entry

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Trial:
    """A task of `timing.run` for one contestant, under the label of its row in the table."""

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


def run_python(arguments: Sequence[str], threads: int, **variables: str) -> str:
    """Run Python in the project's folder, and return what it prints. Raise ChildProcessError if it fails."""
    # OPENBLAS_CORETYPE and its kin would slow the peers' matrix products, and not torch's.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    counts = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=inherited | counts | variables,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise ChildProcessError(f"exit code {done.returncode}. {cause}")
    return done.stdout


def run_trials(trials: Sequence[Trial], repeats: int) -> list[Outcome]:
    """Return each trial's run of median time (the slower middle one). Rounds alternate, so drift hits all alike."""
    ours = next(trial for trial in trials if trial.entry.name == OURS)
    _run(
        Trial("kernel cache", ours.entry, ours.X[:2000], "warm_up", y=ours.y)
    )  # or compiling would count as memory
    rounds = [[_run(trial) for trial in trials] for _ in range(repeats)]
    return [_median(runs) for runs in zip(*rounds, strict=True)]


def _median(runs: Sequence[Outcome]) -> Outcome:
    if failed := [run for run in runs if "error" in run.figures]:
        return failed[0]
    middle = sorted(runs, key=lambda run: run.figures["seconds"])[len(runs) // 2]
    middle.figures["all_seconds"] = [run.figures["seconds"] for run in runs]
    return middle


def _run(trial: Trial) -> Outcome:
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "request.json").write_text(json.dumps({"entry": asdict(trial.entry), "task": trial.task}))
        np.save(folder / "X.npy", trial.X)
        if trial.second is not None:
            np.save(folder / "second.npy", trial.second)
        if trial.y is not None:
            np.save(folder / "y.npy", trial.y)
        try:
            run_python(["-m", "scripts.benchmarking.timing", name], trial.entry.threads)
        except ChildProcessError as error:
            return Outcome(trial.label, {"error": str(error)})
        if trial.task == "warm_up":
            return Outcome(trial.label, {})
        figures = json.loads((folder / "result.json").read_text())
        print(f"  {trial.label}: {figures['seconds']:.2f} s", file=sys.stderr, flush=True)
        first_map = None if trial.task == "fit" else np.load(folder / "first_map.npy")
        return Outcome(trial.label, figures, np.load(folder / "map.npy"), first_map)
