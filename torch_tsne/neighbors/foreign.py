"""Neighbours under any other metric, from scikit-learn's distances or a caller's function, on the CPU."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_tsne.core import Context, Matrix
from torch_tsne.core.metrics import BOOLEAN, Metric
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.blocks import Advance, collect
from torch_tsne.neighbors.callables import CallableMeasure
from torch_tsne.neighbors.precomputed import placeable
from torch_tsne.neighbors.ties import smallest
from torch_tsne.utils.isolation import import_quietly
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, widest_float
from torch_tsne.utils.warnings import warn

CALLABLE_PAIR_BYTES = 256  # no memory: it keeps blocks short, so that the bar moves
ROUNDING = 1e-6  # a distance may be this far below zero


def _dense(matrix: Matrix, rows: slice, metric: Metric) -> np.ndarray:
    block = matrix.read(rows, CPU).numpy()
    if metric.allows_nan:  # it expands the square, which float32 does not survive beside an offset
        return block.astype(np.float64)
    return block != 0 if metric.name in BOOLEAN else block


def with_statistics(matrix: Matrix, metric: Metric) -> Metric:
    """Return the metric with what SciPy would estimate from each block filled in, from all samples."""
    given, needed = dict(metric.params or {}), {"seuclidean": "V", "mahalanobis": "VI"}.get(str(metric.name))
    if needed is None or needed in given:
        return metric
    if "V" in given:  # the covariance, as scikit-learn's trees take it
        return Metric(metric.name, {"VI": np.linalg.pinv(given.pop("V")), **given})
    if matrix.is_sparse:
        raise ValueError(f"metric={metric.name!r} on sparse input needs {needed!r} in metric_params.")
    points = _dense(matrix, slice(None), metric)
    variances = points.var(axis=0, ddof=1, dtype=np.float64)
    variances = np.where(variances > 0, variances, 1)  # a constant feature adds nothing
    if needed == "V":
        return Metric(metric.name, {**given, "V": variances})
    units = np.sqrt(np.outer(variances, variances))  # without them, features in small units pass for rounding
    inverse = np.linalg.pinv(np.cov(points.T) / units, hermitian=True, rcond=1e-12) / units
    return Metric(metric.name, {**given, "VI": inverse})


def _check_angles(matrix: Matrix, metric: Metric) -> None:
    if matrix.shape[1] != 2:
        raise ValueError(
            f'metric="haversine" needs two features, latitude and longitude in radians, and X has {matrix.shape[1]}.'
        )
    if np.abs(_dense(matrix, slice(None), metric)[:, 0]).max() > math.pi / 2 + ROUNDING:
        warn(
            'metric="haversine" reads latitude and then longitude, in radians, but X has latitudes beyond π/2. If '
            "these are degrees, pass np.radians(X)."
        )


def _between(metric: str, parameters: dict[str, Any], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    pairwise = import_quietly("sklearn.metrics.pairwise").pairwise_distances
    if metric == "sokalsneath":  # SciPy refuses two empty samples, and it follows from Jaccard's distance
        jaccard = pairwise(a, b, metric="jaccard", **parameters)
        return 2 * jaccard / (1 + jaccard)
    distances = pairwise(a, b, metric=metric, **parameters)
    if (undefined := np.isnan(distances)).any():
        if metric == "nan_euclidean":  # no feature is known in both
            distances[undefined] = np.inf
        else:  # 0 / 0
            distances[undefined & ~a.any(axis=1, keepdims=True) & ~b.any(axis=1)] = 0
    return distances


def _measure(matrix: Matrix, queries: Matrix, metric: Metric) -> Callable[[slice], np.ndarray]:
    """Return the function from some rows of the queries to their distances from all rows of the matrix."""
    if callable(metric.name):
        return CallableMeasure(metric.name, metric.params or {}, matrix, queries)
    if metric.name == "haversine":
        _check_angles(queries, metric)
    between = partial(_between, metric.name, metric.params or {})
    if not matrix.is_sparse:
        points = _dense(matrix, slice(None), metric)
        return lambda rows: between(_dense(queries, rows, metric), points)

    def by_dense_blocks(rows: slice) -> np.ndarray:  # SciPy's metrics take nothing else
        asking = _dense(queries, rows, metric)

        def block(start: int, stop: int) -> np.ndarray:
            return between(asking, _dense(matrix, slice(start, stop), metric))

        return np.hstack(in_blocks(range(len(matrix)), 24 * matrix.shape[1], CPU, block))

    return by_dense_blocks


def nearest_foreign(
    matrix: Matrix,
    metric: Metric,
    context: Context,
    queries: Matrix | None,
    rows: range,
    k: int,
    advance: Advance,
) -> Nearest:
    """Return the k nearest samples of the matrix to the queries, or to its own. An infinite distance is absent."""
    asking = matrix if queries is None else queries
    measure = _measure(matrix, asking, metric)

    def find(start: int, stop: int) -> Nearest:
        try:
            distances = measure(slice(start, stop))
        except TypeError as error:
            raise ValueError(
                f"metric={metric.name!r} fails with metric_params={metric.params!r}: {error}"
            ) from error
        if queries is None:  # a sample's distance to itself may be undefined, and is not needed
            np.fill_diagonal(distances[:, start:stop], 0)
        if len(bad := np.argwhere(~(distances >= -ROUNDING))):
            row, column = bad[0]
            raise ValueError(
                f"metric={metric.name!r} gives {distances[row, column]} between samples {start + row} and {column}. "
                "A distance must be zero or more, or infinite for samples that are not connected."
            )
        block, own = torch.from_numpy(distances).clamp(min=0), start if queries is None else None
        return smallest(block, k, own, lambda: asking.read(slice(start, stop), CPU))

    row_bytes = len(matrix) * (CALLABLE_PAIR_BYTES if callable(metric.name) else 32) + 24 * matrix.shape[1]
    like = torch.empty(0, dtype=widest_float(context.device), device=CPU)
    # A function may not be safe for threads.
    blocks = in_blocks if callable(metric.name) else in_parallel_blocks
    found = collect(rows, k, row_bytes, like, find, advance, blocks)
    return Nearest(*(part.to(context.device) for part in (found if queries is None else placeable(found))))
