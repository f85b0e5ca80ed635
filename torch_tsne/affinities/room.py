"""Whether a search and its P fit in memory."""

import math

import numpy as np

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.utils.memory import require


def require_room(
    matrix: Matrix, metric: Metric, k: int, context: Context, reduced_to: int | None = None
) -> None:
    """Refuse a job whose search or symmetrisation cannot fit in memory."""
    n, d = matrix.shape
    columns = min(d, reduced_to) if reduced_to else 0 if matrix.is_sparse or metric.is_precomputed else d
    if matrix.is_sparse and metric.is_precomputed:
        k = min(k, int(np.diff(matrix.source.indptr).max()))
    item = context.dtype.itemsize
    entries = math.ceil(n / context.comm.size) * k
    points = 4 * n * columns * item  # scaled, sorted, and packed twice
    # At the peak: the neighbours, C, Cᵀ, and their sum with up to twice the entries.
    # Plain torch, which does this on accelerators, also holds a sort's buffers and the sum's blocks.
    copies = 4.6 if context.device.type == "cpu" else 7
    need = max(points + entries * (4 + item), int(entries * copies * (4 + item)))
    what = f"P of {n:,} samples with {k:,} neighbours each"
    advice = "Lower the perplexity, set pca_components, or embed a subset."
    if k == n - 1:
        what = f"A dense P of {n:,} samples"
        advice = (
            'Keep only near neighbours: use method="auto" (or n_neighbors="auto") and a moderate perplexity.'
        )
    with context.comm.shared_errors():
        require(need, context.device, what, advice)
