"""The figures behind `sweep` and `compare`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import SparseEfficiencyWarning, issparse
from sklearn.manifold import Isomap
from sklearn.metrics import pairwise_distances

from torch_tsne import TorchTSNE, plot, quality
from torch_tsne.cli.preparation import target_of
from torch_tsne.core import Matrix, Metric
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import context_for, make_context
from torch_tsne.core.params import TSNEParams, parameters_of
from torch_tsne.inputs.validation import as_input, as_matrix
from torch_tsne.memory_check import build_index
from torch_tsne.neighbors import find_neighbors
from torch_tsne.pca import fit_projection
from torch_tsne.plan import make_plan
from torch_tsne.plot.arrays import as_array, sample_rows
from torch_tsne.plot.labels import Labels, read_labels
from torch_tsne.plot.maps import draw_panels
from torch_tsne.utils.cores import resolve_threads
from torch_tsne.utils.isolation import isolate_torch_state

SAMPLE_ROWS = 3_000  # Isomap and trustworthiness are quadratic; this many samples take a few seconds
NEIGHBORS = 10  # in Isomap's graph and in every quality score


def sweep_figure(X: Any, labels: Any, grid: dict[str, list[Any]], parameters: dict[str, Any]) -> Figure:
    """Draw one embedding for each value of one parameter, or each pair of values of two.

    Of two, the first runs down the figure. A sweep of `random_state` starts at random unless `init` is given.
    """
    if not 1 <= len(grid) <= 2 or not all(grid.values()):
        raise ValueError(f"Cannot sweep {grid}. Give one or two parameters, each with at least one value.")
    read_labels(labels, np.shape(X)[0])  # bad labels are refused before the fits
    shared = {"init": "random" if "random_state" in grid else "pca", **parameters}
    _check_drawable(shared)
    if shared.get("random_state") is None:  # the embeddings should differ by the swept parameters alone
        shared["random_state"] = int(np.random.default_rng().integers(2**31))
    settings = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    models = [TorchTSNE(**shared).set_params(**setting) for setting in settings]
    _fit_each(X, models, target_of(labels))
    titles = [_title(setting, model) for setting, model in zip(settings, models, strict=True)]
    columns = len(list(grid.values())[1]) if len(grid) == 2 else None
    return plot.grid([model.embedding_ for model in models], titles, labels, columns=columns)


def compare_figure(
    X: Any, labels: Any, parameters: dict[str, Any]
) -> tuple[Figure, dict[str, dict[str, float]]]:
    """Draw PCA, Isomap and t-SNE side by side, and return the figure and each method's scores.

    Of more than `SAMPLE_ROWS` samples, Isomap embeds a seeded subset, and all three are scored on it.
    `pca_components` reduces the features for all three and for the scores, and `metric` holds for all but PCA.
    """
    _check_drawable(parameters)
    model = TorchTSNE(**parameters)
    if model.metric == "precomputed":
        raise ValueError("PCA needs features, so precomputed distances cannot be compared.")
    matrix = as_matrix(X, min_rows=4)
    read = read_labels(labels, len(matrix))
    if model.pca_components is not None:
        matrix = _project(matrix, model.pca_components, model, centre_sparse=False)
    Y = as_array(model.set_params(pca_components=None).fit_transform(matrix.source, target_of(labels)))

    rows = sample_rows(len(matrix), SAMPLE_ROWS)
    sample = matrix.source[rows] if matrix.is_sparse else as_array(matrix.source[rows]).astype(np.float64)
    linear = as_array(_project(matrix, model.n_components, model, centre_sparse=True).source)
    distances = _distances(sample, model)
    maps = {"PCA": linear, "Isomap": _isomap(distances, model), "t-SNE": Y}
    scored = {**maps, "PCA": linear[rows], "t-SNE": Y[rows]}
    scores = {name: _score(distances, each, read.take(rows), model.device) for name, each in scored.items()}

    titles = [
        f"{method}\n" + ", ".join(f"{name.split()[-1]} {value:.2f}" for name, value in figures.items())
        for method, figures in scores.items()
    ]
    figure = draw_panels(list(maps.values()), titles, [read, read.take(rows), read], columns=3)
    if len(rows) < len(matrix):
        remark = f"Isomap shows, and all are scored on, a random {len(rows):,} of {len(matrix):,} samples."
        figure.supxlabel(remark, fontsize=9, color="0.4")
    return figure, scores


def _fit_each(X: Any, estimators: Sequence[TorchTSNE], y: Any = None) -> None:
    """Fit a sweep's estimators to X. They share one PCA, and one search for the most neighbours that any needs."""
    params = max(
        (TSNEParams.checked(**parameters_of(each)) for each in estimators),
        key=lambda each: (each.method == "exact", np.max(each.perplexity)),
    )
    with isolate_torch_state(threads=resolve_threads(params.n_jobs)):
        context, matrix = context_for(X, params), as_input(X, params.metric)
        plan = make_plan(params, matrix, context)
        index = build_index(matrix, plan, context)
        index = replace(index.private(context), known=index.neighbors(plan.search, context))
    for estimator in estimators:
        estimator._fit(X, y, index=index)


def _project(matrix: Matrix, components: int, model: TorchTSNE, centre_sparse: bool) -> Matrix:
    check_parameters(pca_components=components, device=model.device, n_jobs=model.n_jobs)
    context = make_context(matrix.source, model.device, n_jobs=model.n_jobs)
    return fit_projection(matrix, components, context, "pca", centre_sparse).apply(matrix, context)


def _isomap(distances: np.ndarray, model: TorchTSNE) -> np.ndarray:
    isomap = Isomap(n_neighbors=_neighbors(distances), n_components=model.n_components, metric="precomputed")
    with warnings.catch_warnings():
        # Far-apart clusters break the graph. scikit-learn joins the parts, and warns only of the time taken.
        warnings.filterwarnings("ignore", "The number of connected components")
        warnings.simplefilter("ignore", SparseEfficiencyWarning)
        return isomap.fit_transform(distances)


def _distances(X: Any, model: TorchTSNE) -> np.ndarray:
    """Return the distances between all samples under the model's metric, in any one unit."""
    metric = Metric(model.metric, model.metric_params)
    if not issparse(X) or metric.builtin not in ("chebyshev", "correlation"):
        return pairwise_distances(X, metric=metric.name, **(metric.params or {}))
    n = X.shape[0]  # scikit-learn refuses these two on sparse rows
    context = make_context(X, model.device, n_jobs=model.n_jobs)
    found = find_neighbors(Matrix(X), n - 1, metric, "exact", context)
    distances = np.zeros((n, n))
    np.put_along_axis(distances, as_array(found.indices), as_array(found.distances), axis=1)
    return distances


def _score(distances: np.ndarray, Y: np.ndarray, labels: Labels, device: Any) -> dict[str, float]:
    k, known = _neighbors(distances), ~labels.missing
    scores = {
        "neighbour recall": quality.neighbor_recall(distances, Y, k, metric="precomputed", device=device),
        "trustworthiness": quality.trustworthiness(distances, Y, k, metric="precomputed", device=device),
    }
    if labels.names and known.sum() > k:
        scores["label accuracy"] = quality.label_accuracy(Y[known], labels.values[known], k, device=device)
    return scores


def _neighbors(X: Any) -> int:
    return min(NEIGHBORS, (X.shape[0] - 1) // 2)


def _check_drawable(parameters: dict[str, Any]) -> None:
    if (dimensions := parameters.get("n_components", 2)) not in (1, 2, 3):
        raise ValueError(f"An embedding of {dimensions} dimensions cannot be drawn. Use 1, 2 or 3.")


def _title(setting: dict[str, Any], model: TorchTSNE) -> str:
    names = (name.replace("random_state", "seed").replace("_", " ") for name in setting)
    values = (f"{value:g}" if isinstance(value, float) else value for value in setting.values())
    return "".join(map("{} {}\n".format, names, values)) + f"KL {model.kl_divergence_:.2f}"
