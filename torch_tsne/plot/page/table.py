"""As much of the features as a page can hold, by which assets/ranking.js explains a selection."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from torch_tsne.core import Matrix
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.inspection.summary import Features, Summary
from torch_tsne.plot.arrays import sample_rows
from torch_tsne.plot.labels import as_text
from torch_tsne.utils.tensors import CPU

MAX_VALUES = 1_500_000  # that are not zero, in all of a page's tables. Whole numbers compress, and count half
MAX_COLUMNS = 20_000
LEAST_ROWS = 1_000


def feature_table(features: Features | Summary, rows: np.ndarray, share: float) -> dict[str, Any] | None:
    """Return the values that are not zero, column by column, within a share of MAX_VALUES.

    To fit, samples are left out at random, down to LEAST_ROWS, and then the columns that vary least.
    """
    if isinstance(features, Summary) or features.table is None:
        return None
    matrix = as_matrix(features.table, finite=False)
    block = _read(matrix, sample_rows(len(rows), LEAST_ROWS))
    are_whole = (block != (block.rint() if matrix.is_sparse else np.rint(block))).sum() == 0
    most = share * MAX_VALUES * (2 if are_whole else 1)
    chosen = sample_rows(len(rows), max(LEAST_ROWS, int(block.shape[0] * most / max(1, (block != 0).sum()))))
    block = _read(matrix, chosen)
    with np.errstate(all="ignore"):
        variances = (block * block).mean(axis=0, dtype=float) - block.mean(axis=0, dtype=float) ** 2
    order = np.argsort(-np.nan_to_num(variances, nan=np.inf), kind="stable")[:MAX_COLUMNS]
    # The first rows may have had a few more zeros than the others.
    columns = np.sort(order[np.cumsum((block != 0).sum(axis=0)[order]) <= 1.1 * most])
    table = sp.csc_array(block[:, columns])
    table.eliminate_zeros()
    return {
        "names": [f"feature {j}" if features.names is None else as_text(features.names[j]) for j in columns],
        "width": matrix.shape[1],
        "rows": rows[chosen],
        "sizes": np.diff(table.indptr),
        "steps": np.diff(table.indices, prepend=0) % len(chosen),  # from one value's row to the next
        "values": table.data.astype(np.float32) if table.nnz > most / 2 else table.data,
    }


def _read(matrix: Matrix, rows: np.ndarray) -> Any:
    taken = matrix.take(torch.from_numpy(rows))
    return taken.source.astype(np.float64) if taken.is_sparse else taken.read(slice(None), CPU).numpy()
