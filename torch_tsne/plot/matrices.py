"""Square matrices over the samples as heat maps, ordered by label."""

from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.image import AxesImage

from torch_tsne.plot.canvas import PLAIN_TEXT
from torch_tsne.plot.labels import Labels
from torch_tsne.plot.names import shorten_all

MIN_NAMED_SHARE = 0.02  # of the rows; the name of a smaller class would run into the next
DECADES = 3  # of probability, below the largest, that get a colour


def order_by_label(rows: np.ndarray, labels: Labels) -> np.ndarray:
    """Return the positions that sort these rows by label, missing labels last."""
    return np.argsort(labels.values[rows], kind="stable")


def probability_scale(P: np.ndarray) -> Normalize:
    """Return a logarithmic colour scale that ends at the largest entry of P."""
    return LogNorm(P.max() / 10**DECADES, P.max(), clip=True)


def draw_matrix(ax: Axes, matrix: np.ndarray, labels: Labels, title: str, scale: Normalize) -> AxesImage:
    """Draw a matrix whose rows have these sorted labels. Dark means near: a high P, or a low distance."""
    colors = colormaps["magma_r" if isinstance(scale, LogNorm) else "magma"]
    image = ax.imshow(matrix, cmap=colors.with_extremes(bad=colors(0)), norm=scale, origin="upper")
    classes = [
        (name, rows)
        for name, rows in replace(labels, noise=None).largest_classes()
        if len(rows) >= MIN_NAMED_SHARE * len(matrix)
    ]
    places = [rows.mean() for _, rows in classes]
    names = shorten_all([name for name, _ in classes])
    upright = all(len(name) <= 2 for name in names)
    ax.set_xticks(places, names, fontsize=7, rotation=0 if upright else 90, **PLAIN_TEXT)
    ax.set_yticks(places, names, fontsize=7, **PLAIN_TEXT)
    ax.tick_params(length=0)
    ax.grid(False)
    ax.set_title(title, fontsize=10)
    return image
