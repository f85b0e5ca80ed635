"""Matrix Market files, and what 10x Genomics' Cell Ranger says of a matrix's cells and features."""

import io
from collections import Counter
from typing import Any

import numpy as np
import scipy

from torch_tsne.cli.reading.budget import TEXT_FACTOR, reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.files import names_beside
from torch_tsne.cli.reading.formats.arrays import as_matrix
from torch_tsne.cli.reading.names import counted, find, listing
from torch_tsne.cli.reading.table import Source, Table
from torch_tsne.cli.reading.text.decoding import read_lines

GENES = "Gene Expression"


def load_matrix_market(content: Content, source: Source) -> Table:
    """Beside Cell Ranger's barcodes, the matrix has a cell in each column."""
    reserve(TEXT_FACTOR * content.size, "reading the matrix")
    text = content.read().replace(b"\0", b" ") + b"\n"  # SciPy crashes on a line that it finds no end to
    X = scipy.io.mmread(io.BytesIO(text))
    if not (files := names_beside(content.name)):
        return Table.of_matrix(as_matrix(X, flatten=False), {})
    lines = (filter(str.strip, read_lines(Content.of(file), source.encoding)) for file in files)
    cells, rows = ([line.strip().split("\t") for line in each if line[0] != "#"] for each in lines)
    if X.shape != (len(rows), len(cells)):
        raise ValueError(f"it has shape {X.shape}, beside {len(rows):,} genes and {len(cells):,} barcodes.")
    if ".bed" in files[1][-7:]:
        rows = [["", f"{row[0]}:{'-'.join(row[1:3])}", "Peaks"] for row in rows]
    features = [(row[:2][-1], row[2] if row[2:] else GENES) for row in rows]  # symbols, not ids
    barcodes = np.array([row[0] for row in cells], dtype=object)
    return table_of_cells(X.T, {"barcode": barcodes}, features, source)


def table_of_cells(X: Any, ids: dict[str, Any], features: list[tuple[str, str]], source: Source) -> Table:
    """Of features with a name and a type, keep the type that --key names, or else the genes."""
    X, counts = as_matrix(X, flatten=False), Counter(kind for _, kind in features)
    key = None if source.key == "matrix" else source.key  # the name of the array in HDF5
    if not (wanted := find(key or (GENES if GENES in counts else features[0][1]), list(counts))):
        raise ValueError(f"no feature has the type {key!r}. Pass --key with one of: {listing(counts)}.")
    keeps_all = not key and source.model_width == len(features)  # version 0.3 fitted models on all types
    kept = [i for i, (_, kind) in enumerate(features) if keeps_all or kind == wanted]
    unused = (f"{kind} ({counted(n, 'feature')}; see --key)" for kind, n in counts.items() if kind != wanted)
    X, names = X if len(kept) == len(features) else X[:, kept], (features[i][0] for i in kept)
    return Table.of_matrix(X, ids, names, id_name=next(iter(ids)), unused=() if keeps_all else tuple(unused))
