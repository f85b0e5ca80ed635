"""A `Source` is read as a `Table`, whatever its format, and that becomes a `Dataset` once its columns have roles."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_tsne.cli.reading.files import STDIN, split_file
from torch_tsne.cli.reading.names import counted, distinct, listing, tidy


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


class NoRowsError(ValueError):
    """A file holds no samples, which is no fault in one shard among several."""


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Where the samples of an input came from."""

    places: np.ndarray  # where each stands in its file, counted in `unit`s
    unit: str = "row"
    files: np.ndarray | None = None  # each one's file, if there are several
    has_header: bool = True
    id_name: str | None = None  # the column of ids; in a table, only if the format itself keeps them there
    label_name: str | None = None  # the column of labels, likewise
    origin: str = ""  # which part of the input was read, as the end of a sentence
    unused: tuple[str, ...] = ()  # what the input holds besides

    def place(self, row: int) -> str:
        """Return 'line 5', or 'line 5 of b.csv' where there are several files."""
        return f"{self.unit} {self.places[row]}" + ("" if self.files is None else f" of {self.files[row]}")


@dataclass(frozen=True)
class Table(Rows):
    """Named columns of equal length.

    Without a `matrix`, each is an Arrow array of numbers, large strings or large lists of numbers, and the
    features are among them. Beside a `matrix` they are NumPy arrays, so that array files do not need Arrow.
    """

    columns: dict[str, Any]
    matrix: Any = None  # the features of an array file: NumPy, perhaps memory-mapped, or SciPy CSR
    feature_names: tuple[str, ...] = ()  # those of the matrix's columns, if it has any
    is_one_vector: bool = False  # a shard that holds a single sample, with no axis for the samples
    index: Sequence[str] = ()  # columns that the file marks as the names of its rows
    categories: Sequence[str] = ()  # columns that the file marks as not measurements
    has_optional_fields: bool = False  # as in JSON, where another shard may have other fields
    delimiter: str = ""
    decimal: str | None = None  # the decimal mark, where the file settles it

    @classmethod
    def of_matrix(cls, X: Any, columns: dict[str, Any], names: Iterable[str] = (), **details: Any) -> "Table":
        """Return features that are a matrix already, with the columns that go beside them."""
        names = tuple(distinct(names))
        return cls(columns, X, names, places=np.arange(X.shape[0]), has_header=bool(names), **details)

    def with_roles(self, marks: list[str]) -> "Table":
        """Apply each column's declared type and role, in Orange's letters: C, D, S or T, and c, m, i or w.

        The features are the continuous (C) columns with no role, or else the discrete (D) ones. The class is c.
        """
        marked = dict(zip(self.columns, marks, strict=False))
        features = ("", "C") if {"", "C"} & set(marks) else ("D",)
        others = [name for name, mark in marked.items() if mark not in features]
        label_name = next((name for name in others if "c" in marked[name]), None)
        return replace(self, categories=others, label_name=label_name)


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

    def with_column(self, name: str, cells: Iterable[str]) -> "Dataset":
        """Add a last column, under another name if the input has this one."""
        name = distinct([*self.carried, name])[-1]
        return replace(self, carried={**self.carried, name: np.fromiter(cells, dtype=object)})

    def take(self, rows: np.ndarray) -> "Dataset":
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


def column_text(cells: Any) -> np.ndarray:
    """Return a column as an object array of strings; a float has the shortest digits of its own precision."""
    if isinstance(cells, np.ndarray):
        values = (cells.astype(str) if cells.dtype.kind in "fM" else cells).tolist()
    else:
        import pyarrow as pa

        values = (cells.cast(pa.large_string()) if pa.types.is_floating(cells.type) else cells).to_pylist()
    return np.array([tidy(cell_text(value)) for value in values], dtype=object)


def cell_text(cell: Any) -> str:
    """Return any value as the text of a cell."""
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace")
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)
