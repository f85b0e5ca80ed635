"""The form that a file of any format is brought into, before its columns are given their roles."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_tsne.cli.reading.names import distinct, tidy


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
    index: tuple[str, ...] = ()  # columns that the file marks as the names of its rows
    categories: tuple[str, ...] = ()  # columns that the file marks as not measurements
    has_optional_fields: bool = False  # as in JSON, where another shard may have other fields
    delimiter: str = ""
    decimal: str | None = None  # the decimal mark, where the file settles it

    @classmethod
    def of_matrix(cls, X: Any, columns: dict[str, Any], names: Iterable[str] = (), **details: Any) -> "Table":
        """Return features that are a matrix already, with the columns that go beside them."""
        names = tuple(distinct(names))
        return cls(columns, X, names, places=np.arange(X.shape[0]), has_header=bool(names), **details)

    def with_roles(self, marks: list[str]) -> "Table":
        """Apply what a file declares of each column, in Orange's letters.

        The types are Continuous, Discrete, String and Time, and the roles class, meta, ignore and weight. Only
        continuous columns with no role are features, or else the discrete ones.
        """
        marked = dict(zip(self.columns, marks, strict=False))
        features = ("", "C") if {"", "C"} & set(marks) else ("D",)
        others = tuple(name for name, mark in marked.items() if mark not in features)
        return replace(
            self, categories=others, label_name=next((n for n in others if "c" in marked[n]), None)
        )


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
