"""Pictures of what a fit works on: its loss, and its distances and affinities."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import sparse
from scipy.special import softmax
from sklearn.metrics import euclidean_distances
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

import torch_tsne
from torch_tsne.plot.arrays import as_array, check_count, sample_rows
from torch_tsne.plot.canvas import new_axes, new_figure
from torch_tsne.plot.labels import read_labels
from torch_tsne.plot.matrices import draw_matrix, order_by_label, probability_scale


def kl_curve(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw KL(P‖Q) against the iteration.

    Parameters
    ----------
    model : TorchTSNE
        A fitted model; the curve is its ``report_.kl_history``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Give the axes of one curve to add another.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_is_fitted(model, "report_")
    iterations, divergences = np.reshape(model.report_.kl_history, (-1, 2)).T
    if ax is None:
        ax = new_axes(6.0, 3.5)
    ax.plot(iterations, divergences, marker=".")
    ax.set(xlabel="iteration", ylabel="KL divergence")
    return ax


def heat_maps(X: Any, labels: Any = None, *, perplexity: float = 30.0, max_points: int = 500) -> Figure:
    """Draw Euclidean distances, P with one sigma for all samples, and P with a fitted sigma for each.

    Parameters
    ----------
    X : array, tensor, list, DataFrame or SciPy sparse matrix of shape (n_samples, n_features)
        The input of a fit.
    labels : optional
        As for `scatter`. Rows and columns are ordered by them.
    perplexity : float, default 30
        What the sigmas are fitted to. The one sigma for all samples is their median.
    max_points : int, default 500
        Of more samples, this many are chosen at random, and all three matrices come from them alone.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_count("max_points", max_points, 2)
    X = X.tocsr() if sparse.issparse(X) else as_array(X)
    if X.ndim != 2:
        raise ValueError(f"X has shape {X.shape}. Give a matrix of shape (n_samples, n_features).")
    n = X.shape[0]
    read = read_labels(labels, n)
    rows = sample_rows(n, max_points)
    rows = rows[order_by_label(rows, read)]
    sample = check_array(X[rows], accept_sparse=True, dtype=np.float64, input_name="X")

    fitted = torch_tsne.joint_probabilities(sample, perplexity=perplexity, n_neighbors=None)
    P = as_array(fitted.to_dense())
    sigma = float(np.median(as_array(fitted.sigmas)))
    distances = euclidean_distances(sample)

    figure = new_figure(12.0, 4.0)
    axes = figure.subplots(1, 3)
    read, scale = read.take(rows), probability_scale(P)
    image = draw_matrix(axes[0], distances, read, f"distances, {len(rows):,} of {n:,} samples", Normalize())
    figure.colorbar(image, ax=axes[0], shrink=0.8)
    draw_matrix(axes[1], _fixed_sigma_p(distances, sigma), read, f"P, one sigma ({sigma:.3g})", scale)
    image = draw_matrix(axes[2], P, read, f"P, sigmas fitted to perplexity {perplexity:g}", scale)
    figure.colorbar(image, ax=axes[2], shrink=0.8)
    return figure


def _fixed_sigma_p(distances: np.ndarray, sigma: float) -> np.ndarray:
    """Return (p(j|i) + p(i|j)) / 2n with the same sigma for every sample."""
    exponent = -0.5 * (distances / max(sigma, 1e-100)) ** 2  # sigma is 0 where most samples are repeats
    np.fill_diagonal(exponent, -np.inf)
    conditional = softmax(exponent, axis=1)
    return (conditional + conditional.T) / (2 * len(distances))
