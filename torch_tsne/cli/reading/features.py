"""Choosing the columns of a table that are features, and reading them as a matrix."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.names import LABEL_NAMES, counted, fold, is_feature_name, is_id_name, listing
from torch_tsne.cli.reading.numbers import Numbers, is_number, parse, read_numbers, unit_of, vector_columns
from torch_tsne.cli.reading.table import Source, Table
from torch_tsne.utils.warnings import warn

_HIDDEN_LIST = re.compile(r"\[\s*(-?[0-9]+\.[-+0-9e]+[,\s]+){2}")
_STUCK_NUMBER = re.compile(r"(.*[\[({\t;,|:=]\s*)?-?[0-9]+\.[-+0-9e]+(\s*[\])}\t;,|].*)?")
_STRAY_SHARE = 0.1  # of a text column; more fractions than this are measurements among cells such as <0.5
_FEWEST_ROWS = 10  # fewer whole numbers may count the rows by chance
_ROWS_AT_ONCE = 4096  # so many rows of the matrix stay in the cache while its columns are filled in


def read_features(table: Table, names: list[str], are_chosen: bool, source: Source) -> dict[str, Numbers]:
    """Read the columns `names`: all of them if the user chose them, else those that are features."""
    expected = {name for name in names if are_chosen or is_feature_name(name)}
    vectors = vector_columns({name: table.columns[name] for name in names}, expected)
    others = {name: table.columns[name] for name in names if name not in vectors}
    if not are_chosen:
        vectors = _without_sparse(vectors)
        roles = {name for name in vectors if is_id_name(name) or fold(name) in LABEL_NAMES}
        vectors = {name: read for name, read in vectors.items() if is_feature_name(name) or name not in roles}
    features = {} if are_chosen else _main_vectors(vectors, others)
    width = sum(read.values.shape[1] for read in features.values())
    # A model may have been fitted on vectors and numbers together, from a file that named no columns.
    if not features or (source.model_width or 0) > width:
        cells = {name: _as_digits(column) for name, column in others.items()} if are_chosen else others
        mark = source.decimal or table.decimal
        found = read_numbers(cells, mark, table.delimiter == ";", table.place) | vectors
        features = {name: found[name] for name in names if name in found}
        if not are_chosen:
            features = {name: read for name, read in features.items() if _is_feature(name, read, table)}
            if source.model_width != len(features) and not source.are_distances:
                features = _without_row_numbers(features)
            _warn_of_unread_numbers(features, others, table)
    if not features:
        raise ValueError(
            f"no column of numbers is left to use. The columns: {listing(table.columns)}. "
            "Name them with --columns if they hold codes, True and False, or numbers with a unit."
        )
    for name, read in features.items():
        _refuse_wrong_cells(name, read, table)
    return features


def as_matrix(features: list[Numbers]) -> np.ndarray:
    """Return the columns side by side, in float32 if all of them are."""
    columns = [read.values.reshape(len(read.wrong), -1) for read in features]
    if len(columns) == 1:
        return columns[0]
    n, width = len(columns[0]), sum(column.shape[1] for column in columns)
    dtype = np.result_type(*{column.dtype for column in columns})
    reserve(n * width * dtype.itemsize, f"a matrix of {n:,} samples and {width:,} features")
    X = np.empty((n, width), dtype)
    for start in range(0, n, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        np.concatenate([column[rows] for column in columns], axis=1, out=X[rows])
    return X


def as_numbers(text: np.ndarray) -> np.ndarray | None:
    """Return a carried column as numbers, unless any cell is other text or they are codes such as 007."""
    cells = pa.array(text, pa.large_string())
    for mark in ".,":
        if parse(cells[:100], mark).wrong.all():
            continue
        read = parse(cells, mark)
        if read.mostly_numbers and not read.wrong.any() and not _are_codes(cells):
            if (np.abs(read.values) >= 2**53).any() and pc.all(pc.ascii_is_decimal(cells)).as_py():
                return None  # long ids, which a float would round
            whole = (np.abs(read.values) < 2**53).all() and (read.values % 1 == 0).all()
            return read.values.astype(np.int64) if whole else read.values
    return None


def _main_vectors(vectors: dict[str, Numbers], others: dict[str, pa.Array]) -> dict[str, Numbers]:
    """Return the columns of vectors that are the features, if any: numbers beside them would swamp them."""
    named = {name: read for name, read in vectors.items() if is_feature_name(name)}
    likely = {name: read for name, read in vectors.items() if read.mostly_numbers and read.values[0].size > 1}
    fractional = {name: read for name, read in likely.items() if (read.values[:1000] % 1 > 0).any()}
    main = named or fractional or likely
    width = sum(read.values.shape[1] for read in main.values())
    if len(main) > 1:
        warn(
            f"The columns {listing(main)} each hold vectors, which are put side by side. "
            "Pass --columns to use one of them."
        )
    elif main and not named and len(others) > width:
        numeric = sum(parse(cells[:100], ".").mostly_numbers for cells in others.values())
        if numeric > width:
            warn(
                f"The {width} numbers in each cell of {listing(main)} are the features, and {numeric} columns "
                f"of numbers are carried along. Pass --ignore {next(iter(main))!r} to use those instead."
            )
    return main


def _without_row_numbers(features: dict[str, Numbers]) -> dict[str, Numbers]:
    """Leave out a column that numbers the rows, in any order. Several such columns may be ranks, and stay."""

    def numbers_rows(values: np.ndarray) -> bool:
        n = len(values)
        may = values.ndim == 1 and n >= _FEWEST_ROWS and values.max() in (n - 1, n)
        return may and np.array_equal(np.sort(values), np.arange(1 - n, 1) + values.max())

    found = [name for name, read in features.items() if numbers_rows(read.values)]
    if len(found) == 1 < len(features):
        warn(f"The column {found[0]!r} numbers the rows, so it is a feature only if --columns names it.")
        del features[found[0]]
    return features


def _without_sparse(vectors: dict[str, Numbers]) -> dict[str, Numbers]:
    """Leave out vectors that are stored as indices and values, as by Spark: the values alone mean nothing."""
    stems = [name.removesuffix("indices") for name in vectors if name.endswith("indices")]
    stems = [stem for stem in stems if f"{stem}values" in vectors and vectors[f"{stem}indices"].found]
    parts = [stem + part for stem in stems for part in ("indices", "values")]
    if parts and len(parts) == len(vectors):
        raise ValueError(
            f"the columns {listing(parts)} hold sparse vectors. Save them as dense lists or with "
            "scipy.sparse.save_npz, or choose other features with --columns."
        )
    return {name: read for name, read in vectors.items() if name not in parts}


def _warn_of_unread_numbers(features: dict[str, Numbers], others: dict[str, pa.Array], table: Table) -> None:
    """Speak up where the features are plain numbers, and what looks like more of them is carried as text."""
    starts = {name: str(cells[0].as_py())[:200] for name, cells in others.items() if name not in features}
    starts |= {name.removesuffix(" (bytes)"): "" for name in table.unused}
    for name, start in starts.items() if features else ():
        if (len(name) > 4 and is_feature_name(name)) or _HIDDEN_LIST.search(start):
            problem = "does not hold lists of numbers, one for each sample"
        elif name in others and not is_id_name(name) and (unit := unit_of(others[name])):
            problem = f"holds numbers with a unit, {unit!r}, and is read only if --columns names it"
        elif name in others and (parse(others[name][:200], ".").values % 1 > 0).mean() > _STRAY_SHARE:
            problem = "holds more text than numbers"
        elif not table.has_header and not is_number(start) and _STUCK_NUMBER.fullmatch(start):
            problem = f"holds text such as {start[:40]!r}, which may be a number with a stray character"
        else:
            continue
        warn(f"The column {name!r} {problem}, so the features are {listing(features)}.")


def _as_digits(cells: pa.Array) -> pa.Array:
    """Drop the unit, and read True and False as 1 and 0, in a column that was asked for by name."""
    if unit := unit_of(cells):
        return pc.replace_substring(cells, unit, "")
    if pa.types.is_large_string(cells.type):
        for word, digit in (("true", "1"), ("false", "0")):
            cells = pc.if_else(pc.equal(pc.utf8_lower(cells), word), pa.scalar(digit, cells.type), cells)
    return cells


def _is_feature(name: str, read: Numbers, table: Table) -> bool:
    if read.values.ndim == 2:
        return read.mostly_numbers
    if is_id_name(name) and not (read.values[np.isfinite(read.values)] % 1).any():
        return False
    if read.mostly_numbers:
        return not _are_codes(table.columns[name])
    if not read.wrong.any():
        warn(f"The column {name!r} is empty, so it is not a feature.")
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
        if read.values.ndim == 2 and "..." in cell:
            raise ValueError(
                f"the vector at {table.place(row)}, column {name!r}, was cut short with '...' when it was saved. "
                "Save the vectors as lists, or the table as Parquet."
            )
        cell = cell if len(cell) <= 40 else f"{cell[:37]}..."
        expected = "a number" if read.values.ndim == 1 else f"a list of {read.values.shape[1]} numbers"
        more = f" ({counted(others, 'more cell')} like it)" if others else ""
        fix = f"pass --ignore {name!r} to carry the column as text"
        if read.values.shape[1:] == (1,):
            expected = "one number in brackets, as most cells are. Negative numbers need a minus sign"
        elif row == 0 and not table.has_header and read.values.ndim == 1:
            fix = f"pass --header-line {table.places[0]} if it is a column's name"
        elif row == 0 and table.has_header and table.delimiter:
            fix += f", or --header-line {table.places[0]} if the names are on that line"
        raise ValueError(
            f"{cell!r} at {table.place(row)}, column {name!r}, is not {expected}{more}. Correct it, or {fix}."
        )
