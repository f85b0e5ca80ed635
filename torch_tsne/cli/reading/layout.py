"""Finding the table among the rows of a text file or a sheet: titles, the header, the data."""

import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_tsne.cli.reading.dataset import Source
from torch_tsne.cli.reading.names import INDEX, counted, distinct, fold, listing, tidy
from torch_tsne.cli.reading.numbers import is_missing, is_number, looks_numeric, parse
from torch_tsne.cli.reading.splitting import SPACES, Row, body, filled, sample

_CHUNK_CELLS = 2**20
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # as pandas and readr write a missing name back
_COUNTER = re.compile(r"X|#|(?i:no\.?|nr\.?|number|row|sample|obs)")


@dataclass(frozen=True)
class Table:
    """Columns of large strings, numbers or large lists of numbers, before any is given a role."""

    columns: dict[str, pa.Array]
    places: np.ndarray
    unit: str
    has_header: bool = True
    index: tuple[str, ...] = ()  # columns that the file marks as the names of its rows
    categories: tuple[str, ...] = ()  # columns that the file marks as not measurements
    delimiter: str | None = None

    def place(self, row: int) -> str:
        """Say where a row stands in the file."""
        return f"{self.unit} {self.places[row]}"


def lay_out(rows: Iterable[Row], source: Source, delimiter: str | None) -> Table:
    """Return the table in `rows`; `delimiter` is None for a sheet."""
    unit = "row" if delimiter is None else "line"
    rest = filled(rows)
    if source.header_line:
        rest = (row for row in rest if row.line >= source.header_line)
    head = sample(rest)
    if not head or (source.header_line and head[0].line != source.header_line):
        raise ValueError(f"{unit} {source.header_line} is empty." if source.header_line else "it is empty.")
    usual = body(head[1:] or head)
    promised = _promised_words(head[0].cells, len(usual[0])) if delimiter == SPACES else None
    header, data = (None, head[1:]) if promised else _find_header(head, usual, source, unit)
    if not data:
        raise ValueError("there is a header, and no rows below it.")

    names = [] if header is None else _names(header.cells, len(usual[0]))
    used = max(len(_without_empty_tail(cells)) for cells in usual)
    if header is not None and len(names) == len(usual[0]) - 1 and len(_without_empty_tail(names)) < used:
        names.insert(0, "")  # R gives the column of row names no field in the header
    needed = max(len(_without_empty_tail(names)), used)
    width = max(needed, len(usual[0]))
    has_words = delimiter == SPACES and not all(is_number(cells[0]) for cells in usual)
    records = _even(chain(data, rest), needed, width, has_words, source.path, unit)
    columns, places = _transpose(records, width)
    if promised and promised != len(places):
        warnings.warn(
            f"{source.path} announces {counted(promised, 'vector')} and holds {len(places):,}.", stacklevel=1
        )

    names = [*names, *[""] * width][:width]
    unnamed = [_UNNAMED.fullmatch(name) is not None for name in names]
    names = [f"column_{i + 1}" if unnamed[i] else name for i, name in enumerate(names)]
    if header is not None and unnamed[0] and not all(unnamed):
        names[0] = INDEX
    elif header is None and (promised or has_words):
        names[0] = "word"
    names = distinct(names)
    if header is not None:
        leading = unnamed.index(False) if False in unnamed else 0
        if not leading and _COUNTER.fullmatch(names[0]) and _counts_rows(columns[0]):
            leading = 1
    else:
        leading = int(bool(promised) or (width > 1 and _counts_rows(columns[0])))
    kept = {
        name: cells
        for name, cells, nameless in zip(names, columns, unnamed, strict=True)
        if not nameless or any(cell.as_py().strip() for cell in cells)
    }
    index = tuple(name for name in names[:leading] if name in kept)
    return Table(kept, places, unit, header is not None, index, delimiter=delimiter)


def _promised_words(cells: list[str], width: int) -> int | None:
    """Return the count in the first line of a word2vec or fastText file."""
    if len(cells) == 2 and width > 2 and cells[0].isdecimal() and cells[1] == str(width - 1):
        return int(cells[0])
    return None


def _find_header(
    head: list[Row], usual: list[list[str]], source: Source, unit: str
) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows of data."""
    width = len(usual[0])
    numeric = [i for i, cells in enumerate(zip(*usual, strict=True)) if _mostly_numeric(cells)]
    if source.header_line or (not numeric and source.header_line is None):
        return head[0], head[1:]

    has_spare_field = not any(cells[-1].strip() for cells in usual)
    shortest = width - (has_spare_field or _could_name_rows([cells[0] for cells in usual]))

    def cells_in_numeric_columns(row: Row) -> list[str]:
        cells = row.cells if len(row.cells) != width - 1 or has_spare_field else ["", *row.cells]
        return [cells[i] for i in numeric if i < len(cells)]

    def numbers(row: Row) -> int:
        return sum(map(looks_numeric, cells_in_numeric_columns(row)))

    def words(row: Row) -> int:
        return sum(not looks_numeric(cell) and not is_missing(cell) for cell in cells_in_numeric_columns(row))

    def fits(row: Row) -> bool:
        return shortest <= len(row.cells) and len(_without_empty_tail(_names(row.cells, width))) <= width

    def worth(row: Row) -> tuple[bool, bool, int, bool]:
        names = {fold(cell) for cell in row.cells if not is_missing(cell)}
        is_followed = any(other.line == row.line + 1 for other in head)
        return not row.cells[0].startswith("#"), fold(source.labels or "") in names, len(names), is_followed

    first = next((i for i, row in enumerate(head) if fits(row) and 2 * numbers(row) > len(numeric)), 0)
    above, below = head[:first], head[first:]
    candidates = [
        row for row in above if fits(row) and 2 * words(row) >= len(numeric) and words(row) > numbers(row)
    ]
    header = max(candidates, key=worth, default=None)
    if source.header_line == 0:
        header = None
    elif (header is None or 2 * worth(header)[2] <= width) and _names_are_numbers(below, numeric, width):
        header = below[0]
        warnings.warn(
            f"The numbers on {unit} {header.line} of {source.path} are read as column names. "
            "If they are data, pass --header-line 0.",
            stacklevel=1,
        )
    elif header is None and above and not fits(last := above[-1]) and _could_be_names(last.cells):
        raise ValueError(
            f"{unit} {last.line} has {counted(len(last.cells), 'field')} and the rows below have {width}. "
            "Give each column one name, or pass --header-line 0 if there is no header."
        )

    if header is None:
        # Rows with holes may come before the first full one. A title has nothing in common with them.
        def is_data(row: Row) -> bool:
            shared = (a == b != "" for cells in usual for a, b in zip(row.cells, cells, strict=False))
            marked = any(map(str.strip, cells_in_numeric_columns(row)))
            return numbers(row) > 0 or (not words(row) and (marked or any(shared)))

        start = next((i for i, row in enumerate(above) if fits(row) and is_data(row)), first)
    else:
        start = head.index(header) + 1
        if start < first:
            row = head[start]
            is_units = words(row) > 1 and words(row) == sum(map(bool, map(str.strip, row.cells)))
            start += is_units
    _warn_skipped([row for row in head[:start] if row is not header], source.path, unit)
    return header, head[start:]


def _could_be_names(cells: list[str]) -> bool:
    return len(_without_empty_tail(cells)) > 1 and not cells[0].startswith("#")


def _could_name_rows(cells: list[str]) -> bool:
    """Tell whether cells are text, or whole numbers that do not repeat."""
    return not _mostly_numeric(cells) or (
        len(set(cells)) == len(cells) and not (_values(cells) % 1 > 0).any()
    )


def _mostly_numeric(cells: Iterable[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(looks_numeric, present)) > len(present)


def _names_are_numbers(rows: list[Row], numeric: list[int], width: int) -> bool:
    """Tell whether the first row is 0, 1, 2, ... as pandas writes it, or years, wavelengths or codes."""
    if len(rows[0].cells) == width - 1:  # R's short header
        return len(rows) > 1 and not is_number(rows[1].cells[0]) and _is_ordered(_values(rows[0].cells))
    full = [[row.cells[i] for i in numeric] for row in rows if len(row.cells) >= width]
    grid = _values([cell for cells in full for cell in cells]).reshape(len(full), -1)
    given = ~np.isnan(grid[0])
    first, others = grid[0, given], grid[1:, given]
    if len(first) < 2 or not len(others) or len(set(first)) < len(first):
        return False
    corner, *beneath = (row.cells[0].strip() for row in rows)
    if not corner and len(set(beneath) - {""}) == len(beneath) and _could_name_rows(beneath):
        return True  # the empty corner above an index
    if len(first) >= 5 and not (first % 1).any() and (others % 1 > 0).any(axis=1).all():
        return True
    if not _is_ordered(first):
        return False
    stands_out = (
        len(first) >= 5
        or not given.all()
        or bool(((others < first).all(axis=0) | (others > first).all(axis=0)).all())
    )
    if len(first) >= 3 and np.mean([_is_even(row) for row in others]) > 0.5:
        return False
    if first[0] in (0, 1) and (np.diff(first) == 1).all():
        as_integers = all(cell.strip().isdecimal() for cell, kept in zip(full[0], given, strict=True) if kept)
        return as_integers and (stands_out or bool((others % 1 > 0).any()))
    if len(first) >= 3 and _is_even(first):
        return stands_out
    return len(first) >= 10 and not any(map(_is_ordered, others))


def _values(cells: list[str]) -> np.ndarray:
    """Read single numbers roughly, with either decimal mark; anything else is NaN."""
    text = [cell.replace(",", ".") if is_number(cell) else "" for cell in cells]
    return parse(pa.array(text, pa.large_string()), ".").values


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).all() or (steps < 0).all())


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 1 and steps[0] != 0 and bool(np.allclose(steps, steps[0], atol=0))


def _counts_rows(cells: pa.Array) -> bool:
    """Tell whether a column is 0, 1, 2, ... or 1, 2, 3, ..."""
    start = cells[0].as_py().strip()
    return (
        len(cells) >= 5
        and start in ("0", "1")
        and all(cell.as_py().strip() == str(i) for i, cell in enumerate(cells, int(start)))
    )


def _names(cells: list[str], width: int) -> list[str]:
    """Return a header's names, less the comment sign that numpy.savetxt puts before them."""
    names = [" ".join(tidy(cell).split()) for cell in cells]
    if names[0] == "#" and len(names) == width + 1:
        return names[1:]
    return [names[0].removeprefix("# "), *names[1:]]


def _without_empty_tail(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _even(
    rows: Iterator[Row], needed: int, width: int, has_words: bool, path: str, unit: str
) -> Iterator[Row]:
    """Yield rows of exactly `width` cells. Comments, and notes below the table, are skipped."""
    comments: list[Row] = []
    notes: list[Row] = []
    for row in rows:
        cells = row.cells
        extra = len(cells) - width
        if extra > 0 and has_words and not is_number(cells[extra]) and cells[0] != "#":
            cells = [" ".join(cells[: extra + 1]), *cells[extra + 1 :]]  # a word with spaces in it
        elif extra and len(cells) >= needed and len(_without_empty_tail(cells)) <= width:
            cells = [*cells, *[""] * width][:width]
        if len(cells) == width and not notes:
            yield Row(row.line, cells)
        elif len(cells) != width and cells[0].startswith("#"):
            comments.append(row)
        elif len(cells) < width and not any(map(looks_numeric, cells)):
            notes.append(row)
        else:
            row = notes[0] if notes else row
            raise ValueError(
                f"{unit} {row.line} has {counted(len(row.cells), 'field')} where the table has {width}. "
                "Look there for a missing cell, or a separator inside text that is not quoted."
            )
    _warn_skipped(comments + notes, path, unit)


def _warn_skipped(rows: list[Row], path: str, unit: str) -> None:
    if rows:
        lines = listing(str(row.line) for row in rows)
        start = " ".join(" ".join(rows[0].cells).split())[:40]
        warnings.warn(
            f"Skipped {unit}{'s' * (len(rows) > 1)} {lines} of {path} as not data: {start!r}.", stacklevel=1
        )


def _transpose(rows: Iterator[Row], width: int) -> tuple[list[pa.Array], np.ndarray]:
    """Return the columns and the rows' lines, holding few cells as Python strings at a time."""
    chunks, lines = [], []
    while chunk := list(islice(rows, max(1, _CHUNK_CELLS // width))):
        # Arrow splits a string much faster than it converts a list of them. No cell holds a NUL.
        joined = pa.array(["\0".join(row.cells) for row in chunk], pa.large_string())
        by_column = np.arange(len(chunk) * width).reshape(-1, width).T.ravel()
        chunks.append((pc.split_pattern(joined, "\0").flatten().take(by_column), len(chunk)))
        lines += [row.line for row in chunk]
    if not lines:
        raise ValueError("there are no rows of data.")
    columns = [pa.concat_arrays([cells.slice(i * n, n) for cells, n in chunks]) for i in range(width)]
    return columns, np.array(lines)
