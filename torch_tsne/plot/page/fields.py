"""The ids, the labels and the other columns, as the page shows, searches and colours them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import Colormap, to_hex

from torch_tsne.inspection import columns as inspected
from torch_tsne.plot.arrays import as_column, sample_rows
from torch_tsne.plot.colors import MISSING_COLOR, class_colors, color_scale, default_colors, noise_class
from torch_tsne.plot.labels import (
    Labels,
    as_classes,
    as_text,
    check_keys,
    is_blank,
    keyed_by_name,
    read_column,
)
from torch_tsne.plot.names import shorten_all
from torch_tsne.plot.page.columns import Column, read_columns
from torch_tsne.plot.page.encoding import MAX_ROUNDING, decode_array, encode_counts, encode_floats
from torch_tsne.plot.sequences import Embeddings

MAX_LISTED_CLASSES = 1_000  # in the legend: all of ImageNet's
SCALE_STEPS = 32
KEPT_COLORS = ("#c4161c", "#f07f3c", "#e6c860", "#74add1", "#2159a6")  # warm where the embedding misleads
MAX_EXACT_INTEGER = 2**53  # a browser's numbers are float64

Field = dict[str, Any]  # as assets/fields.js describes it


def read_fields(embeddings: Embeddings, labels: Any, ids: Any, columns: Any, palette: Any) -> dict[str, Any]:
    """Return the ids and the fields of the samples, the labels first. A column that repeats either is left out."""
    n = embeddings.n
    texts = None if ids is None else _id_texts(ids, n)
    id_name, label_name = _own_name(ids), _own_name(labels)
    first = None if labels is None else _field(Column.of(labels, n, "labels"))
    fields = []
    for name, column in read_columns(columns, embeddings):
        field = _field(column)
        if label_name in (None, name) and field == first:
            label_name, first = name, field | {"rankedAs": _ranked_as(column)}
        elif id_name in (None, name) and _repeats_ids(field, column, texts):
            id_name = name
        else:
            fields.append({"name": name, "rankedAs": _ranked_as(column), **field})
    if first is not None:
        fields.insert(0, {"name": label_name or "label", **first})
    _paint(fields, palette)
    return {"ids": texts, "idName": id_name or "id", "fields": fields, "labelled": first is not None}


def class_codes(field: Field, step: int, n: int) -> np.ndarray:
    """Return the samples' classes in one embedding, counted from 0, with −1 for none or noise."""
    steps = decode_array(field["values"]).reshape(-1, n)
    codes = steps[step % len(steps)].astype(int)
    return np.where(codes == field["noise"], 0, codes) - 1


def color_tables() -> dict[str, Any]:
    """Return the colours that belong to none of the caller's fields."""
    return {
        "defaultColors": [to_hex(color) for color in default_colors()],
        "keptScale": _steps(color_scale(KEPT_COLORS)),
        "numberScale": _steps(color_scale(None)),
        "missingColor": to_hex(MISSING_COLOR),
    }


def _steps(scale: Colormap) -> list[str]:
    return [to_hex(color) for color in scale((np.arange(SCALE_STEPS) + 0.5) / SCALE_STEPS)]


def _paint(fields: list[Field], palette: Any) -> None:
    """Give each field the colours that `scatter` would, and each class its place among them.

    A dict colours classes in any field, and another palette the first field. A field that mostly has the classes of
    the first, as predictions have those of the labels, takes its colours.
    """
    palette = keyed_by_name(palette)
    for_all = palette if isinstance(palette, Mapping) else None
    check_keys(for_all, [name for field in fields for name in field["names"] or ()])
    first: dict[str, Any] = {}
    for index, field in enumerate(fields):
        names, own = field["names"], for_all if index else palette
        if names is None:
            field["colors"] = _steps(color_scale(None if own is for_all else own))
            continue
        if 2 * sum(name in first for name in names) > len(names):
            both = list(dict.fromkeys([*first, *names]))
            color_of = dict(zip(both, class_colors(both, own), strict=True)) | first
            colors = np.array([color_of[name] for name in names])
        else:
            colors = class_colors(names, own)
        if index == 0:
            first = dict(zip(names, colors, strict=True))
        used, places = np.unique(colors, axis=0, return_inverse=True)
        noise = noise_class(names, own)
        field["colors"] = [to_hex(color) for color in used]
        field["places"] = encode_counts(places)
        field["noise"] = 0 if noise is None else noise + 1


def _id_texts(ids: Any, n: int) -> list[str]:
    """Return the ids as text, which is empty where one is missing."""
    return ["" if is_blank(each) else as_text(each) for each in as_column(ids, n, "ids")]


def _own_name(values: Any) -> str | None:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def _field(column: Column) -> Field:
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


def _ranked_as(column: Column) -> str:
    """Return how `inspection.explain` reads a column, judged by some cells. A few whole numbers are still numbers."""
    some = column.cells[sample_rows(len(column.cells), 1_000)]
    are_numbers = not column.categories and inspected.read_column(some)[1].dtype != object
    return "numbers" if are_numbers else "categories"


def _classes(read: Labels, column: Column) -> Field:
    """Return the names of the classes, and for each sample 1 + its class, or 0 for none."""
    names = read.names or []
    codes = np.nan_to_num(column.spread(read.values) + 1).astype(np.int64)
    sizes = np.bincount(codes)[1:]
    listed = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), MAX_LISTED_CLASSES)]
    return {
        "names": names,
        "values": encode_counts(codes),
        "listed": (listed + 1).tolist(),
        "shortNames": shorten_all([names[code] for code in listed]),
    }


def _repeats_ids(field: Field, column: Column, ids: list[str] | None) -> bool:
    """Whether a column is the ids again. Ids that repeat may be classes, and stay there to colour by."""
    if ids is None or column.filled is not None or len(field["names"] or ()) != len(ids) - ids.count(""):
        return False
    return _id_texts(column.cells, len(ids)) == ids
