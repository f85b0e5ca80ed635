"""Time torch_tsne beside its peers, each in a process of its own, and score the maps.

modes:
  fit        a whole fit: seconds, peak memory, and how true the embedding is at each scale
  busy       our fit on an idle machine, beside busy processes, and with torch set to too many threads
  transform  placing every seventh row on a map of the others, beside openTSNE
  answers    our first transform, and then transform and novelty of one row and of many
  refit      our warm start after a slight change of the rows, beside fits from nothing
  series     our warm start over a network's epochs, and with a sliding class, merged classes and a fade into noise
  update     adding rows to our map, beside a fit of all
  clusters   five dimensions for HDBSCAN, beside UMAP
  guided     maps guided by all labels, a tenth and shuffled ones, and where new rows land on them, beside UMAP
  density    maps that show density, beside densMAP
  curve      fits of several lengths, drawn as KL against seconds
  startup    from the start of a process to a map of the digits, with a cold and a warm kernel cache

examples:
  python scripts/benchmark.py digits
  python scripts/benchmark.py mnist784 wordnet resnet --peers intelex UMAP --cache cache --out results
  python scripts/benchmark.py mnist784 --peers UMAP --against ../another-checkout --repeats 7
  python scripts/benchmark.py mnist10k --data DIR --peers scikit-learn \\
      --set method=barnes_hut angle=0.5 max_iter=750 early_exaggeration_iter=250
"""

import argparse
import ast
import json
import platform
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from scripts.benchmarking import display, scoring, sets
from scripts.benchmarking.answers import measure_answers
from scripts.benchmarking.contestants import OURS, PEERS, Entry
from scripts.benchmarking.processes import Outcome, ratios
from scripts.benchmarking.races import Race
from scripts.benchmarking.startup import measure_startup
from torch_tsne.utils.files import atomic_path

CPU_PEERS = ["intelex", "h2pack", "openTSNE", "scikit-learn"]
UMAPS_MODES = ("clusters", "guided", "density")
DEFAULT_PEERS = {
    "fit": [*CPU_PEERS, "UMAP"],
    "busy": [],
    "transform": ["openTSNE"],
    "answers": [],
    "refit": ["intelex"],
    "series": [],
    "update": [],
    **{mode: ["UMAP"] for mode in UMAPS_MODES},
    "curve": CPU_PEERS,
}


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, and is {text}")
    return int(text)


def _checkout(text: str) -> str:
    if not Path(text, "torch_tsne", "__init__.py").is_file():
        raise argparse.ArgumentTypeError(
            f"{text} has no package torch_tsne. Give the top folder of a checkout."
        )
    return str(Path(text).resolve())


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    names = f"{', '.join(sets.NAMES)}, tiledN (noisy copies of mnist70k: tiled700k, tiled1m), or a file"
    add("inputs", nargs="*", default=["digits"], metavar="INPUT", help=f"{names}; default: digits")
    add("--mode", choices=[*DEFAULT_PEERS, "startup"], default="fit")
    add("--data", type=Path, metavar="DIR", help="read the named sets from this folder; default: fetch them")
    add("--labels", help="a file's column of labels, or a file of them")
    add("--pca", type=_count, metavar="N", help="reduce a file to N columns for everyone; 50 if it is sparse")
    add(
        "--peers",
        nargs="*",
        choices=list(PEERS),
        help="with no name, none; default: those that suit the mode",
    )
    add(
        "--against",
        nargs="+",
        type=_checkout,
        default=[],
        metavar="DIR",
        help="other checkouts of torch_tsne",
    )
    add(
        "--repeats",
        type=_count,
        default=1,
        help="rounds, in which all take turns and stay in memory; gives medians",
    )
    add("--samples", type=_count, metavar="N", help="use N random rows of each input")
    add("--n-components", type=_count, help="default: 2, and 5 for clusters")
    add(
        "--set",
        nargs="+",
        action="extend",
        type=_setting,
        default=[],
        metavar="NAME=VALUE",
        help="for TorchTSNE",
    )
    add("--device", default="cpu", help="ours; cuda also adds cuML to the default peers")
    add("--threads", type=_count, default=joblib.cpu_count(), help="for everyone; default: every core")
    add(
        "--steps", nargs="+", type=_count, default=[100, 200, 300, 500, 750, 1500], help="the fits of a curve"
    )
    add("--plot", type=Path, default=Path("kl-seconds.png"), help="where a curve is drawn")
    add("--out", type=Path, metavar="DIR", help="write the maps and INPUT-MODE.json to this folder")
    add("--cache", type=Path, metavar="DIR", help="keep the named sets and their exact P here between runs")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the benchmark, and return 1 if a contestant failed."""
    parser = _parser()
    options = parser.parse_args(arguments)
    options.n_components = options.n_components or (5 if options.mode == "clusters" else 2)
    if options.mode in UMAPS_MODES and set(options.peers or ()) - {"UMAP"}:
        parser.error(f"Of the peers, only UMAP takes part in --mode {options.mode}.")
    if options.mode == "transform" and set(options.peers or ()) - {"openTSNE"}:
        parser.error("Of the peers, only openTSNE has a transform.")
    if options.mode == "series" and options.peers:
        parser.error("No peer takes part in --mode series.")
    if options.mode in ("busy", "answers", "startup") and options.against:
        parser.error(f"--mode {options.mode} times only this checkout. Leave --against out.")
    if options.mode in ("curve", "startup") and len(options.inputs) > 1:
        parser.error(f"--mode {options.mode} takes one input.")
    if options.mode == "startup" and options.inputs != ["digits"]:
        parser.error("--mode startup always maps the digits.")
    try:
        if options.out:
            options.out.mkdir(parents=True, exist_ok=True)
        if options.mode == "startup":
            outcomes = measure_startup(options.device, options.threads, options.repeats)
            _report("digits", outcomes, options)
        else:
            entries = _entries(options)
            outcomes = [outcome for name in options.inputs for outcome in _race(name, entries, options)]
    except (ValueError, OSError) as error:
        parser.exit(1, f"Error: {error}\n")
    return int(any("error" in each.figures for each in outcomes))


def _entries(options: argparse.Namespace) -> list[Entry]:
    peers = options.peers
    if peers is None:
        with_cuml = (
            options.device.startswith("cuda")
            and options.mode in ("fit", "refit", "curve")
            and options.n_components == 2
        )
        peers = DEFAULT_PEERS[options.mode] + (["cuML"] if with_cuml else [])
    entries = [
        Entry(OURS, options.n_components, options.threads, options.device, parameters=dict(options.set))
    ]
    entries += [replace(entries[0], checkout=folder) for folder in options.against]
    for name in peers:
        if PEERS[name].is_installed():
            entries.append(Entry(name, options.n_components, options.threads))
        else:
            print(f"Skipping {name}: {PEERS[name].distribution} is not installed.")
    return entries


def _race(name: str, entries: Sequence[Entry], options: argparse.Namespace) -> list[Outcome]:
    memory = joblib.Memory(options.cache, verbose=0)
    if name in sets.NAMES or sets.TILED.fullmatch(name):
        X, labels = memory.cache(sets.named_set)(name, options.data)
    else:
        X, labels = sets.file_set(name, options.labels, options.pca)
    if options.samples:
        rows = np.random.default_rng(0).permutation(len(X))[: options.samples]
        X, labels = X[rows], None if labels is None else labels[rows]
    if options.mode == "curve" and not scoring.has_kl(X):
        raise ValueError(f"A curve needs the KL, and {name} is too large for that. Use a smaller input.")
    title = f"{Path(name).name}, {len(X):,} × {X.shape[1]}, to {options.n_components}-D"
    print(f"\n{title}, on {options.device} with {options.threads} thread(s): {options.mode}", flush=True)
    race = Race(entries, X, labels, options.repeats, options.steps, memory.cache(scoring.truth_of))
    if options.mode == "answers":
        outcomes = measure_answers(entries[0], X, options.repeats)
    else:
        outcomes = getattr(race, options.mode)()
    if options.mode != "curve" and "seconds" in outcomes[0].figures:
        for each in (each for each in outcomes[1:] if "seconds" in each.figures):
            each.figures.update(ratios(each.figures, outcomes[0].figures))
    _report(Path(name).stem, outcomes, options)
    if options.mode == "curve" and any("kl" in each.figures for each in outcomes):
        display.plot_curves(outcomes, title, options.plot)
        print(f"Drew {options.plot}")
    return outcomes


def _report(name: str, outcomes: Sequence[Outcome], options: argparse.Namespace) -> None:
    print(display.table(outcomes), flush=True)
    if options.out is None:
        return
    stem = f"{name}-{options.mode}"
    for each in outcomes:
        if each.map is not None:
            np.save(options.out / f"{stem}-{re.sub('[, ]+', '-', each.label)}.npy", each.map)
    libraries = {"torch", "numba", OURS, *(peer.distribution.lower() for peer in PEERS.values())}
    record = {
        "options": vars(options),
        "machine": platform.platform(),
        "versions": {
            each.name: each.version for each in metadata.distributions() if each.name.lower() in libraries
        },
        "results": {each.label: each.figures for each in outcomes},
    }
    with atomic_path(options.out / f"{stem}.json") as scratch:
        scratch.write_text(json.dumps(record, indent=2, default=str) + "\n", encoding="utf-8")
