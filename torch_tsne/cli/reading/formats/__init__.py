"""From one file of any format to a `Table`. Each format's libraries load only when it is met."""

import re
from dataclasses import replace
from typing import Any

from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.files import names_beside
from torch_tsne.cli.reading.formats import arrays
from torch_tsne.cli.reading.formats.cell_ranger import load_matrix_market
from torch_tsne.cli.reading.formats.nested import load_torch
from torch_tsne.cli.reading.table import Source, Table
from torch_tsne.cli.reading.text.decoding import read_lines

ARRAY_FORMATS = ("npy", "npz", "torch", "safetensors", "hdf5")
_NOT_TABLES = {
    "markup": r"(?i)<(\?xml|!doctype|html)",
    "a LIBSVM file": r"[-+.0-9]+( [0-9]+:[-+.0-9eE]+)+ *\n",
    "a Git LFS pointer, not the file that it stands for": r"version https://git-lfs\.",
}


def load_table(content: Content, source: Source) -> Table:
    """Read one file."""
    source, kind = replace(source, path=content.name, more_paths=()), content.format
    if kind == "hdf5":
        from torch_tsne.cli.reading.formats.hdf5 import load_hdf5

        return load_hdf5(content, source)
    if kind in ARRAY_FORMATS:
        return arrays.table_of_arrays(load_arrays(content, source.key), source)
    if kind == "mtx" and (source.key is None or names_beside(content.name)):
        return load_matrix_market(content, source)
    if kind == "xlsx":
        from torch_tsne.cli.reading.formats.sheets import load_sheet

        return load_sheet(content, source)
    lines = [] if kind in ("parquet", "arrow", "mtx") else read_lines(content, source.encoding)
    from torch_tsne.cli.reading.formats import arff, arrow, json
    from torch_tsne.cli.reading.text.layout import lay_out_text

    if lines and json.is_json(lines, kind):
        return json.load_json(lines, source, one_a_line=kind == "jsonl")
    if source.key is not None:
        raise ValueError("--key and --sheet apply to files with several arrays or sheets. Use --columns.")
    if kind in ("parquet", "arrow"):
        return (arrow.load_parquet if kind == "parquet" else arrow.load_arrow)(content, source.images)
    for what, pattern in _NOT_TABLES.items():
        if re.match(pattern, "".join(lines[:3]).lstrip()):
            raise ValueError(f"this is {what}. Give CSV, JSON, Parquet, npy or npz instead.")
    return (arff.load_arff if arff.is_arff(lines) else lay_out_text)(lines, source)


def load_arrays(content: Content, key: str | None = None, n_samples: int | None = None) -> dict[str, Any]:
    """Return the arrays in a file of one of the `ARRAY_FORMATS`, by name."""
    if content.format == "hdf5":
        from torch_tsne.cli.reading.formats.hdf5 import hdf5_arrays

        return hdf5_arrays(content)
    if content.format == "torch":
        return load_torch(content, key, n_samples)
    loaders = {"npy": arrays.load_npy, "npz": arrays.load_npz, "safetensors": arrays.load_safetensors}
    return loaders[content.format](content)
