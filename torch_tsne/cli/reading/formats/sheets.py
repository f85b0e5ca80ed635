"""Excel workbooks, whose cells are read as those of a CSV file are."""

import warnings
from dataclasses import replace
from itertools import chain
from typing import Any

import openpyxl

from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.names import find, listing, tidy
from torch_tsne.cli.reading.numbers import is_number, only_mark
from torch_tsne.cli.reading.table import Source, Table, cell_text
from torch_tsne.cli.reading.text.layout import lay_out
from torch_tsne.cli.reading.text.splitting import Row, filled
from torch_tsne.utils.warnings import warn

_BYTES_PER_CELL = 32  # of an empty cell, by the time that it is part of a column


def load_sheet(content: Content, source: Source) -> Table:
    """Read the sheet that --sheet names, or the first with numbers in it."""
    rows, mark = sheet_rows(content, source.key, source.decimal)
    return replace(lay_out(rows, source), decimal=mark)


def sheet_rows(content: Content, wanted: str | None, mark: str | None = None) -> tuple[list[Row], str | None]:
    """Return a sheet's rows as text, and their decimal mark if it is known.

    True numbers are written with the mark of the numbers that are stored as text, so that both read alike.
    """
    reserve(3 * content.unzipped_size(), "unpacking the workbook")
    with warnings.catch_warnings(), content.open() as file:
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {tidy(sheet.title): sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs record a wrong size
        names = _candidates(sheets, wanted)
        values, width = {}, 0
        for line, row in enumerate(sheets[names[0]].iter_rows(values_only=True), 1):
            if row.count(None) < len(row):
                values[line], width = row, max(width, len(row))
                if len(values) % 1024 == 0:
                    reserve(_BYTES_PER_CELL * len(values) * width, f"a sheet of {width:,} columns")
    reserve(_BYTES_PER_CELL * len(values) * width, f"a sheet of {len(values):,} rows and {width:,} columns")
    if len(names) > 1:
        warn(f"Read the sheet {names[0]!r} of {content.name}. See --sheet for {listing(names[1:])}.")
    marks = {only_mark(cell) for row in values.values() for cell in row if isinstance(cell, str)} - {None}
    mark = mark or (marks.pop() if len(marks) == 1 else None)

    def text(cell: Any) -> str:
        return str(cell).replace(".", mark or ".") if isinstance(cell, float) else cell_text(cell)

    rows = (Row(line, [*map(text, row), *[""] * (width - len(row))]) for line, row in values.items())
    return list(filled(rows)), mark


def _candidates(sheets: dict[str, Any], wanted: str | None) -> list[str]:
    if wanted is not None:
        if name := find(wanted, list(sheets)):
            return [name]
        raise ValueError(f"there is no sheet {wanted!r}. Its sheets: {listing(sheets)}.")
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    if len(visible) == 1:
        return visible
    for test in (_is_number, lambda cell: cell is not None):
        if names := [name for name in visible if any(map(test, chain.from_iterable(sheets[name].values)))]:
            return names
    return visible[:1]


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) or (isinstance(cell, str) and is_number(cell))
