"""Matrix Market files, and what 10x Genomics' Cell Ranger says of a matrix's cells and features."""

import io
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from torch_tsne.cli.reading.budget import TEXT_FACTOR, reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.dataset import Source
from torch_tsne.cli.reading.files import names_beside
from torch_tsne.cli.reading.formats.arrays import as_matrix
from torch_tsne.cli.reading.names import counted, distinct, find, listing
from torch_tsne.cli.reading.table import Table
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
    barcodes = {"barcode": np.array([row[0] for row in cells], dtype=object)}
    table = Table.of_matrix(as_matrix(X.T, flatten=False), barcodes, id_name="barcode")
    names = [row[:2][-1] for row in rows]  # symbols over ids
    return of_one_type(table, names, [row[2] if row[2:] else GENES for row in rows], source)


def of_one_type(table: Table, names: Any, types: Any, source: Source) -> Table:
    """Name the features, and keep the type that --key names, or else the genes: others have another scale."""
    counts = Counter(types)
    wanted = find(source.key or (GENES if GENES in counts else types[0]), list(counts))
    if wanted is None:
        raise ValueError(
            f"there are no features of type {source.key!r}. Pass --key with one of: {listing(counts)}."
        )
    table = replace(table, feature_names=tuple(distinct(names)), has_header=True)
    if len(counts) == 1 or (source.key is None and source.model_width == len(names)):  # as version 0.3 fitted
        return table
    kept = np.flatnonzero(np.array(types) == wanted)
    return replace(
        table,
        matrix=table.matrix[:, kept],
        feature_names=tuple(distinct(names[i] for i in kept)),
        origin=f" of type {wanted!r}",
        unused=tuple(
            f"{each} ({counted(n, 'feature')}; see --key)" for each, n in counts.items() if each != wanted
        ),
    )
