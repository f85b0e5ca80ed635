"""Usage: python -m scripts.ablate SET... [--data DIR] [--seeds N]

Print the benchmark's scores with each part of the default switched off in turn, as means over the seeds. A set is
one of the benchmark's names, or a file. A kind of link that is off gives its weight back to P.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from scripts.benchmarking import scoring, sets
from torch_tsne import TorchTSNE
from torch_tsne.core.context import context_for
from torch_tsne.core.params import TSNEParams
from torch_tsne.fit import fit
from torch_tsne.inputs.validation import as_input
from torch_tsne.memory_check import build_index
from torch_tsne.plan import Plan, make_plan
from torch_tsne.utils.isolation import isolate_torch_state

KINDS = ("outer", "walks", "near", "far")


def _without_links(kind: str, plan: Plan) -> Plan:
    assert plan.links is not None
    left = 1 - getattr(plan.links, kind) / sum(getattr(plan.links, each) for each in KINDS)
    return replace(plan, links=replace(plan.links, weight=left * plan.links.weight, **{kind: 0}))


def _without_thinning(plan: Plan) -> Plan:
    return replace(plan, links=plan.links and replace(plan.links, thin_below=0.0))


PARTS: dict[str, Callable[[Plan], Plan]] = {
    "nothing": lambda plan: plan,
    **{f"{kind} links": partial(_without_links, kind) for kind in KINDS},
    "all links": lambda plan: replace(plan, links=None),
    "layout term": lambda plan: replace(plan, layout=None),
    "thinning": _without_thinning,
    "scaled start": lambda plan: replace(plan, start=replace(plan.start, method="pca")),
    "rescaling": lambda plan: replace(plan, schedule=replace(plan.schedule, rescale_rate=0.0)),
}


def scores(
    X: np.ndarray, truth: scoring.Truth, change: Callable[[Plan], Plan], seed: int
) -> dict[str, float]:
    """Return the scores and the time of one fit, whose plan is changed."""
    params, started = TSNEParams.checked(**TorchTSNE(random_state=seed).get_params()), time.perf_counter()
    with isolate_torch_state():
        matrix, context = as_input(X, params.metric), context_for(X, params)
        plan = change(make_plan(params, matrix, context))
        y = fit(build_index(matrix, plan, context), plan, context).module.coordinates.detach().cpu()
    seconds = time.perf_counter() - started
    return {**truth.score(y.numpy()), "seconds": seconds}


def main(arguments: list[str] | None = None) -> None:
    """Print one table for each set."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sets", nargs="+", metavar="SET")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    for name in options.sets:
        X = (sets.named_set(name, options.data) if name in sets.NAMES else sets.file_set(name, None, None))[0]
        truth = scoring.truth_of(X)
        TorchTSNE().fit(X)  # compiles the kernels
        print(f"{name}, without")
        for part, change in PARTS.items():
            runs = [scores(X, truth, change, seed) for seed in range(options.seeds)]
            cells = (f"{key} {np.mean([run[key] for run in runs]):7.3f}" for key in runs[0])
            print(f"  {part:14}", *cells, sep="  ", flush=True)


if __name__ == "__main__":
    main()
