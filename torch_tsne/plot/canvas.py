"""Figures that pyplot does not know: they need no screen, and are freed with their last reference."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

DPI = 120
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class _NotebookFigure(Figure):
    """A figure that a notebook shows whether or not pyplot was ever imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of the given size in inches."""
    figure = _NotebookFigure(figsize=(width, height), dpi=DPI, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def new_axes(width: float, height: float, projection: str | None = None) -> Axes:
    """Return the only axes of a new figure; a notebook shows them as that figure."""
    figure: Any = new_figure(width, height)
    ax = figure.add_subplot(projection=projection)
    ax._repr_png_ = figure._repr_png_
    return ax
