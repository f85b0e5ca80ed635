"""The dots of a map, in the caller's palette and style."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.markers import MarkerStyle

from torch_tsne.plot.arrays import as_array
from torch_tsne.plot.labels import Labels, read_labels

MAX_VECTOR_POINTS = 10_000  # above this, a PDF or an SVG holds the points as one image
PER_SAMPLE = ("s", "alpha", "linewidth", "edgecolor")  # of which matplotlib takes one for each dot


def read_style(labels: Any, n: int, palette: Any, style: dict[str, Any]) -> tuple[Labels, dict[str, Any]]:
    """Return the coloured labels, and the rest of the style. What concerns colours goes into the labels."""
    style = normalize_kwargs(style, PathCollection)
    if labels is None and "color" in style:
        palette = [style.pop("color")]
    if clash := style.keys() & {"c", "color", "facecolor"}:
        raise ValueError(
            f"{min(clash)}= would hide the labels' colours. Pass labels, and colours as palette=."
        )
    if palette is not None and "cmap" in style:
        raise ValueError("Found both palette and cmap, which mean the same. Give one of them.")
    read = read_labels(labels, n, style.pop("cmap", palette))
    norm, low, high = (style.pop(key, None) for key in ("norm", "vmin", "vmax"))
    if norm is None and low is None and high is None:
        return read, style
    if read.names is not None:
        raise ValueError(
            "vmin, vmax and norm set a colour bar's range, but the labels are classes or absent."
        )
    bar: Any = ScalarMappable(norm)
    bar.set_clim(low, high)
    bar.norm.autoscale_None(np.ma.masked_invalid(read.values))
    return replace(read, norm=bar.norm), style


def style_of(rows: np.ndarray, n: int, style: dict[str, Any]) -> dict[str, Any]:
    """Return the style of some of n samples, in the order of `rows`."""

    def chosen(key: str, value: Any) -> Any:
        is_each = (
            key in PER_SAMPLE and not isinstance(value, str | tuple) and as_array(value).shape[:1] == (n,)
        )
        return np.array(as_array(value)[rows].tolist()) if is_each else value

    return {key: chosen(key, value) for key, value in style.items()}


def drawing_order(labels: Labels) -> np.ndarray:
    """Return the samples shuffled, so that the last class does not hide the others; the grey ones first."""
    shuffled = np.random.default_rng(0).permutation(len(labels.values))
    return shuffled[np.argsort(~labels.grey[shuffled], kind="stable")]


def dot_diameter(n: int, inches: float) -> float:
    """Return a diameter in points; judged by eye from 150 to a million dots."""
    return float(np.clip(inches * 17 / n**0.4, 0.5, min(6.5, 1.2 * inches)))


def draw_dots(ax: Any, points: np.ndarray, labels: Labels, inches: float, style: dict[str, Any]) -> Any:
    """Draw a dot for each sample, in `drawing_order`, and return their collection."""
    n, order = len(points), drawing_order(labels)
    needs_line = "edgecolor" in style or not MarkerStyle(style.get("marker", "o")).is_filled()
    defaults = {
        "s": dot_diameter(n, inches) ** 2,
        "marker": "o",
        "alpha": 0.85,
        "linewidth": 0.6 if needs_line else 0,
        "rasterized": n > MAX_VECTOR_POINTS,
        **({"depthshade": False} if points.shape[1] == 3 else {}),
    }
    options = defaults | style_of(order, n, style)
    plural = {f"{key}s": options.pop(key) for key in ("linewidth", "edgecolor") if key in options}
    return ax.scatter(*points[order].T, c=labels.colors()[order], **options, **plural)
