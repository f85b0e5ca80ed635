"""The commands: their flags, their help, and the checks that need no data."""

import sys
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from torch_tsne import __version__
from torch_tsne.cli import options
from torch_tsne.cli.outputs import PICTURES, Outputs, check_outputs, unused_name

if TYPE_CHECKING:
    from torch_tsne.cli.jobs import Job

_DEFAULT_SWEEP = [5.0, 30.0, 100.0]

_map_files = options.together(
    click.option(
        "-o",
        "--output",
        metavar="FILE",
        help="The coordinates: .csv, .tsv or .npy.  [default, if nothing else is written: INPUT_tsne.csv]",
    ),
    click.option(
        "--plot", metavar="FILE", help="The map: .png, .svg, .pdf, .jpg, or .html to zoom and hover."
    ),
)
_figure_file = click.option(
    "--plot", "-o", "--output", metavar="FILE", help="The picture: .png, .svg, .pdf or .jpg."
)


@click.group(
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="torch-tsne")
@click.pass_context
def torch_tsne(context: click.Context) -> None:
    """Make t-SNE maps of tables and tensors.

    \b
    Try: torch-tsne embed digits --plot map.png
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


@torch_tsne.command()
@_map_files
@click.option("--animate", metavar="FILE", help="The descent: .gif, or .mp4 with ffmpeg.")
@click.option("--save-model", metavar="FILE", help="The model, for 'torch-tsne transform'.")
@options.reading
@options.standardize
@options.estimator(lists=["perplexity"])
@options.display
def embed(
    output: str | None, plot: str | None, animate: str | None, save_model: str | None, **flags: Any
) -> None:
    """Map the rows of INPUT.

    INPUT is digits, iris, or a file: CSV, TSV or other delimited text, word vectors as text, .xlsx,
    .parquet, .npy, .npz, .pt or .safetensors. A table's numeric columns are the features, and the
    others are carried into the output. Several perplexities are combined in one map.
    """
    if flags["perplexity"] and len(flags["perplexity"]) == 1:
        flags["perplexity"] = flags["perplexity"][0]
    if not (output or plot or animate or save_model):
        output = unused_name(flags["path"], "_tsne.csv")
    job = _job(flags, Outputs(output, plot, animate, save_model))
    from torch_tsne.cli import jobs

    jobs.embed(job)


@torch_tsne.command()
@click.argument("model", type=click.Path(exists=True, dir_okay=False))
@_map_files
@options.reading
@options.device
@options.display
def transform(model: str, output: str | None, plot: str | None, **flags: Any) -> None:
    """Place the rows of INPUT on the map in MODEL.

    MODEL comes from 'torch-tsne embed --save-model'. INPUT is prepared as the first file was: the
    same columns, found by name, and the first file's means and scales.
    """
    if not (output or plot):
        output = unused_name(flags["path"], "_tsne.csv")
    job = _job(flags, Outputs(output, plot), model)
    from torch_tsne.cli import jobs

    jobs.transform(job, model)


@torch_tsne.command()
@_figure_file
@options.reading
@options.standardize
@options.estimator(lists=options.SWEEPABLE)
@options.display
def sweep(plot: str | None, **flags: Any) -> None:
    """Draw a grid of maps over one or two parameters.

    Give several values to one or two of the flags that take a list; with none, the perplexity is
    swept over 5, 30 and 100. Neighbours are searched once. The picture is INPUT_sweep.png unless named.

    \b
    torch-tsne sweep digits --perplexity 5,30,100 --seed 1,2
    """
    given = {name: flags.pop(name) for name in options.SWEEPABLE if flags[name] is not None}
    grid = {name: values for name, values in given.items() if len(values) > 1}
    if len(grid) > 2:
        raise click.UsageError(f"At most two flags can have several values, and {len(grid)} do.")
    if not grid and "perplexity" in given:
        raise click.UsageError("Nothing to sweep. Give a flag several values, as in --perplexity 5,30,100.")
    flags |= {name: values[0] for name, values in given.items() if name not in grid}
    job = _job(flags, _figure(plot or unused_name(flags["path"], "_sweep.png")))
    from torch_tsne.cli import jobs

    jobs.sweep(job, grid or {"perplexity": _DEFAULT_SWEEP})


@torch_tsne.command()
@_figure_file
@options.reading
@options.standardize
@options.estimator(lists=[])
@options.display
def compare(plot: str | None, **flags: Any) -> None:
    """Draw PCA, Isomap and t-SNE side by side.

    Each map's quality figures are drawn and printed. The picture is INPUT_compare.png unless named.
    """
    if flags["metric"] == "precomputed":
        raise click.UsageError("PCA needs features, so compare cannot take --metric precomputed.")
    job = _job(flags, _figure(plot or unused_name(flags["path"], "_compare.png")))
    from torch_tsne.cli import jobs

    jobs.compare(job)


@torch_tsne.command()
def doctor() -> int:
    """Check this machine's devices and kernels."""
    from torch_tsne.cli.doctor import run_doctor

    return run_doctor()


def _figure(plot: str) -> Outputs:
    return Outputs(plot=plot, plot_suffixes=PICTURES)


def _job(flags: dict[str, Any], outputs: Outputs, model: str | None = None) -> "Job":
    """Sort the flags into a job, once they and the outputs have passed their checks."""
    from torch_tsne.cli.jobs import Job
    from torch_tsne.cli.reading import Source
    from torch_tsne.cli.reading.names import BUILT_IN, split_labels_file

    source = Source(**{field.name: flags.pop(field.name) for field in fields(Source) if field.name in flags})
    missing, standardize = flags.pop("missing"), flags.pop("standardize", False)
    title, progress, quiet = flags.pop("title"), flags.pop("progress"), flags.pop("quiet")
    if (outputs.plot or outputs.animation) and (flags.get("n_components") or 2) > 3:
        raise click.UsageError(f"A picture has 1, 2 or 3 dimensions, not {flags['n_components']}.")
    if flags.get("metric") == "precomputed" and (missing or standardize):
        raise click.UsageError("--missing and --standardize apply to features, not to precomputed distances.")

    labels_file = None if source.labels is None else split_labels_file(source.labels)
    inputs = [None if source.path in BUILT_IN else source.path, labels_file and labels_file[0], model]
    check_outputs(outputs, [path for path in inputs if path])

    parameters = {name: value for name, value in flags.items() if value is not None}
    parameters["verbose"] = int(sys.stderr.isatty() and not quiet if progress is None else progress)
    return Job(source, outputs, parameters, missing, standardize, title, quiet)
