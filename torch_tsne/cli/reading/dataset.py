"""What the readers are asked for, and what they return."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_tsne.cli.reading.names import counted, listing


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
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    model_columns: tuple[str, ...] = ()  # the features of a saved model, in its order
    model_labels: str | None = None  # the column that coloured its map


@dataclass(frozen=True)
class Dataset:
    """The features of an input, and everything that is carried along beside them."""

    X: Any  # (n, d): a NumPy array, perhaps memory-mapped, or SciPy CSR
    carried: dict[str, np.ndarray]  # text, as the input spells it
    places: np.ndarray  # where each row stands in the input, counted in `unit`s
    unit: str = "row"
    features: tuple[tuple[str, int], ...] = ()  # a table's feature columns, and the numbers in each
    has_header: bool = False
    key: str | None = None  # which of several arrays X is
    labels: np.ndarray | None = None  # text or numbers, for colouring
    label_name: str | None = None
    id_name: str | None = None

    @property
    def ids(self) -> np.ndarray | None:
        """The text that identifies each row, if the input has any."""
        return None if self.id_name is None else self.carried[self.id_name]

    @property
    def offer(self) -> str:
        """A sentence on the columns that a flag could have named."""
        names = [*self.carried, *(name for name, _ in self.features)]
        return f"Its columns: {listing(names)}." if names else "Give a file with one label for each row."

    def take(self, rows: np.ndarray) -> "Dataset":
        """Return these rows only."""
        return replace(
            self,
            X=self.X[rows],
            carried={name: cells[rows] for name, cells in self.carried.items()},
            places=self.places[rows],
            labels=None if self.labels is None else self.labels[rows],
        )

    def column(self, index: int) -> str:
        """Name a column of X for a message."""
        for name, width in self.features:
            if index < width:
                return f"column {name!r}"
            index -= width
        return f"column {index}"

    def describe(self) -> list[str]:
        """Return the lines that say which columns are used, and for what."""
        used = listing((name for name, _ in self.features), limit=30 if self.has_header else 8)
        origin = f" in {self.key!r}" if self.key else ""
        header = " (no header)" if self.features and not self.has_header else ""
        size = f"{counted(self.X.shape[0], 'row')}{header}, {counted(self.X.shape[1], 'feature')}"
        lines = [f"Read {size}{origin}{used and f': {used}'}"]
        if self.carried:
            names = (f"{name} (labels)" if name == self.label_name else name for name in self.carried)
            lines.append(f"Carried along, not features: {listing(names, limit=30)}")
        return lines
