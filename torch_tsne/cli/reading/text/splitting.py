"""From lines of text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
from pyarrow import csv as arrow_csv

from torch_tsne.cli.reading.numbers import is_number, looks_numeric

SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # the rarer a character is inside cells, the earlier
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?=[ \t\n]|$)|([^ \t\n]+)')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)
_QUOTED_OR_LIST = re.compile(
    r'"[^"]*"|((?:tensor|array)\(\[[^()"]*\)|[\[({]+ *[-+]?\.?[0-9][-+.0-9eE]*[, ][-+.,0-9eEnaif ]+[\])}]+)'
)
_SAMPLE_ROWS = 400
_SAMPLE_CELLS = 50_000
_BLOCK_LETTERS = 2**23
_BLOCK_LINES = 256  # at least, or a wide table's columns would come in tiny pieces


class Row(NamedTuple):
    """The cells of one record, and the line that it starts on."""

    line: int
    cells: list[str]


class Block(NamedTuple):
    """Rows that each take one line, as columns, and the line that the first is on."""

    line: int
    columns: list[pa.Array]


def split(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows, empty ones included."""
    yield from _split(lines, delimiter, 1 if lines and _EXCEL_HINT.match(lines[0]) else 0, len(lines))


def split_in_blocks(lines: Sequence[str], delimiter: str, start: int, width: int) -> Iterator[Row | Block]:
    """Yield the rows from the index `start` on: by Arrow, but where it would not give what `split` does."""
    while start < len(lines):
        stop = block_end(lines, start)
        if columns := _by_arrow(lines[start:stop], delimiter, width):
            yield Block(start + 1, columns)
            start = stop
        else:
            start = yield from _split(lines, delimiter, start, stop)


def block_end(lines: Sequence[str], start: int) -> int:
    """Return the index after some megabytes of lines."""
    stop, letters = start, 0
    while stop < len(lines) and (letters < _BLOCK_LETTERS or stop - start < _BLOCK_LINES):
        letters += len(lines[stop])
        stop += 1
    return stop


def _by_arrow(lines: Sequence[str], delimiter: str, width: int) -> list[pa.Array] | None:
    """Return the columns if each line is a full row, and its quotes and spaces leave no doubt."""
    mark = re.escape(delimiter)
    if not delimiter.isascii() or any(map(re.compile(rf'[\s"{mark}]*').fullmatch, lines)):
        return None
    text = "".join([line.rstrip(" \n") + "\n" for line in lines] if delimiter == SPACES else lines)
    if delimiter == SPACES:
        if any(each in text for each in ('"', "  ", "\n ", *"\t\v\f\x1c\x1d\x1e\x1f")) or text[0] == " ":
            return None
    elif '"' in text:
        cell = rf'(?:"[^"\n]*(?:""[^"\n]*)*"|[^" \n{mark}][^"\n{mark}]*|)'
        if not all(map(re.compile(rf"{cell}(?:{mark}{cell})*\n?").fullmatch, (x for x in lines if '"' in x))):
            return None
    data, names = text.encode(), [str(i) for i in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except (pa.ArrowInvalid, OverflowError):
        return None
    return [column.combine_chunks() for column in table.columns]


def _split(lines: Sequence[str], delimiter: str, index: int, stop: int) -> Generator[Row, None, int]:
    """Yield the rows that start before `stop`, and return the index after them."""
    csv.field_size_limit(2**31 - 1)
    while index < stop:
        line, used = lines[index], 1
        if delimiter == SPACES:
            cells = _split_on_spaces(line)
        elif '"' in line:
            cells, used = _split_quoted(lines, index, delimiter)
        else:
            cells = line.rstrip("\n").split(delimiter)
        yield Row(index + 1, cells)
        index += used
    return index


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(map(str.strip, row.cells)))


def sample(rows: Iterator[Row]) -> list[Row]:
    """Take enough rows to judge a table's shape by: many narrow ones, or a few wide ones."""
    taken: list[Row] = []
    cells = 0
    for row in rows:
        taken.append(row)
        cells += min(len(row.cells), _SAMPLE_CELLS // 20)
        if len(taken) == _SAMPLE_ROWS or cells >= _SAMPLE_CELLS:
            break
    return taken


def body(rows: Sequence[Row]) -> list[list[str]]:
    """Return rows that are surely data: the later half of those with the usual number of cells."""
    weights: Counter[int] = Counter()
    for row in reversed(rows):  # ties go to the later rows
        weights[len(row.cells)] += 1 + sum(map(looks_numeric, row.cells[:8]))
    width = weights.most_common(1)[0][0]
    usual = [row.cells for row in rows if len(row.cells) == width]
    return usual[len(usual) // 2 :]


def with_delimiter(lines: list[str], given: str | None) -> tuple[list[str], str]:
    """Return the lines and their delimiter. Lists that were printed without quotes get them, to stay one cell."""
    start = list(islice(filter(str.strip, lines), _SAMPLE_ROWS // 10))
    blanked = [_QUOTED_OR_LIST.sub(lambda found: "0" if found[1] else found[0], line) for line in start]
    if 2 * sum(map(str.__ne__, start, blanked)) <= len(start):
        return lines, given or _find_delimiter(lines)
    delimiter = given or _find_delimiter(blanked)

    def quoted(found: re.Match) -> str:
        return f'"{found[1]}"' if delimiter in (found[1] or "") else found[0]

    return [_QUOTED_OR_LIST.sub(quoted, line) for line in lines], delimiter


def _find_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that makes a table with numbers in it."""
    if lines and (hint := _EXCEL_HINT.match(lines[0])):
        return hint[1]
    bodies, headed, lone = {}, [], set()
    for delimiter in _DELIMITERS:
        rows = sample(filled(_until_broken(split(lines, delimiter))))
        if rows and len((cells := body(rows))[0]) > 1:
            bodies[delimiter] = cells
            if len({len(row.cells) for row in rows}) == 1 and not any(map(looks_numeric, rows[0].cells)):
                headed.append(delimiter)
            elif all(len(row.cells) == len(cells[0]) > len(rows[0].cells) == 1 for row in rows[1:]):
                lone.add(delimiter)
    if set(headed) - {SPACES}:  # the header shows that these split the cells of one column, as in 0.1;0.2;0.3
        bodies = {delimiter: cells for delimiter, cells in bodies.items() if delimiter not in lone}
    if "," in bodies and any("\n" in cell for row in bodies[","] for cell in row):
        bodies.pop(SPACES, None)  # the lines of a quoted cell, as of an array that NumPy wrapped, are no rows
    if "," in bodies and SPACES in bodies:
        with_commas = [cell for row in bodies[SPACES] for cell in row if "," in cell]
        if all(is_number(cell) and not cell.endswith(",") for cell in with_commas):
            del bodies[","]  # decimal commas between spaces: 5,1 3,5
    for delimiter, cells in bodies.items():
        if 2 * sum(any(map(looks_numeric, row)) for row in cells) >= len(cells):
            return delimiter
    return next(iter(bodies), ",")


def _until_broken(rows: Iterator[Row]) -> Iterator[Row]:
    """Bad quoting may only mean a wrong delimiter; with the right one it is reported later."""
    with suppress(ValueError):
        yield from rows


def _split_on_spaces(line: str) -> list[str]:
    """A quote that closes nothing, or a no-break space, is a word like any other in a vocabulary."""
    if line.isascii() and '"' not in line:
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(line)]


def _split_quoted(lines: Sequence[str], index: int, delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the record that starts at `index`, and the number of lines that it spans."""
    following = (lines[later] for later in range(index, len(lines)))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
        if delimiter != "\t" or not any("\t" in cell and "\n" in cell for cell in cells):
            return cells, reader.line_num
    except csv.Error:
        if delimiter != "\t":
            if reader.line_num == 1 and lines[index].count('"') % 2 == 0:  # text after a closing quote
                return next(csv.reader([lines[index]], delimiter=delimiter, skipinitialspace=True)), 1
            raise ValueError(f"line {index + 1} opens a quote that is not closed. Close it.") from None
    # Tab-separated files are often written with no quoting at all.
    return lines[index].rstrip("\n").split(delimiter), 1
