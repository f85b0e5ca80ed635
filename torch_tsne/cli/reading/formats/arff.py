"""Weka's ARFF, as a CSV file with a longer header. SciPy's reader refuses text, accents, weights and sparse rows."""

import re
from dataclasses import replace

from torch_tsne.cli.reading.budget import TEXT_FACTOR, reserve
from torch_tsne.cli.reading.table import Source, Table
from torch_tsne.cli.reading.text.layout import lay_out_text

_QUOTED = r"""(?P<quote>['"])(?P<text>(?:\\.|[^\\])*?)(?P=quote)"""
_NOT_CSV = re.compile(rf"{_QUOTED}|%.*|,?[ \t]*\{{\s*[-+.0-9eE]+\s*\}}(?=\s*(%|$))")  # the last is a weight
_CELL = r'"(?:[^"]|"")*"'
_ATTRIBUTE = re.compile(rf"(?i)\s*@attribute\s+({_CELL}|[^\s{{]+)\s*(?:(\w+)|\{{\s*({_CELL}|[^,}}]*))")
_ENTRY = re.compile(rf"({_CELL}|[^\s,{{}}]+)[ \t]*({_CELL}|[^,}}\n]*)")
_MARKS = {"numeric": "C", "real": "C", "integer": "C", "": "D", "relational": ""}  # for `with_roles`


def is_arff(lines: list[str]) -> bool:
    """Tell whether the first line that is no comment declares a relation."""
    first = next((line for line in map(str.strip, lines) if line and not line.startswith("%")), "")
    return first.lower().startswith("@relation")


def load_arff(lines: list[str], source: Source) -> Table:
    """Only numeric attributes are features, and the last attribute gives the labels if it is nominal."""
    start = next((i for i, line in enumerate(lines) if line.strip().lower().startswith("@data")), 0)
    lines = [_NOT_CSV.sub(_as_csv, line) if re.search("['\"%{]", line) else line for line in lines]
    attributes = [found.groups("") for line in lines[:start] if (found := _ATTRIBUTE.match(line))]
    marks = [_MARKS.get(kind.lower(), "S") for _, kind, _ in attributes]
    if not (marks and all(marks)):
        raise ValueError("an ARFF file needs @attribute lines, then @data. Relational ones are not read.")
    zeros = ["0" if mark == "C" else first for mark, (_, _, first) in zip(marks, attributes, strict=True)]
    sparse = [i for i in range(start + 1, len(lines)) if lines[i].lstrip().startswith("{")]
    reserve(TEXT_FACTOR * 2 * len(sparse) * len(zeros), f"filling in {len(sparse):,} sparse rows")
    for i in sparse:
        lines[i] = _filled_in(lines[i], zeros, i + 1)
    rows = lines[start + 1 :]
    delimiter = source.delimiter or ("," if any("," in re.sub(_CELL, "", row) for row in rows) else " ")
    header = [""] * start + [delimiter.join(name for name, _, _ in attributes) + "\n"]
    table = lay_out_text(header + rows, replace(source, delimiter=delimiter, header_line=start + 1))
    if len(table.columns) != len(marks):
        raise ValueError(f"there are {len(marks)} attributes, and the rows have {len(table.columns)} values.")
    return table.with_roles([*marks[:-1], "cD" if marks[-1] == "D" else marks[-1]])


def _as_csv(found: re.Match) -> str:
    """Turn either kind of quotes, with backslashes for escapes, into those of CSV. Drop comments and weights."""
    return '"' + re.sub(r"\\(.)", r"\1", found["text"]).replace('"', '""') + '"' if found["quote"] else ""


def _filled_in(row: str, zeros: list[str], line: int) -> str:
    """A sparse row leaves out zeros, and the first value of a nominal attribute."""
    cells = zeros.copy()
    for index, value in _ENTRY.findall(row):
        if not (index.isdecimal() and int(index) < len(cells) and value and row.rstrip().endswith("}")):
            raise ValueError(f"line {line} is not like {{0 1.5, 3 2}}, with indices below {len(cells):,}.")
        cells[int(index)] = value.strip()
    return ",".join(cells) + "\n"
