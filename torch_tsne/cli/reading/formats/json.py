"""JSON Lines, and JSON documents that hold records, columns or vectors."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.formats.arrays import table_of_named_vectors
from torch_tsne.cli.reading.formats.arrow import flat_columns, join
from torch_tsne.cli.reading.names import INDEX, distinct, find, listing, tidy
from torch_tsne.cli.reading.numbers import is_missing, is_number
from torch_tsne.cli.reading.table import NoRowsError, Source, Table, cell_text
from torch_tsne.cli.reading.text.splitting import block_end

VECTOR, VALUE = "embedding", "label"  # the columns that bare lists of numbers and bare values become
Piece = tuple[dict[str, pa.Array], list[int]]  # some records as columns, and the place of each
_START = re.compile(r'\{\s*"|\[\s*[\[{]|\[[ \t]*\n|\[[-+.,0-9eE \t]+\],?[ \t]*(?:\n|$)')
_GAP = re.compile(r"\s*")
_BATCH = 2048  # records held as Python objects at a time


def is_json(lines: list[str], kind: str) -> bool:
    """Tell JSON from delimited text, whatever the file's name."""
    first = next(filter(str.strip, lines), "").lstrip()
    if kind != "text":
        return True
    if first.startswith("[") and first.rstrip().endswith("]") and "," not in first:
        return False  # a title, or a vector as NumPy prints it
    return first.strip() == "{" or _START.match(first) is not None


def load_json(lines: list[str], source: Source, one_a_line: bool) -> Table:
    """Read one record or vector a line, or one document."""
    first, second, *_ = (*islice(filter(str.strip, lines), 2), "", "")
    if second:
        one_a_line = _is_whole(first) or (one_a_line and len(first.strip()) > 1 and _is_whole(second))
    if one_a_line and not re.match(r"\s*\[\s*[\[{]", "" if second else first):
        return _table(_pieces_of_lines(lines), "line")
    text = "".join(lines)
    lines.clear()  # halves the memory
    if re.match(r"\s*\{", text):
        reserve(6 * len(text), "a JSON object of this size", "Save one record a line, as JSON Lines.")
    try:
        return _document(text, source)
    except json.JSONDecodeError as error:
        raise _invalid(error, error.lineno) from error


def _is_whole(line: str) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return True


def _invalid(error: json.JSONDecodeError, line: int) -> ValueError:
    return ValueError(
        f"line {line} is not valid JSON: {error.msg.removesuffix(' at')} at character {error.colno}. "
        "Correct it, or save the file again if it was cut short."
    )


def _pieces_of_lines(lines: list[str]) -> Iterator[Piece]:
    start = 0
    while start < len(lines):
        stop = block_end(lines, start)
        places = [i + 1 for i in range(start, stop) if not lines[i].isspace() and lines[i]]
        block = [lines[place - 1] for place in places]
        if block and (columns := _by_arrow(block)):
            yield columns, places
        else:
            yield from _pieces((place, _parse(lines[place - 1], place)) for place in places)
        start = stop


def _parse(line: str, place: int) -> Any:
    try:
        return json.loads(line.rstrip())
    except json.JSONDecodeError as error:
        raise _invalid(error, place) from error


def _by_arrow(lines: list[str]) -> dict[str, pa.Array] | None:
    """Read lines with Arrow. Return None where it fails or would change a value, and Python must do it."""
    is_bare = lines[0].lstrip().startswith("[")
    text = "".join([f'{{"{VECTOR}":{line}}}\n' for line in lines] if is_bare else lines).encode()
    if b"null" in text and re.search(rb"(?m)(?:[\[,]|^)\s*null", text):  # Arrow misplaces them in lists
        return None
    try:
        first = _record(json.loads(lines[0]))
        # Left to itself, Arrow reads text that looks like a date as one, and so changes its spelling.
        words = pa.schema([(name, pa.string()) for name, value in first.items() if isinstance(value, str)])
        table = arrow_json.read_json(
            pa.BufferReader(text),
            arrow_json.ReadOptions(use_threads=False, block_size=len(text) + 1),
            arrow_json.ParseOptions(explicit_schema=words, newlines_in_values=is_bare),
        )
        table = table.select(list(dict.fromkeys([*first, *table.column_names])))
    except (ValueError, KeyError, pa.ArrowException):
        return None
    columns = {name: cells.combine_chunks() for name, cells in flat_columns(table)}
    for cells in columns.values():
        is_rounded = pa.types.is_floating(cells.type) and (pc.max(pc.abs(cells)).as_py() or 0) >= 2**53
        if is_rounded or re.search("timestamp|struct", str(cells.type)):
            return None
    return columns if len(table) == len(lines) else None


def _document(text: str, source: Source) -> Table:
    start = _skip(text, 0)
    if text.startswith("[", start):
        return _table(_pieces(enumerate(_items(text, start + 1))), "record")
    document, end = json.JSONDecoder().raw_decode(text, start)
    if _skip(text, end) < len(text):
        return _table(_pieces(enumerate(_values_in_turn(text))), "record")
    if source.key is not None:
        if not isinstance(document, dict) or (key := find(source.key, list(document))) is None:
            raise ValueError(f"there is no entry {source.key!r}. Its entries: {listing(document)}.")
        if not (isinstance(document[key], list) and _is_vector(next(iter(document[key]), None))):
            return _unwrap(document[key], source)
        return _unwrap({n: v for n, v in document.items() if n == key or not _holds_vectors(v)}, source)
    return _unwrap(document, source)


def _skip(text: str, position: int) -> int:
    return _GAP.match(text, position).end()  # type: ignore[union-attr]


def _items(text: str, position: int) -> Iterator[Any]:
    """Yield the items of a list one by one, as Python's floats take four times the memory of Arrow's."""
    decoder = json.JSONDecoder()
    while not text.startswith("]", position := _skip(text, position)):
        item, end = decoder.raw_decode(text, position)
        yield item
        position = _skip(text, end)
        if not text.startswith((",", "]"), position):
            raise json.JSONDecodeError("Expecting ',' or ']'", text, position)
        position += text[position] == ","
    if (end := _skip(text, position + 1)) < len(text):
        raise json.JSONDecodeError("Extra data", text, end)


def _values_in_turn(text: str) -> Iterator[Any]:
    """Yield indented records that follow each other, as jq prints them."""
    decoder, position = json.JSONDecoder(), 0
    while (position := _skip(text, position)) < len(text):
        item, position = decoder.raw_decode(text, position)
        yield item


def _unwrap(document: Any, source: Source) -> Table:
    """Find the table in an object: records under one key, a list for each column, or an entry for each id."""
    if not isinstance(document, dict):
        return _table(_pieces(enumerate(document if isinstance(document, list) else [document])), "record")
    lists = {name: value for name, value in document.items() if isinstance(value, list) and value}
    if {"columns", "data"} <= set(lists):  # pandas' orient="split"
        names = distinct(map(str, lists["columns"]))
        rows = [dict(zip(names, row, strict=True)) for row in lists["data"]]
        return _with_ids(lists["index"], rows, INDEX) if "index" in lists else _unwrap(rows, source)
    if len(document) > 1 and all(isinstance(value, dict) for value in document.values()):
        return _table_of_objects(document)
    if len(document) > 1 and all(map(_is_vector, document.values())) and not source.columns:
        table = _with_ids(list(document), list(document.values()), "id")
        if len(set(map(len, document.values()))) > 1 or len(document) >= _BATCH:
            return table
        X = np.array(list(document.values()), dtype=float)
        return table_of_named_vectors(list(document), X, source.path)
    if vectors := [value for value in lists.values() if _holds_vectors(value)]:
        lists = {name: value for name, value in lists.items() if len(value) == max(map(len, vectors))}
    elif nested := [name for name, value in document.items() if _holds_records(value)]:
        if len(nested) > 1:
            raise ValueError(f"several entries hold samples. Pass --key with one of: {listing(nested)}.")
        return replace(_unwrap(document[nested[0]], source), origin=f" in {nested[0]!r}")
    elif len(lists) < max(2, len(document)):
        return _unwrap([document], source)
    if len(set(map(len, lists.values()))) > 1:
        lengths = listing(f"{name} ({len(value):,})" for name, value in lists.items())
        raise ValueError(f"the lists differ in length, so they are not the columns of a table: {lengths}.")
    table = _unwrap([dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)], source)
    unused = (name for name, value in document.items() if isinstance(value, list) and name not in lists)
    return replace(table, unused=tuple(unused))


def _table_of_objects(document: dict[str, dict]) -> Table:
    """Tell an object for each sample from one for each column, which is what pandas writes by default."""

    def is_mixed(values: Iterable[Any]) -> bool:
        return len({(isinstance(v, str), isinstance(v, list)) for v in values if v is not None}) > 1

    objects = list(document.values())
    inner = list(dict.fromkeys(key for each in objects for key in each))
    by_sample = any(is_mixed(each.values()) for each in objects)
    by_column = is_mixed(next(iter(each.values()), None) for each in objects)
    if not by_sample and not by_column:
        by_sample, by_column = all(map(str.isdecimal, document)), all(map(str.isdecimal, inner))
        by_sample |= len(inner) == 1 and not by_column
    if by_sample == by_column:
        raise ValueError(
            f"it is not clear whether {listing(document, limit=6)} are samples or columns. "
            'Save a list of records, as to_json(orient="records") does.'
        )
    if by_sample:
        return _with_ids(list(document), objects, "id")
    records = [{name: each.get(key) for name, each in document.items()} for key in inner]
    return _with_ids(inner, records, INDEX)


def _with_ids(ids: list, items: list, name: str) -> Table:
    table = _table(_pieces(enumerate(items)), "record")
    name = distinct([*table.columns, name])[-1]
    columns = {name: pa.array(map(str, ids), pa.large_string()), **table.columns}
    return replace(table, columns=columns, index=(name,), id_name=name if name == "id" else None)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and set(map(type, value)) <= {int, float, type(None)}


def _holds_vectors(value: Any) -> bool:
    return isinstance(value, list) and any(map(_is_vector, value[:10]))


def _holds_records(value: Any) -> bool:
    if isinstance(value, dict):
        return sum(_is_vector(item) or _holds_vectors(item) for item in value.values()) > 1
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _record(item: Any) -> dict[str, Any]:
    if isinstance(item, dict):
        return item
    if isinstance(item, list):
        is_vector = _is_vector(item) or all(is_number(str(v)) or is_missing(str(v)) for v in item)
        return {VECTOR: item} if is_vector else {f"column_{i}": v for i, v in enumerate(item, 1)}
    return {} if item is None else {VALUE: item}


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        is_one_record = isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict)
        if is_one_record and any(map(_is_vector, value[0].values())):
            value = value[0]  # an API's answer for one text
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _pieces(items: Iterable[tuple[int, Any]]) -> Iterator[Piece]:
    items = iter(items)
    while batch := list(islice(items, _BATCH)):
        records = [dict(_flat(_record(item))) for _, item in batch]
        names = dict.fromkeys(name for record in records for name in record)
        reserve(16 * len(names) * len(records), f"a table of {len(names):,} fields")
        columns = {name: _column([record.get(name) for record in records]) for name in names}
        yield columns, [i for i, _ in batch]


def _column(values: list) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) <= 1 or kinds == {int, float}:
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    return pa.array([cell_text(value).encode("utf-8", "replace") for value in values], pa.large_string())


def _table(pieces: Iterable[Piece], unit: str) -> Table:
    parts = list(pieces)
    names = list(dict.fromkeys(name for columns, _ in parts for name in columns))
    if not names:
        raise NoRowsError("there are no records.")
    places = np.concatenate([places for _, places in parts])
    reserve(16 * len(names) * len(places), f"a table of {len(places):,} records and {len(names):,} fields")
    cells = [join(columns.pop(name, pa.nulls(len(rows))) for columns, rows in parts) for name in names]
    columns = dict(zip(distinct(map(tidy, names)), cells, strict=True))
    return Table(columns, places=places, unit=unit, has_optional_fields=True)
