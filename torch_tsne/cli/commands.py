"""The commands: their flags, their help, and the checks that need no data."""

import os
import sys
import warnings
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from torch_tsne import __version__
from torch_tsne.cli import options
from torch_tsne.cli.outputs import PICTURES, Outputs, check_outputs, unused_name

if TYPE_CHECKING:
    from torch_tsne.cli.jobs import Job

_DEFAULT_SWEEP = [5.0, 30.0, 100.0]

_plot_file = options.together(
    click.option(
        "--plot", metavar="FILE", help="A picture (.png, .svg, .pdf, .jpg), or a page to explore (.html)."
    ),
    options.images,
)
_map_files = options.together(
    click.option(
        "-o",
        "--output",
        metavar="FILE",
        help="The embedding: .csv, .tsv or .npy.  [default, if nothing else is written: INPUT_tsne.csv]",
    ),
    _plot_file,
)
_figure_file = click.option(
    "--plot", "-o", "--output", metavar="FILE", help="The picture: .png, .svg, .pdf or .jpg."
)


@click.group(
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="torch-tsne")
@options.debug
@click.pass_context
def torch_tsne(context: click.Context) -> None:
    """Embed tables and tensors with t-SNE, and draw the result.

    \b
    Try: torch-tsne embed digits --plot map.png
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


@torch_tsne.command()
@_map_files
@click.option(
    "--animate", metavar="FILE", help="An animation of the optimisation: .gif, or .mp4 with ffmpeg."
)
@click.option("--save-model", metavar="FILE", help="The model, for 'torch-tsne transform' and 'update'.")
@options.reading
@options.standardize
@options.estimator(lists=["perplexity"])
@options.anchors
@options.display
def embed(
    output: str | None, plot: str | None, animate: str | None, save_model: str | None, **flags: Any
) -> None:
    """Embed the samples of INPUT.

    INPUT is a file, several files, a folder of shards, - for standard input, or the built-in digits or
    iris. A file is CSV or other delimited text, word vectors as text, JSON or JSON Lines, .arff, .xlsx,
    .parquet, .feather, .arrow, .h5, .h5ad, .mtx, .npy, .npz, .pt or .safetensors, and may be compressed or
    zipped. A folder from 10x Genomics is one input.

    A table's features are its column of vectors, or else its numeric columns. The other columns are
    carried into the output. Several perplexities are combined in one embedding.

    The last line gives two scores, for which 1 is best: how well each sample kept its 10 nearest
    neighbours (local), and how well the distances between all samples kept their order (global).
    """
    if flags["perplexity"] and len(flags["perplexity"]) == 1:
        flags["perplexity"] = flags["perplexity"][0]
    if flags["anchor_weight"] is not None and flags["anchors"] is None:
        raise click.UsageError("--anchor-weight needs --anchors.")
    if not (output or plot or animate or save_model):
        output = unused_name(flags["path"][0], "_tsne.csv")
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
    """Place the samples of INPUT in the embedding of MODEL.

    MODEL comes from 'torch-tsne embed --save-model'. INPUT is prepared as the first file was: the
    same columns, found by name, and the first file's means and scales.

    The last column, novelty, is about 1 for a sample that is like the fitted ones, and larger the less it is.
    """
    if not (output or plot):
        output = unused_name(flags["path"][0], "_tsne.csv")
    job = _job(flags, Outputs(output, plot), model)
    from torch_tsne.cli import jobs

    jobs.transform(job, model)


@torch_tsne.command()
@click.argument("model", type=click.Path(exists=True, dir_okay=False))
@click.option(
    "-o", "--output", metavar="FILE", help="The whole embedding, old samples first: .csv, .tsv or .npy."
)
@_plot_file
@click.option("--save-model", metavar="FILE", help="Where the grown model goes.  [default: over MODEL]")
@options.reading
@options.device
@options.display
def update(model: str, output: str | None, plot: str | None, save_model: str | None, **flags: Any) -> None:
    """Add the samples of INPUT to MODEL, whose own samples stay where they are.

    Unlike transform, this gives a kind of sample that is new a place of its own. INPUT is prepared as the
    first file was. MODEL is replaced in one step, and stays as it was if anything fails.
    """
    destination = save_model or model
    replaces = os.path.exists(destination) and os.path.samefile(destination, model)
    job = _job(flags, Outputs(output, plot, model=destination), None if replaces else model)
    from torch_tsne.cli import jobs

    jobs.update(job, model, destination)


@torch_tsne.command()
@_figure_file
@options.reading
@options.standardize
@options.estimator(lists=options.SWEEPABLE)
@options.display
def sweep(plot: str | None, **flags: Any) -> None:
    """Draw a grid of embeddings over one or two parameters.

    Give several values to one or two of the flags that take a list; with none, the perplexity is
    swept over 5, 30 and 100. Neighbours are searched once. A sweep of seeds starts from random embeddings
    unless --init is given. The picture is INPUT_sweep.png unless named.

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
    job = _job(flags, _figure(plot or unused_name(flags["path"][0], "_sweep.png")))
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

    Each embedding's quality scores are drawn and printed. The picture is INPUT_compare.png unless named.
    """
    if flags["metric"] == "precomputed":
        raise click.UsageError("PCA needs features, so compare cannot take --metric precomputed.")
    job = _job(flags, _figure(plot or unused_name(flags["path"][0], "_compare.png")))
    from torch_tsne.cli import jobs

    jobs.compare(job)


@torch_tsne.command()
@click.option(
    "--benchmark", is_flag=True, help="Also time each stage of a few fits, as a table to paste into a report."
)
@options.debug
def doctor(benchmark: bool) -> int:
    """Check this machine's devices and kernels."""
    from torch_tsne.cli.doctor import run_doctor

    return run_doctor(benchmark)


@torch_tsne.command("compile")
@click.option(
    "-d",
    "--n-components",
    "--dimensions",
    type=options.Several(click.IntRange(min=1)),
    default="2",
    help="The dimensions of the embeddings, as in 2,3 (2 unless given).",
)
@options.debug
def compile_kernels(n_components: list[int]) -> None:
    """Compile the CPU kernels now, so that a first fit need not wait.

    This covers default fits of any size, transform and update. The kernels are kept beside the package, or in
    NUMBA_CACHE_DIR if that is set.
    """
    from torch_tsne.cli.compile import run_compile

    run_compile(n_components)


def _figure(plot: str) -> Outputs:
    return Outputs(plot=plot, plot_suffixes=PICTURES)


def _job(flags: dict[str, Any], outputs: Outputs, model: str | None = None) -> "Job":
    """Sort the flags into a job, once they and the outputs have passed their checks."""
    from torch_tsne.cli.jobs import Job
    from torch_tsne.cli.reading import Source
    from torch_tsne.cli.reading.files import STDIN, find_files, names_beside
    from torch_tsne.cli.reading.names import BUILT_IN
    from torch_tsne.utils.progress import announcing

    flags["path"], flags["more_paths"] = flags["path"][0], flags["path"][1:]
    source = Source(**{field.name: flags.pop(field.name) for field in fields(Source) if field.name in flags})
    missing, standardize = flags.pop("missing"), flags.pop("standardize", False)
    title, progress, quiet = flags.pop("title"), flags.pop("progress"), flags.pop("quiet")
    anchors = flags.pop("anchors", None)
    if (outputs.plot or outputs.animation) and (flags.get("n_components") or 2) > 3:
        raise click.UsageError(f"A picture has 1, 2 or 3 dimensions, not {flags['n_components']}.")
    if source.images is not None and not outputs.plot:
        raise click.UsageError(
            "--images needs somewhere to show them. Add --plot map.html or --plot map.png."
        )
    if flags.get("metric") == "precomputed" and (missing or standardize):
        raise click.UsageError("--missing and --standardize apply to features, not to precomputed distances.")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they come again when the files are read
        files = find_files([source.path, *source.more_paths], besides=source.side_files)
    inputs = [file for file in (*files, model, anchors) if file and file not in (STDIN, *BUILT_IN)]
    names = [path for file in files for path in names_beside(file)]
    check_outputs(outputs, [*inputs, *names, *source.side_files])

    parameters = {name: value for name, value in flags.items() if value is not None}
    parameters["verbose"] = int(sys.stderr.isatty() and not quiet if progress is None else progress)
    click.get_current_context().with_resource(announcing(not quiet, set(), file=sys.stdout))
    return Job(source, outputs, parameters, missing, standardize, title, quiet, anchors)
