"""The distances between clusters' centres, and how they differ between two sets of features."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from sklearn.preprocessing import normalize

from torch_tsne.inputs.distances import checked_graph
from torch_tsne.inspection.columns import read_clusters
from torch_tsne.neighbors.dense import PointSpace
from torch_tsne.quality.distances import TIE, MetricName, PairwiseDistances, measuring
from torch_tsne.utils.memory import CPU_BLOCK_BYTES, in_blocks, require
from torch_tsne.utils.tensors import CPU

LANDMARKS = 512  # samples, shared among the clusters, that stand for them where a metric has no means


def changes(before: Any, after: Any, clusters: Any, metric: MetricName = "euclidean") -> dict[str, Any]:
    """Return what moved between two sets of features of the same samples, most first.

    Scaling all the features changes nothing, and under the Euclidean metric, nor does turning or shifting them.

    Parameters
    ----------
    before, after : array-like of shape (n_samples, n_features)
        The features, as `fit` takes them. Their numbers of features may differ.
    clusters : array-like of shape (n_samples,)
        Each sample's cluster or class, as a number or text. −1, None and NaN are in none.
    metric : str or callable, default="euclidean"
        The distance in both, as in `TorchTSNE`. Cosine and correlation measure between the samples' unit vectors.

    Returns
    -------
    dict of arrays
        A row for each pair of clusters, `a` and `b`. `before` and `after` are the distance between their centres,
        over the median such distance. Where `a == b`, they are that cluster's root mean square distance from its
        centre, in the same unit.
    """
    with measuring(metric, before=before, after=after) as both:
        labels, codes = read_clusters(clusters, len(both[0]))
        table = ranked_changes(*(centre_distances(each, codes) for each in both))
    return {**table, "a": labels[table["a"]], "b": labels[table["b"]]}


def ranked_changes(before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
    """Return the table of `changes` for two results of `centre_distances`, with the clusters' codes for labels."""
    a, b = np.triu_indices(len(before))
    before, after = (_relative(each[a, b], a != b) for each in (before, after))
    order = np.argsort(-np.abs(after - before), kind="stable")
    return {"a": a[order], "b": b[order], "before": before[order], "after": after[order]}


def _relative(lengths: np.ndarray, is_between: np.ndarray) -> np.ndarray:
    """Divide by the median distance between centres that do not coincide or, if all do, by the median spread."""
    is_positive = lengths > TIE * lengths.max()
    units = lengths[is_positive & is_between] if (is_positive & is_between).any() else lengths[is_positive]
    return lengths / np.median(units) if len(units) else lengths


def centre_distances(samples: PairwiseDistances, codes: np.ndarray) -> np.ndarray:
    """Return the distances between the centres of clusters 0 to c − 1, shape (c, c), with spreads on the diagonal.

    The mean squared distance between two clusters' samples is that between their centres, plus both squared spreads.
    """
    rows, metric = np.flatnonzero(codes >= 0), samples.metric
    sizes = np.bincount(codes[rows])
    require(64 * len(sizes) ** 2, CPU, f"Comparing {len(sizes):,} clusters", "Pass fewer clusters.")
    averaging = sp.csc_array((1 / sizes[codes[rows]], (codes[rows], rows)), shape=(len(sizes), len(codes)))
    has_means = metric.builtin and metric.power == 2
    if has_means and not (samples.matrix.is_sparse and metric.builtin == "correlation"):
        between, exponent = _by_means(samples, averaging)
    else:
        between, exponent = _by_landmarks(samples, averaging, codes), 0
    spreads = between.diagonal() / 2
    squares = (between + between.T) / 2 - spreads[:, None] - spreads + np.diag(spreads)
    return np.ldexp(np.sqrt(squares.clip(min=0)), -exponent)


def _by_means(samples: PairwiseDistances, averaging: sp.csc_array) -> tuple[np.ndarray, int]:
    """Return those mean squares by one pass over the features, and the exponent of their unit."""
    matrix, exponent = samples.matrix, 0
    if matrix.is_sparse:
        points = matrix.source.astype(np.float64)
        points = sp.csr_array(normalize(points)) if samples.metric.is_angular else points
        means, squares = averaging @ points, averaging @ (points * points).sum(axis=1)
    else:
        space = PointSpace(matrix, samples.metric, samples.context, CPU_BLOCK_BYTES)
        origin, exponent = space.searched.take(slice(1)).cpu().double(), space.exponent
        means, squares = np.zeros((averaging.shape[0], origin.shape[1])), np.zeros(averaging.shape[0])

        def block(start: int, stop: int) -> None:
            points = (space.searched.take(slice(start, stop)).cpu().double() - origin).numpy()
            means[:] += averaging[:, start:stop] @ points
            squares[:] += averaging[:, start:stop] @ (points * points).sum(axis=1)

        in_blocks(range(len(matrix)), 32 * matrix.shape[1], CPU, block)
    between = squares[:, None] + squares - 2 * (means @ means.T)
    return between * (between.max() > TIE**2 * squares.max()), exponent  # or it is only rounding


def _by_landmarks(samples: PairwiseDistances, averaging: sp.csc_array, codes: np.ndarray) -> np.ndarray:
    """Estimate them from a few of each cluster's samples. In a sparse graph, distances are the shortest paths."""
    count, shuffled = averaging.shape[0], np.random.default_rng(0).permutation(len(codes))
    rows = np.hstack([shuffled[codes[shuffled] == code][: 4 + LANDMARKS // count] for code in range(count)])
    graph = checked_graph(samples.matrix, True) if samples.is_graph else None
    if graph is not None:  # this makes the indices int32, which older SciPy's dijkstra needs
        graph = sp.csr_matrix((graph.data, graph.indices, graph.indptr), graph.shape)

    def to_clusters(start: int, stop: int) -> np.ndarray:
        some = rows[start:stop]
        lengths = samples.from_rows(some) if graph is None else dijkstra(graph, directed=False, indices=some)
        farthest = lengths.max(axis=1, keepdims=True, initial=0, where=np.isfinite(lengths))
        return np.minimum(lengths, 2 * farthest) ** 2 @ averaging.T  # for samples that are not connected

    squares = np.concatenate(in_blocks(range(len(rows)), 48 * len(codes), CPU, to_clusters))
    return normalize(averaging[:, rows], "l1") @ squares
