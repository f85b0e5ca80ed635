"""Giving each column of a table, from whichever format, its role: features, labels, ids, or carried along."""

import re
from collections.abc import Iterable
from dataclasses import fields, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from torch_tsne.cli.reading.files import FILE, split_file
from torch_tsne.cli.reading.names import find, find_nested, fold, is_id_name, listing, usual_labels
from torch_tsne.cli.reading.table import Dataset, Rows, Source, Table, column_text
from torch_tsne.utils.warnings import warn

_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)
_AMOUNT = re.compile(r"(?!0[0-9])[-+]?[0-9.,]+([eE][-+]?[0-9]+)?|[\[(].*[\])]", re.DOTALL)


def from_table(table: Table, source: Source) -> Dataset:
    """Take the features out of a table, and carry its other columns along as text."""
    columns = dict(table.columns)
    if table.files is not None and source.labels == FILE:
        columns.setdefault(FILE, table.files)
    names = list(columns)
    lookup = find_column if table.matrix is None else find_nested
    roles = source.labels, source.id, source.images
    label_name, id_name, images_name = (None if each is None else lookup(each, names) for each in roles)
    if source.labels is not None and label_name is None and split_file(source.labels) is None:
        offer = f"The columns: {listing(names)}." if names else "Give a file with one label for each sample."
        raise ValueError(f"--labels {source.labels!r} is neither a column nor a file. {offer}")
    if source.id is not None and id_name is None:
        id_name = _select([source.id], names, "--id")[0]

    X, features = _features(table, source, {label_name, id_name, images_name})
    images = None
    if images_name and str(getattr(columns[images_name], "type", "")) == "large_binary":
        images = columns.pop(images_name).to_numpy(zero_copy_only=False)
    elif images_name and getattr(columns[images_name], "ndim", 1) > 1:
        images = columns.pop(images_name)
    carried = {name: column_text(cells) for name, cells in columns.items() if name not in features}
    if source.labels is None:
        label_name = usual_labels(carried, source.model_labels) or usual_labels(carried, table.label_name)
    labels = None if label_name is None else label_values(columns[label_name], table.matrix is not None)
    if id_name not in carried:
        id_name = table.id_name or _find_ids(carried, table, label_name, source)
    rows = {field.name: getattr(table, field.name) for field in fields(Rows)}
    rows.update(id_name=id_name if id_name in carried else None, label_name=label_name)
    images = carried.get(images_name) if images_name and images is None else images
    data = Dataset(X, carried, tuple(features.items()), labels, images, **rows)
    return _without_summary_row(data, source.name) if table.matrix is None else data


def transposed(table: Table, source: Source) -> Table:
    """Make a sample of each column that would have been a feature. The rows' ids name the new features."""
    as_written = replace(source, labels=None, images=None, model_columns=(), model_width=None)
    data = from_table(table, replace(as_written, id=source.id or next(iter(table.index), None)))
    X = data.X.T if isinstance(data.X, np.ndarray) else data.X.T.tocsr()
    ids = [name for name, _ in data.features] if data.has_header else []
    columns = {"id": np.array(ids, dtype=object)} if len(ids) == X.shape[0] else {}
    unused = tuple(name for name in data.carried if name != data.id_name)
    return Table.of_matrix(X, columns, () if data.ids is None else data.ids, unit="sample", unused=unused)


def find_column(wanted: str, names: list[str]) -> str | None:
    """Return the column with this name, or at this position: 1 is the first and -1 the last."""
    name = find(wanted, names)
    if name is None and re.fullmatch(r"-?[1-9][0-9]*", wanted.strip()) and abs(int(wanted)) <= len(names):
        return find(f"column_{int(wanted)}", names) or names[int(wanted) - (int(wanted) > 0)]
    return name


def label_values(cells: Any, is_typed: bool = False) -> np.ndarray:
    """Return labels as numbers if all of them are, else as text. Text in a typed array stays text."""
    if is_typed and cells.dtype.kind in "iuf":
        return np.asarray(cells)
    text = column_text(cells)
    if not is_typed:
        from torch_tsne.cli.reading.features import as_numbers

        if (numbers := as_numbers(text)) is not None:
            return numbers
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(text):
        other = spellings.setdefault(fold(label).rstrip("."), label)
        if other != label and len(label) > 2:
            warn(f"The labels {other!r} and {label!r} count as different classes.")
            break
    return text


def _features(table: Table, source: Source, taken: set[str | None]) -> tuple[Any, dict[str, int]]:
    """Return the matrix of features, and how many of them each column gave."""
    if table.matrix is not None and not table.feature_names:
        if source.columns or source.ignore:
            raise ValueError("--columns and --ignore apply to tables, and this is an array. See --key.")
        return table.matrix, {}
    names = list(table.feature_names or table.columns)
    set_aside = {*taken, *_select(source.ignore, names, "--ignore")}
    chosen = _select(source.columns, names, "--columns")
    if source.model_columns and table.has_header and not chosen:
        chosen, set_aside = _model_columns(source.model_columns, names), set()
    if not chosen:
        set_aside |= {*table.index, *table.categories}
    used = [name for name in chosen or names if name not in set_aside]
    if table.matrix is not None and used:
        place = {name: i for i, name in enumerate(names)}
        X = table.matrix if used == names else table.matrix[:, [place[name] for name in used]]
        return X, dict.fromkeys(used, 1)
    from torch_tsne.cli.reading.features import as_matrix, read_features

    found = read_features(table, used, bool(chosen), source)
    return as_matrix(list(found.values())), {name: read.values[0].size for name, read in found.items()}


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
    present, alike = set(names), set(map(fold, names))
    found = [name if name in present else find(name, names if fold(name) in alike else ()) for name in wanted]
    if absent := [name for name, match in zip(wanted, found, strict=True) if match is None]:
        raise ValueError(
            f"the model was fitted on columns that are not here: {listing(absent)}. "
            f"This file has: {listing(names)}."
        )
    return [name for name in found if name is not None]


def _find_ids(
    carried: dict[str, np.ndarray], table: Table, label_name: str | None, source: Source
) -> str | None:
    """Prefer a column named like an id, then one whose text hardly repeats, then the index."""
    others = [name for name in carried if name != label_name]
    index = [name for name in others if name in table.index]
    if table.matrix is None:
        others = [name for name in others if name not in index]
    texts = (name for name in others if name in source.ignore or not _AMOUNT.fullmatch(carried[name][0]))
    unique = (name for name in texts if len(set(carried[name])) > 0.9 * len(table.places))
    return next(filter(is_id_name, others), None) or next(unique, None) or next(iter(index), None)


def _without_summary_row(data: Dataset, path: str) -> Dataset:
    """Drop a last row that is called Total or Mean, if its features bear that out or it has none."""
    n = len(data.places)
    if n < 3 or not any(_SUMMARY.fullmatch(cells[-1].rstrip(":")) for cells in data.carried.values()):
        return data
    last, above = data.X[-1], np.ma.masked_invalid(data.X[:-1])
    agrees = np.isclose(last, above.sum(axis=0), rtol=0.01) | np.isclose(last, above.mean(axis=0), rtol=0.01)
    if 2 * agrees.sum() <= np.isfinite(last).sum() > 0:
        return data
    warn(f"Skipped {data.unit} {data.places[-1]} of {path}: it sums up the others.")
    return data.take(np.arange(n - 1))
