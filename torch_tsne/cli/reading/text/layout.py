"""Finding the table among the rows of a text file or a sheet: titles, the header, the data."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.names import INDEX, counted, distinct
from torch_tsne.cli.reading.numbers import is_number, looks_numeric
from torch_tsne.cli.reading.table import NoRowsError, Source, Table
from torch_tsne.cli.reading.text import header as headers
from torch_tsne.cli.reading.text import splitting
from torch_tsne.cli.reading.text.header import header_names, warn_skipped, without_empty_tail
from torch_tsne.cli.reading.text.splitting import SPACES, Block, Row, body, filled, sample
from torch_tsne.utils.warnings import warn

_CHUNK_CELLS = 2**20
_BYTES_PER_CELL = 24  # beside its text: an offset, its number, and its place in the matrix
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # as pandas and readr write a missing name back
_COUNTER = re.compile(r"X|#|(?i:no\.?|nr\.?|number|row|sample|obs)")


def lay_out_text(lines: list[str], source: Source) -> Table:
    lines, delimiter = splitting.with_delimiter(lines, source.delimiter)
    return lay_out(splitting.split(lines, delimiter), source, lines, delimiter)


def lay_out(rows: Iterable[Row], source: Source, lines: Sequence[str] = (), delimiter: str = "") -> Table:
    """Judge the layout by the first rows. The data come from the `lines` of a text, or from a sheet's `rows`."""
    unit = "line" if delimiter else "row"
    rest = filled(rows)
    if source.header_line:
        rest = (row for row in rest if row.line >= source.header_line)
    head = sample(rest)
    if source.header_line and (not head or head[0].line != source.header_line):
        raise ValueError(f"{unit} {source.header_line} is empty.")
    if not head:
        raise NoRowsError("it is empty.")
    head, marks = (head, []) if source.header_line == 0 else headers.without_declarations(head)
    usual = body(head[1:] or head)
    promised = _promised_words(head[0].cells, len(usual[0])) if delimiter == SPACES else None
    header, data = (None, head[1:]) if promised else headers.find_header(head, usual, source, unit)
    if not data:
        raise NoRowsError("there is a header, and no rows below it.")

    names = [] if header is None else header_names(header.cells, len(usual[0]))
    used = max(len(without_empty_tail(cells)) for cells in usual)
    if header is not None and len(names) == len(usual[0]) - 1 and len(without_empty_tail(names)) < used:
        names.insert(0, "")  # R gives the column of row names no field in the header
    needed = max(len(without_empty_tail(names)), used)
    width = max(needed, len(usual[0]))
    has_words = delimiter == SPACES and not all(is_number(cells[0]) for cells in usual)
    size, at = sum(map(len, lines)), data[0].line
    count = min(len(lines) * width, size // 2)  # quoted line breaks make more lines than rows
    reserve(size + _BYTES_PER_CELL * count, f"a table of {len(lines):,} lines and {width:,} columns")
    sheet = (row for row in rows if row.line >= at)
    below = splitting.split_in_blocks(lines, delimiter, at - 1, width) if lines else sheet
    columns, places = _transpose(_even(below, needed, width, has_words, source.path, unit), width)
    if header is not None and len(header.cells) == width:
        columns, places = _without_repeats_of(header, columns, places, source.path, unit)
    if promised and promised != len(places):
        warn(f"{source.path} announces {counted(promised, 'vector')} and holds {len(places):,}.")

    names = [*names, *[""] * width][:width]
    unnamed = [_UNNAMED.fullmatch(name) is not None for name in names]
    names = [f"column_{i + 1}" if unnamed[i] else name for i, name in enumerate(names)]
    if header is not None and unnamed[0] and not all(unnamed):
        names[0] = INDEX
    elif header is None and (promised or has_words):
        names[0] = "word"
    names = distinct(names)
    may_count = _COUNTER.fullmatch(names[0]) if header else width > 1
    leading = unnamed.index(False) if False in unnamed else 0
    leading = leading or int(bool(promised or (may_count and _counts_rows(columns[0]))))
    kept = {
        name: cells
        for name, cells, nameless in zip(names, columns, unnamed, strict=True)
        if not nameless or any(cell.as_py().strip() for cell in cells)
    }
    index = tuple(name for name in names[:leading] if name in kept)
    table = Table(kept, places=places, unit=unit, has_header=bool(header), index=index, delimiter=delimiter)
    return table.with_roles([mark for name, mark in zip(names, marks, strict=False) if name in kept])


def _without_repeats_of(
    header: Row, columns: list[pa.Array], places: np.ndarray, path: str, unit: str
) -> tuple[list[pa.Array], np.ndarray]:
    """Drop the later headers of files that were joined end to end, as by cat."""
    is_header = np.ones(len(places), bool)
    for name, cells in zip(header.cells, columns, strict=True):
        is_header &= pc.equal(cells, name).to_numpy(zero_copy_only=False)
        if not is_header.any():
            return columns, places
    if is_header.all():
        raise NoRowsError("there is a header, and no rows below it.")
    warn_skipped([Row(line, header.cells) for line in places[is_header]], path, unit)
    return [cells.filter(~is_header) for cells in columns], places[~is_header]


def _promised_words(cells: list[str], width: int) -> int | None:
    """Return the count in the first line of a word2vec or fastText file."""
    return int(cells[0]) if width > 2 and cells[0].isdecimal() and cells[1:] == [str(width - 1)] else None


def _counts_rows(cells: pa.Array) -> bool:
    """Tell whether a column is 0, 1, 2, ... or 1, 2, 3, ..."""
    if len(cells) < 5 or (start := cells[0].as_py().strip()) not in ("0", "1"):
        return False
    return all(cell.as_py().strip() == str(i) for i, cell in enumerate(cells, int(start)))


def _even(
    rows: Iterator[Row | Block], needed: int, width: int, has_words: bool, path: str, unit: str
) -> Iterator[Row | Block]:
    """Yield rows of exactly `width` cells. Comments, and notes below the table, are skipped."""
    comments: list[Row] = []
    notes: list[Row] = []
    for row in rows:
        if isinstance(row, Block):
            if notes:
                raise _uneven(notes[0], width, unit)
            yield row
            continue
        cells = row.cells
        if not any(map(str.strip, cells)):
            continue
        extra = len(cells) - width
        if extra > 0 and has_words and not is_number(cells[extra]) and cells[0] != "#":
            cells = [" ".join(cells[: extra + 1]), *cells[extra + 1 :]]  # a word with spaces in it
        elif extra and len(cells) >= needed and len(without_empty_tail(cells)) <= width:
            cells = [*cells, *[""] * width][:width]
        if len(cells) == width and not notes:
            yield Row(row.line, cells)
        elif len(cells) != width and cells[0].startswith("#"):
            comments.append(row)
        elif len(cells) < width and not any(map(looks_numeric, cells)):
            notes.append(row)
        else:
            raise _uneven(notes[0] if notes else row, width, unit)
    warn_skipped(comments + notes, path, unit)


def _uneven(row: Row, width: int, unit: str) -> ValueError:
    return ValueError(
        f"{unit} {row.line} has {counted(len(row.cells), 'field')} where the table has {width}. "
        "Look there for a missing cell, or a separator inside text that is not quoted."
    )


def _transpose(rows: Iterator[Any], width: int) -> tuple[list[pa.Array], np.ndarray]:
    """Return the columns and the rows' lines, holding few cells as Python strings at a time."""
    chunks: list[list[pa.Array]] = []
    lines = []
    for kind, group in groupby(rows, type):
        for block in group if kind is Block else ():
            chunks.append(block.columns)
            lines.append(block.line + np.arange(len(block.columns[0])))
        while chunk := list(islice(group, max(256, _CHUNK_CELLS // width))):
            by_column = zip(*(row.cells for row in chunk), strict=True)
            chunks.append([pa.array(cells, pa.large_string()) for cells in by_column])
            lines.append(np.array([row.line for row in chunk]))
    if not lines:
        raise NoRowsError("there are no rows of data.")
    columns = [pa.concat_arrays([chunk.pop() for chunk in chunks]) for _ in range(width)]  # frees as it goes
    return columns[::-1], np.concatenate(lines)
