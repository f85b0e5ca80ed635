"""Orange's ways to declare columns: lines of types and of roles below the names, or a prefix, as in cD#species."""

import re

from torch_tsne.cli.reading.text.splitting import Row

_TYPES = {
    "C": "c|continuous|numeric",
    "D": r"d|discrete|categorical|\S+( \S+)+",
    "S": "s|string|text",
    "T": "t|time",
}
_ROLE = re.compile(r"c(lass)?|i(gnore)?|m(eta)?|w(eight)?|.+=.*")
_PREFIX = re.compile(r"([cimw]?[CDST]|[CDST]?[cimw])#(?=[^\W\d_])")


def without_declarations(head: list[Row]) -> tuple[list[Row], list[str]]:
    """Return the rows from the names on, and each column's marks for `Table.with_roles`; or `head` and none."""
    line, names = next((row for row in head if not row.cells[0].startswith("#")), head[0])
    cells = {row.line - line: [cell.strip() for cell in row.cells] for row in head}
    types, roles = ((cells.get(below, []) + [""] * len(names))[: len(names)] for below in (1, 2))
    marks = [next((mark for mark in _TYPES if re.fullmatch(_TYPES[mark], cell)), "") for cell in types]
    flags = [re.findall(r"(?:\\ |\S)+", cell) for cell in roles]
    has_roles = all(_ROLE.fullmatch(flag) for each in flags for flag in each)
    if list(map(bool, marks)) == list(map(bool, types)) and ("C" in marks or (has_roles and any(flags))):
        for i, each in enumerate(flags if has_roles else ()):
            marks[i] += "".join(flag[0] for flag in each if "=" not in flag)
        return [Row(line, names), *(row for row in head if row.line > line + 1 + has_roles)], marks
    marks = [found[1] if (found := _PREFIX.match(name)) else "" for name in names]
    names = [name.removeprefix(f"{mark}#") if mark else name for name, mark in zip(names, marks, strict=True)]
    return (
        ([Row(line, names), *(row for row in head if row.line > line)], marks) if any(marks) else (head, [])
    )
