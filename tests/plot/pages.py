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


def answers_of(field, kind, step=0):
    """Return a field's verdicts or changes at a step, with the classes' names in place of their members."""
    classes = values_of(field)
    return [row | {"a": classes[row["a"]], "b": classes[row["b"]]} for row in field[kind][step]]


def table_of(table):
    """Return the features that a page carries, shape (rows, names)."""
    dense = np.zeros((len(table["rows"]), len(table["names"])))
    rows = np.cumsum(table["steps"], dtype=int) % len(dense)
    dense[rows, np.repeat(np.arange(dense.shape[1]), table["sizes"])] = table["values"]
    return dense
