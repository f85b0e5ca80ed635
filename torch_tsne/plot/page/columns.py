"""The caller's table, or one table for each embedding, as columns with one cell for each sample."""

from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from PIL import Image

from torch_tsne.inputs.validation import column_names
from torch_tsne.inspection.columns import named_columns
from torch_tsne.plot.arrays import as_array, as_column
from torch_tsne.plot.labels import as_text, categories_of
from torch_tsne.plot.sequences import Embeddings
from torch_tsne.utils.warnings import warn

MAX_CELL_NUMBERS = 16  # a cell with more is a feature vector or an image, not something to read


@dataclass(frozen=True)
class Column:
    """A column's cells. Those of several embeddings are joined, so that they get one set of colours."""

    cells: np.ndarray
    categories: list[Any] | None
    filled: np.ndarray | None = None  # (embeddings, n): where the cells belong, if they follow the slider

    @classmethod
    def of(cls, values: Any, n: int, name: str) -> "Column":
        """Return a column that is the same for all embeddings."""
        return cls(as_column(values, n, name), categories_of(values))

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        """Return a number for each cell as n numbers for each embedding, with NaN where there is no cell."""
        if self.filled is None:
            return numbers
        spread = np.full(self.filled.size, np.nan)
        spread[self.filled.ravel()] = numbers
        return spread


def read_columns(columns: Any, embeddings: Embeddings) -> Iterator[tuple[str, Column]]:
    """Yield each column with its name."""
    n, given = embeddings.n, table_for_each(columns, embeddings)
    steps = zip(given, embeddings.lengths, strict=True) if given[0][1] is not columns else [(given[0], n)]
    tables = [_table(table, name, n, length) for (name, table), length in steps]
    for key in dict.fromkeys(key for table in tables for key in table):
        yield key[0], _joined([table.get(key) for table in tables], n)


def table_for_each(columns: Any, embeddings: Embeddings) -> list[tuple[str, Any]]:
    """Return each embedding's table or None, with the name that an error gives it."""
    if _is_several(columns, embeddings.names):
        return embeddings.one_each(columns, "columns", "tables", optional=True)
    if columns is not None and not _is_table(columns):
        raise ValueError(
            f"columns is a {type(columns).__name__}, which has no column names. Give a DataFrame, or a dict "
            'such as {"loss": losses}, with one value for each sample in each column; or a list with one of '
            "these for each embedding."
        )
    return [("columns", columns)] * len(embeddings.names)


def _is_several(columns: Any, names: list[str]) -> bool:
    """Whether there is a table for each embedding. A dict's column may itself be a DataFrame, as of one column."""
    if not isinstance(columns, Mapping | list | tuple):
        return False
    items = list(columns.values() if isinstance(columns, Mapping) else columns)
    if not all(each is None or _is_table(each) for each in items):
        return False
    return (
        not isinstance(columns, Mapping)
        or any(isinstance(each, Mapping) for each in items)
        or any(as_text(key) in names for key in columns)
        or len(items) == len(names) > 1
    )


def _is_table(table: Any) -> bool:
    is_frame = getattr(table, "ndim", 2) == 2 and column_names(table) is not None
    return (
        isinstance(table, Mapping) or is_frame or bool(getattr(getattr(table, "dtype", None), "names", None))
    )


def _table(table: Any, where: str, n: int, length: int) -> dict[tuple[str, int], Column]:
    """Return the columns by name, and by how often the name came before. Each has n cells, or `length`."""
    found: dict[tuple[str, int], Column] = {}
    for key, given in () if table is None else named_columns(table):
        name = as_text(key)
        count = length if length < n and isinstance(given, Sized) and len(given) == length else n
        values, place = _cells(given, count), f"{where}[{name!r}]"
        if values is None:
            warn(f"{place} holds vectors or images, and is left out. Pass it as features or as images.")
        else:
            found[name, sum(name == each for each, _ in found)] = Column.of(values, count, place)
    return found


def _joined(steps: list[Column | None], n: int) -> Column:
    parts = [step for step in steps if step is not None]
    if len(parts) == len(steps) and len(parts[0].cells) == n and all(_same(parts[0], each) for each in parts):
        return parts[0]
    kinds = {part.cells.dtype.kind for part in parts}
    alike = len(kinds) == 1 or kinds <= set("iuf")
    cells = np.concatenate([part.cells if alike else part.cells.astype(object) for part in parts])
    declared = [part.categories for part in parts if part.categories is not None]
    categories = list(dict.fromkeys(each for part in declared for each in part)) if declared else None
    lengths = np.array([0 if step is None else len(step.cells) for step in steps])
    return Column(cells, categories, np.arange(n) < lengths[:, None])


def _same(a: Column, b: Column) -> bool:
    if a.cells.dtype != b.cells.dtype or len(a.cells) != len(b.cells):
        return False
    if a.cells.dtype != object:
        return a.cells.tobytes() == b.cells.tobytes()
    return all(x is y or as_text(x) == as_text(y) for x, y in zip(a.cells, b.cells, strict=True))


def _cells(values: Any, n: int) -> Any:
    """Return a column with one cell a sample, which may be a short list; None if it holds vectors or images."""
    if isinstance(values, list | tuple) and any(map(_is_bulky, values)):
        return None
    array = as_array(values)
    if array.shape[:1] != (n,) or (array.dtype != object and array.size == n):
        return values
    if any(map(_is_bulky, array)):
        return None
    return values if array.size == n else np.fromiter(array, object, n)


def _is_bulky(cell: Any) -> bool:
    if isinstance(cell, str):
        return False
    if isinstance(cell, Mapping):
        return isinstance(cell.get("bytes"), bytes)  # an undecoded Hugging Face image
    if isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0:
        items = as_array(cell)
        return items.size > MAX_CELL_NUMBERS and isinstance(items.flat[0], Real)
    return isinstance(cell, Image.Image)
