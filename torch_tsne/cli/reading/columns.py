"""Giving each column of a table its role: a feature, the labels, an id, or just carried along."""

import re
import warnings
from collections.abc import Iterable
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_tsne.cli.reading.dataset import Dataset, Source
from torch_tsne.cli.reading.layout import Table
from torch_tsne.cli.reading.names import (
    LABEL_NAMES,
    counted,
    find,
    fold,
    is_id_name,
    listing,
    split_labels_file,
    tidy,
    usual_labels,
)
from torch_tsne.cli.reading.numbers import Numbers, are_quantities, is_missing, parse, read_numbers

_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)
_MOST_CLASSES = 10  # a column of "24 h" and "48 h" is a condition; with more values it is a measurement


def from_table(table: Table, source: Source) -> Dataset:
    """Take the numeric columns as features, and carry the others along as text."""
    names = list(table.columns)
    label_name = None if source.labels is None else find_column(source.labels, names)
    if source.labels is not None and label_name is None and split_labels_file(source.labels) is None:
        raise ValueError(
            f"--labels {source.labels!r} is neither a column nor a file. The columns: {listing(names)}."
        )
    id_name = None if source.id is None else _select([source.id], names, "--id")[0]
    set_aside = {label_name, id_name, *_select(source.ignore, names, "--ignore")}
    chosen = _select(source.columns, names, "--columns")
    if source.model_columns and table.has_header and not chosen:
        chosen, set_aside = _model_columns(source.model_columns, names), set()
    if chosen:
        candidates = {
            name: _flags_as_numbers(table.columns[name]) for name in chosen if name not in set_aside
        }
    else:
        set_aside |= {*table.index, *table.categories}
        candidates = {name: cells for name, cells in table.columns.items() if name not in set_aside}
    numbers = read_numbers(candidates, source.decimal, table.delimiter == ";", table.place)
    features = {name: read for name, read in numbers.items() if chosen or _is_feature(name, read, table)}
    if not features:
        raise ValueError(f"no column of numbers is left to map. The columns: {listing(names)}.")
    for name, read in features.items():
        _refuse_wrong_cells(name, read, table)

    carried = {name: column_text(cells) for name, cells in table.columns.items() if name not in features}
    if source.labels is None:
        label_name = usual_labels(carried, source.model_labels)
        if not chosen:
            _warn_of_classes(features)
    data = Dataset(
        np.column_stack([read.values for read in features.values()]),
        carried,
        table.places,
        table.unit,
        features=tuple((name, read.values[0].size) for name, read in features.items()),
        has_header=table.has_header,
        labels=None if label_name is None else label_values(column_text(table.columns[label_name])),
        label_name=label_name,
        id_name=id_name if id_name in carried else _find_ids(carried, table, label_name),
    )
    return _without_summary_row(data, source.path)


def find_column(wanted: str, names: list[str]) -> str | None:
    """Return the column with this name, or at this position: 1 is the first and -1 the last."""
    name = find(wanted, names)
    if name is None and re.fullmatch(r"-?[1-9][0-9]*", wanted.strip()) and abs(int(wanted)) <= len(names):
        return find(f"column_{int(wanted)}", names) or names[int(wanted) - (int(wanted) > 0)]
    return name


def column_text(cells: pa.Array) -> np.ndarray:
    """Return a column as an object array of strings."""
    if pa.types.is_floating(cells.type):
        cells = cells.cast(pa.string())  # the shortest digits at the column's own precision
    return np.array(["" if cell is None else tidy(str(cell)) for cell in cells.to_pylist()], dtype=object)


def label_values(text: np.ndarray) -> np.ndarray:
    """Return labels as numbers if all of them are, else as the text that they are."""
    cells = pa.array(text, pa.large_string())
    for mark in ".,":
        read = parse(cells, mark)
        if read.values.ndim == 1 and read.mostly_numbers and not read.wrong.any() and not _are_codes(cells):
            whole = (np.abs(read.values) < 2**53).all() and (read.values % 1 == 0).all()
            return read.values.astype(np.int64) if whole else read.values
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(text):
        other = spellings.setdefault(fold(label).rstrip("."), label)
        if other != label and len(label) > 2:
            warnings.warn(f"The labels {other!r} and {label!r} count as different classes.", stacklevel=1)
            break
    return text


def _select(wanted: Iterable[str], names: list[str], flag: str) -> list[str]:
    """Return the columns that names, positions, patterns or comma-separated lists of them mean."""
    found: list[str] = []
    for item in wanted:
        if name := find_column(item, names):
            found.append(name)
        elif "," in item:
            found += _select(filter(str.strip, item.split(",")), names, flag)
        elif matches := [name for name in names if fnmatchcase(name.casefold(), item.strip().casefold())]:
            found += matches
        else:
            raise ValueError(f"{flag} {item!r} matches no column. The columns: {listing(names)}.")
    return list(dict.fromkeys(found))


def _model_columns(wanted: tuple[str, ...], names: list[str]) -> list[str]:
    present = set(names)
    found = [name if name in present else find(name, names) for name in wanted]
    if absent := [name for name, match in zip(wanted, found, strict=True) if match is None]:
        raise ValueError(
            f"the model was fitted on columns that are not here: {listing(absent)}. "
            f"This file has: {listing(names)}."
        )
    return [name for name in found if name is not None]


def _flags_as_numbers(cells: pa.Array) -> pa.Array:
    """Read True and False as 1 and 0, in a column that was asked for by name."""
    if pa.types.is_large_string(cells.type):
        for word, digit in (("true", "1"), ("false", "0")):
            cells = pc.if_else(pc.equal(pc.utf8_lower(cells), word), pa.scalar(digit, cells.type), cells)
    return cells


def _is_feature(name: str, read: Numbers, table: Table) -> bool:
    cells = table.columns[name]
    if read.values.ndim == 2:
        return read.mostly_numbers
    if is_id_name(name) and not (read.values[np.isfinite(read.values)] % 1).any():
        return False
    if read.mostly_numbers:
        return not _are_codes(cells)
    if not read.wrong.any():
        warnings.warn(f"The column {name!r} is empty, so it is not a feature.", stacklevel=1)
        return False
    present = [cell for cell in column_text(cells[:1000]) if not is_missing(cell)]
    if len(set(present)) > _MOST_CLASSES and are_quantities(present):
        row = int(read.wrong.argmax())
        raise ValueError(
            f"column {name!r} holds numbers with a unit, such as {cells[row].as_py()!r} at "
            f"{table.place(row)}. Remove the unit, or pass --ignore {name!r} to carry the column as text."
        )
    return False


def _are_codes(cells: pa.Array) -> bool:
    """Tell whether a column is whole numbers with leading zeros, as in 00417."""
    return bool(
        pa.types.is_large_string(cells.type)
        and len(cells[0].as_py()) > 2
        and pc.all(pc.ascii_is_decimal(cells)).as_py()
        and pc.min(pc.binary_length(cells)).as_py() > 2
        and pc.any(pc.starts_with(cells, "0")).as_py()
    )


def _refuse_wrong_cells(name: str, read: Numbers, table: Table) -> None:
    if read.wrong.any():
        row, others = int(read.wrong.argmax()), int(read.wrong.sum()) - 1
        cell = str(table.columns[name][row].as_py())
        cell = cell if len(cell) <= 40 else f"{cell[:37]}..."
        expected = "a number" if read.values.ndim == 1 else f"a list of {read.values.shape[1]} numbers"
        more = f" ({counted(others, 'more cell')} like it)" if others else ""
        fix = f"pass --ignore {name!r} to carry the column as text"
        if row == 0 and not table.has_header:
            fix = f"pass --header-line {table.places[0]} if it is a column's name"
        elif row == 0 and table.delimiter:
            fix += f", or --header-line {table.places[0]} if the names are on that line"
        raise ValueError(
            f"{cell!r} at {table.place(row)}, column {name!r}, is not {expected}{more}. Correct it, or {fix}."
        )


def _warn_of_classes(features: dict[str, Numbers]) -> None:
    for name, read in features.items():
        if fold(name) in LABEL_NAMES and (fold(name) != "y" or len(np.unique(read.values)) == 2):
            warnings.warn(
                f"The column {name!r} is used as a feature. If it holds the labels, pass --labels {name}.",
                stacklevel=1,
            )


def _find_ids(carried: dict[str, np.ndarray], table: Table, label_name: str | None) -> str | None:
    """Prefer a column named like an id, then one whose text hardly repeats, then the index."""
    others = [name for name in carried if name != label_name and name not in table.index]
    unique = (name for name in others if len(set(carried[name])) > 0.9 * len(table.places))
    return next(filter(is_id_name, others), None) or next(unique, None) or next(iter(table.index), None)


def _without_summary_row(data: Dataset, path: str) -> Dataset:
    """Drop a last row that is called Total or Mean, if its numbers bear that out."""
    n = len(data.places)
    if n < 3 or not any(_SUMMARY.fullmatch(cells[-1].rstrip(":")) for cells in data.carried.values()):
        return data
    last, above = data.X[-1], np.ma.masked_invalid(data.X[:-1])
    agrees = np.isclose(last, above.sum(axis=0), rtol=0.01) | np.isclose(last, above.mean(axis=0), rtol=0.01)
    if 2 * agrees.sum() <= np.isfinite(last).sum():
        return data
    warnings.warn(f"Skipped {data.unit} {data.places[-1]} of {path}: it sums up the others.", stacklevel=1)
    return data.take(np.arange(n - 1))
