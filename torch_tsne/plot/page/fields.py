"""The ids, the labels and the other columns, as the page shows, searches and colours them."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap, to_hex

from torch_tsne.plot.arrays import as_column
from torch_tsne.plot.labels import (
    COLOR_SCALE,
    MISSING_COLOR,
    Labels,
    as_classes,
    as_text,
    is_blank,
    palette,
    read_column,
)
from torch_tsne.plot.names import shorten_all
from torch_tsne.plot.page.columns import Column, read_columns
from torch_tsne.plot.page.encoding import MAX_ROUNDING, encode_counts, encode_floats
from torch_tsne.plot.sequences import Embeddings

MAX_LISTED_CLASSES = 1_000  # in the legend: all of ImageNet's
SCALE_STEPS = 32
KEPT_COLORS = ("#c4161c", "#f07f3c", "#e6c860", "#74add1", "#2159a6")  # warm where the embedding misleads
MAX_EXACT_INTEGER = 2**53  # a browser's numbers are float64


def read_fields(embeddings: Embeddings, labels: Any, ids: Any, columns: Any) -> dict[str, Any]:
    """Return the ids and the fields of the samples, the labels first. A column that repeats either is left out."""
    n = embeddings.n
    texts = None if ids is None else _id_texts(ids, n)
    id_name, label_name = _own_name(ids), _own_name(labels)
    first = None if labels is None else _field(Column.of(labels, n, "labels"))
    fields = []
    for name, column in read_columns(columns, embeddings):
        field = _field(column)
        if label_name in (None, name) and field == first:
            label_name = name
        elif id_name in (None, name) and _repeats_ids(field, column, texts):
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


def _field(column: Column) -> dict[str, Any]:
    """Return a column as classes, or as a quantity's numbers; those of dates and durations come with texts.

    A field that follows the slider has n values for each embedding.
    """
    cells = column.cells
    read = read_column(cells, column.categories)
    if read.ends:
        numbers = encode_floats(column.spread(read.values), MAX_ROUNDING * np.nanmax(read.values))
        texts = _classes(as_classes(cells), column)
        return {"names": None, "values": numbers, "ends": read.ends, "texts": texts}
    if read.names is None and cells.dtype.kind == "f":
        return {"names": None, "values": encode_floats(column.spread(cells))}  # with infinities, for the CSV
    if read.names is None and np.nanmax(abs(read.values)) >= MAX_EXACT_INTEGER:
        known = cells[~read.missing]
        if all(isinstance(each, int | np.integer) for each in known):  # hashes, of which every digit counts
            read = as_classes(cells)
    if read.names is None:
        return {"names": None, "values": encode_floats(column.spread(read.values))}
    return _classes(read, column)


def _classes(read: Labels, column: Column) -> dict[str, Any]:
    """Return the names of the classes, and for each sample 1 + its class, or 0 for none."""
    names = read.names or []
    codes = np.nan_to_num(column.spread(read.values) + 1).astype(np.int64)
    listed = np.argsort(-np.bincount(codes)[1:], kind="stable")[:MAX_LISTED_CLASSES]
    return {
        "names": names,
        "values": encode_counts(codes),
        "listed": (listed + 1).tolist(),
        "shortNames": shorten_all([names[code] for code in listed]),
    }


def _repeats_ids(field: dict[str, Any], column: Column, ids: list[str] | None) -> bool:
    """Whether a column is the ids again. Ids that repeat may be classes, and stay there to colour by."""
    if ids is None or column.filled is not None or len(field["names"] or ()) != len(ids) - ids.count(""):
        return False
    return _id_texts(column.cells, len(ids)) == ids
