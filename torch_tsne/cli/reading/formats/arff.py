"""Weka's ARFF, as a CSV file with a longer header. SciPy's reader refuses text attributes and accents."""

import re
from dataclasses import replace

from torch_tsne.cli.reading.dataset import Source
from torch_tsne.cli.reading.table import Table
from torch_tsne.cli.reading.text.layout import lay_out_text

_QUOTED = r"""(?P<quote>['"])(?P<text>(?:\\.|[^\\])*?)(?P=quote)"""
_ESCAPE = re.compile(r"\\(.)")
_ATTRIBUTE = re.compile(rf"(?i)\s*@attribute\s+(?P<name>{_QUOTED}|[^\s{{]+)\s*(?P<kind>\{{|\w+)")


def is_arff(lines: list[str]) -> bool:
    """Tell whether the first line that is no comment declares a relation."""
    first = next((line for line in map(str.strip, lines) if line and not line.startswith("%")), "")
    return first.lower().startswith("@relation")


def load_arff(lines: list[str], source: Source) -> Table:
    """Only numeric attributes are features, and the last attribute gives the labels if it is nominal."""
    start = next((i for i, line in enumerate(lines) if line.strip().lower().startswith("@data")), 0)
    attributes = list(filter(None, map(_ATTRIBUTE.match, lines[:start])))
    rows = ["" if line.lstrip().startswith("%") else _requoted(line) for line in lines[start + 1 :]]
    if not attributes or any(row.lstrip().startswith("{") for row in rows):
        raise ValueError("an ARFF file needs @attribute lines, then @data and full rows, not sparse ones.")
    delimiter = source.delimiter or ("," if any("," in re.sub(_QUOTED, "", row) for row in rows) else " ")
    header = [""] * start + [_requoted(delimiter.join(each["name"] for each in attributes)) + "\n"]
    table = lay_out_text(header + rows, replace(source, delimiter=delimiter, header_line=start + 1))
    kinds = {name: each["kind"].lower() for name, each in zip(table.columns, attributes, strict=False)}
    others = tuple(name for name, kind in kinds.items() if kind not in ("numeric", "real", "integer"))
    labels = others[-1] if attributes[-1]["kind"] == "{" else None
    return replace(table, categories=others[-1:] if len(others) == len(kinds) else others, label_name=labels)


def _requoted(line: str) -> str:
    """Turn either kind of quotes, with backslashes for escapes, into those of CSV."""
    return re.sub(_QUOTED, lambda cell: '"' + _ESCAPE.sub(r"\1", cell["text"]).replace('"', '""') + '"', line)
