"""From columns of cells to numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "#n/a", "null", "none", "\\n", "?", "-", "--", ".")
_GAPS = " \u00a0\u202f\u2009'’"  # between thousands, whatever the decimal mark
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}{_GAPS}][0-9]{{3}})+"
    digits = f"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return f"[-+−]?(?:{digits}(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))"


_NUMBER = re.compile(f"{_pattern('.')}|{_pattern(',')}")
_LIST = r"^(?:tensor\(|array\()?[\[({]\s*[-+]?\.?[0-9][-+0-9.eEnaifNI,\s]*[\])}]\)?$"
_QUANTITY = re.compile(
    r"[-+]?[$€£¥] ?[0-9][0-9.,]*|[-+]?[0-9][0-9.,]*\s?[%$€£¥]"
    r"|[-+]?[0-9]+(?:[.,][0-9]+\s?|\s)((?:[^\W\d_]|[°/]){1,6})"
)


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers."""

    values: np.ndarray  # (n,) or (n, width); NaN where a cell is missing or wrong
    wrong: np.ndarray  # (n,) True where a cell holds something else

    @property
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
    """Tell whether a cell is a number or a list of numbers."""
    return is_number(cell) or re.match(_LIST, cell.strip()) is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or one of the usual ways to write that."""
    return cell.strip().lower() in MISSING


def are_quantities(cells: list[str]) -> bool:
    """Tell whether the cells are numbers with a currency, a percent sign or a common unit."""
    matches = [match for cell in cells if (match := _QUANTITY.fullmatch(cell))]
    return 2 * len(matches) > len(cells) and len({match[1] for match in matches}) == 1


def read_numbers(
    columns: dict[str, pa.Array], mark: str | None, distrust_points: bool, place: Callable[[int], str]
) -> dict[str, Numbers]:
    """Read every column, finding the decimal mark where `mark` is None.

    A column such as 1,234 fits both marks. It follows the columns that fit only one, and is an
    error if they disagree or there are none. A lone 1.234 is doubted only with `distrust_points`.
    """
    result = {name: parse(cells, mark or ".") for name, cells in columns.items()}
    if mark is not None:
        return result
    text = {name: cells for name, cells in columns.items() if pa.types.is_large_string(cells.type)}
    commas = (cells for cells in text.values() if pc.any(pc.match_substring(cells, ",")).as_py())
    if not distrust_points and not any(parse(cells, ",").mostly_numbers for cells in commas):
        return result

    marks = set()
    undecided = {}
    for name, cells in text.items():
        point, comma = result[name], parse(cells, ",")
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


def parse(cells: pa.Array, mark: str) -> Numbers:
    """Read a column of text, of numbers or of lists of numbers."""
    if pa.types.is_large_list(cells.type):
        return _parse_lists(cells)
    if mark == "." or not pa.types.is_large_string(cells.type):
        try:
            return Numbers(_floats(cells), np.zeros(len(cells), bool))
        except pa.ArrowInvalid:
            pass
    cells = pc.utf8_trim_whitespace(cells)
    present = ~_mask(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING, cells.type)))
    lists = _matches(cells, _LIST)
    if 2 * lists.sum() > present.sum():
        inner = pc.utf8_trim(pc.if_else(lists, cells, None), "tensoray[](){}, \n")
        numbers = _parse_lists(pc.split_pattern_regex(inner, r"[,\s]+"))
        return Numbers(numbers.values, numbers.wrong | (present & ~lists))
    valid = _matches(cells, f"^{_pattern(mark)}$")
    if (valid & _mask(pc.match_substring(cells, mark))).any():
        # Among 4.9 and 5.25, the cell 5,125 is more likely a slip than five thousand.
        valid &= ~_matches(cells, f"^[-+−]?[0-9]+[{_OTHER_MARK[mark]}][0-9]+$")
    plain = pc.replace_substring_regex(pc.if_else(valid, cells, None), f"[{_OTHER_MARK[mark]}{_GAPS}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), "−", "-")
    return Numbers(_floats(plain), present & ~valid)


def _parse_lists(cells: pa.Array) -> Numbers:
    """A list of another length than most is wrong."""
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    width = 1 + int(np.bincount(lengths, minlength=2)[1:].argmax())
    usual = lengths == width
    items = parse(cells.filter(usual).flatten(), ".")
    values = np.full((len(cells), width), np.nan)
    values[usual] = items.values.reshape(-1, width)
    wrong = (lengths > 0) & ~usual
    wrong[usual] = items.wrong.reshape(-1, width).any(axis=1)
    return Numbers(values, wrong)


def _floats(cells: pa.Array) -> np.ndarray:
    return pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(cells, pattern))


def _mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)
