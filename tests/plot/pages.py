"""Reading back the data that a page carries."""

import base64
import gzip
import json
import re
from pathlib import Path

import numpy as np


def read_page(path):
    """Return a page's data, with its arrays as NumPy's."""
    page = Path(path).read_text(encoding="utf-8")
    kind, text = re.search(r'<script id="data" type="application/(\w+)">([^<]*)</script>', page).groups()
    return json.loads(gzip.decompress(base64.b64decode(text)) if kind == "gzip" else text, object_hook=_array)


def values_of(field):
    """Return a field's value for each sample, None where a class is missing."""
    if field["names"] is None:
        return field["values"].tolist()
    return [field["names"][code - 1] if code else None for code in field["values"].tolist()]


def _array(entry):
    if "base64" not in entry:
        return entry
    return np.frombuffer(base64.b64decode(entry["base64"]), f"<{entry['dtype']}")


def answers_of(grouping, kind, names):
    """Return the rows of a grouping's verdicts or changes, with each class under its samples' name."""
    name_of = dict(zip(grouping["codes"].astype(int) - 1, names, strict=True))
    rows = (dict(zip(grouping[kind], row, strict=True)) for row in zip(*grouping[kind].values(), strict=True))
    return [row | {"a": name_of[row["a"]], "b": name_of[row["b"]]} for row in rows]


def table_of(table):
    """Return the features that a page carries, shape (rows, names)."""
    dense = np.zeros((len(table["rows"]), len(table["names"])))
    rows = np.cumsum(table["steps"], dtype=int) % len(dense)
    dense[rows, np.repeat(np.arange(dense.shape[1]), table["sizes"])] = table["values"]
    return dense
