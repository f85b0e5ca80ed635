"""Tables whose columns have types: Parquet, Feather, Arrow, and NumPy's record arrays."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import feather, parquet

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.names import INDEX, distinct, tidy
from torch_tsne.cli.reading.table import NoRowsError, Table, cell_text, column_text

_BATCH_VALUES = 2**21
_COPIES = 2  # a column is held in pieces, and then whole
_LONGEST_KEY = 32  # bytes that are not text are an id up to this length, and else a picture or a sound


def load_parquet(content: Content, images: str | None) -> Table:
    """Read a Parquet file, unless its footer declares more values than fit."""
    with _open(content) as source:
        file = parquet.ParquetFile(source)
        footer, schema = file.metadata, file.schema_arrow
        groups = map(footer.row_group, range(footer.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        values = sum(chunk.num_values for chunk in chunks)
        unpacked = [chunk.num_values * (4 if chunk.physical_type == "FLOAT" else 8) for chunk in chunks]
        size = sum(map(max, unpacked, (chunk.total_uncompressed_size for chunk in chunks)))
        reserve(_COPIES * size, f"a table of {footer.num_rows:,} rows and {values:,} values")
        # Text stays a dictionary until it is measured: one long string may be repeated in every row.
        texts = list({chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"})
        texts = [name for name in texts if name in schema.names]
        file = parquet.ParquetFile(source, metadata=footer, read_dictionary=texts, pre_buffer=False)
        rows = max(1024, _BATCH_VALUES * footer.num_rows // max(values, 1))
        batches = list(file.iter_batches(rows))
    return _table_of_batches(batches, schema, images)


def load_arrow(content: Content, images: str | None) -> Table:
    """Read Feather, an Arrow file, or an Arrow stream such as Hugging Face's datasets saves."""
    with _open(content) as source:
        if content.start.startswith(b"FEA1"):
            table = feather.read_table(source)
            return _table_of_batches(table.to_batches(), table.schema)
        if content.start.startswith(b"ARROW1"):
            reader = pa.ipc.open_file(source)
            count = reader.num_record_batches
            shares: Iterator = ((reader.get_batch(i), (i + 1) / count) for i in range(count))
        else:
            shares = _streams(source, content.size)
        batches, held, checked = [], 0, 0
        for batch, share in shares:  # the format does not say how far its compressed batches expand
            batch.validate(full=True)  # compiled code trusts the offsets
            batches.append(batch)
            if (held := held + batch.get_total_buffer_size()) > 2 * checked:
                reserve(_COPIES * held / share - held, "unpacking the table")
                checked = held
    return _table_of_batches(batches, batches[0].schema if batches else pa.schema([]), images)


def _streams(source: Any, size: int) -> Iterator[tuple[pa.RecordBatch, float]]:
    """Yield the batches of streams that follow each other, each with the share of the file read."""
    while source.tell() < size:
        yield from ((batch, source.tell() / size) for batch in pa.ipc.open_stream(source))


def table_of_columns(columns: dict[str, np.ndarray]) -> Table:
    """Return NumPy arrays of equal length as a table; one with more axes is a column of vectors."""
    cells = []
    for values in columns.values():
        if values.dtype.kind not in "iuf" and values.ndim == 1:
            is_ragged = values.dtype.hasobject and len(values) and isinstance(values[0], np.ndarray)
            cells.append(pa.array(values if is_ragged else column_text(values)))
            continue
        flat = pa.array(values.astype(values.dtype.newbyteorder("=")).reshape(-1))
        width = int(np.prod(values.shape[1:]))
        cells.append(pa.FixedSizeListArray.from_arrays(flat, width) if values.ndim > 1 else flat)
    table = pa.table(cells, names=list(columns))
    return _table_of_batches(table.to_batches(), table.schema)


def flat_columns(table: pa.Table) -> list[tuple[str, pa.ChunkedArray]]:
    """Return the columns, with the fields of nested records under dotted names."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return list(zip(table.column_names, table.columns, strict=True))


def join(parts: Iterable[pa.Array]) -> pa.Array:
    """Return the parts of a column as one array of numbers, lists of numbers or text."""
    arrays = [_simplify(part) for part in parts]
    kinds = {array.type for array in arrays}
    if len(kinds) > 1:
        kinds = {array.type for array in arrays if not _is_blank(array)} or {pa.large_string()}
    if len(kinds) == 1:
        kind = kinds.pop()
    elif all(map(pa.types.is_large_list, kinds)):
        kind = pa.large_list(pa.float64())
    elif all(map(_is_numeric, kinds)) and pa.uint64() not in kinds:
        kind = pa.int64() if all(map(pa.types.is_integer, kinds)) else pa.float64()
    else:
        kind = pa.large_string()
    converted = [_convert(array, kind) for array in arrays]
    return converted[0] if len(converted) == 1 else pa.concat_arrays(converted)


def _open(content: Content) -> Any:
    return pa.OSFile(str(content.data)) if isinstance(content.data, Path) else pa.BufferReader(content.data)


def _table_of_batches(batches: list[pa.RecordBatch], schema: pa.Schema, images: str | None = None) -> Table:
    """Of the columns of bytes that are no text, only `images` is kept."""
    n = sum(map(len, batches))
    if not n or not schema.names:
        raise NoRowsError("there are no rows of data.")
    reserve(8 * n * (len(schema) + 1), f"a table of {n:,} rows")
    stored_index = (schema.pandas_metadata or {}).get("index_columns", [])
    coded = {field.name for field in schema if pa.types.is_dictionary(field.type)}
    flat = flat_columns(pa.Table.from_batches(batches))
    names = distinct(INDEX if name == "__index_level_0__" else tidy(name) for name, _ in flat)
    columns, index, categories, unused = {}, [], [], []
    for name, (stored, cells) in zip(names, flat, strict=True):
        if pa.types.is_dictionary(cells.type):
            cells = _decoded(cells, name)
        if _is_binary(cells.type):
            if (text := _bytes_as_text(cells)) is not None:
                cells = text
            elif images is not None and name in (images, f"{images}.bytes"):  # the second is Hugging Face's
                name, cells = images, cells.cast(pa.large_binary())
            else:
                unused.append(f"{name} (bytes)")
                continue
        columns[name] = join(cells.chunks)
        index += [name] * (stored in stored_index or name.startswith("Unnamed: 0"))
        categories += [name] * (stored in coded)
    return Table(columns, places=np.arange(n), index=index, categories=categories, unused=tuple(unused))


def _decoded(cells: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    kind = cells.type.value_type
    kind = pa.large_string() if _is_text(kind) else pa.large_binary() if _is_binary(kind) else kind
    parts = [(chunk.dictionary.cast(kind), chunk.indices) for chunk in cells.chunks]
    if _is_text(kind) or _is_binary(kind):
        size = sum(pc.sum(pc.binary_length(values).take(codes)).as_py() or 0 for values, codes in parts)
        reserve(2 * _COPIES * size, f"the column {name!r}")
    return pa.chunked_array([values.take(codes) for values, codes in parts], kind)


def _bytes_as_text(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    cells = cells.cast(pa.large_binary())
    try:
        return cells.cast(pa.large_string())
    except pa.ArrowInvalid:
        if pc.max(pc.binary_length(cells)).as_py() > _LONGEST_KEY:
            return None
        return pa.chunked_array([[(cell or b"").hex() for cell in cells.to_pylist()]], pa.large_string())


def _simplify(cells: pa.Array) -> pa.Array:
    if isinstance(cells, pa.ExtensionArray) and not _is_binary(cells.storage.type):
        cells = cells.storage
    kind = cells.type
    if _is_numeric(kind):
        return cells.cast(pa.float32()) if pa.types.is_float16(kind) else cells
    is_nested = _is_list(kind) and _is_list(kind.value_type)
    if is_nested and pc.all(pc.equal(pc.list_value_length(cells), 1)).as_py():
        return _simplify(pc.list_element(cells, 0))  # a batch of one
    if _is_list(kind) and (_is_numeric(kind.value_type) or pa.types.is_boolean(kind.value_type)):
        if not pa.types.is_large_list(kind):
            cells = cells.cast(pa.large_list(kind.value_type))
        is_narrow = pa.types.is_float16(kind.value_type) or pa.types.is_boolean(kind.value_type)
        return cells.cast(pa.large_list(pa.float32() if is_narrow else kind.value_type))
    if _is_text(kind):
        return cells.cast(pa.large_string()).fill_null("")
    if pa.types.is_large_binary(kind):
        return cells
    return pa.array([cell_text(cell) for cell in cells.to_pylist()], pa.large_string())


def _convert(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    if cells.type == kind:
        return cells
    if pa.types.is_large_string(kind):
        return pa.array(column_text(cells), kind)
    return pa.nulls(len(cells), kind) if _is_blank(cells) else cells.cast(kind, safe=False)


def _is_blank(cells: pa.Array) -> bool:
    return cells.null_count == len(cells) or (_is_text(cells.type) and pc.all(pc.equal(cells, "")).as_py())


def _is_numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_binary(kind: pa.DataType) -> bool:
    is_sized = pa.types.is_fixed_size_binary(kind) and not pa.types.is_decimal(kind)
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or is_sized
