"""The distances between clusters' centres, and how they differ between two sets of features."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra

from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.scaling import Scaling
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inspection.columns import read_clusters
from torch_tsne.neighbors.dense import directions
from torch_tsne.quality.distances import TIE, MetricName, PairwiseDistances
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import in_blocks, require
from torch_tsne.utils.tensors import CPU

LANDMARKS = 512  # samples, shared among the clusters, that stand for them where a metric has no means


def changes(
    before: Any, after: Any, clusters: Any, metric: MetricName = "euclidean"
) -> dict[str, np.ndarray]:
    """Return what moved between two sets of features of the same samples, most first.

    Turning, shifting or scaling all the features changes nothing.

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
    check_parameters(metric=metric)
    before, after = concatenated(before, verbose=False), concatenated(after, verbose=False)
    with isolate_torch_state():
        first, second = (
            PairwiseDistances.of(before, metric, "before"),
            PairwiseDistances.of(after, metric, "after"),
        )
        if len(first) != len(second):
            raise ValueError(
                f"before has {len(first):,} samples, and after has {len(second):,}. They must be the same samples."
            )
        labels, codes = read_clusters(clusters, len(first))
        table = ranked_changes(centre_distances(first, codes), centre_distances(second, codes))
    return {**table, "a": labels[table["a"]], "b": labels[table["b"]]}


def ranked_changes(before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
    """Return the table of `changes` for two results of `centre_distances`, with the clusters' codes for labels."""
    a, b = np.triu_indices(len(before))
    before, after = (_relative(each[a, b], a != b) for each in (before, after))
    order = np.argsort(-np.abs(after - before), kind="stable")
    return {"a": a[order], "b": b[order], "before": before[order], "after": after[order]}


def _relative(lengths: np.ndarray, is_between: np.ndarray) -> np.ndarray:
    """Divide by the median distance between centres that do not coincide or, if all do, by the median spread."""
    is_positive = lengths > TIE * np.nanmax(lengths)
    units = lengths[is_positive & is_between] if (is_positive & is_between).any() else lengths[is_positive]
    return lengths / np.median(units) if len(units) else lengths


def centre_distances(samples: PairwiseDistances, codes: np.ndarray) -> np.ndarray:
    """Return the distances between the centres of clusters 0 to c − 1, shape (c, c), with spreads on the diagonal.

    Code −1 is in no cluster, and a cluster without samples gets NaN.
    """
    count, matrix, metric = codes.max() + 1, samples.matrix, samples.metric
    advice = "clusters should hold classes, not ids or measurements."
    require(64 * int(count) ** 2, CPU, f"Comparing every pair of {count:,} clusters", advice)
    has_means = (
        metric.builtin and metric.power == 2 and not (matrix.is_sparse and metric.builtin == "correlation")
    )
    averaging = _averaging(codes, count)
    squares, exponent = _from_means(samples, averaging) if has_means else (_from_landmarks(samples, codes), 0)
    is_empty = averaging.sum(axis=1) == 0
    return np.where(is_empty[:, None] | is_empty, np.nan, np.ldexp(np.sqrt(squares.clip(min=0)), -exponent))


def _averaging(codes: np.ndarray, count: int) -> sp.csc_array:
    """Return the matrix (count, n) whose product with the samples' values is their mean in each cluster."""
    rows = np.flatnonzero(codes >= 0)
    weights = 1 / np.bincount(codes[rows], minlength=count)[codes[rows]]
    return sp.csc_array((weights, (codes[rows], rows)), shape=(count, len(codes)))


def _from_means(samples: PairwiseDistances, averaging: sp.csc_array) -> tuple[np.ndarray, int]:
    """Return the squared distances and spreads, by one pass over the features, and the exponent of their unit."""
    matrix, metric = samples.matrix, samples.metric
    scaling = Scaling.of(matrix)

    def points(rows: slice) -> Any:
        if matrix.is_sparse:
            scaled = matrix.source[rows].astype(np.float64) * 2.0**scaling.exponent
            lengths = np.sqrt((scaled * scaled).sum(axis=1))[:, None]
            return (
                sp.csr_array(scaled * (1 / np.where(lengths > 0, lengths, 1)))
                if metric.is_angular
                else scaled
            )
        if metric.is_angular:
            return directions(Matrix(matrix.read(rows, CPU)), metric, CPU, torch.float64).source.numpy()
        return scaling.read(matrix, rows, CPU, torch.float64).numpy()

    sums: list[Any] = [0, 0]

    def block(start: int, stop: int) -> None:
        rows, weights = points(slice(start, stop)), averaging[:, start:stop]
        sums[:] = sums[0] + weights @ rows, sums[1] + weights @ (rows * rows).sum(axis=1)

    in_blocks(range(len(matrix)), 8 if matrix.is_sparse else 32 * matrix.shape[1], CPU, block)
    means, mean_squares = sums
    products = (means @ means.T).toarray() if matrix.is_sparse else means @ means.T
    own = products.diagonal()
    squares = own[:, None] + own - 2 * products + np.diag(mean_squares - own)
    squares[squares < TIE**2 * np.maximum.outer(mean_squares, mean_squares)] = 0  # only rounding
    return squares, 0 if metric.is_angular else scaling.exponent


def _from_landmarks(samples: PairwiseDistances, codes: np.ndarray) -> np.ndarray:
    """Return the same squares from distances alone, as classical scaling would.

    The mean squared distance between two clusters' samples is that between their centres, plus both squared spreads.
    """
    count, shuffled = codes.max() + 1, np.random.default_rng(0).permutation(len(codes))
    most = max(4, LANDMARKS // count)
    rows = np.sort(np.concatenate([shuffled[codes[shuffled] == code][:most] for code in range(count)]))
    averaging, graph = _averaging(codes, count), None
    if samples.metric.is_precomputed and samples.matrix.is_sparse:
        graph = samples.graph

    def block(start: int, stop: int) -> np.ndarray:
        if graph is None:
            lengths = (
                samples.to_all(torch.from_numpy(rows[start:stop]).to(samples.context.device)).cpu().numpy()
            )
        else:
            lengths = dijkstra(graph, directed=False, indices=rows[start:stop])
        lengths[np.arange(stop - start), rows[start:stop]] = 0
        farthest = lengths.max(axis=1, keepdims=True, initial=0, where=np.isfinite(lengths))
        lengths = np.minimum(lengths, 2 * farthest)  # for samples that are not connected
        return (averaging @ np.square(lengths, dtype=np.float64).T).T

    to_clusters = np.concatenate(in_blocks(range(len(rows)), 48 * len(codes), CPU, block))
    between = _averaging(codes[rows], count) @ to_clusters
    spreads = between.diagonal() / 2
    return (between + between.T) / 2 - spreads[:, None] - spreads + np.diag(spreads)
