"""Several files as one table."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.files import without_compression
from torch_tsne.cli.reading.formats.arrays import concatenate
from torch_tsne.cli.reading.names import counted, find, is_id_name, listing
from torch_tsne.cli.reading.table import Table, column_text


def join_shards(tables: dict[str, Table]) -> Table:
    """Put the tables of several files below each other. Their columns are matched by name."""
    (first_file, first), *_ = tables.items()
    for file, table in tables.items():
        if _width(table) != _width(first):
            raise ValueError(f"{file} holds {_width(table)}, and {first_file} holds {_width(first)}.")
        if table.feature_names != first.feature_names:
            raise ValueError(f"{file} names other features than {first_file}, or has them in another order.")
        if table.origin != first.origin and table.origin and first.origin:
            raise ValueError(f"{file} has its features{table.origin}, and {first_file}{first.origin}.")
    parts = [_columns_as_in(first, first_file, table, file) for file, table in tables.items()]
    names = dict.fromkeys(name for part in parts for name in part)
    sizes = [len(table.places) for table in tables.values()]
    columns = {name: _join([part.pop(name, None) for part in parts], sizes) for name in names}
    if first.matrix is not None and max(sizes) == 1 and not any(map(is_id_name, columns)):
        columns["id"] = np.array([without_compression(file).stem for file in tables], dtype=object)
    return replace(
        first,
        columns=columns,
        places=np.concatenate([table.places for table in tables.values()]),
        matrix=None if first.matrix is None else concatenate([table.matrix for table in tables.values()]),
        decimal=first.decimal if len({table.decimal for table in tables.values()}) == 1 else None,
        origin=f"{first.origin} from {counted(len(tables), 'file')} ({listing(tables, limit=6)})",
        files=np.repeat(np.array(list(tables), dtype=object), sizes),
    )


def with_partitions(table: Table, file: str, folder: str) -> Table:
    """Add the columns that Spark and Arrow keep in the names of folders, as in year=2024/part-0.parquet."""
    if table.matrix is not None or not Path(file).is_relative_to(folder):
        return table
    import pyarrow as pa

    pairs = (part.partition("=") for part in Path(file).relative_to(folder).parent.parts)
    added = {
        unquote(name): pa.repeat(pa.scalar(unquote(value), pa.large_string()), len(table.places))
        for name, sign, value in pairs
        if sign and unquote(name) not in table.columns
    }
    return replace(table, columns=table.columns | added, categories=(*table.categories, *added))


def _width(table: Table) -> str:
    if table.matrix is None:
        return "a table"
    return f"{'one vector' if table.is_one_vector else 'an array'} with {counted(table.matrix.shape[1], 'feature')}"


def _columns_as_in(first: Table, first_file: str, table: Table, file: str) -> dict[str, Any]:
    """Return a shard's columns under the names of the first. Without a header, they are taken in order."""
    names = list(first.columns)
    if table.matrix is None and not table.has_header and len(table.columns) == len(names):
        return dict(zip(names, table.columns.values(), strict=True))
    columns = {
        name if name in first.columns else find(name, names) or name: cells
        for name, cells in table.columns.items()
    }
    if set(columns) != set(names) and not (first.has_optional_fields and table.has_optional_fields):
        odd = {"adds": columns.keys() - names, "lacks": names - columns.keys()}
        differences = (f"{verb} {listing(sorted(which))}" for verb, which in odd.items() if which)
        raise ValueError(
            f"{file} does not have the columns of {first_file}: it {' and '.join(differences)}. "
            "Name only the files that belong to one table."
        )
    return columns


def _join(parts: list[Any], sizes: list[int]) -> Any:
    if isinstance(parts[0], np.ndarray):
        are_numbers = all(part.dtype.kind in "iuf" for part in parts)
        return np.concatenate(parts if are_numbers else [column_text(part) for part in parts])
    import pyarrow as pa

    from torch_tsne.cli.reading.formats.arrow import join

    reserve(sum(part.nbytes for part in parts if part is not None), "joining the files")
    return join(pa.nulls(size) if part is None else part for part, size in zip(parts, sizes, strict=True))
