"""Neighbours under any other metric, from scikit-learn's distances on the CPU."""

from typing import Any

import numpy as np
import torch

from torch_tsne.inputs import Matrix
from torch_tsne.job import Job
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.exact import Advance, collect, smallest
from torch_tsne.neighbors.metrics import POWERS, Metric
from torch_tsne.tensors import CPU, widest_float

CALLABLE_PAIR_BYTES = 256  # no memory: it keeps blocks short, so that the bar moves


def _for_sklearn(matrix: Matrix, metric: Metric) -> Any:
    from sklearn.metrics.pairwise import PAIRWISE_BOOLEAN_FUNCTIONS

    if not matrix.is_sparse:
        rows = matrix.read(slice(None), CPU).numpy()
        return rows != 0 if metric.name in PAIRWISE_BOOLEAN_FUNCTIONS else rows
    if isinstance(metric.name, str):
        raise ValueError(
            f"metric={metric.name!r} does not take sparse input. Set pca_components, pass a dense array, or use "
            f"one of {', '.join(POWERS)}."
        )
    return matrix.source


def _parameters(points: Any, metric: Metric) -> dict[str, Any]:
    """Return the metric's parameters. Those that SciPy would estimate from each block come from all points."""
    parameters = dict(metric.params or {})
    if metric.name == "seuclidean" and "V" not in parameters:
        parameters["V"] = points.var(axis=0, ddof=1, dtype=np.float64)
    if metric.name == "mahalanobis" and "VI" not in parameters:
        parameters["VI"] = np.linalg.pinv(np.atleast_2d(np.cov(points.T)))
    return parameters


def nearest_foreign(
    matrix: Matrix, queries: Matrix | None, rows: range, k: int, metric: Metric, job: Job, advance: Advance
) -> Nearest:
    """Return the k nearest rows of the matrix to the queries, or to its own rows."""
    from sklearn.metrics import pairwise_distances

    points = _for_sklearn(matrix, metric)
    asking = points if queries is None else _for_sklearn(queries, metric)
    parameters = _parameters(points, metric)

    def find(start: int, stop: int) -> Nearest:
        try:
            distances = pairwise_distances(asking[start:stop], points, metric=metric.name, **parameters)
        except TypeError as error:
            raise ValueError(
                f"metric={metric.name!r} fails with metric_params={metric.params!r}: {error}"
            ) from error
        if len(bad := np.argwhere(~(np.isfinite(distances) & (distances >= -1e-6)))):
            row, column = bad[0]
            raise ValueError(
                f"metric={metric.name!r} gives {distances[row, column]} between rows {start + row} and {column}. "
                "Distances must be finite and not negative."
            )
        return smallest(torch.from_numpy(distances).clamp(min=0), k, start if queries is None else None)

    pair_bytes = 32 if isinstance(metric.name, str) else CALLABLE_PAIR_BYTES
    like = torch.empty(0, dtype=widest_float(job.device), device=CPU)
    return Nearest(
        *(part.to(job.device) for part in collect(rows, k, pair_bytes * len(matrix), like, find, advance))
    )
