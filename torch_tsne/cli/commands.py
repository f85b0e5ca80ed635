"""The commands: their flags, their help, and the checks that need no data."""

import os
from typing import Any

import click

from torch_tsne import __version__
from torch_tsne.cli import options
from torch_tsne.cli.outputs import PICTURES, Outputs, unused_name

_DEFAULT_SWEEP = [5.0, 30.0, 100.0]
_output = options.text("-o --output", "FILE", "The embedding: .csv, .tsv or .npy.  [default: INPUT_tsne.csv]")
_figure_file = options.text("--plot -o --output", "FILE", "The picture: .png, .svg, .pdf or .jpg.")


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
@_output
@options.plot
@options.text("--animate", "FILE", "An animation of the optimisation: .gif, or .mp4 with ffmpeg.")
@options.text("--save-model", "FILE", "Save the model, for 'torch-tsne transform' and 'update'.")
@options.reading
@options.standardize
@options.estimator(lists=["perplexity"])
@options.anchors
@options.display
def embed(
    output: str | None, plot: str | None, animate: str | None, save_model: str | None, **flags: Any
) -> None:
    """Embed the samples of INPUT.

    INPUT is a file, several files, a folder, - for standard input, or the built-in digits or iris. Files may
    be CSV or other delimited text, word vectors, JSON, JSON Lines, .arff, .tab, .xlsx, .parquet, .feather,
    .arrow, .h5, .h5ad, .mtx, .npy, .npz, .pt or .safetensors, also compressed, or a 10x Genomics folder.

    A table's features are its column of vectors, or else its numeric columns. The other columns are
    copied to the output. Several perplexities are combined in one embedding.

    The last line gives two scores, for which 1 is best: how well each sample kept its 10 nearest
    neighbours (local), and how well the distances between all samples kept their order (global).
    """
    if flags["perplexity"] and len(flags["perplexity"]) == 1:
        flags["perplexity"] = flags["perplexity"][0]
    if flags["anchor_weight"] is not None and flags["anchors"] is None:
        raise click.UsageError("--anchor-weight needs --anchors.")
    if not (output or plot or animate or save_model):
        output = unused_name(flags["path"][0], "_tsne.csv")
    from torch_tsne.cli import jobs

    jobs.embed(jobs.Job.of(flags, Outputs(output, plot, animate, save_model)))


@torch_tsne.command()
@click.argument("model", type=click.Path(exists=True, dir_okay=False))
@_output
@options.plot
@options.reading
@options.device
@options.display
def transform(model: str, output: str | None, plot: str | None, **flags: Any) -> None:
    """Place the samples of INPUT in the embedding of MODEL.

    MODEL comes from 'torch-tsne embed --save-model'. INPUT is prepared as the first file was: the
    same columns, found by name, and the first file's means and scales.

    The last column, novelty, is about 1 for a sample like the fitted ones, and larger for an unusual one.
    """
    if not (output or plot):
        output = unused_name(flags["path"][0], "_tsne.csv")
    from torch_tsne.cli import jobs

    jobs.transform(jobs.Job.of(flags, Outputs(output, plot), model), model)


@torch_tsne.command()
@click.argument("model", type=click.Path(exists=True, dir_okay=False))
@options.text("-o --output", "FILE", "The whole embedding, old samples first: .csv, .tsv or .npy.")
@options.plot
@options.text("--save-model", "FILE", "Where to save the updated model.  [default: over MODEL]")
@options.reading
@options.device
@options.display
def update(model: str, output: str | None, plot: str | None, save_model: str | None, **flags: Any) -> None:
    """Add the samples of INPUT to MODEL, and keep its old samples near their places.

    Unlike transform, this lets a new kind of sample form its own cluster. INPUT is prepared as the first
    file was. MODEL is overwritten, and stays as it was if anything fails.
    """
    destination = save_model or model
    replaces = os.path.exists(destination) and os.path.samefile(destination, model)
    from torch_tsne.cli import jobs

    jobs.update(
        jobs.Job.of(flags, Outputs(output, plot, model=destination), None if replaces else model),
        model,
        destination,
    )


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
    outputs = Outputs(plot=plot or unused_name(flags["path"][0], "_sweep.png"), plot_suffixes=PICTURES)
    from torch_tsne.cli import jobs

    jobs.sweep(jobs.Job.of(flags, outputs), grid or {"perplexity": _DEFAULT_SWEEP})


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
    outputs = Outputs(plot=plot or unused_name(flags["path"][0], "_compare.png"), plot_suffixes=PICTURES)
    from torch_tsne.cli import jobs

    jobs.compare(jobs.Job.of(flags, outputs))


@torch_tsne.command()
@click.option("--benchmark", is_flag=True, help="Also time a few fits, and print a table for a bug report.")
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
    help="The dimensions to compile for, as in 2,3.  [default: 2]",
)
@options.debug
def compile_kernels(n_components: list[int]) -> None:
    """Compile the CPU kernels now, so that a first fit need not wait.

    This covers default fits of any size, transform and update. The kernels are kept beside the package, or in
    NUMBA_CACHE_DIR if that is set.
    """
    from torch_tsne.cli.compile import run_compile

    run_compile(n_components)
