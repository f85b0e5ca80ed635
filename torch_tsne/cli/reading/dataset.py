"""What the readers are asked for, and what they return."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_tsne.cli.reading.files import STDIN
from torch_tsne.cli.reading.names import counted, listing, split_file
from torch_tsne.cli.reading.table import Rows


@dataclass(frozen=True)
class Source:
    """An input and the flags on how to read it; None leaves the choice to the reader."""

    path: str
    labels: str | None = None
    id: str | None = None
    columns: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    key: str | None = None
    flatten: bool = False
    transpose: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    model_columns: tuple[str, ...] = ()  # the features of a saved model, in its order
    model_labels: str | None = None  # the column that coloured its picture
    model_width: int | None = None  # the number of its features
    more_paths: tuple[str, ...] = ()
    images: str | None = None
    are_distances: bool = False
    is_shard: bool = False  # whether the file is one of several

    @property
    def name(self) -> str:
        """What messages call the input."""
        return "standard input" if self.path == STDIN else listing([self.path, *self.more_paths], limit=5)

    @property
    def side_files(self) -> list[Path]:
        """The files that the labels and the images are in."""
        return [found[0] for text in (self.labels, self.images) if text and (found := split_file(text))]


@dataclass(frozen=True)
class Dataset(Rows):
    """The features of an input, and everything that is carried along beside them."""

    X: Any  # (n, d): a NumPy array, perhaps memory-mapped, or SciPy CSR
    carried: dict[str, np.ndarray]  # text, as the input spells it
    features: tuple[tuple[str, int], ...] = ()  # a table's feature columns, and the numbers in each
    labels: np.ndarray | None = None  # text or numbers, for colouring
    images: np.ndarray | None = None  # an image or a path for each sample
    raw: Any = None  # X before it was standardised and filled in, if a page will show it

    @property
    def ids(self) -> np.ndarray | None:
        """The text that identifies each sample, if the input has any."""
        return None if self.id_name is None else self.carried[self.id_name]

    @property
    def feature_names(self) -> list[str] | None:
        """A name for each column of X, if the input has any. The numbers of a vector are name[0], name[1], ..."""
        return [f"{name}[{i}]" if n > 1 else name for name, n in self.features for i in range(n)] or None

    def take(self, rows: np.ndarray) -> "Dataset":
        """Return these samples only."""
        parts = {name: getattr(self, name) for name in ("X", "places", "files", "labels", "images")}
        taken = {name: part[rows] for name, part in parts.items() if part is not None}
        return replace(self, carried={name: cells[rows] for name, cells in self.carried.items()}, **taken)

    def column(self, index: int) -> str:
        """Name a column of X for a message."""
        return f"column {names[index]!r}" if (names := self.feature_names) else f"column {index}"

    def describe(self) -> list[str]:
        """Return the lines that say which columns are used, and for what."""
        used = listing((name for name, _ in self.features), limit=30 if self.has_header else 8)
        header = " (no header)" if self.features and not self.has_header else ""
        size = f"{counted(self.X.shape[0], 'sample')}{header}, {counted(self.X.shape[1], 'feature')}"
        lines = [f"Read {size}{self.origin}{used and f': {used}'}"]
        if self.carried:
            names = (f"{name} (labels)" if name == self.label_name else name for name in self.carried)
            lines.append(f"Carried along, not features: {listing(names, limit=30)}")
        if self.unused:
            lines.append(f"Not used: {listing(self.unused)}")
        return lines
