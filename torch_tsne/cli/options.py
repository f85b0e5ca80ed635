"""The flags that commands share."""

import codecs
import math
from collections.abc import Callable, Collection
from typing import Any

import click

Decorator = Callable[[Any], Any]
SWEEPABLE = (
    "perplexity",
    "learning_rate",
    "early_exaggeration",
    "exaggeration",
    "random_state",
    "variant",
    "dof",
    "global_weight",
    "target_weight",
    "density_weight",
)


class Positive(click.ParamType):
    """A finite number above zero, or one of a few words."""

    name = "number"

    def __init__(self, *words: str) -> None:
        self.words = words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Return the number or the word."""
        if value in self.words:
            return value
        number = click.FLOAT.convert(value, param, ctx)
        if not 0 < number < math.inf:
            self.fail(f"{value} is not a finite number above 0.", param, ctx)
        return number


class Share(click.ParamType):
    """A number from 0 up to 1, or auto."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Return the number or the word."""
        if value != "auto" and not 0 <= (value := click.FLOAT.convert(value, param, ctx)) < 1:
            self.fail(f"{value} is not auto, or a number from 0 up to, but not including, 1.", param, ctx)
        return value


class Several(click.ParamType):
    """Values of one type with commas between them."""

    def __init__(self, item: click.ParamType) -> None:
        self.item = item
        self.name = f"{'name' if isinstance(item, click.Choice) else 'number'}[,...]"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list:
        """Return the values as a list."""
        return [self.item.convert(part.strip(), param, ctx) for part in str(value).split(",")]


def together(*decorators: Decorator) -> Decorator:
    """Apply decorators so that their flags are listed in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _delimiter(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    named = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
    value = None if value is None else named.get(value.lower(), value)
    if value is not None and (len(value) != 1 or value in '"\r\n'):
        raise click.BadParameter("give one character, 'tab' or 'space'.")
    return value


def _decimal(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    marks = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
    if value not in marks:
        raise click.BadParameter("give 'point' or 'comma'.")
    return marks[value]


def _encoding(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    try:
        return None if value is None else codecs.lookup(value).name
    except LookupError:
        raise click.BadParameter(f"{value!r} is not an encoding. Examples: utf-8, cp1252, gbk.") from None


reading = together(
    click.argument("path", metavar="INPUT...", nargs=-1, required=True),
    click.option(
        "--labels",
        metavar="COLUMN_OR_FILE",
        help="What to colour by: a column's name or position, an array in INPUT, FILE or FILE:COLUMN.",
    ),
    click.option("--id", metavar="COLUMN", help="The column that names the samples; never a feature."),
    click.option(
        "--columns",
        metavar="A,B,...",
        multiple=True,
        help="Use only these columns as features: names, positions or patterns such as 'pixel*'.",
    ),
    click.option(
        "--ignore",
        metavar="A,B,...",
        multiple=True,
        help="Columns that are not features; they go into the output.",
    ),
    click.option(
        "--missing",
        type=click.Choice(["drop", "mean"]),
        help="Drop the samples with missing values, or fill in each feature's mean.",
    ),
    click.option(
        "--key", "--sheet", metavar="NAME", help="The array, obsm entry or sheet, in a file with several."
    ),
    click.option("--transpose", is_flag=True, help="The file has a sample in each column, not in each row."),
    click.option("--flatten", is_flag=True, help="Make one sample of each item of an (n, h, w, ...) array."),
    click.option(
        "--delimiter",
        metavar="CHAR",
        callback=_delimiter,
        help="What separates the columns: a character, 'tab' or 'space'.",
    ),
    click.option("--decimal", metavar="[point|comma]", callback=_decimal, help="The decimal mark."),
    click.option(
        "--encoding", metavar="NAME", callback=_encoding, help="The text encoding, such as cp1252 or gbk."
    ),
    click.option(
        "--header-line", type=click.IntRange(min=0), metavar="N", help="The line of column names; 0 for none."
    ),
)

standardize = click.option("--standardize", is_flag=True, help="Scale each feature to mean 0 and variance 1.")
device = click.option("--device", metavar="NAME", help="auto (the default), cpu, cuda, cuda:1, ...")

debug = click.option("--debug", is_flag=True, expose_value=False, help="Show the traceback behind an error.")
images = click.option(
    "--images",
    metavar="COLUMN_OR_PATH",
    help="Each sample's image, for --plot: a column, a folder, an array in INPUT, FILE or FILE:NAME.",
)

anchors = together(
    click.option(
        "--anchors",
        type=click.Path(exists=True, dir_okay=False),
        help="Keep samples where an earlier -o put them. They are matched by id, or else row by row.",
    ),
    click.option(
        "--anchor-weight",
        type=click.FloatRange(min=0),
        metavar="NUMBER",
        help="How firmly anchors hold: 0 only starts there, and inf pins them.",
    ),
)

display = together(
    click.option("--title", help="The picture's title."),
    click.option("--progress/--no-progress", default=None, help="Progress bars.  [default: in a terminal]"),
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
    debug,
)


def estimator(lists: Collection[str]) -> Decorator:
    """Return flags named after `TorchTSNE`'s parameters; those in `lists` take several values.

    A flag that is not given is None, which leaves the default to the estimator.
    """

    def option(name: str, flags: str, kind: Any, text: str, **settings: Any) -> Decorator:
        if name in lists:
            kind = Several(kind)
            settings.pop("metavar", None)
        return click.option(*flags.split(), name, type=kind, help=text, **settings)

    def count(name: str, flags: str, text: str, lowest: int = 1) -> Decorator:
        return option(name, flags, click.IntRange(min=lowest), text, metavar="N")

    def choice(name: str, values: str, text: str) -> Decorator:
        return option(name, f"--{name}", click.Choice(values.split()), text)

    def weight(name: str, text: str) -> Decorator:
        flag, text = f"--{name.replace('_', '-')}", f"From 0 (the default) to 1: {text}. Try 0.5."
        return option(name, flag, click.FloatRange(0, 1), text, metavar="NUMBER")

    seeds = click.IntRange(0, 2**32 - 1)
    return together(
        count(
            "n_components",
            "-d --n-components --dimensions",
            "The dimensions of the embedding (2 unless given).",
        ),
        option(
            "perplexity", "--perplexity", Positive(), "The effective number of neighbours (30 unless given)."
        ),
        count("pca_components", "--pca", "Reduce the features to N principal components first."),
        option(
            "metric",
            "--metric",
            str,
            "The distance: euclidean, cosine, precomputed, or another of scikit-learn's.",
            metavar="NAME",
        ),
        option(
            "random_state", "--seed", seeds, "The random seed.", default=0, show_default=True, metavar="N"
        ),
        count("max_iter", "--max-iter", "The number of iterations, including those of early exaggeration."),
        option("learning_rate", "--learning-rate", Positive("auto"), "The learning rate: a number, or auto."),
        option(
            "early_exaggeration",
            "--early-exaggeration",
            Positive(),
            "The factor on the attraction in the first iterations.",
        ),
        count(
            "early_exaggeration_iter",
            "--early-exaggeration-iter",
            "Iterations of early exaggeration.",
            lowest=0,
        ),
        option(
            "exaggeration",
            "--exaggeration",
            Positive(),
            "The factor on the attraction after early exaggeration.",
        ),
        option(
            "global_weight",
            "--global-weight",
            Share(),
            "The share of the attraction that keeps the global layout: auto, or 0 for textbook t-SNE.",
        ),
        weight("target_weight", "let the labels guide the fit"),
        weight("density_weight", "draw dense regions dense"),
        choice("init", "pca spectral random", "The initial embedding."),
        choice("method", "auto exact fft barnes_hut", "How the repulsion is computed."),
        choice("neighbors", "auto exact approximate", "How neighbours are searched."),
        choice(
            "variant", "tsne symmetric_sne sne", "t-SNE, or one of its predecessors with a Gaussian kernel."
        ),
        option(
            "dof", "--dof", Positive(), "The t kernel's degrees of freedom; below 1 gives finer clusters."
        ),
        choice("backend", "auto torch numba triton", "What computes the gradient."),
        choice("dtype", "float32 float64", "The floating-point type of the optimisation."),
        count("n_jobs", "--n-jobs", "The number of CPU threads."),
        device,
    )
