"""Each sample's true neighbours in feature space, and which of them an embedding keeps."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import make_context
from torch_tsne.core.metrics import Metric
from torch_tsne.inputs.validation import as_input
from torch_tsne.neighbors import find_neighbors
from torch_tsne.plot.arrays import to_numpy
from torch_tsne.plot.page.encoding import encode_counts, encode_floats
from torch_tsne.plot.sequences import Embeddings, is_sequence
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.tensors import CPU

NEIGHBORS = 10  # the default of quality.neighbor_recall, so that the two agree
MAX_DISTANCES = 2_000_000  # past this many, the neighbours are listed without them, in half the bytes
DISTANCE_BITS = 13  # enough for the three digits that are shown; the zeros after them compress away


def true_neighbors(features: Any, metric: Any, embeddings: Embeddings) -> dict[str, Any]:
    """Return the neighbours for each feature matrix, and for each embedding one bit for each that it kept."""
    check_parameters(metric=metric)
    n = embeddings.n
    k = min(NEIGHBORS, n - 1)
    if features is None or k == 0:
        return {"k": 0, "neighbors": [], "kept": []}
    found = [_search(X, name, n, k, metric) for name, X in _matrices(features, embeddings)]
    with_distances = len(found) * n * k <= MAX_DISTANCES
    return {
        "k": k,
        "neighbors": [
            {"indices": encode_counts(indices), "distances": _rounded(distances) if with_distances else None}
            for indices, distances in found
        ],
        "kept": [
            encode_counts(_kept(found[index % len(found)][0], points))
            for index, points in enumerate(embeddings.points)
        ],
    }


def _matrices(features: Any, embeddings: Embeddings) -> list[tuple[str, Any]]:
    """Return the one matrix, or one for each embedding, each with the name that an error gives it."""
    if not is_sequence(features) or (len(embeddings.names) == 1 and len(features) != 1):
        return [("features", features)]
    return embeddings.one_each(features, "features", "feature matrices")


def _search(X: Any, name: str, n: int, k: int, metric: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and distances of the neighbours, shape (n, k), nearest first, in the caller's order.

    Where a precomputed graph links a sample to fewer than k others, the sample itself fills the rest.
    """
    with isolate_torch_state():
        try:
            matrix = as_input(X, Metric(metric))
        except ValueError as error:
            raise ValueError(f"{name} is not what a fit takes as X: {error}") from None
        if len(matrix) != n:
            raise ValueError(
                f"{name} has {len(matrix):,} samples, and Y has {n:,}. Give the matrix that was embedded."
            )
        # At a perplexity of k all neighbours weigh alike, so the search minds the last as much as the first.
        found = find_neighbors(matrix, k, Metric(metric), "auto", make_context(X), perplexities=(k,))
    padding = ((0, 0), (0, k - found.indices.shape[1]))
    distances = np.ldexp(to_numpy(found.distances).astype(np.float64), -found.exponent)
    distances = np.pad(distances, padding, constant_values=np.inf)
    indices = np.where(
        np.isfinite(distances), np.pad(to_numpy(found.indices), padding), np.arange(n)[:, None]
    )
    order = to_numpy(found.order.rows_at(torch.arange(n, device=CPU)))
    places = np.argsort(order)
    return order[indices][places], distances[places]


def _kept(neighbors: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a number for each sample whose bit j says that its j-th neighbour is among its k nearest points."""
    n, k = neighbors.shape
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    _, nearest = KDTree(points).query(points, k + 1)
    is_self = nearest == np.arange(n)[:, None]
    is_self[~is_self.any(axis=1), -1] = True  # among many equal points a sample may not find itself
    nearest = nearest[~is_self].reshape(n, k)
    return np.sum([(nearest == neighbors[:, [j]]).any(axis=1) * 2**j for j in range(k)], axis=0)


def _rounded(distances: np.ndarray) -> dict[str, str]:
    mantissa, exponent = np.frexp(distances)
    return encode_floats(np.ldexp((mantissa * 2**DISTANCE_BITS).round(), exponent - DISTANCE_BITS))
