"""Results as a Markdown table, and as a plot of KL against seconds."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from scripts.benchmarking.processes import Outcome
from torch_tsne.utils.files import atomic_path

COLUMNS = {
    "seconds": ("seconds", "{:.2f}"),
    "milliseconds": ("milliseconds", "{:,.1f}"),
    "ratio": ("time over ours", "{:.2f}×"),
    "least_ratio": ("from", "{:.2f}×"),
    "most_ratio": ("to", "{:.2f}×"),
    "peak_mb": ("peak MB", "{:,.0f}"),
    "gpu_peak_mb": ("peak GPU MB", "{:,.0f}"),
    "kl": ("KL", "{:.4f}"),
    "r10": ("r10", "{:.3f}"),
    "r100": ("r100", "{:.3f}"),
    "layout": ("layout", "{:.3f}"),
    "islands": ("islands", "{:,}"),
    "move": ("usual move", "{:.3f}"),
    "largest_move": ("largest move", "{:.3f}"),
    "restarts": ("restarts", "{:,}"),
    "slide_gap": ("gap after sliding", "{:.2f}"),
    "merge_fall": ("gap's fall after merging", "{:.0%}"),
    "noise_purity": ("purity in noise", "{:.3f}"),
    "ami": ("AMI", "{:.3f}"),
    "least_ami": ("least AMI", "{:.3f}"),
    "density": ("density", "{:.3f}"),
    "own_accuracy": ("accuracy of the labelled", "{:.4f}"),
    "label_accuracy": ("label accuracy", "{:.4f}"),
}


def table(outcomes: Sequence[Outcome]) -> str:
    """Return the figures that any outcome has, and under them our stages and any failures."""
    keys = [key for key in COLUMNS if any(key in each.figures for each in outcomes)]
    rows = [["", *(COLUMNS[key][0] for key in keys)], ["---"] * (1 + len(keys))]
    for each in outcomes:
        cells = (COLUMNS[key][1].format(each.figures[key]) if key in each.figures else "–" for key in keys)
        rows.append([each.label, *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
    return "\n".join([*lines, "", *(note for each in outcomes for note in _notes(each))])


def _notes(outcome: Outcome) -> list[str]:
    figures, notes = outcome.figures, []
    if "error" in figures:
        notes.append(f"{outcome.label} failed: {figures['error']}")
    if "stages" in figures:
        stages = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in figures["stages"].items())
        notes.append(
            f"{outcome.label}: {stages}; {figures['steps_taken']} iterations of {figures['method']} on "
            f"{figures['backend']}; the search found {figures['neighbor_recall']:.3f} of the neighbours and "
            f"{figures['affinity_recall']:.3f} of P; force error {figures['force_error']:.3f}"
        )
    if figures.get("compiling_seconds", 0) > 0.01 * figures.get("seconds", 0):
        notes.append(
            f"{outcome.label}: {figures['compiling_seconds']:.2f} s of that went on preparing kernels"
        )
    return notes


def plot_curves(outcomes: Sequence[Outcome], title: str, path: Path) -> None:
    """Draw one line for each contestant through its fits of several lengths."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    scored = [each for each in outcomes if "kl" in each.figures]
    for name, group in groupby(scored, lambda each: each.label.partition(", ")[0]):
        fits = [(each.figures["seconds"], each.figures["kl"], each.label.split()[-2]) for each in group]
        (line,) = axes.plot(
            [fit[0] for fit in fits], [fit[1] for fit in fits], "o-", markersize=4, label=name
        )
        for seconds, kl, steps in fits:
            axes.annotate(
                steps, (seconds, kl), (4, 4), textcoords="offset points", fontsize=7, color=line.get_color()
            )
    axes.set(xscale="log", xlabel="seconds for the whole fit", ylabel="KL divergence (lower is better)")
    axes.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
    )
    axes.set_title(f"{title}; each point is marked with its iterations", fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)
