"""Pictures of scikit-learn's 1,797 digits."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from matplotlib.animation import Animation
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

from torch_tsne import TorchTSNE, plot
from torch_tsne.cli.studies import sweep_figure

X, LABELS = load_digits(return_X_y=True)


@cache
def _recorded_fit() -> tuple[TorchTSNE, plot.Recorder]:
    recorder = plot.Recorder(max_frames=40)
    return TorchTSNE(global_weight=0, callbacks=[recorder], callback_every=2, random_state=0).fit(X), recorder


def flat_and_solid() -> Figure:
    """Draw the map in 2-D and in 3-D."""
    maps = [TorchTSNE(n_components=d, random_state=0).fit_transform(X) for d in (2, 3)]
    figure = plot.grid(maps, ["2-D", "3-D"], LABELS)
    figure.set_size_inches(10, 5.2)
    return figure


def descent() -> Animation:
    """Animate the map."""
    return plot.animate(_recorded_fit()[1], LABELS)


def affinities() -> Animation:
    """Animate Q beside P."""
    model, recorder = _recorded_fit()
    return plot.animate_affinities(recorder, model, LABELS)


def loss() -> Any:
    """Draw the KL curve."""
    return plot.kl_curve(_recorded_fit()[0]).figure


def heat_maps() -> Figure:
    """Draw distances and both kinds of P."""
    return plot.heat_maps(X, LABELS, perplexity=10, max_points=250)


def walk() -> Figure:
    """Draw where the module puts new digits, and what `inverse_transform` finds on a walk through three clusters."""
    model = TorchTSNE(random_state=0).fit(X[:1500])
    Y, new = model.embedding_, model.to_module()(torch.from_numpy(X[1500:])).numpy()
    corners = [np.median(Y[LABELS[:1500] == digit], axis=0) for digit in (0, 6, 4, 1)]
    path = np.concatenate([np.linspace(a, b, 6) for a, b in pairwise(corners)])
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.scatter(Y, LABELS[:1500], ax=left, title="New digits (+), placed by the module")
    left.plot(*new.T, "k+", markersize=4, markeredgewidth=0.6)
    left.plot(*path.T, "o-", color="0.3", markerfacecolor="white", markersize=5, linewidth=1)
    images = np.pad(model.inverse_transform(path).reshape(3, 6, 8, 8), ((0, 0), (0, 0), (2, 2), (0, 0)))
    right.imshow(np.block([list(row) for row in images]), cmap="Blues")
    right.set_title("inverse_transform along the line")
    right.set_axis_off()
    return figure


def sweep(name: str, values: list[Any], init: str = "pca") -> Figure:
    """Draw one map by textbook t-SNE for each value of a parameter."""
    return sweep_figure(X, LABELS, {name: values}, {"init": init, "global_weight": 0, "random_state": 0})
