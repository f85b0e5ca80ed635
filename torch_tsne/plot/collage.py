"""The samples' images at their places in the embedding."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from torch_tsne.plot.arrays import as_map, check_count
from torch_tsne.plot.canvas import PLAIN_TEXT
from torch_tsne.plot.images import read_images
from torch_tsne.plot.labels import Labels
from torch_tsne.plot.maps import add_color_bar, map_axes, spread_strip, style_axes
from torch_tsne.plot.names import shorten_all
from torch_tsne.plot.style import draw_dots, read_style

COLLAGE_INCHES = 9.0
STRIP_HEIGHT = 0.3  # of a 1-D embedding, over its width
FILL = 0.86  # an image's side over the least distance between two: the rest is for frames and a gap
SUBCELLS = 4  # candidates for a place, along that distance
TILE_PIXELS = 128
LEGEND_LETTERS = 110  # along a line of the legend, with five for each class's patch


def thumbnails(
    Y: Any,
    images: Any,
    labels: Any = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    across: int | None = None,
    palette: Any = None,
    **style: Any,
) -> Axes:
    """Draw as many images as fit without overlap, each centred on its sample, over a dot for every sample.

    Parameters
    ----------
    Y : array, tensor, list or DataFrame of shape (n_samples, 2) or (n_samples, 1)
        The embedding.
    images : array, tensor, list or Series of length n_samples
        Each is an array or a tensor of shape (height, width), with 1, 3 or 4 channels first or last if it
        has any; or a path, an image file's bytes or a PIL image; or None for no image. Values are bytes,
        floats from 0 to 1, or numbers of any other range, which is stretched from black to white.
    labels : optional
        As for `scatter`. They colour the dots and the images' frames, and a legend names the classes.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, which pyplot does not hold.
    title : str, optional
        Shown as it is written.
    across : int, optional
        How many images fit side by side across the embedding. By default from 8 to 28, rising with the
        number of samples.
    palette, **style : optional
        As for `scatter`. The style is that of the dots.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with ``ax.figure.savefig(path)``.
    """
    points = as_map(Y)
    n, dimensions = points.shape
    if dimensions == 3 or (ax is not None and ax.name == "3d"):
        raise ValueError(
            "thumbnails draws a 1-D or 2-D embedding on flat axes. Of a 3-D one, pass Y[:, :2], or use "
            "write_html(path, Y, images=images)."
        )
    read, style = read_style(labels, n, palette, style)
    pictures = read_images(images, n)
    if across is None:
        across = int(np.clip(math.sqrt(n), 8, 28))
    check_count("across", across, 1)
    width = np.ptp(points, axis=0).max() or 1.0
    places = spread_strip(points) * (1, STRIP_HEIGHT * width if dimensions == 1 else 1)
    pitch = width / across
    shown = pictures.present[_apart(places[pictures.present], pitch)]
    tiles = [np.asarray(pictures.tile(sample, TILE_PIXELS)) for sample in shown]

    if ax is None:
        ax = map_axes(dimensions, COLLAGE_INCHES)
    draw_dots(ax, places, read, COLLAGE_INCHES / 2, {"alpha": 0.4, **style})
    frames = [
        _draw(ax, tile, places[sample], FILL * pitch) for sample, tile in zip(shown, tiles, strict=True)
    ]
    colors: Any = "0.6" if labels is None else read.colors()[shown]
    line = 0.5 if labels is None else min(1.5, 36 / across)
    ax.add_collection(PolyCollection(frames, facecolors="none", edgecolors=colors, linewidths=line, zorder=3))
    ax.autoscale_view()
    style_axes(ax, dimensions, read)
    if dimensions == 1:
        ax.set_aspect("equal")
    add_color_bar([ax], read)
    _add_legend(ax, read)
    if title is not None:
        ax.set_title(title, **PLAIN_TEXT)
    return ax


def _add_legend(ax: Axes, labels: Labels) -> None:
    """Name the classes below the picture, as names on the clusters would cover images."""
    classes = sorted(labels.largest_classes(), key=lambda named: labels.values[named[1][0]])
    if not classes:
        return
    names = shorten_all([name for name, _ in classes])
    legend = ax.legend(
        [Patch(color=labels.take(rows[:1]).colors()[0]) for _, rows in classes],
        ["?"] * len(names),  # the names follow, as a legend drops one that starts with an underscore
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=2 if ax.get_xlabel() else 0.5,
        ncols=LEGEND_LETTERS // (max(map(len, names)) + 5),
        handlelength=0.8,
        fontsize=9,
        frameon=False,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN_TEXT)


def _apart(places: np.ndarray, pitch: float) -> np.ndarray:
    """Return the positions of places of which any two are at least `pitch` apart along some axis.

    They are taken line by line, which packs them more tightly than a random order would.
    """
    if not len(places):
        return np.zeros(0, int)
    scaled = (places - places.min(axis=0)) / pitch
    column, line = (scaled * SUBCELLS).astype(np.int64).T
    _, candidates = np.unique(line * (column.max() + 1) + column, return_index=True)
    taken: dict[tuple[int, int], int] = {}  # a cell of side `pitch` has room for one
    for candidate in candidates:
        x, y = scaled[candidate].astype(int).tolist()
        near = [taken[x + i, y + j] for i in (-1, 0, 1) for j in (-1, 0, 1) if (x + i, y + j) in taken]
        if (abs(scaled[near] - scaled[candidate]).max(axis=1) >= 1).all():
            taken[x, y] = candidate
    return np.array(list(taken.values()))


def _draw(ax: Axes, tile: np.ndarray, centre: np.ndarray, side: float) -> list[tuple[float, float]]:
    """Draw an image in the embedding's units, so that no figure size brings two together; return its corners."""
    reach = np.array(tile.shape[1::-1]) / max(tile.shape[:2]) * side / 2
    (left, bottom), (right, top) = centre - reach, centre + reach
    image = AxesImage(ax, origin="upper", extent=(left, right, bottom, top), zorder=2, in_layout=False)
    image.set_data(tile)
    ax.add_image(image)
    return [(left, bottom), (right, bottom), (right, top), (left, top)]
