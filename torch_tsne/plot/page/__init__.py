"""An embedding as one self-contained web page. Its template, styles and scripts are in assets/."""

import html
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory
from typing import Any

from torch_tsne.plot.extra import require
from torch_tsne.plot.images import read_images
from torch_tsne.plot.maps import spread_strip
from torch_tsne.plot.page.encoding import data_element, encode_coordinates
from torch_tsne.plot.page.features import read_features
from torch_tsne.plot.page.fields import color_tables, read_fields
from torch_tsne.plot.page.sheets import thumbnail_sheets
from torch_tsne.plot.sequences import read_embeddings
from torch_tsne.utils.files import atomic_path

# Joined into one module in this order: each uses only those before it.
SCRIPTS = (
    *(
        "data",
        "answers",
        "fields",
        "state",
        "views",
        "panes",
        "dots",
        "marks",
        "names",
        "csv",
        "cards",
        "members",
    ),
    *("legend", "scale", "ranking", "explanation", "gaps", "changes", "pointer", "host", "main"),
)


@dataclass(frozen=True)
class Page(os.PathLike[str]):
    """A page that was written to `path`. A notebook shows it, from a copy that it keeps in the cell's output."""

    path: Path
    _html: str = field(repr=False)
    _n: int = field(default=0, repr=False)

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def _repr_html_(self) -> str:
        source = self._html.replace("&", "&amp;").replace('"', "&quot;").replace("<", "&lt;")
        return Template(_asset("notebook.html")).substitute(source=source)


def write_html(
    path: str | os.PathLike[str],
    Y: Any,
    labels: Any = None,
    *,
    ids: Any = None,
    title: str | None = None,
    columns: Any = None,
    images: Any = None,
    features: Any = None,
    metric: str | Callable[..., float] = "euclidean",
    palette: Any = None,
) -> Page:
    """Write a web page on which to explore an embedding: search, colour, select, and ask the features.

    The page is one file that holds its own copy of Plotly (5 MB), and makes no network request.

    Parameters
    ----------
    path : str or path
        The file to write, all of it or nothing.
    Y : embedding, or a list, dict or 3-D array of embeddings
        As for `scatter`. Several embeddings of the same samples, such as a training run's epochs, get a
        slider, on which a dict's keys name them, and can be shown side by side. A row of NaN is a sample that is
        not there yet, and a shorter embedding lacks the last samples.
    labels : optional
        As for `scatter`. They colour the page when it opens.
    ids : array, list or Series of shape (n_samples,), optional
        A name for each sample. By default its position, counted from 0.
    title : str, optional
        Shown as it is written.
    columns : dict or DataFrame, or a list or dict of them, optional
        More fields to colour by, to search and to explain a selection by, each read like `labels`. A column of
        vectors or of images is left out, with a warning. With one table for each embedding, the columns follow
        the slider and keep their colours; a table may lack some of them, or be None.
    images : optional
        As for `thumbnails`. A sample's image is shown wherever the sample is.
    features : matrix of shape (n_samples, n_features), optional
        What was embedded, in any form that `TorchTSNE.fit` takes. The page then shows each sample's 10 nearest
        neighbours in feature space, the features that set a selection apart, and whether the gaps between
        classes are real. With several embeddings, give one matrix for all, or a list or dict with one for each:
        the page then lists what changed at each step.
    metric : str or callable, default "euclidean"
        The distance between `features`, as for `TorchTSNE`.
    palette : optional
        As for `scatter`. A dict also colours its classes in any column.

    Returns
    -------
    Page
        A notebook shows it. Its `path` is the file.
    """
    plotly = require("plotly.offline")
    embeddings = read_embeddings(Y)
    n, dimensions = embeddings.points[0].shape
    data: dict[str, Any] = {
        "n": n,
        "dimensions": dimensions,
        "frames": [
            {"name": name, "axes": encode_coordinates(spread_strip(points))}
            for name, points in zip(embeddings.names, embeddings.points, strict=True)
        ],
        **read_fields(embeddings, labels, ids, columns, palette),
        **color_tables(),
    }
    pictures = None if images is None else read_images(images, n)
    with atomic_path(path) as scratch:  # first, so that a wrong folder is refused before the slow parts
        data["thumbnails"] = None if pictures is None else thumbnail_sheets(pictures)
        data |= read_features(features, metric, embeddings, data["fields"])
        page = Template(_asset("page.html")).substitute(
            title=html.escape("t-SNE map" if title is None or title == "" else str(title), quote=False),
            styles=_asset("page.css"),
            data=data_element(data),
            plotly=plotly.get_plotlyjs(),
            scripts="\n".join(_asset(f"{name}.js") for name in SCRIPTS),
        )
        content = page.encode(errors="replace")
        scratch.write_bytes(content)
    return Page(Path(path), content.decode(), n)


def explore(Y: Any, labels: Any = None, **options: Any) -> Any:
    """Return the page of `write_html` as a notebook widget. Needs the `notebook` extra.

    Parameters
    ----------
    Y, labels, **options
        As for `write_html`: `ids`, `title`, `columns`, `images`, `features`, `metric` and `palette`.

    Returns
    -------
    anywidget.AnyWidget
        Its `selection` is an array of the selected row numbers, in rising order, which Python can read and
        `observe`. Set it to row numbers, a mask or None to select on the page.
    """
    require("anywidget", "notebook")
    from torch_tsne.plot.page.widget import Explorer

    with TemporaryDirectory() as folder:
        page = write_html(Path(folder, "page.html"), Y, labels, **options)
    return Explorer(page._n, page._repr_html_())


def _asset(name: str) -> str:
    return (files(__name__) / "assets" / name).read_text(encoding="utf-8")
