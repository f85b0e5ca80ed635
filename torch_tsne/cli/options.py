"""The flags that commands share."""

import codecs
import math
from collections.abc import Callable, Collection
from functools import reduce
from typing import Any

import click

Decorator = Callable[[Any], Any]
SWEEPABLE = (
    *("perplexity", "learning_rate", "early_exaggeration", "exaggeration", "random_state", "variant", "dof"),
    *("global_weight", "target_weight", "density_weight"),
)


class Number(click.ParamType):
    """A number that passes a test, or perhaps the word auto. Unlike click's ranges, it refuses NaN."""

    name = "number"

    def __init__(self, test: Callable[[float], bool], wanted: str, takes_auto: bool = False) -> None:
        self.test, self.wanted, self.takes_auto = test, wanted, takes_auto

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not (self.takes_auto and value == "auto") and not self.test(
            value := click.FLOAT(value, param, ctx)
        ):
            self.fail(f"{value} is not {self.wanted}.", param, ctx)
        return value


class Several(click.ParamType):
    """Values of one type with commas between them."""

    def __init__(self, item: click.ParamType) -> None:
        self.item = item
        self.name = f"{'name' if isinstance(item, click.Choice) else 'number'}[,...]"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list:
        return [self.item.convert(part.strip(), param, ctx) for part in str(value).split(",")]


def together(*decorators: Decorator) -> Decorator:
    """Apply decorators so that their flags are listed in this order."""
    return lambda command: reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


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


def text(flags: str, metavar: str, help: str, **settings: Any) -> Decorator:
    """Return a flag that takes text."""
    return click.option(*flags.split(), metavar=metavar, help=help, **settings)


reading = together(
    click.argument("path", metavar="INPUT...", nargs=-1, required=True),
    text("--labels", "COLUMN_OR_FILE", "Colour by a column, an array in INPUT, FILE or FILE:COLUMN."),
    text("--id", "COLUMN", "The column that names the samples. It is never a feature."),
    text("--columns", "A,B,...", "The features: names, positions or patterns like 'pixel*'.", multiple=True),
    text("--ignore", "A,B,...", "Columns to copy to the output and not use as features.", multiple=True),
    click.option("--missing", type=click.Choice(["drop", "mean"]), help="What to do with missing values."),
    text("--key --sheet", "NAME", "Which array, sheet or 10x feature type to read, if there are several."),
    click.option("--transpose", is_flag=True, help="The file has a sample in each column, not in each row."),
    click.option("--flatten", is_flag=True, help="Flatten each item of an (n, h, w, ...) array to one row."),
    text("--delimiter", "CHAR", "The column separator: a character, 'tab' or 'space'.", callback=_delimiter),
    text("--decimal", "[point|comma]", "The decimal mark.", callback=_decimal),
    text("--encoding", "NAME", "The text encoding, such as cp1252 or gbk.", callback=_encoding),
    text("--header-line", "N", "The line of column names; 0 for none.", type=click.IntRange(min=0)),
)

standardize = click.option("--standardize", is_flag=True, help="Scale each feature to mean 0 and variance 1.")
device = text("--device", "NAME", "auto (the default), cpu, cuda, cuda:1, ...")
debug = click.option("--debug", is_flag=True, expose_value=False, help="Show the traceback of an error.")
plot = together(
    text("--plot", "FILE", "A picture (.png, .svg, .pdf, .jpg), or an interactive page (.html)."),
    text("--images", "COLUMN_OR_PATH", "Images for --plot: a column, a folder, an array, FILE or FILE:NAME."),
)

anchors = together(
    click.option(
        "--anchors",
        type=click.Path(exists=True, dir_okay=False),
        help="An earlier output of -o, to keep samples near their places. Matched by id, or else row by row.",
    ),
    text("--anchor-weight", "NUMBER", "From 0 (a start only) to inf (pinned).", type=click.FloatRange(min=0)),
)

display = together(
    click.option("--title", help="The picture's title."),
    click.option("--progress/--no-progress", default=None, help="Progress bars.  [default: in a terminal]"),
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
    debug,
)

_COUNT, _WEIGHT = click.IntRange(min=1), click.FloatRange(0, 1)
_POSITIVE = Number(lambda value: 0 < value < math.inf, "a finite number above 0")
_RATE = Number(_POSITIVE.test, f"auto, or {_POSITIVE.wanted}", takes_auto=True)
_SHARE = Number(lambda value: 0 <= value < 1, "auto, or at least 0 and below 1", takes_auto=True)
# The flags, which end in the parameter's name; the type, or the choices; and the help.
_PARAMETERS: list[tuple[str, Any, str]] = [
    ("-d --n-components --dimensions n_components", _COUNT, "The embedding's dimensions.  [default: 2]"),
    ("--perplexity", _POSITIVE, "About how many neighbours of each sample count.  [default: 30]"),
    ("--pca pca_components", _COUNT, "Reduce the features to N principal components first."),
    ("--metric", click.STRING, "The distance: euclidean, cosine, precomputed, or another of scikit-learn's."),
    ("--seed random_state", click.IntRange(0, 2**32 - 1), "The random seed.  [default: 0]"),
    ("--max-iter", _COUNT, "The number of iterations, including those of early exaggeration."),
    ("--learning-rate", _RATE, "A number, or auto."),
    ("--early-exaggeration", _POSITIVE, "Multiplies the attraction in the first iterations."),
    ("--early-exaggeration-iter", click.IntRange(min=0), "How many iterations that lasts."),
    ("--exaggeration", _POSITIVE, "Multiplies the attraction after that. Above 1, clusters are tighter."),
    ("--global-weight", _SHARE, "How much to keep the global layout: auto, or 0 for textbook t-SNE."),
    ("--target-weight", _WEIGHT, "How much the labels guide the fit. Try 0.5.  [default: 0]"),
    ("--target-type", "auto classes numeric", "What the labels are, for --target-weight."),
    ("--density-weight", _WEIGHT, "How much dense regions are drawn denser. Try 0.5.  [default: 0]"),
    ("--init", "pca spectral random", "The initial embedding."),
    ("--method", "auto exact fft barnes_hut", "How the repulsion is computed."),
    ("--neighbors", "auto exact approximate", "How neighbours are searched."),
    ("--variant", "tsne symmetric_sne sne", "t-SNE, or one of its predecessors with a Gaussian kernel."),
    ("--dof", _POSITIVE, "The t kernel's degrees of freedom. Below 1 gives finer clusters."),
    ("--backend", "auto torch numba triton", "The library that computes the gradient."),
    ("--dtype", "float32 float64", "The floating-point type of the optimisation."),
    ("--n-jobs", _COUNT, "The number of CPU threads."),
]


def estimator(lists: Collection[str]) -> Decorator:
    """Return the flags for `TorchTSNE`'s parameters. Those in `lists` take several values.

    A flag that is not given is None, which leaves the default to the estimator.
    """

    def option(flags: str, kind: Any, help: str) -> Decorator:
        name = flags.split()[-1].lstrip("-").replace("-", "_")
        kind = click.Choice(kind.split()) if isinstance(kind, str) else kind
        kind = Several(kind) if name in lists else kind
        metavar = {"integer range": "N", "float range": "NUMBER", "text": "NAME"}.get(kind.name)
        default = 0 if name == "random_state" else None
        return click.option(*flags.split(), type=kind, help=help, metavar=metavar, default=default)

    return together(*(option(*each) for each in _PARAMETERS), device)
