"""An embedding as a scatter plot, alone or in a grid."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from torch_tsne.plot.arrays import as_map, check_count, is_present
from torch_tsne.plot.canvas import PLAIN_TEXT, new_axes, new_figure
from torch_tsne.plot.colors import NOISE
from torch_tsne.plot.labels import MISSING_NAME, Labels
from torch_tsne.plot.names import ClassNames
from torch_tsne.plot.sequences import read_several
from torch_tsne.plot.style import draw_dots, drawing_order, read_style

MAP_INCHES = 7.0
PANEL_INCHES = 3.6
STRIP_SHAPE = 0.4  # height over width of a 1-D map


def scatter(
    Y: Any,
    labels: Any = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    palette: Any = None,
    **style: Any,
) -> Axes:
    """Draw an embedding, coloured by class or by a number.

    Parameters
    ----------
    Y : array, tensor, list or DataFrame of shape (n_samples, n_components)
        The embedding, in 1, 2 or 3 dimensions. One in 1-D is spread upwards at random, so that its dots can be seen.
    labels : array, tensor, list or Series of shape (n_samples,), optional
        Text, booleans, pandas categories and up to 50 distinct whole numbers or dates are classes, each named
        on its largest cluster. Other numbers and dates get a colour bar. Samples with a missing label are grey,
        as is −1 beside classes counted from 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw; 3-D axes for a 3-D embedding. By default a new figure, which pyplot does not hold.
    title : str, optional
        Shown as it is written.
    palette : dict, list, str or Colormap, optional
        A dict from some classes to their colours, a list with a colour for each class, or a matplotlib colormap.
        For a colour bar, a colormap or a list of colours from low to high.
    **style
        For matplotlib's `scatter`, such as `s`, `alpha`, `marker` and `edgecolors`, or `vmin`, `vmax` and `norm`
        for a colour bar. An array has one value for each sample.

    Returns
    -------
    matplotlib.axes.Axes
        Save it with ``ax.figure.savefig(path)``.
    """
    points = as_map(Y)
    read, style = read_style(labels, len(points), palette, style)
    if ax is None:
        ax = map_axes(points.shape[1], MAP_INCHES)
    elif (ax.name == "3d") != (points.shape[1] == 3):
        advice = "with" if points.shape[1] == 3 else "without"
        raise ValueError(f"Y is a {points.shape[1]}-D embedding. Make its axes {advice} projection='3d'.")
    DrawnMap(ax, points, read, style)
    add_color_bar([ax], read)
    if title is not None:
        ax.set_title(title, **PLAIN_TEXT)
    return ax


def grid(
    maps: Any,
    titles: Any = None,
    labels: Any = None,
    *,
    columns: int | None = None,
    palette: Any = None,
    **style: Any,
) -> Figure:
    """Draw several embeddings of the same samples side by side, in the same colours.

    Parameters
    ----------
    maps : dict or sequence of embeddings
        Each as for `scatter`, and each drawn to its own scale. A row of NaN is a sample that an embedding lacks,
        and a shorter embedding lacks the last samples.
    titles : sequence of str, optional
        One for each embedding. By default a dict's keys, and then the labels may come second: ``grid(maps, labels)``.
    labels : optional
        As for `scatter`; shared by all embeddings.
    columns : int, optional
        Panels in a row. By default up to four make one row, and more make a near square.
    palette, **style : optional
        As for `scatter`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    embeddings = read_several(maps, "maps")
    count = len(embeddings.points)
    if isinstance(maps, Mapping) and labels is None and titles is not None and len(titles) != count:
        titles, labels = None, titles
    titles = embeddings.names if titles is None else titles
    if len(titles) != count:
        raise ValueError(f"Found {count} embeddings and {len(titles)} titles. Give one title for each.")
    read, style = read_style(labels, embeddings.n, palette, style)
    return draw_panels(embeddings.points, titles, [read] * count, columns, style)


def draw_panels(
    maps: Sequence[np.ndarray],
    titles: Sequence[str],
    labels: Sequence[Labels],
    columns: int | None,
    style: dict[str, Any] | None = None,
) -> Figure:
    """Draw checked maps in a grid; each has its own rows of one set of labels, the first all of them."""
    if columns is None:
        columns = len(maps) if len(maps) <= 4 else math.ceil(math.sqrt(len(maps)))
    check_count("columns", columns, 1)
    rows = math.ceil(len(maps) / columns)
    shape = STRIP_SHAPE if all(points.shape[1] == 1 for points in maps) else 1
    title_inches = 0.2 * max(len(str(title).splitlines()) for title in titles)
    figure = new_figure(columns * PANEL_INCHES, rows * (PANEL_INCHES * shape + title_inches))
    for index, (points, title, own) in enumerate(zip(maps, titles, labels, strict=True)):
        ax = figure.add_subplot(rows, columns, index + 1, projection=_projection(points.shape[1]))
        DrawnMap(ax, points, own, style or {})
        ax.set_title(title, fontsize=10, **PLAIN_TEXT)
    add_color_bar(figure.axes, labels[0])
    return figure


def map_axes(dimensions: int, inches: float) -> Axes:
    """Return axes on a new figure, shaped for a map of that many dimensions."""
    return new_axes(inches, inches * (STRIP_SHAPE if dimensions == 1 else 1), _projection(dimensions))


def add_color_bar(axes: Sequence[Axes], labels: Labels) -> None:
    """Put a colour bar beside the axes if the labels are a quantity."""
    if labels.names is not None:
        return
    bar = axes[0].figure.colorbar(
        ScalarMappable(labels.scale(), labels.palette), ax=axes, shrink=0.7, aspect=30
    )
    if labels.ends:
        bar.set_ticks([0, np.nanmax(labels.values)], labels=labels.ends)


def spread_strip(points: np.ndarray) -> np.ndarray:
    """Give a 1-D map a random height between 0 and 1, the same at every call; leave other maps alone."""
    if points.shape[1] > 1:
        return points
    return np.column_stack([points, np.random.default_rng(0).random(len(points))])


class DrawnMap:
    """The dots and class names of one map on its axes; `move` takes them to other coordinates."""

    def __init__(self, ax: Any, points: np.ndarray, labels: Labels, style: dict[str, Any]) -> None:
        self._ax = ax
        self._order = drawing_order(labels)
        inches = math.sqrt(ax.bbox.width * ax.bbox.height) / ax.figure.dpi
        # matplotlib would drop the samples that are absent, which a later move may bring.
        stand_ins = np.where(np.isnan(points), np.nanmean(points, axis=0), points)
        self._dots = draw_dots(ax, spread_strip(stand_ins), labels, inches, style)
        self._names = ClassNames(ax, labels, inches)
        self._place(points)
        style_axes(ax, points.shape[1], labels.take(np.flatnonzero(is_present(points))))

    def move(self, points: np.ndarray) -> None:
        """Show the same rows at these coordinates, filling the axes."""
        self._place(points)
        if points.shape[1] < 3:
            self._ax.ignore_existing_data_limits = True
            self._ax.update_datalim(spread_strip(points))
            self._ax.autoscale()

    def _place(self, points: np.ndarray) -> None:
        shown = spread_strip(points)
        self._dots.set_offsets(shown[self._order, :2])
        self._names.follow(shown)
        if points.shape[1] == 3:
            self._dots.set_3d_properties(shown[self._order, 2], "z")
            _fit_box(self._ax, points[is_present(points)])


def _fit_box(ax: Any, points: np.ndarray) -> None:
    """Fit 3-D axes round the points, with one scale for all three: a stretched map misstates distances."""
    centre, extent = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0)
    reach = np.maximum(extent, extent.max() / 2 or 1) / 2
    ax.set(**{f"{axis}lim": (c - r, c + r) for axis, c, r in zip("xyz", centre, reach, strict=True)})
    ax.set_box_aspect(reach)


def _projection(dimensions: int) -> str | None:
    return "3d" if dimensions == 3 else None


def _remarks(labels: Labels, dimensions: int) -> str:
    """Return what a reader cannot tell from the picture."""
    remarks = ["the height is random"] if dimensions == 1 else []
    counts = {MISSING_NAME: labels.missing.sum(), NOISE: (labels.grey & ~labels.missing).sum()}
    if grey := [f"{name} ({count:,})" for name, count in counts.items() if count]:
        remarks.append(f"light grey: {' and '.join(grey)}")
    named = labels.largest_classes()
    if named and sum(len(rows) for _, rows in named) < (~labels.grey).sum():
        remarks.append(f"only the {len(named)} largest classes are named")
    return "; ".join(remarks)


def style_axes(ax: Any, dimensions: int, labels: Labels) -> None:
    """Leave out the ticks: a map's coordinates have no unit."""
    remarks = _remarks(labels, dimensions)
    ax.set(xticks=[], yticks=[])
    ax.grid(False)
    if dimensions == 3:
        ax.set_zticks([])
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            axis.line.set_color("0.8")
            axis.pane.set(facecolor="none", edgecolor="0.6", closed=True)
        ax.text2D(0.5, 0, remarks, transform=ax.transAxes, ha="center", fontsize=8, color="0.4")
        return
    ax.spines[:].set_color("0.8")
    if remarks:
        ax.set_xlabel(remarks, fontsize=8, color="0.4")
    if dimensions == 2:
        shared = ax in ax.get_shared_x_axes() or ax in ax.get_shared_y_axes()
        ax.set_aspect("equal", adjustable="box" if shared else "datalim")
