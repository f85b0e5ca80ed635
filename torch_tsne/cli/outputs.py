"""The files that a command will write, checked before any work is done."""

import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import count
from pathlib import Path

TABLES = (".csv", ".tsv")
COORDINATES = (*TABLES, ".npy")
PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp")
PAGES = (".html", ".htm")
ANIMATIONS = (".gif", ".mp4")


@dataclass(frozen=True)
class Outputs:
    """Where each result goes; None where it was not asked for."""

    coordinates: str | None = None
    plot: str | None = None
    animation: str | None = None
    model: str | None = None
    plot_suffixes: tuple[str, ...] = PICTURES + PAGES

    @property
    def paths(self) -> list[str]:
        """The files that were asked for."""
        return [
            path for path in (self.coordinates, self.model, self.plot, self.animation) if path is not None
        ]


def suffix(path: str) -> str:
    """Return a file's suffix in lower case."""
    return Path(path).suffix.lower()


def unused_name(source: str, ending: str) -> str:
    """Name an output after the input, in the current folder, so that it replaces nothing."""
    from torch_tsne.cli.reading.files import STDIN, without_compression

    stem = (
        "stdin" if source == STDIN else without_compression(os.path.abspath(source).removesuffix(".zip")).stem
    )
    if not os.path.exists(source):
        stem = re.sub(r"[*?\[\]]", "", stem) or "input"  # a pattern
    tail, dot, kind = ending.rpartition(".")
    names = (f"{stem}{tail}{f'_{number}' if number > 1 else ''}{dot}{kind}" for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def check_outputs(outputs: Outputs, inputs: Sequence[str | Path]) -> None:
    """Raise unless every output can be written, and is neither an input nor another output."""
    for path, flag, suffixes in (
        (outputs.coordinates, "-o", COORDINATES),
        (outputs.plot, "--plot", outputs.plot_suffixes),
        (outputs.animation, "--animate", ANIMATIONS),
    ):
        if path is not None and suffix(path) not in suffixes:
            raise ValueError(f"Cannot write {path}: {flag} takes a name that ends in {', '.join(suffixes)}.")
    for index, path in enumerate(outputs.paths):
        if any(_same_file(path, other) for other in inputs):
            raise ValueError(f"Cannot write {path}: it is an input. Choose another name.")
        if any(_same_file(path, other) for other in outputs.paths[:index]):
            raise ValueError(f"Cannot write two outputs to {path}. Give each its own name.")
        _check_writable(path)
    _check_tools(outputs)


def _same_file(first: str | Path, second: str | Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _check_writable(path: str) -> None:
    target = Path(os.path.realpath(path))
    try:
        if not target.parent.is_dir():
            raise ValueError(f"Cannot write {path}: the folder {target.parent} does not exist.")
        if path.endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
            raise ValueError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if target.exists():
            target.open("rb+").close()  # fails if it is read-only, or open in Excel
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}.") from error


def _check_tools(outputs: Outputs) -> None:
    needed = ["matplotlib"] if outputs.plot or outputs.animation else []
    if outputs.plot and suffix(outputs.plot) in PAGES:
        needed.append("plotly")
    for name in needed:
        if find_spec(name) is None:
            raise ModuleNotFoundError(name=name)
    if outputs.animation and suffix(outputs.animation) == ".mp4" and not shutil.which("ffmpeg"):
        raise ValueError(f"Cannot write {outputs.animation}: ffmpeg was not found. Install it, or use .gif.")
