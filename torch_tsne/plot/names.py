"""Class names on a map, which step aside where they would cover each other."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox
from mpl_toolkits.mplot3d.proj3d import proj_transform

from torch_tsne.plot.canvas import PLAIN_TEXT

MAX_NAME_LENGTH = 32
PADDING = 0.25  # around a name, in font sizes
_STEPS = np.array(list(product(np.arange(-4, 4.5, 0.5), np.arange(-15, 15.5, 0.5))))  # in widths and heights


def shorten(name: str) -> str:
    """Return a name on one line, its middle cut out if it is too long for a picture."""
    name = " ".join("".join(c if c >= " " else " " for c in name).split())
    half = MAX_NAME_LENGTH // 2
    return name if len(name) <= MAX_NAME_LENGTH else f"{name[:half]}…{name[1 - half :]}"


class ClassName(Annotation):
    """A name framed in its class's colour, at the free place nearest to `anchor`.

    The place is found at each drawing, because only then are the layout, the zoom and the 3-D view known.
    """

    def __init__(self, name: str, color: Any, size: float, earlier: Sequence["ClassName"]) -> None:
        super().__init__(
            shorten(name),
            xy=(0, 0),
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            color="black",
            fontsize=size,
            zorder=100,
            in_layout=False,
            bbox={"boxstyle": f"round,pad={PADDING}", "fc": (1, 1, 1, 0.8), "ec": color, "lw": size / 7},
            arrowprops={"arrowstyle": "-", "color": "0.2", "lw": 0.5, "shrinkA": 0, "shrinkB": 0},
            **PLAIN_TEXT,
        )
        self.anchor = np.zeros(2)
        self._earlier = tuple(earlier)
        self._taken = Bbox.null()

    def draw(self, renderer: Any) -> None:
        """Find a place, then draw."""
        ax: Any = self.axes
        x, y = self.anchor if len(self.anchor) == 2 else proj_transform(*self.anchor, ax.get_proj())[:2]
        self.xy = (x, y)
        point = renderer.points_to_pixels(1.0)
        text = renderer.get_text_width_height_descent(self.get_text(), self.get_fontproperties(), False)
        font = float(self.get_fontsize()) * point
        size = np.array([text[0], font]) + 3 * PADDING * font
        home = ax.transData.transform(self.xy)
        place = self._nearest_free_place(home, size, ax.bbox)
        self._taken = Bbox([place - size / 2, place + size / 2])
        self.set_position(tuple((place - home) / point))
        super().draw(renderer)

    def _nearest_free_place(self, home: np.ndarray, size: np.ndarray, frame: Bbox) -> np.ndarray:
        places = np.clip(home + _STEPS * size, frame.min + size / 2, frame.max - size / 2)
        blocked = np.zeros(len(places), dtype=bool)
        for other in self._earlier:
            taken = other._taken
            blocked |= ((places + size / 2 > taken.min) & (places - size / 2 < taken.max)).all(axis=1)
        return places[np.lexsort((np.linalg.norm(places - home, axis=1), blocked))[0]]
