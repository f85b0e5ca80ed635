"""What the numbers in a caller's graph are: FAISS returns squared distances, or similarities, and does not say so.

A few of the graph's pairs are measured in X. Numbers that match nothing there are distances of the caller's own.
"""

import numpy as np
import scipy.sparse as sp
import torch

from torch_tsne.core import Matrix, Metric
from torch_tsne.inputs.distances import COARSE_ROUNDING, entry_rows
from torch_tsne.utils.tensors import CPU
from torch_tsne.utils.warnings import warn

PAIRS = 256
SQUARED_TOLERANCE = 0.2  # in the logarithm; wide enough for a quantised index
SIMILARITY_TOLERANCE = 0.02
CLOSER_THAN_CHANCE = 0.62  # four standard errors above a half, for this many pairs


def as_distances(graph: sp.csr_array, X: Matrix, metric: Metric) -> sp.csr_array:
    """Return the graph with distances as its values, or raise if they are something that cannot be converted."""
    rows, values = entry_rows(graph), graph.data
    is_self = rows == graph.indices
    if len(pairs := _sample(graph, is_self)) and not metric.is_precomputed:
        given = values[pairs].astype(np.float64)
        with np.errstate(all="ignore"):
            squares, products, cosines = _measured(X, rows[pairs], graph.indices[pairs])
            if _follows(given, cosines):
                values = np.where(np.isinf(values), np.inf, 1 - values).clip(min=0)
                values = np.sqrt(2 * values) if metric.builtin == "euclidean" else values
            elif _follows(given, products):
                raise _similarities("it holds the inner products of X")
            elif metric.builtin == "euclidean" and _are_squares(given, squares):
                values = np.sqrt(values.clip(min=0))
    own, others = (values[each & np.isfinite(values)] for each in (is_self, ~is_self))
    if len(own) and len(others) and np.median(own) > np.median(others[:: 1 + len(others) // 9973]):
        raise _similarities("each sample has a larger value for itself than for its neighbours")
    noise = COARSE_ROUNDING * np.median(np.abs(values[pairs])) if len(pairs) else 0
    if len(bad := np.flatnonzero(~(values >= -noise) & ~is_self)):
        raise ValueError(
            f"knn_graph has {len(bad)} negative or missing distances, the first, {values[bad[0]]:.3g}, from sample "
            f"{rows[bad[0]]} to sample {graph.indices[bad[0]]}. If it holds similarities, turn them into distances."
        )
    return sp.csr_array((values.clip(min=0), graph.indices, graph.indptr), shape=graph.shape)


def warn_if_unrelated(graph: sp.csr_array, X: Matrix, metric: Metric) -> None:
    """Warn if the graph's pairs are no closer in X than random ones, as when either was sorted or shuffled."""
    rows = entry_rows(graph)
    pairs = _sample(graph, rows == graph.indices)
    if not metric.builtin or 2 * len(pairs) < PAIRS or 4 * graph.nnz > len(X) ** 2:
        return
    with np.errstate(all="ignore"):
        near, far = (
            _measured(X, rows[pairs], others)
            for others in (graph.indices[pairs], np.random.default_rng(1).integers(len(X), size=len(pairs)))
        )
    if max((near[0] < far[0]).mean(), (near[2] > far[2]).mean()) < CLOSER_THAN_CHANCE:
        warn(
            "The neighbours in knn_graph are no closer in X than random samples are. Check that both list the "
            'samples in the same order. To embed the graph alone, pass it as X with metric="precomputed".'
        )


def _similarities(evidence: str) -> ValueError:
    return ValueError(
        f"knn_graph seems to hold similarities, not distances: {evidence}. Search among unit vectors and pass "
        "(indices, 1 - similarities), or search by Euclidean distance."
    )


def _sample(graph: sp.csr_array, is_self: np.ndarray) -> np.ndarray:
    """Return a few entries with finite values that link different samples."""
    random = np.random.default_rng(0)
    entries = random.integers(graph.nnz, size=PAIRS) if graph.nnz else np.empty(0, int)
    return entries[~is_self[entries] & np.isfinite(graph.data[entries])]


def _measured(X: Matrix, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the squared distance, the inner product and the cosine of each pair of samples."""

    def samples(which: np.ndarray) -> np.ndarray | sp.csr_array:
        chosen = X.take(torch.from_numpy(which).long())
        return (
            chosen.source.astype(np.float64)
            if X.is_sparse
            else chosen.read(slice(None), CPU).double().numpy()
        )

    a, b = samples(rows), samples(columns)
    squares, products, aa, bb = ((u * v).sum(axis=1) for u, v in ((a - b, a - b), (a, b), (a, a), (b, b)))
    return squares, products, products / np.sqrt(aa * bb)


def _follows(given: np.ndarray, similarities: np.ndarray) -> bool:
    """Return whether the values are these similarities, in level and in variation. Constant values are neither."""
    errors = np.abs(given - similarities)[np.isfinite(similarities)]
    if not len(errors) or np.median(errors) > SIMILARITY_TOLERANCE * np.median(np.abs(given)):
        return False
    return bool(np.median(errors) < np.median(np.abs(given - np.median(given))) / 2)


def _are_squares(given: np.ndarray, squares: np.ndarray) -> bool:
    """Return whether the values match the squared distances in level, and vary like them more than like their roots."""
    usable = (given > 0) & (squares > 0)
    if not usable.any():
        return False
    given, squares = np.log(given[usable]), np.log(squares[usable])
    as_squares, as_roots = (
        np.abs(errors - np.median(errors)).mean() for errors in (given - squares, given - squares / 2)
    )
    return bool(abs(np.median(given - squares)) < SQUARED_TOLERANCE and as_squares < as_roots)
