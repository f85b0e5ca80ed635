"""The ids, the labels and the other columns, as the page shows, searches and colours them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap, to_hex
from PIL import Image

from torch_tsne.inputs.validation import column_names
from torch_tsne.plot.arrays import as_column, to_numpy
from torch_tsne.plot.labels import (
    COLOR_SCALE,
    MISSING_COLOR,
    Labels,
    as_classes,
    as_text,
    is_blank,
    palette,
    read_labels,
)
from torch_tsne.plot.names import shorten_all
from torch_tsne.plot.page.encoding import MAX_ROUNDING, encode_counts, encode_floats
from torch_tsne.utils.warnings import warn

MAX_LISTED_CLASSES = 1_000  # in the legend: all of ImageNet's
SCALE_STEPS = 32
KEPT_COLORS = ("#c4161c", "#f07f3c", "#e6c860", "#74add1", "#2159a6")  # warm where the embedding misleads
MAX_EXACT_INTEGER = 2**53  # a browser's numbers are float64
MAX_CELL_NUMBERS = 16  # a cell with more is a feature vector or an image, not something to read


def read_fields(n: int, labels: Any, ids: Any, columns: Any) -> dict[str, Any]:
    """Return the ids and the fields of n samples, the labels first. A column that repeats either is left out."""
    texts = None if ids is None else _id_texts(ids, n)
    id_name, label_name = _own_name(ids), _own_name(labels)
    first = None if labels is None else _field(labels, n, "labels")
    fields = []
    for name, given in _named_columns(columns):
        values = _cells(given, n)
        if values is None:
            warn(
                f"columns[{name!r}] holds vectors or images, and is left out. Pass it as features or as images."
            )
            continue
        field = _field(values, n, f"columns[{name!r}]")
        if label_name in (None, name) and field == first:
            label_name = name
        elif id_name in (None, name) and _repeats_ids(field, values, texts):
            id_name = name
        else:
            fields.append({"name": name, **field})
    if first is not None:
        fields.insert(0, {"name": label_name or "label", **first})
    return {"ids": texts, "idName": id_name or "id", "fields": fields, "labelled": first is not None}


def color_tables() -> dict[str, Any]:
    """Return the colours of `scatter`, so that a class or a value looks the same in a picture and on a page."""
    steps = (np.arange(SCALE_STEPS) + 0.5) / SCALE_STEPS
    kept = LinearSegmentedColormap.from_list("kept", KEPT_COLORS)
    return {
        "palette": [to_hex(color) for color in palette()],
        "scale": [to_hex(color) for color in colormaps[COLOR_SCALE](steps)],
        "keptScale": [to_hex(color) for color in kept(steps)],
        "missingColor": to_hex(MISSING_COLOR),
    }


def _id_texts(ids: Any, n: int) -> list[str]:
    """Return the ids as text, which is empty where one is missing."""
    return ["" if is_blank(each) else as_text(each) for each in as_column(ids, n, "ids")]


def _own_name(values: Any) -> str | None:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def _named_columns(columns: Any) -> list[tuple[str, Any]]:
    if columns is None:
        return []
    if isinstance(columns, Mapping) or (hasattr(columns, "iloc") and columns.ndim == 2):
        return [(as_text(name), values) for name, values in columns.items()]
    names = column_names(columns) or getattr(getattr(columns, "dtype", None), "names", None)
    if names is None:
        raise ValueError(
            f"columns is a {type(columns).__name__}, which has no column names. Give a DataFrame, or a dict "
            'such as {"loss": losses}, with one value for each sample in each column.'
        )
    return [(as_text(name), columns[name]) for name in names]


def _cells(values: Any, n: int) -> Any:
    """Return a column with one cell a sample, which may be a short list; None if it holds vectors or images."""
    if isinstance(values, list | tuple) and any(map(_is_bulky, values)):
        return None
    array = to_numpy(values)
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
        items = to_numpy(cell)
        return items.size > MAX_CELL_NUMBERS and isinstance(items.flat[0], Real)
    return isinstance(cell, Image.Image)


def _field(values: Any, n: int, name: str) -> dict[str, Any]:
    """Return a column as classes, or as a quantity's numbers; those of dates and durations come with texts."""
    column = as_column(values, n, name)
    read = read_labels(values, n)
    if read.ends:
        numbers = encode_floats(read.values, MAX_ROUNDING * np.nanmax(read.values))
        return {"names": None, "values": numbers, "ends": read.ends, "texts": _classes(as_classes(column))}
    if read.names is None and column.dtype.kind == "f":
        return {"names": None, "values": encode_floats(column)}  # with its infinities, for the CSV
    if read.names is None and np.nanmax(abs(read.values)) >= MAX_EXACT_INTEGER:
        known = column[~read.missing]
        if all(isinstance(each, int | np.integer) for each in known):  # hashes, of which every digit counts
            read = as_classes(column)
    return {"names": None, "values": encode_floats(read.values)} if read.names is None else _classes(read)


def _classes(read: Labels) -> dict[str, Any]:
    """Return the names of the classes, and for each sample 1 + its class, or 0 for none."""
    names = read.names or []
    codes = np.nan_to_num(read.values + 1).astype(np.int64)
    listed = np.argsort(-np.bincount(codes)[1:], kind="stable")[:MAX_LISTED_CLASSES]
    return {
        "names": names,
        "values": encode_counts(codes),
        "listed": (listed + 1).tolist(),
        "shortNames": shorten_all([names[code] for code in listed]),
    }


def _repeats_ids(field: dict[str, Any], values: Any, ids: list[str] | None) -> bool:
    """Whether a column is the ids again. Ids that repeat may be classes, and stay there to colour by."""
    if ids is None or len(field["names"] or ()) != len(ids) - ids.count(""):
        return False
    return _id_texts(values, len(ids)) == ids
