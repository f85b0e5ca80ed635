"""Files of tables: delimited text, word vectors, xlsx, Parquet and NumPy record arrays."""

import datetime
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torch_tsne.cli.reading.arrays import as_labels
from torch_tsne.cli.reading.dataset import Source
from torch_tsne.cli.reading.decoding import read_lines
from torch_tsne.cli.reading.layout import Table, lay_out
from torch_tsne.cli.reading.names import INDEX, distinct, find, listing, tidy
from torch_tsne.cli.reading.splitting import Row, filled, find_delimiter, split

SHEET_SUFFIXES = (".xlsx", ".xlsm")
PARQUET_SUFFIXES = (".parquet", ".pq")
_NOT_TABLES = {
    "JSON": r'\{\s*"|\[\s*[\[{]',
    "markup": r"(?i)<(\?xml|!doctype|html)",
    "a Matrix Market file": "%%MatrixMarket",
    "a LIBSVM file": r"[-+.0-9]+( [0-9]+:[-+.0-9eE]+)+ *\n",
}


def load_table(source: Source) -> Table:
    """Read a table in the format that its suffix names; anything unknown is taken for text."""
    path = Path(source.path)
    if path.suffix.lower() in SHEET_SUFFIXES:
        return lay_out(load_sheet(path, source.key), source, delimiter=None)
    if source.key is not None:
        raise ValueError("--key and --sheet apply to files with several arrays or sheets.")
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return load_parquet(path)
    lines = read_lines(path, source.encoding)
    start = "".join(lines[:3]).lstrip()
    for what, pattern in _NOT_TABLES.items():
        if re.match(pattern, start):
            raise ValueError(f"this is {what}, which is not read. Save it as CSV, Parquet, npy or npz.")
    delimiter = source.delimiter or find_delimiter(lines)
    return lay_out(split(lines, delimiter), source, delimiter)


def load_sheet(path: Path, wanted: str | None) -> list[Row]:
    """Return the rows of the named sheet, or of the only one with anything in it, as text."""
    import openpyxl

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {tidy(sheet.title): sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs record a wrong size
        if wanted is not None:
            names = [name] if (name := find(wanted, list(sheets))) else []
            if not names:
                raise ValueError(f"there is no sheet {wanted!r}. Its sheets: {listing(sheets)}.")
        else:
            visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
            names = [name for name in visible if _holds(sheets[name], (int, float))]
            names = names or [name for name in visible if _holds(sheets[name], (str,))] or visible[:1]
        values = sheets[names[0]].iter_rows(values_only=True)
        rows = list(filled(Row(line, [_text(cell) for cell in row]) for line, row in enumerate(values, 1)))
    if len(names) > 1:
        warnings.warn(
            f"Read the sheet {names[0]!r} of {path}. Pass --sheet for another: {listing(names[1:])}.",
            stacklevel=1,
        )
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def load_parquet(path: Path) -> Table:
    """Read a Parquet file, or a folder of them."""
    from pyarrow import parquet

    table = parquet.read_table(path)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names = [INDEX if name == "__index_level_0__" else name for name in table.column_names]
    marked = [name for name, stored in zip(names, table.column_names, strict=True) if stored in index]
    return _typed_table(names, [column.combine_chunks() for column in table.columns], marked)


def table_of_records(records: np.ndarray) -> Table:
    """Return the fields of a record array as columns."""
    columns = []
    for name in records.dtype.names or ():
        field = records[name].astype(records[name].dtype.newbyteorder("="))
        is_list = field.ndim > 1
        columns.append(pa.array(field.reshape(len(field), -1).tolist() if is_list else as_labels(field)))
    return _typed_table(list(records.dtype.names or ()), columns, index=[])


def _typed_table(names: list[str], columns: list[pa.Array], index: list[str]) -> Table:
    if not columns or not len(columns[0]):
        raise ValueError("there are no rows of data.")
    named = dict(zip(distinct(map(tidy, names)), columns, strict=True))
    return Table(
        {name: _simplify(cells) for name, cells in named.items()},
        places=np.arange(len(columns[0])),
        unit="row",
        index=tuple(name for name in named if name in index or name.startswith("Unnamed: 0")),
        categories=tuple(name for name, cells in named.items() if pa.types.is_dictionary(cells.type)),
    )


def _simplify(cells: pa.Array) -> pa.Array:
    """Return a column as numbers, lists of numbers or text."""
    if isinstance(cells, pa.ExtensionArray):
        cells = cells.storage
    kind = cells.type
    if _is_numeric(kind):
        return cells.cast(pa.float32()) if pa.types.is_float16(kind) else cells
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    if is_list and _is_numeric(kind.value_type):
        return cells.cast(pa.large_list(kind.value_type))
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return cells.cast(pa.large_string()).fill_null("")
    return pa.array([_text(cell) for cell in cells.to_pylist()], pa.large_string())


def _is_numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _holds(sheet: Any, kinds: tuple[type, ...]) -> bool:
    return any(isinstance(cell, kinds) for row in sheet.iter_rows(values_only=True) for cell in row)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)
