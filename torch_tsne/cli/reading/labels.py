"""Labels that come in a file of their own."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_tsne.cli.reading.columns import find_column, label_values
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.files import suffix_of
from torch_tsne.cli.reading.formats import ARRAY_FORMATS, load_arrays, load_table
from torch_tsne.cli.reading.formats.arrays import to_numpy
from torch_tsne.cli.reading.formats.json import is_json, load_json
from torch_tsne.cli.reading.names import (
    INDEX,
    LABEL_NAMES,
    counted,
    distinct,
    find,
    find_nested,
    fold,
    is_id_name,
    last_part,
    listing,
    tidy,
)
from torch_tsne.cli.reading.numbers import is_number
from torch_tsne.cli.reading.table import Dataset, Source, column_text
from torch_tsne.cli.reading.text.decoding import read_lines
from torch_tsne.cli.reading.text.splitting import filled, split
from torch_tsne.utils.warnings import warn


def attach_labels(data: Dataset, path: Path, column: str | None, encoding: str | None) -> Dataset:
    """Add the labels in `path`: by id where both files have the same id column, else row by row."""
    n = len(data.places)
    columns = _load_columns(Content.of(str(path)), n, encoding)
    key = _shared_ids(data, columns)
    name = _choose(columns, column, key)
    text = columns[name]
    if key not in (None, name) and data.ids is not None and not np.array_equal(columns[key], data.ids):
        text = _by_id(data.ids, columns[key], text, key)
    elif len(text) != n:
        raise ValueError(f"there are {len(text):,} labels, and the input has {counted(n, 'sample')}.")
    elif key is None and (ids := next((each for each in columns if _is_shuffled(each, columns[each])), None)):
        warn(f"The labels in {path} are taken in order, not by their column {ids!r}.")
    data = data.with_column(name, text)
    return replace(data, labels=label_values(text), label_name=list(data.carried)[-1])


def _shared_ids(data: Dataset, columns: dict[str, np.ndarray]) -> str | None:
    """Return the column that is named like the input's ids, or else holds most of them under another name."""
    if data.id_name is None or data.ids is None or len(columns) == 1:
        return None
    ids = set(data.ids)
    are_numbers = all(map(is_number, ids))
    if are_numbers and data.id_name == INDEX:
        return None  # row numbers are often counted afresh, so they identify nothing
    if named := find(data.id_name, list(columns)):
        return named

    def holds_ids(name: str) -> bool:
        cells = columns[name]
        if are_numbers and not is_id_name(name):
            return ids == set(cells)
        is_counter = are_numbers and name == INDEX and not _is_shuffled(name, cells)
        return not is_counter and 2 * len(ids.intersection(cells)) > len(ids)

    return next(filter(holds_ids, columns), None) if len(ids) == len(data.ids) else None


def _by_id(ids: np.ndarray, keys: np.ndarray, labels: np.ndarray, column: str) -> np.ndarray:
    """Return the label of each id. The file may list more samples than the input has."""
    by_id: dict[str, str] = {}
    for key, label in zip(keys, labels, strict=True):
        if by_id.setdefault(key, label) != label:
            raise ValueError(f"the id {key!r} in {column!r} has two labels, {by_id[key]!r} and {label!r}.")
    if absent := [item for item in ids if item not in by_id]:
        raise ValueError(f"{column!r} lacks {counted(len(absent), 'id')} of the input: {listing(absent)}.")
    return np.array([by_id[item] for item in ids], dtype=object)


def _is_shuffled(name: str, cells: np.ndarray) -> bool:
    """Tell whether a column of ids counts the samples, but in another order."""
    numbers = [int(cell) for cell in cells if cell.isdecimal()] if is_id_name(name) else []
    is_count = len(set(numbers)) == len(cells) > max(numbers, default=0) - 1
    return is_count and numbers != sorted(numbers)


def _choose(columns: dict[str, np.ndarray], wanted: str | None, key: str | None) -> str:
    names = list(columns)
    if wanted is not None:
        matches = [name] if (name := find_column(wanted, names) or find_nested(wanted, names)) else []
    else:
        matches = [name for name in names if name != key and not is_id_name(name)] or names
        if len(matches) > 1:
            matches = [name for name in matches if fold(last_part(name)) in LABEL_NAMES]
    if len(matches) != 1:
        raise ValueError(f"pass --labels FILE:COLUMN with one of its columns: {listing(names)}.")
    return matches[0]


def _load_columns(content: Content, n: int, encoding: str | None) -> dict[str, np.ndarray]:
    kind = content.format
    if kind in ARRAY_FORMATS:
        return _array_columns(load_arrays(content, n_samples=n), is_named=kind in ("npz", "hdf5"))
    if kind == "xlsx":
        from torch_tsne.cli.reading.formats.sheets import sheet_rows

        return _columns_of([row.cells for row in sheet_rows(content, None)[0]], n)
    if kind in ("parquet", "arrow"):
        table = load_table(content, Source(content.name))
    elif is_json(lines := read_lines(content, encoding), kind):
        table = load_json(lines, Source(content.name, columns=("*",)), one_a_line=False)
    else:
        return _columns_of(_text_rows(lines, suffix_of(content.name)), n)
    columns = {name: column_text(cells) for name, cells in table.columns.items()}
    if len(table.places) == 1 < n:  # one object with a label for each id
        return {"id": np.array(list(columns), dtype=object), "label": np.concatenate(list(columns.values()))}
    return columns


def _array_columns(arrays: dict[str, Any], is_named: bool) -> dict[str, np.ndarray]:
    flat = {name: array for name, array in arrays.items() if array.ndim and array.shape[1:] in ((), (1,))}
    if not flat:
        shapes = listing(str(tuple(array.shape)) for array in arrays.values())
        raise ValueError(f"labels need one value for each sample, and the shapes here are {shapes}.")
    columns: dict[str, np.ndarray] = {}
    for name, array in flat.items():
        values = to_numpy(array).reshape(-1)
        fields = {field: values[field] for field in values.dtype.names or ()}
        columns |= fields or {name if (is_named or len(arrays) > 1) and name != "list" else "label": values}
    return {name: column_text(values) for name, values in columns.items()}


def _text_rows(lines: list[str], suffix: str) -> list[list[str]]:
    """Split lines only on a delimiter that all of them have: a label may hold spaces and commas.

    Outside a CSV file, those two also need ids before them, and labels after them that repeat.
    """
    for delimiter in "\t;, ":
        try:
            rows = [row.cells for row in filled(split(lines, delimiter))]
        except ValueError:
            continue
        width = len(rows[-1]) if rows else 0
        if width > 1 and len(rows[0]) in (width - 1, width) and all(len(row) == width for row in rows[1:]):
            firsts, lasts = ({row[end] for row in rows} for end in (0, -1))
            is_sure = delimiter in ("\t;," if suffix == ".csv" else "\t")
            if is_sure or len(firsts) == len(rows) >= 2 * len(lasts):
                return [[""] * (width - len(rows[0])) + rows[0], *rows[1:]]
    return [row.cells for row in split(lines, "\t")]


def _columns_of(rows: list[list[str]], n: int) -> dict[str, np.ndarray]:
    """Tell a header, and an empty label from an empty line, by the number of labels that is needed."""
    rows = [[tidy(cell) for cell in row] for row in rows]
    while len(rows) > n and not any(rows[-1]):
        rows.pop()
    width = max(map(len, rows), default=1)
    rows = [row + [""] * (width - len(row)) for row in rows]
    for candidate in (rows, [row for row in rows if any(row)]):
        if _has_header(candidate, n):
            header, rows = candidate[0], candidate[1:]
            names = [name or (f"column_{i + 1}" if i else INDEX) for i, name in enumerate(header)]
            if names[-1] == "0":
                names[-1] = "label"
                warn("The first line of the labels, 0, is read as a header.")
            break
        rows, names = candidate, [f"column_{i + 1}" for i in range(width)]
        if width == 1 or (width == 2 and len({row[0] for row in rows}) == len(rows)):
            names = [INDEX, "label"][-width:]
        if len(rows) == n:
            if fold(rows[0][-1]) in LABEL_NAMES and _is_header(rows):
                rows = rows[1:]  # one label short: the header must not stand in for it
            break
    cells = np.array(rows, dtype=object).reshape(len(rows), width)
    return dict(zip(distinct(names), cells.T, strict=True))


def _has_header(rows: list[list[str]], n: int) -> bool:
    """One row too many is a header. A table of any other length, which ids must match, may have one too."""
    if len(rows) in (0, n) or not _is_header(rows):
        return False
    is_table = len(rows[0]) > 1 and all(any(row) and row[-1] != rows[0][-1] for row in rows[1:])
    return len(rows) == n + 1 or is_table


def _is_header(rows: list[list[str]]) -> bool:
    """A name is no number and does not come again, unless it is the 0 that pandas gives a series."""
    return rows[0][-1] == "0" or not (is_number(rows[0][-1]) or rows[0] in rows[1:])
