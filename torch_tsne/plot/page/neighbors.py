"""Each sample's true neighbours in feature space, and which of them an embedding keeps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import make_context
from torch_tsne.core.metrics import Metric
from torch_tsne.inputs.validation import as_input, as_matrix
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors import find_neighbors
from torch_tsne.plot.arrays import is_present, to_numpy
from torch_tsne.plot.page.encoding import encode_counts, encode_floats
from torch_tsne.plot.sequences import Embeddings, is_sequence
from torch_tsne.quality.distances import PairwiseDistances, padded_neighbors
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.tensors import CPU, indices, inverse_permutation, take_rows

NEIGHBORS = 10  # the default of quality.neighbor_recall, so that the two agree
MAX_DISTANCES = 2_000_000  # past this many, the neighbours are listed without them, in half the bytes
DISTANCE_BITS = 13  # enough for the three digits that are shown; the zeros after them compress away


@dataclass(frozen=True)
class _Search:
    """The k + 1 nearest among the samples that an embedding holds, counted from the first of those."""

    ruler: PairwiseDistances
    nearest: Nearest
    exponent: int


def true_neighbors(features: Any, metric: Any, embeddings: Embeddings) -> dict[str, Any]:
    """Return lists of neighbours, and for each embedding which list is its own and a bit for each one that it kept.

    A sample itself stands for a neighbour that it lacks. Embeddings share a list where they can.
    """
    check_parameters(metric=metric)
    n = embeddings.n
    k = min(NEIGHBORS, n - 1)
    if features is None or k == 0:
        return {"k": 0, "neighbors": [], "listOf": [], "kept": []}
    lists: list[tuple[np.ndarray, np.ndarray]] = []
    list_of, kept, last, search = [], np.zeros((len(embeddings.points), n), np.int64), None, None
    steps = zip(_matrices(features, embeddings), embeddings.points, embeddings.lengths, kept, strict=True)
    with isolate_torch_state():
        for (name, X), points, length, bits in steps:
            rows = np.flatnonzero(is_present(points))
            if last is None or last[0] is not X or not np.array_equal(last[1], rows):
                last = X, rows
                search = (
                    _search(_ruler(X, name, rows, {n, length}, Metric(metric)), k) if len(rows) > 1 else None
                )
                lists.append(_listed(search, rows, n, k))
            list_of.append(len(lists) - 1)
            if search is not None:
                bits[rows] = _kept(search, points[rows])
    with_distances = len(lists) * n * k <= MAX_DISTANCES
    return {
        "k": k,
        "neighbors": [
            {"indices": encode_counts(found), "distances": _rounded(distances) if with_distances else None}
            for found, distances in lists
        ],
        "listOf": list_of,
        "kept": [encode_counts(bits) for bits in kept],
    }


def _matrices(features: Any, embeddings: Embeddings) -> list[tuple[str, Any]]:
    """Return each embedding's matrix, with the name that an error gives it."""
    if not is_sequence(features) or (len(embeddings.names) == 1 and len(features) != 1):
        return [("features", features)] * len(embeddings.names)
    return embeddings.one_each(features, "features", "feature matrices")


def _ruler(X: Any, name: str, rows: np.ndarray, lengths: set[int], metric: Metric) -> PairwiseDistances:
    """Return the ruler of these rows of X. The others may hold anything."""
    try:
        matrix = as_input(X, metric) if metric.is_precomputed else as_matrix(X, finite=False)
        ruler = PairwiseDistances(matrix, metric, make_context(X))
        if len(matrix) in lengths:
            ruler = ruler.among(torch.from_numpy(rows))
            return replace(ruler, matrix=as_input(ruler.matrix.source, metric))
    except ValueError as error:
        raise ValueError(f"{name} is not what a fit takes as X: {error}") from None
    raise ValueError(
        f"{name} has {len(matrix):,} samples, and Y has {min(lengths):,}. Give the matrix that was embedded."
    )


def _search(ruler: PairwiseDistances, k: int) -> _Search:
    n, device = len(ruler), ruler.context.device
    k = min(k, n - 1)
    # At a perplexity of k all neighbours weigh alike, so the search minds the last as much as the first.
    found = find_neighbors(ruler.matrix, min(k + 1, n - 1), ruler.metric, "auto", ruler.context, (k,))
    order = found.order.rows_at(indices(range(n), CPU)).long().to(device)
    nearest = padded_neighbors(found.distances, take_rows(order, found.indices.long()), order, k + 1)
    places = inverse_permutation(order)
    return _Search(ruler, Nearest(*(take_rows(each, places) for each in nearest)), found.exponent)


def _listed(search: _Search | None, rows: np.ndarray, n: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and the distances of all samples' neighbours, shape (n, k), nearest first."""
    found, distances = np.repeat(np.arange(n)[:, None], k, axis=1), np.full((n, k), np.inf)
    if search is not None:
        lengths, others = (to_numpy(each)[:, :-1] for each in search.nearest)
        found[rows, : others.shape[1]] = rows[others]
        distances[rows, : others.shape[1]] = np.ldexp(lengths.astype(np.float64), -search.exponent)
    return found, distances


def _kept(search: _Search, points: np.ndarray) -> np.ndarray:
    """Return a number for each sample whose bit j says that the map kept its j-th neighbour."""
    n, k, device = len(points), search.nearest.indices.shape[1] - 1, search.ruler.context.device
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    _, nearest = KDTree(points).query(points, k + 1)
    is_self = nearest == np.arange(n)[:, None]
    is_self[~is_self.any(axis=1), -1] = True  # among many equal points a sample may not find itself
    on_map = torch.from_numpy(nearest[~is_self].reshape(n, k)).to(device)
    return to_numpy(search.ruler.kept(indices(range(n), device), search.nearest, on_map)) @ 2 ** np.arange(k)


def _rounded(distances: np.ndarray) -> dict[str, str]:
    mantissa, exponent = np.frexp(distances)
    return encode_floats(np.ldexp((mantissa * 2**DISTANCE_BITS).round(), exponent - DISTANCE_BITS))
