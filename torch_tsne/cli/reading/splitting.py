"""From lines of text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from torch_tsne.cli.reading.numbers import is_number, looks_numeric

SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # the rarer a character is inside cells, the earlier
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?=[ \t\n]|$)|([^ \t\n]+)')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)
_SAMPLE_ROWS = 400
_SAMPLE_CELLS = 50_000


class Row(NamedTuple):
    """The cells of one record, and the line that it starts on."""

    line: int
    cells: list[str]


def split(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows, empty ones included."""
    csv.field_size_limit(2**31 - 1)
    index = 1 if lines and _EXCEL_HINT.match(lines[0]) else 0
    while index < len(lines):
        line, used = lines[index], 1
        if delimiter == SPACES:
            cells = _split_on_spaces(line)
        elif '"' in line:
            cells, used = _split_quoted(lines, index, delimiter)
        else:
            cells = line.rstrip("\n").split(delimiter)
        yield Row(index + 1, cells)
        index += used


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """Yield the rows that hold anything."""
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


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that makes a table with numbers in it."""
    if lines and (hint := _EXCEL_HINT.match(lines[0])):
        return hint[1]
    bodies = {}
    for delimiter in _DELIMITERS:
        rows = sample(filled(_until_broken(split(lines, delimiter))))
        if rows and len((cells := body(rows))[0]) > 1:
            bodies[delimiter] = cells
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
    try:
        yield from rows
    except ValueError:
        return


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
            raise ValueError(
                f"line {index + 1} opens a quote that is not closed. Close or remove it."
            ) from None
    # Tab-separated files are often written with no quoting at all.
    return lines[index].rstrip("\n").split(delimiter), 1
