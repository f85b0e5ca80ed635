"""Pictures of made-up data, whose true shape is known."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from sklearn.datasets import make_swiss_roll

from torch_tsne import TorchTSNE, plot
from torch_tsne.plot.canvas import new_axes

from .datasets import Labelled

PERPLEXITIES = (5, 30, 100)
CLUSTER_SIZE = 75
TEXTBOOK: dict[str, Any] = {"global_weight": 0, "random_state": 0}


def _clusters(centres: Any, spreads: list[float]) -> Labelled:
    """Return a Gaussian cloud about each centre, labelled A, B, ..."""
    centres = np.asarray(centres)
    cluster = np.repeat(np.arange(len(centres)), CLUSTER_SIZE)
    noise = np.random.default_rng(0).normal(size=(len(cluster), centres.shape[1]))
    return centres[cluster] + noise * np.array(spreads)[cluster, None], np.array(list("ABCD"))[cluster]


def unequal_gaps() -> Labelled:
    """Return three clusters in a row, the second gap four times the first."""
    return _clusters([[0, 0], [10, 0], [50, 0]], [1, 1, 1])


def unequal_densities() -> Labelled:
    """Return two clusters, one ten times as wide as the other."""
    return _clusters([[0, 0], [60, 0]], [10, 1])


def nested_clusters() -> Labelled:
    """Return a tight cluster inside one ten times as wide, in 50 dimensions."""
    return _clusters(np.zeros((2, 50)), [10, 1])


def parallel_lines() -> Labelled:
    """Return two long, thin clusters side by side."""
    X, labels = _clusters([[0, 0], [0, 10]], [0.5, 0.5])
    X[:, 0] += np.tile(np.arange(CLUSTER_SIZE), 2)
    return X, labels


def over_perplexities(X: np.ndarray, labels: np.ndarray) -> Figure:
    """Draw the first two coordinates of the input, then its map at several perplexities."""
    maps = [TorchTSNE(perplexity=value, **TEXTBOOK).fit_transform(X) for value in PERPLEXITIES]
    source = "input" if X.shape[1] == 2 else f"input, 2 of its {X.shape[1]} dimensions"
    return plot.grid([X[:, :2], *maps], [source, *(f"perplexity {value}" for value in PERPLEXITIES)], labels)


def with_density() -> Figure:
    """Draw the wide and the tight cluster, their ordinary map, and their map with `density_weight`."""
    X, labels = unequal_densities()
    weights = (0, 0.5, 1)
    maps = [TorchTSNE(density_weight=weight, random_state=0).fit_transform(X) for weight in weights]
    return plot.grid([X, *maps], ["input", *(f"density_weight={weight}" for weight in weights)], labels)


def plane_into_line() -> Figure:
    """Draw four clusters at the corners of a rectangle, their shadow on its long side, and their 1-D map."""
    X, labels = _clusters([[0, 0], [12, 0], [0, 9], [12, 9]], [1, 1, 1, 1])
    Y = TorchTSNE(n_components=1, **TEXTBOOK).fit_transform(X)
    return plot.grid([X, X[:, 0], Y], ["input", "its first coordinate", "t-SNE in 1-D"], labels)


def long_links() -> Figure:
    """Draw a rolled sheet and a line, without and with the long links."""
    along = np.linspace(0, 1, 5000)
    sets = {
        "a rolled sheet": make_swiss_roll(10_000, noise=0.1, random_state=0),
        "a straight line": (along[:, None], along),
    }
    figure = Figure(figsize=(8, 8), layout="constrained")
    weights: tuple[float | str, ...] = (0, "auto")
    for axes, weight in zip(figure.subplots(2, 2), weights, strict=True):
        for ax, (name, (X, colours)) in zip(axes, sets.items(), strict=True):
            Y = TorchTSNE(global_weight=weight, random_state=0).fit_transform(X)
            ax.scatter(*Y.T, c=colours, s=2, linewidths=0, cmap="viridis")
            ax.set(title=f"{name}, global_weight={weight!r}", xticks=[], yticks=[])
            ax.set_aspect("equal", "datalim")
    return figure


def tails() -> Any:
    """Draw the Gaussian and the Cauchy kernel."""
    ax = new_axes(6.0, 3.2)
    distance = np.linspace(0, 5, 200)
    ax.plot(distance, np.exp(-(distance**2)), label="Gaussian, exp(−d²): SNE")
    ax.plot(distance, 1 / (1 + distance**2), label="Cauchy, 1 / (1 + d²): t-SNE")
    ax.axhline(0.1, color="0.6", linestyle=":")
    ax.set(xlabel="distance d in the map", ylabel="similarity w", xlim=(0, 5), ylim=(0, 1.02))
    ax.legend(frameon=False)
    return ax.figure


def distances_in_balls() -> Any:
    """Draw the distances between points that fill a ball of radius 1 evenly."""
    ax = new_axes(6.0, 3.2)
    random = np.random.default_rng(0)
    for dimensions in (2, 5, 10):
        directions = random.normal(size=(2000, dimensions))
        radii = random.random((2000, 1)) ** (1 / dimensions)
        distances = pdist(radii * directions / np.linalg.norm(directions, axis=1, keepdims=True))
        ax.hist(distances, bins=80, range=(0, 2), density=True, alpha=0.55, label=f"{dimensions} dimensions")
    ax.set(xlabel="distance between two points in a ball of radius 1", ylabel="density", xlim=(0, 2))
    ax.legend(frameon=False)
    return ax.figure
