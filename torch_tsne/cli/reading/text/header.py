"""Telling the header of a table from the titles above it and the units below it."""

import re
from collections.abc import Iterable
from itertools import takewhile, zip_longest

import numpy as np
import pyarrow as pa

from torch_tsne.cli.reading.names import counted, fold, listing, tidy
from torch_tsne.cli.reading.numbers import is_missing, is_number, looks_numeric, parse
from torch_tsne.cli.reading.table import Source
from torch_tsne.cli.reading.text.splitting import Row
from torch_tsne.utils.warnings import warn

_NO_UNIT = re.compile(r"[-–—−_/:=. ]*")
_UNITS_TITLE = re.compile(r"(?i)#?\s*(units?|einheit(en)?|unités?|unidad(es)?):?|[\[(].*[\])]")
_MOST_UNIT_ROWS = 3  # loggers write the units, the kind of measurement, and a rule
_MOST_TITLES = 6  # rows in which Orange's header is looked for
# Orange's types and roles
_TYPES = {
    "C": "c|continuous|numeric",
    "D": r"d|discrete|categorical|\S+( \S+)+",
    "S": "s|string|text",
    "T": "t|time",
    "": "",
}
_ROLE = re.compile(r"c(lass)?|i(gnore)?|m(eta)?|w(eight)?|.+=.*")
_PREFIX = re.compile(r"([cimw]?[CDST]|[CDST]?[cimw])#(?=[^\W\d_])")


def find_header(
    head: list[Row], usual: list[list[str]], source: Source, unit: str
) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows of data."""
    width = len(usual[0])
    numeric = [i for i, cells in enumerate(zip(*usual, strict=True)) if _mostly_numeric(cells)]
    if not numeric and source.header_line != 0:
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
        return shortest <= len(row.cells) and len(without_empty_tail(header_names(row.cells, width))) <= width

    def worth(row: Row) -> tuple[bool, bool, int, bool]:
        names = {fold(cell) for cell in row.cells if not is_missing(cell)}
        is_followed = any(other.line == row.line + 1 for other in head)
        return not row.cells[0].startswith("#"), fold(source.labels or "") in names, len(names), is_followed

    def below_header(header: Row) -> list[Row]:
        start = head.index(header) + 1
        units = takewhile(lambda row: _are_units(row.cells, numeric, width), head[start:][:_MOST_UNIT_ROWS])
        skipped = [*head[: start - 1], *units]
        warn_skipped(skipped, source.path, unit)
        return head[len(skipped) + 1 :]

    if source.header_line:
        return head[0], below_header(head[0])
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
        where = f"{unit} {header.line} of {source.path}"
        warn(f"The numbers on {where} are read as column names. If they are data, pass --header-line 0.")
    elif header is None and above and not fits(last := above[-1]) and _could_be_names(last.cells):
        raise ValueError(
            f"{unit} {last.line} has {counted(len(last.cells), 'field')} and the rows below have {width}. "
            "Give each column one name, or pass --header-line 0 if there is no header."
        )

    if header is not None:
        return header, below_header(header)

    # Rows with holes may come before the first full one. A title has nothing in common with them.
    def is_data(row: Row) -> bool:
        shared = (a == b != "" for cells in usual for a, b in zip(row.cells, cells, strict=False))
        marked = any(map(str.strip, cells_in_numeric_columns(row)))
        return numbers(row) > 0 or (not words(row) and (marked or any(shared)))

    start = next((i for i, row in enumerate(above) if fits(row) and is_data(row)), first)
    warn_skipped(head[:start], source.path, unit)
    return None, head[start:]


def without_declarations(head: list[Row]) -> tuple[list[Row], list[str]]:
    """Take out Orange's lines of types and roles, or its prefixes as in cD#species, as marks for `with_roles`."""
    for at in range(1, min(len(head) - 1, _MOST_TITLES)):
        if any(map(looks_numeric, cells := head[at].cells)):
            continue
        types = _types(cells)
        roles = _roles(head[at + bool(types)].cells)
        # A lone "c" or "m" may be the label of a sample whose values are missing.
        if types.count("C") > 1 or (roles and (types or {"class", "meta"} & set(cells))):
            marks = [kind + role for kind, role in zip_longest(types, roles, fillvalue="")]
            return head[:at] + head[at + bool(types) + bool(roles) :], marks
    prefixes = [found[0] if (found := _PREFIX.match(name)) else "" for name in head[0].cells]
    names = list(map(str.removeprefix, head[0].cells, prefixes))
    return [Row(head[0].line, names), *head[1:]], [each.rstrip("#") for each in prefixes]


def _types(cells: list[str]) -> list[str]:
    """Return each cell's letter, or nothing unless all are types. A list of values stands for discrete."""
    marks = [next((m for m in _TYPES if re.fullmatch(_TYPES[m], cell.strip())), "?") for cell in cells]
    return [] if "?" in marks else marks


def _roles(cells: list[str]) -> list[str]:
    """Return each cell's letters, or nothing unless all are roles. Notes such as unit=mm have none."""
    words = [re.findall(r"(?:\\ |\S)+", cell) for cell in cells]
    are_roles = all(_ROLE.fullmatch(word) for each in words for word in each)
    return ["".join(word[0] for word in each if "=" not in word) for each in words] if are_roles else []


def _are_units(cells: list[str], numeric: list[int], width: int) -> bool:
    """Tell a row such as ',mm,-' from a sample with missing values, which has its text or says NA."""
    cells = [cell.strip() for cell in cells] + [""] * (width - len(cells))
    under = [cells[i] for i in numeric]
    beside = [cells[i] for i in set(range(len(cells))) - set(numeric)]
    numbers = [cell.strip("[]()") for cell in under if looks_numeric(cell)]
    words = sum(not (looks_numeric(cell) or is_missing(cell) or _NO_UNIT.fullmatch(cell)) for cell in under)
    if not all(_NO_UNIT.fullmatch(cell) or _UNITS_TITLE.fullmatch(cell) for cell in beside):
        return words > 1 and not numbers  # such as 'text,mm,kg'
    if numbers:
        return set(numbers) == {"1"} and words > len(numbers)  # the unit of a ratio
    return words > 0 or (any(under) and all(map(_NO_UNIT.fullmatch, under)))


def _could_be_names(cells: list[str]) -> bool:
    return len(without_empty_tail(cells)) > 1 and not cells[0].startswith("#")


def _could_name_rows(cells: list[str]) -> bool:
    """Tell whether cells are text, or whole numbers that do not repeat."""
    are_distinct = len(set(cells)) == len(cells)
    return not _mostly_numeric(cells) or (are_distinct and not (_values(cells) % 1 > 0).any())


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
    is_extreme = bool(((others < first).all(axis=0) | (others > first).all(axis=0)).all())
    stands_out = len(first) >= 5 or not given.all() or is_extreme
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


def header_names(cells: list[str], width: int) -> list[str]:
    """Return a header's names, less the comment sign that numpy.savetxt puts before them."""
    names = [" ".join(tidy(cell).split()) for cell in cells]
    if names[0] == "#" and len(names) == width + 1:
        return names[1:]
    return [names[0].removeprefix("# "), *names[1:]]


def without_empty_tail(cells: list[str]) -> list[str]:
    return cells[: next((end for end in range(len(cells), 0, -1) if cells[end - 1].strip()), 0)]


def warn_skipped(rows: list[Row], path: str, unit: str) -> None:
    if rows:
        lines = listing(str(row.line) for row in rows)
        start = " ".join(" ".join(rows[0].cells).split())[:40]
        warn(f"Skipped {unit}{'s' * (len(rows) > 1)} {lines} of {path} as not data: {start!r}.")
