"""Labels as colours: classes get a palette, and numbers a colour scale."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.colors import Normalize

from torch_tsne.plot.arrays import as_column
from torch_tsne.plot.colors import MISSING_COLOR, class_colors, color_scale, noise_class
from torch_tsne.utils.warnings import warn

MAX_ORDERED_CLASSES = 50  # more distinct whole numbers or times than this are taken for a quantity
MAX_NAMED_CLASSES = 60  # about as many names as fit on a map
MISSING_NAME = "no label"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?")


@dataclass(frozen=True)
class Labels:
    """One number per point, NaN where the label is missing.

    The number is an index into `names` for classes, and the label itself where `names` is None.
    Without labels all points are of one class, and `names` is empty. Dates and durations count in seconds
    from the earliest, and `ends` spells out the earliest and the latest. `painted` fills in the colours.
    """

    values: np.ndarray
    names: list[str] | None
    ends: tuple[str, str] | None = None
    palette: Any = None  # RGB for each class, or a quantity's Colormap
    noise: int | None = None  # the class that stands for none
    norm: Normalize | None = None  # the caller's, for a quantity

    @property
    def missing(self) -> np.ndarray:
        """Whether each point lacks a label."""
        return np.isnan(self.values)

    @property
    def grey(self) -> np.ndarray:
        """Whether each point lacks a label, or is noise."""
        return self.missing | (self.values == self.noise)

    def painted(self, palette: Any) -> "Labels":
        """Return the labels with the colours of a palette, or with the default ones for None."""
        if self.names is None:
            return replace(self, palette=color_scale(palette))
        palette = keyed_by_name(palette)
        colors = class_colors(self.names or [""], palette)
        return replace(self, palette=colors, noise=noise_class(self.names, palette))

    def take(self, rows: np.ndarray) -> "Labels":
        """Return the labels of some rows; classes keep their colours."""
        return replace(self, values=self.values[rows])

    def scale(self) -> Normalize:
        """Return the range of the colour bar."""
        if self.norm is not None:
            return self.norm
        known = self.values[~self.missing]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
        return Normalize(low, high) if low < high else Normalize(low - abs(low) - 1, high + abs(high) + 1)

    def colors(self) -> np.ndarray:
        """Return each point's colour as RGB, shape (n, 3)."""
        colors = np.tile(MISSING_COLOR, (len(self.values), 1))
        known = self.values[~self.missing]
        if self.names is None:
            shares = np.ma.masked_invalid(self.scale()(known))  # a logarithmic scale has no place for 0
            colors[~self.missing] = self.palette.with_extremes(bad=MISSING_COLOR)(shares)[:, :3]
        else:
            colors[~self.missing] = self.palette[known.astype(int)]
        return colors

    def largest_classes(self) -> list[tuple[str, np.ndarray]]:
        """Return the name and the rows of each class that there is room to name, largest first."""
        if not self.names:
            return []
        sizes = np.bincount(self.values[~self.grey].astype(int))
        largest = np.argsort(-sizes, kind="stable")[:MAX_NAMED_CLASSES]
        return [(self.names[code], np.flatnonzero(self.values == code)) for code in largest if sizes[code]]


def read_labels(labels: Any, n: int, palette: Any = None) -> Labels:
    """Decide whether the labels of n points are classes or a quantity, and colour them."""
    if labels is None:
        read = Labels(np.zeros(n), [])
    else:
        read = read_column(as_column(labels, n, "labels"), categories_of(labels))
    painted = read.painted(palette)
    check_keys(palette, read.names or [])
    return painted


def keyed_by_name(palette: Any) -> Any:
    """Return a dict of colours with the names of classes for keys; leave any other palette alone."""
    return {_name(key): color for key, color in palette.items()} if isinstance(palette, Mapping) else palette


def check_keys(palette: Any, names: list[str]) -> None:
    """Warn of a dict of colours that colours nothing."""
    if isinstance(palette, Mapping) and palette and keyed_by_name(palette).keys().isdisjoint(names):
        warn(
            f"palette names none of the classes. It begins with {list(palette)[:3]}, and they with {names[:3]}."
        )


def _name(value: Any) -> str:
    return str(value).removesuffix(".0") if _is_number(value) else as_text(value)


def categories_of(labels: Any) -> list[Any] | None:
    """Return the classes that a pandas Categorical or a polars Enum declares, used or not."""
    dtype: Any = getattr(labels, "dtype", None)
    return list(dtype.categories) if type(dtype).__name__ in ("CategoricalDtype", "Enum") else None


def read_column(column: np.ndarray, categories: list[Any] | None) -> Labels:
    """Return the classes or the quantity that a column holds."""
    known = ~_is_missing(column)
    present = column[known]
    values = np.full(len(column), np.nan)
    if categories is not None:
        code_of = {_name(each): code for code, each in enumerate(categories)}
        texts = [_name(value) for value in present]
        if len(code_of) < len(categories) or not code_of.keys() >= set(
            texts
        ):  # NumPy spells dates its own way
            return as_classes(column)
        values[known] = [code_of[text] for text in texts]
        return Labels(values, list(code_of))
    if present.dtype == object and all(map(_is_number, present)):
        present = np.array([float(v) if isinstance(v, Decimal) else v for v in present])
    if present.dtype.kind not in "iuf":
        seconds = _seconds(present)
        if seconds is None or len(np.unique(seconds)) <= MAX_ORDERED_CLASSES:
            return as_classes(column)
        values[known] = seconds - seconds.min()
        return Labels(values, None, (as_text(present[seconds.argmin()]), as_text(present[seconds.argmax()])))
    distinct, codes = np.unique(present, return_inverse=True)
    are_clusters = np.array_equal(distinct, np.arange(-1, len(distinct) - 1))  # and their noise
    if are_clusters or (len(distinct) <= MAX_ORDERED_CLASSES and not (distinct % 1).any()):
        values[known] = codes
        return Labels(values, [_name(value) for value in distinct])
    values[known] = present
    return Labels(values, None)


def as_classes(column: np.ndarray) -> Labels:
    """Return a class for each distinct text of a column, whatever it holds."""
    known = ~_is_missing(column)
    # Not np.unique, whose array would give every text the room of the longest.
    texts = [as_text(value) for value in column[known]]
    code_of = {name: code for code, name in enumerate(sorted(set(texts)))}
    values = np.full(len(column), np.nan)
    values[known] = [code_of[text] for text in texts]
    return Labels(values, list(code_of))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool | np.timedelta64)


def _seconds(values: np.ndarray) -> np.ndarray | None:
    """Return dates or durations in seconds, or None for any other values. A text file spells dates out."""
    if all(isinstance(value, str) and _ISO_DATE.fullmatch(value) for value in values):
        try:  # Python 3.10 reads neither a Z nor every fraction of a second
            plain = (re.sub(r"\.\d+", "", value).replace("Z", "+00:00") for value in values)
            values = np.array([datetime.fromisoformat(value) for value in plain])
        except ValueError:
            return None
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[us]").astype(np.int64) / 1e6
    if all(isinstance(value, timedelta) for value in values):
        return np.array([value.total_seconds() for value in values])
    if all(isinstance(value, date) for value in values):
        moments = (v if isinstance(v, datetime) else datetime(v.year, v.month, v.day) for v in values)
        return np.array([(v if v.tzinfo else v.replace(tzinfo=timezone.utc)).timestamp() for v in moments])
    return None


def as_text(value: Any) -> str:
    """Return a label or an id as a string."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.timedelta64):
        return str(value.astype("m8[us]").item())
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return ", ".join(map(as_text, value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_missing(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return ~np.isfinite(column)
    return np.array([is_blank(value) for value in column], dtype=bool)


def is_blank(value: Any) -> bool:
    """Whether a value stands for a missing one."""
    if isinstance(value, str | bytes):
        return not value.strip()
    if isinstance(value, float | np.floating):
        return not np.isfinite(value)
    if isinstance(value, list | tuple | np.ndarray):
        return not as_text(value)
    return value is None or str(value) in ("<NA>", "NaT", "NaN")  # pandas' markers, without importing pandas
