"""Which colour a class or a number gets, by default or from the caller's palette."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, is_color_like, to_rgb

PALETTE_SIZE = 100
DISTINCT_COLORS = 50  # past these, two default colours that are picked at random may look alike
MAX_LISTED_COLORS = 20  # matplotlib's colormaps for classes have no more
COLOR_SCALE = "viridis"
MISSING_COLOR = to_rgb("#c8c8c8")
NOISE = "-1"
_COUNT = re.compile(r"0|[1-9]\d{0,17}")


def noise_class(names: list[str], palette: Any) -> int | None:
    """Return the class −1, if it stands for none, as beside HDBSCAN's clusters and not as in ±1."""
    if NOISE not in names or (isinstance(palette, Mapping) and NOISE in palette):
        return None
    others = [name for name in names if name != NOISE]
    return names.index(NOISE) if others != ["1"] and all(map(_COUNT.fullmatch, others)) else None


def class_colors(names: list[str], palette: Any) -> np.ndarray:
    """Return RGB for each class, shape (classes, 3). A dict is keyed by these names."""
    noise = noise_class(names, None)
    named = [code for code in range(len(names)) if code != noise]
    places = _places([names[code] for code in named])
    colors = np.tile(MISSING_COLOR, (len(names), 1))
    if palette is None or isinstance(palette, Mapping):
        colors[named] = default_colors()[places % PALETTE_SIZE]
        for code, name in enumerate(names):
            if palette and name in palette:
                colors[code] = _rgb(palette[name])
        return colors
    listed = _listed(palette, len(named))
    if len(listed) < len(named):
        raise ValueError(
            f"palette has {len(listed)} colours for {len(named)} classes. Give one for each, or a dict of the "
            "classes whose colours you choose."
        )
    colors[named] = listed[places] if places.max(initial=0) < len(listed) else listed[: len(named)]
    return colors


def color_scale(palette: Any) -> Colormap:
    """Return the colormap of a quantity. A list of colours runs from its lowest value to its highest."""
    if isinstance(palette, Mapping):
        raise ValueError(
            "palette is a dict of classes, but the labels are a quantity. Give a colormap or a list of colours, "
            "or pass labels.astype(str)."
        )
    if (colormap := _colormap(COLOR_SCALE if palette is None else palette)) is not None:
        return colormap
    listed = _listed(palette, 0)
    if len(listed) < 2:
        raise ValueError(f"palette has {len(listed)} colours, and a colour scale needs at least 2.")
    return LinearSegmentedColormap.from_list("palette", listed)


def _places(names: list[str]) -> np.ndarray:
    """Return each class's place in a palette. A number is its own, so that it does not depend on the others."""
    numbers = [{"False": "0", "True": "1"}.get(name, name) for name in names]
    if len(set(numbers)) == len(names) and all(map(_COUNT.fullmatch, numbers)):
        places = np.array(list(map(int, numbers)), np.int64)
        if places.max(initial=0) < max(DISTINCT_COLORS, 2 * len(names)):
            return places
    return np.arange(len(names))


def _colormap(palette: Any) -> Colormap | None:
    if isinstance(palette, str) and palette in colormaps:
        return colormaps[palette]
    return palette if isinstance(palette, Colormap) else None


def _listed(palette: Any, count: int) -> np.ndarray:
    """Return a palette's colours; of a continuous colormap, `count` at even steps."""
    if (colormap := _colormap(palette)) is not None:
        is_short = isinstance(colormap, ListedColormap) and colormap.N <= MAX_LISTED_COLORS
        return colormap(np.arange(colormap.N) if is_short else np.linspace(0, 1, count))[:, :3]
    if isinstance(palette, str) or not np.iterable(palette):
        raise ValueError(
            f"palette is {palette!r}. Give a list of colours, a dict from classes to colours, or the name of a "
            "matplotlib colormap."
        )
    return np.reshape([_rgb(color) for color in palette], (-1, 3))


def _rgb(color: Any) -> tuple[float, float, float]:
    if not is_color_like(color):
        raise ValueError(f'palette holds {color!r}, which is no colour. Give one like "teal" or "#1f77b4".')
    return to_rgb(color)


@cache
def default_colors() -> np.ndarray:
    """Return matplotlib's ten usual colours, then ever the colour farthest from all before it."""
    steps = np.linspace(0.05, 0.95, 10)
    candidates = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    # Lightness, red against green, and yellow against blue: roughly as the eye weighs them.
    opponents = np.array([[0.45, 0.9, 0.15], [0.7, -0.7, 0.0], [0.2, 0.2, -0.4]]).T
    lightness = (candidates @ opponents)[:, 0] / opponents[:, 0].sum()
    candidates = candidates[(lightness > 0.15) & (lightness < 0.76)]  # clear of black text and white paper
    chosen = [MISSING_COLOR, *colormaps["tab10"](np.arange(10))[:, :3]]
    while len(chosen) <= PALETTE_SIZE:
        gaps = np.linalg.norm((candidates[:, None] - np.array(chosen)) @ opponents, axis=2).min(axis=1)
        chosen.append(candidates[gaps.argmax()])
    return np.array(chosen[1:])
