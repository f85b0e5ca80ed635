"""From columns of cells to numbers, with either decimal mark, or to vectors as Python or a database prints them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_tsne.cli.reading.budget import reserve

MISSING = ("", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "#n/a", "null", "none", "\\n", "?", "-", "--", ".")
_GAPS = " \u00a0\u202f\u2009'’"  # between thousands, whatever the decimal mark
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}{_GAPS}][0-9]{{3}})+"
    digits = f"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return f"[-+−]?(?:{digits}(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))"


_NUMBERS = {mark: re.compile(_pattern(mark)) for mark in ".,"}
_NUMBER = re.compile(f"{_pattern('.')}|{_pattern(',')}")
# What Python prints around the numbers of an array or a tensor.
_WRAPPING = r"(?:np\.[a-z]+[0-9]+|tensor|array)\(|,\s*(?:dtype|device|grad_fn|requires_grad|shape)=[^)]*|\)"
_ITEM = r"(?:[-+]?\.?[0-9]|-?nan|NaN|-?inf|None|null)"
_LIST = rf"^[\[({{]+\s*{_ITEM}[-+0-9.,\seEnaifNIoul]*[\]}}]*$"  # once the wrapping is gone
_PLAIN = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_BARE_LIST = "|".join(rf"^{_PLAIN}(?:{gap}{_PLAIN}){{2,}}$" for gap in (r",\s*", r";\s*", r"\|", r"\s+"))
_GLANCE = 200  # cells that decide which decimal mark to try first
_VECTORS_SEEN = 50  # cells that show whether a column holds vectors
_BLOCK_LETTERS = 2**24
_QUOTES = "['\"]"
_QUANTITY = re.compile(  # a currency before the number, or any unit after it
    r"[-+−(]?([A-Z]{0,2}[$¢-¥₠-₿]|[A-Z]{3}(?=\s))?\s?[-+−]?\.?[0-9][0-9.,'’\s]*"
    r"(?!(?:st|nd|rd|th)$)((?:[^\W\d_]|[%‰°$¢-¥₠-₿])[^0-9\s,()]{0,6}|[ck]?m[23])?\)?"
)


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers."""

    values: np.ndarray  # (n,) or (n, width); NaN where a cell is missing or wrong
    wrong: np.ndarray  # (n,) True where a cell holds something else
    is_plain: bool = False  # whether each cell is missing or a number with no grouping and no comma

    @cached_property
    def found(self) -> int:
        """How many cells hold numbers."""
        return int((~np.isnan(self.values)).reshape(len(self.wrong), -1).any(axis=1).sum())

    @property
    def mostly_numbers(self) -> bool:
        """Whether the numbers are at least as many as the cells with text."""
        return self.found >= max(self.wrong.sum(), 1)


def is_number(cell: str) -> bool:
    """Tell whether a cell is one number, with either decimal mark."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def looks_numeric(cell: str) -> bool:
    return is_number(cell) or _is_list(cell)


def _is_list(cell: str) -> bool:
    """Tell whether a cell is numbers in brackets, or three or more without, of which some have a decimal point."""
    cell = cell.strip()
    if cell.endswith((")", "]", "}")):
        return re.match(_LIST, re.sub(_WRAPPING, "", cell)) is not None
    return "." in cell and re.match(_BARE_LIST, cell) is not None and not is_number(cell)


def only_mark(cell: str) -> str | None:
    """Return the decimal mark of a number that can be read with only one of the two."""
    marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell.strip())]
    return marks[0] if len(marks) == 1 else None


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or one of the usual ways to write that."""
    return cell.strip().lower() in MISSING


def unit_of(cells: pa.Array) -> str | None:
    """Return the commonest currency, percent sign or unit of a column, if most of its cells have one."""
    start = cells[:_GLANCE].to_pylist() if pa.types.is_large_string(cells.type) else []
    present = [cell.strip() for cell in start if not is_missing(cell)]
    units = [match[1] or match[2] for match in map(_QUANTITY.fullmatch, present) if match and match.lastindex]
    return max(units, key=units.count) if 2 * len(units) > len(present) else None


def read_numbers(
    columns: dict[str, pa.Array], mark: str | None, points_may_group: bool, place: Callable[[int], str]
) -> dict[str, Numbers]:
    """Read every column, finding the decimal mark where `mark` is None.

    A column such as 1,234 fits both marks. It follows the columns that fit only one, and is an
    error if they disagree or there are none. A lone 1.234 is ambiguous only with `points_may_group`.
    """
    if mark is not None:
        return {name: parse(cells, mark, is_given=True) for name, cells in columns.items()}
    result, text, marks = {}, {}, set()
    for name, cells in columns.items():
        if _shows_comma(cells) and not (comma := parse(cells, ",")).wrong.any():
            result[name] = comma
            marks.add(",")
        else:
            result[name] = parse(cells, ".")
            if pa.types.is_large_string(cells.type):
                text[name] = cells
    commas = (cells for name, cells in text.items() if not result[name].is_plain and _holds(cells, ","))
    if not (marks or points_may_group or any(parse(cells, ",").mostly_numbers for cells in commas)):
        return result

    undecided = {}
    for name, cells in text.items():
        point = result[name]
        if point.is_plain and any(only_mark(cell) == "." for cell in cells[:_GLANCE].to_pylist()):
            marks.add(".")
            continue
        comma = parse(cells, ",")
        if not (point.mostly_numbers or comma.mostly_numbers):
            continue
        if comma.wrong.sum() < point.wrong.sum():
            result[name] = comma
            marks.add(",")
        elif comma.wrong.sum() > point.wrong.sum():
            marks.add(".")
        elif not np.array_equal(point.values, comma.values, equal_nan=True) and not point.wrong.any():
            undecided[name] = comma
    for name, comma in undecided.items():
        if marks == {","}:
            result[name] = comma
        elif marks != {"."}:
            row = int(np.argmax(np.abs(result[name].values - comma.values) > 0))
            raise ValueError(
                f"{text[name][row].as_py()!r} at {place(row)}, column {name!r}, could be "
                f"{result[name].values[row]:g} or {comma.values[row]:g}. "
                "Pass --decimal point or --decimal comma."
            )
    return result


def parse(cells: pa.Array, mark: str, is_given: bool = False) -> Numbers:
    """Read a column of text or of numbers. `is_given` says that the mark is known, not just tried."""
    if not pa.types.is_large_string(cells.type):
        return Numbers(_floats(cells), np.zeros(len(cells), bool), is_plain=True)
    if mark == "." and (numbers := _parse_plain(cells)):
        return numbers
    cells = pc.utf8_trim_whitespace(cells)
    present = _is_present(cells)
    other = _OTHER_MARK[mark]
    if mark == "." or not _holds(cells, "."):
        filled = pc.if_else(present, cells, None)
        if numbers := _parse_plain(filled if mark == "." else pc.replace_substring(filled, ",", ".")):
            return numbers
    valid = _matches(cells, f"^{_pattern(mark)}$")
    if not is_given and (valid & _matches(cells, f"[{mark}]")).any():
        # Among 4.9 and 5.25, the cell 5,125 is more likely a slip than five thousand. Beside 1,200.5 it is not.
        doubtful = _matches(cells, f"^[-+−]?[0-9]+[{other}][0-9]+$")
        if not (valid & ~doubtful & _matches(cells, f"[{other}]")).any():
            valid &= ~doubtful
    plain = pc.replace_substring_regex(pc.if_else(valid, cells, None), f"[{other}{_GAPS}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), "−", "-")
    return Numbers(_floats(plain), present & ~valid)


def _is_present(cells: pa.Array) -> np.ndarray:
    """Tell for each cell of trimmed text whether it is anything but a missing value."""
    return ~np.asarray(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING, cells.type)))


def _parse_plain(cells: pa.Array) -> Numbers | None:
    try:
        _floats(cells[:_GLANCE])  # Arrow is slow to fail
        return Numbers(_floats(cells), np.zeros(len(cells), bool), is_plain=True)
    except pa.ArrowInvalid:
        return None


def _shows_comma(cells: pa.Array) -> bool:
    start = cells[:_GLANCE].to_pylist() if pa.types.is_large_string(cells.type) else []
    return any("," in cell and only_mark(cell) == "," for cell in start)


def _holds(cells: pa.Array, letter: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, letter)).as_py())


def _floats(cells: pa.Array) -> np.ndarray:
    return np.asarray(cells if pa.types.is_float32(cells.type) else pc.cast(cells, pa.float64(), safe=False))


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern))


def vector_columns(columns: dict[str, pa.Array], expected: set[str]) -> dict[str, Numbers]:
    """Read those of the columns that have a vector in each cell."""
    return {name: _vectors(each) for name, each in columns.items() if _holds_vectors(each, name in expected)}


def _holds_vectors(cells: pa.Array, is_expected: bool) -> bool:
    """Tell whether most cells are lists of numbers. Where they are expected, brackets and quotes do not count."""
    if not pa.types.is_large_string(cells.type):
        return bool(pa.types.is_large_list(cells.type))
    if is_number(cells[0].as_py()):
        return False
    for part in cells[:_VECTORS_SEEN], cells:
        part = pc.utf8_trim_whitespace(part)
        if seen := part.filter(_is_present(part))[:_VECTORS_SEEN].to_pylist():
            return 2 * sum(_is_vector(cell, is_expected) for cell in seen) > len(seen)
    return False


def _vectors(cells: pa.Array) -> Numbers:
    """Read a column of vectors. One of another length than most is wrong, and an empty one is missing."""
    n = len(cells)
    if pa.types.is_large_list(cells.type):
        lengths, items = _lengths(cells), parse(cells.flatten(), ".").values
        wrong = np.zeros(n, bool)
    else:
        step = max(1, _BLOCK_LETTERS * n // max(cells.nbytes, 1))
        parts = [_split(cells[start : start + step]) for start in range(0, n, step)]
        lengths, items, wrong = map(np.concatenate, zip(*parts, strict=True))
    sizes, counts = np.unique(lengths[lengths > 0], return_counts=True)
    width = int(sizes[counts.argmax()]) if len(sizes) else 1
    usual = lengths == width
    if usual.all():
        return Numbers(items.reshape(n, width), wrong)
    reserve(n * width * items.itemsize + 2 * items.nbytes, f"{n:,} vectors of length {width:,}")
    values = np.full((n, width), np.nan, items.dtype)
    values[usual] = items[np.repeat(usual, lengths)].reshape(-1, width)
    return Numbers(values, wrong | ((lengths > 0) & ~usual))


def _is_vector(cell: str, is_expected: bool) -> bool:
    if not is_expected or is_number(cell):
        return _is_list(cell)
    return _is_list(re.sub(_QUOTES, "", cell)) or re.match(_BARE_LIST, cell) is not None


def _split(cells: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's length, all the numbers in turn, and which cells are no list of numbers."""
    cells = pc.utf8_trim_whitespace(cells)
    present = _is_present(cells) & ~_matches(cells, r"^(\[\]|\{\}|\(\))$")
    is_closed = _matches(pc.utf8_slice_codeunits(cells, -1), r"[)\]}]")
    if pc.any(pc.ends_with(cells, ")")).as_py() or pc.any(pc.ends_with(cells, ")]")).as_py():
        cells = pc.replace_substring_regex(cells, _WRAPPING, "")
    lists = is_closed & _matches(cells, _LIST)
    if not lists[present].all():
        cells = pc.replace_substring_regex(cells, _QUOTES, "")
        lists = (is_closed & _matches(cells, _LIST)) | _matches(cells, _BARE_LIST)
        cells = pc.replace_substring_regex(cells, "[;|]", " ")
    inner = pc.ascii_trim(pc.if_else(lists, cells, None), "[](){}, \t\n")
    pieces = pc.ascii_split_whitespace(pc.replace_substring(inner, ",", " "))
    lengths, items = _lengths(pieces), parse(pieces.flatten(), ".")
    wrong = present & ~lists
    wrong[np.repeat(np.arange(len(cells)), lengths)[items.wrong]] = True
    return lengths, items.values, wrong


def _lengths(lists: pa.Array) -> np.ndarray:
    return pc.list_value_length(lists).fill_null(0).to_numpy()
