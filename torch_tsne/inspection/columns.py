"""A caller's table and clusters as numbers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torch_tsne.inputs.containers import column_names, shape_of


@dataclass(frozen=True)
class Column:
    """One number for each sample: its value, or its place among the categories. NaN is missing."""

    values: np.ndarray
    categories: list[str] | None = None
    time_type: str | None = None  # of dates or durations, whose values count microseconds

    @classmethod
    def of(cls, given: Any) -> "Column":
        """Read numbers, booleans and times as quantities, and text or a declared categorical as categories."""
        cells = as_array(given)
        known = ~is_missing(cells)
        present, values = cells[known], np.full(len(cells), np.nan)
        is_categorical = str(getattr(given, "dtype", getattr(given, "type", ""))).startswith(("cat", "dict"))
        present = _narrowed(present) if present.dtype == object else present
        if is_categorical or present.dtype.kind not in "biufMm":
            places: dict[str, int] = {}
            values[known] = [places.setdefault(_text(cell), len(places)) for cell in present]
            return cls(values, list(places))
        time_type = f"{present.dtype.kind}8[us]" if present.dtype.kind in "Mm" else None
        values[known] = present.astype(time_type).astype(np.int64) if time_type else present
        return cls(values, None, time_type)


def named_columns(table: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the name and the cells of each column of a DataFrame, an Arrow table, a record array or a dict."""
    if hasattr(table, "with_format"):  # a Hugging Face dataset
        table = table.with_format("arrow")[:]
    if isinstance(table, Mapping) or hasattr(table, "iloc"):
        yield from table.items()
    else:
        yield from ((name, table[name]) for name in column_names(table) or table.dtype.names)


def read_clusters(clusters: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the clusters' labels in order, and each sample's place among them, or −1 for none."""
    cells = as_array(clusters)
    if cells.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"clusters must have one label for each of the {n:,} samples, and has shape {cells.shape}. Mark a sample "
            "that is in no cluster with −1."
        )
    known = ~is_missing(cells.ravel())
    present = cells.ravel()[known]
    present = _narrowed(present) if present.dtype == object else present
    if present.dtype.kind in "OSU":
        present = np.array([_text(cell) for cell in present], dtype=object)
    is_member = present.astype(object) != ("-1" if present.dtype == object else -1)
    codes = np.full(n, -1)
    labels, codes[np.flatnonzero(known)[is_member]] = np.unique(present[is_member], return_inverse=True)
    if len(labels) < 2:
        raise ValueError(
            f"clusters has {len(labels)} cluster(s), not counting −1 and missing labels, and needs at least two. To "
            "compare a group with all other samples, pass its mask."
        )
    return labels, codes


def as_array(values: Any) -> np.ndarray:
    """Return a tensor, a list or a table's column as an array, with None for masked cells."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, (list, tuple)):  # as objects, or NumPy would turn a NaN among text into "nan"
        return np.array(
            [each.tolist() if isinstance(each, Tensor) else each for each in values], dtype=object
        )
    if np.ma.is_masked(values):
        return np.where(values.mask, np.array(None), values.data.astype(object))
    return np.asarray(values)


def is_missing(cells: np.ndarray) -> np.ndarray:
    """Return whether each cell is None, NaN, infinite, blank or one of pandas' markers."""
    if cells.dtype.kind in "biufMm":
        return ~np.isfinite(cells)
    return np.array([_is_blank(cell) for cell in cells], dtype=bool)


def holds_vectors(cells: np.ndarray) -> bool:
    """Return whether a column has several values for each sample."""
    return cells.ndim > 1 or (cells.dtype == object and any(map(shape_of, cells[:100])))


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, (str, bytes)):
        return not cell.strip()
    return cell is None or str(cell) in ("nan", "inf", "-inf", "NaN", "NaT", "<NA>")


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return str(cell).removesuffix(".0") if isinstance(cell, Real) else str(cell)


def _narrowed(cells: np.ndarray) -> np.ndarray:
    """Return Python objects as an array of numbers, dates or durations, if they are all of one such kind."""
    if all(isinstance(cell, (Real, Decimal, np.bool_)) for cell in cells):
        numbers = np.array(cells.tolist())
        return numbers.astype(np.float64) if numbers.dtype == object else numbers
    if all(isinstance(cell, (timedelta, np.timedelta64)) for cell in cells):
        return cells.astype("m8[us]")
    if all(isinstance(cell, (date, np.datetime64)) for cell in cells):
        return np.array([_in_utc(cell) for cell in cells], dtype="M8[us]")
    return cells


def _in_utc(moment: Any) -> Any:
    has_zone = isinstance(moment, datetime) and moment.tzinfo is not None
    return moment.astimezone(timezone.utc).replace(tzinfo=None) if has_zone else moment
