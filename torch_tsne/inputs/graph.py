"""A caller's own neighbours, in whichever form a library returned them, as one sparse graph of distances."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from torch_tsne.core import Matrix, Metric
from torch_tsne.inputs.distances import entry_rows, with_entries
from torch_tsne.inputs.units import as_distances, warn_if_unrelated
from torch_tsne.inputs.validation import as_matrix

FAISS_MISSING = np.finfo(np.float32).max
FORMS = "a sparse matrix of distances, or a pair (indices, distances), each of shape (n_samples, n_neighbors)"


def graph_distances(part: Matrix, X: Matrix, metric: Metric) -> Matrix:
    """Return the distances among the samples of X that a whole graph stands for."""
    if not part.is_sparse:
        return part
    graph = as_distances(part.source, X, metric)
    warn_if_unrelated(graph, X, metric)
    return Matrix(with_entries(graph, entry_rows(graph) != graph.indices))


def read_graph(knn_graph: Any, n: int, own: range) -> Matrix:
    """Return the neighbours among n samples, of them all or of those that are `own`."""
    if isinstance(knn_graph, (tuple, list)) and len(knn_graph) in (2, 3):  # umap's third is its search index
        return Matrix(_from_pair(knn_graph[0], knn_graph[1], n, own))
    if not hasattr(knn_graph, "shape"):
        raise ValueError(f"knn_graph must be {FORMS}. Got a {type(knn_graph).__name__}.")
    shape = tuple(knn_graph.shape)
    if shape not in ((n, n), (len(own), n)):
        raise ValueError(f"knn_graph has shape {shape}, and X has {n} samples. It must be {FORMS}.")
    matrix = as_matrix(knn_graph, "knn_graph", min_rows=0, finite=False)
    if not matrix.is_sparse and len(own) != n:
        raise ValueError(f"In a distributed fit, knn_graph cannot be a dense matrix. It must be {FORMS}.")
    return matrix


class _Lists:
    """One half of a pair: a list of numbers for each sample. They may differ in length, as in a search by radius."""

    def __init__(self, rows: Any) -> None:
        if isinstance(rows, Tensor):
            rows = rows.detach().cpu()
            rows = rows.float() if rows.is_floating_point() and rows.element_size() < 4 else rows
        if isinstance(rows, (list, tuple)) or getattr(rows, "dtype", None) == np.dtype(object):
            each = [np.asarray(row.detach().cpu() if isinstance(row, Tensor) else row) for row in rows]
            if any(row.ndim != 1 for row in each):
                raise ValueError(f"knn_graph must be {FORMS}, but a part of it is no list of rows.")
            self.lengths = np.array([len(row) for row in each], np.int64)
            self.values = np.concatenate([row for row in each if len(row)] or [np.empty(0, np.int64)])
        else:
            array = np.asarray(rows)
            if array.ndim != 2:
                found = f"has shape {array.shape}" if array.ndim else f"is a {type(rows).__name__}"
                raise ValueError(f"knn_graph must be {FORMS}, but a part of it {found}.")
            self.lengths, self.values = np.full(len(array), array.shape[1]), array.ravel()
        if self.values.dtype.kind not in "iuf":
            raise ValueError(f"knn_graph must hold numbers, and a part of it is {self.values.dtype}.")
        self.starts = np.concatenate([[0], self.lengths.cumsum()])

    def __str__(self) -> str:
        widths = (
            "-".join(map(str, sorted({self.lengths.min(), self.lengths.max()}))) if len(self.lengths) else 0
        )
        return f"({len(self.lengths)}, {widths})"

    def likeness_to_indices(self) -> tuple[bool, bool, int]:
        """Hamming distances are integers too, but unlike indices they repeat within a row."""
        rows = np.split(self.values[: self.starts[:65][-1]], self.starts[1:64])
        rows = [row[(row >= 0) & (row < FAISS_MISSING)] for row in rows]
        is_whole = all((row == row.round()).all() for row in rows)
        return (
            is_whole,
            not any(len(np.unique(row)) < len(row) for row in rows),
            self.values.dtype.kind != "f",
        )

    def place(self, entry: int) -> str:
        row = int(np.searchsorted(self.starts, entry, side="right")) - 1
        return f"row {row}, column {entry - self.starts[row]}"


def _from_pair(first: Any, second: Any, n: int, own: range) -> sp.csr_array:
    """FAISS, scikit-learn and torch put the distances first, and pynndescent and cuML the indices."""
    indices, distances = _Lists(first), _Lists(second)
    kinds = indices.values.dtype.kind + distances.values.dtype.kind
    if kinds.count("f") == 1:
        is_swapped = kinds[0] == "f"
    else:
        is_swapped = distances.likeness_to_indices() > indices.likeness_to_indices()
    if is_swapped:
        indices, distances = distances, indices
    if not np.array_equal(indices.lengths, distances.lengths):
        raise ValueError(
            f"The indices of knn_graph have shape {indices}, and its distances {distances}. They must be the same."
        )
    if len(indices.lengths) not in (n, len(own)):
        raise ValueError(
            f"knn_graph has neighbours for {len(indices.lengths)} samples, and X has {len(own)}. It needs one row "
            "for each sample, in the order of X."
        )
    present = _present(indices, distances, n)
    columns = indices.values[present].astype(np.int32)
    if own.start and len(indices.lengths) != n and len(columns) and columns.max() < len(own):
        raise ValueError(
            f"The indices of knn_graph are all below {len(own)}, this rank's number of samples. They must count "
            f"the {n} samples of all ranks, in rank order."
        )
    values = distances.values[present].astype(np.promote_types(distances.values.dtype, np.float32))
    starts = indices.starts - np.searchsorted(np.flatnonzero(~present), indices.starts)
    return _without_repeats(sp.csr_array((values, columns, starts), shape=(len(indices.lengths), n)))


def _present(indices: _Lists, distances: _Lists, n: int) -> np.ndarray:
    """Return which entries name a neighbour, or raise for one that cannot."""
    index, distance = indices.values, distances.values
    if index.dtype.kind == "u" and index.itemsize >= 4:
        index = index.view(f"i{index.itemsize}")  # −1, wrapped around
    with np.errstate(over="ignore"):
        present = (index != -1) & np.isfinite(index) & ~(np.isposinf(distance) | (distance == FAISS_MISSING))
    is_valid = (index >= 0) & (index < n) & (index == index.round())
    if len(bad := np.flatnonzero(present & ~is_valid)):
        raise ValueError(
            f"knn_graph has {len(bad)} indices out of range, the first, {index[bad[0]]}, at {indices.place(bad[0])}. "
            f"Each must be a row of X, from 0 to {n - 1}, or -1 for a missing neighbour."
        )
    if len(bad := np.flatnonzero(present & np.isnan(distance))):
        raise ValueError(
            f"knn_graph has {len(bad)} missing distances (NaN), the first at {indices.place(bad[0])}. Mark a "
            "missing neighbour with the index -1 or an infinite distance."
        )
    return present


def _without_repeats(graph: sp.csr_array) -> sp.csr_array:
    """Sort each row's columns. A neighbour that is listed twice counts once, at the smaller distance."""
    graph.sort_indices()
    is_first = np.ones(graph.nnz, bool)
    is_first[1:] = graph.indices[1:] != graph.indices[:-1]
    is_first[graph.indptr[graph.indptr < graph.nnz]] = True
    if not is_first.all():
        graph.data[is_first] = np.minimum.reduceat(graph.data, np.flatnonzero(is_first))
    return with_entries(graph, is_first)
