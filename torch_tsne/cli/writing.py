"""Writing an embedding as coordinates, a picture or a page, all of it or nothing."""

import csv
import re
from typing import Any

import numpy as np

from torch_tsne.cli.outputs import PAGES, suffix
from torch_tsne.cli.reading import Dataset
from torch_tsne.cli.reading.files import FILE
from torch_tsne.cli.reading.names import counted, distinct
from torch_tsne.utils.files import atomic_path

_FORMULA = re.compile(r"\s*[-+=@]|[\t\r]")
_LONG_LIST = re.compile(r"\[[-+.,0-9e\s]{200,}\]")  # says nothing on a page, and would fill it
_SIGNED_NUMBER = re.compile(r"[-+][0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")


def write_coordinates(path: str | None, Y: np.ndarray, data: Dataset) -> None:
    """Write the bare embedding as npy, or a table of it and the columns that were carried along."""
    if path is None:
        return
    with atomic_path(path) as scratch:
        if suffix(path) == ".npy":
            with scratch.open("wb") as binary:
                np.save(binary, Y)
            return
        names = distinct([*(f"tsne_{axis + 1}" for axis in range(Y.shape[1])), *data.carried])
        columns = [map(str, axis) for axis in Y.T] + [map(as_text, cells) for cells in data.carried.values()]
        with scratch.open("w", encoding="utf-8", errors="replace", newline="") as text:
            writer = csv.writer(text, delimiter="\t" if suffix(path) == ".tsv" else ",")
            writer.writerow(map(as_text, names))
            writer.writerows(zip(*columns, strict=True))


def check_plot(path: str | None, data: Dataset, dimensions: int) -> None:
    """Raise now what drawing the images would raise after the fit."""
    if path is None or data.images is None:
        return
    from torch_tsne.plot.images import read_images

    if dimensions == 3 and suffix(path) not in PAGES:
        raise ValueError("A picture shows images in 1 or 2 dimensions only. For 3, use --plot map.html.")
    read_images(data.images, len(data.places)).check()


def write_plot(
    path: str,
    Y: np.ndarray,
    data: Dataset,
    title: str | None,
    *,
    model: Any = None,
    saved: np.ndarray | None = None,
) -> None:
    """Draw the embedding as a picture or as a page, over the points of a `saved` one in grey.

    A page answers from the features that the fitted `model` saw.
    """
    from torch_tsne import plot

    n, extra = len(Y), 0 if saved is None else len(saved)

    def padded(values: Any, filler: str | None = None) -> Any:
        return [*values, *[filler] * extra] if extra and values is not None else values

    labels: Any = data.labels
    if saved is not None:
        title = title or f"{counted(n, 'new sample')} over the saved embedding, which is grey"
        Y, labels = np.vstack([Y, saved]), ["new"] * n if labels is None else labels
    if suffix(path) in PAGES:
        ids = [data.place(row) for row in range(n)] if data.ids is None else data.ids
        plot.write_html(
            path,
            Y,
            padded(labels),
            ids=padded(ids, "saved embedding"),
            title=title,
            columns={name: padded(values) for name, values in _page_columns(data).items()},
            images=padded(data.images),
            features=None if model is None else _page_features(model, data),
        )
    elif data.images is None:
        write_figure(path, plot.scatter(Y, padded(labels), title=title).figure)
    else:
        write_figure(path, plot.thumbnails(Y, padded(data.images), padded(labels), title=title).figure)


def _page_features(model: Any, data: Dataset) -> Any:
    """Return the fit's features, with the input's columns in their own units to explain a selection by."""
    from torch_tsne.inspection.summary import Features

    return Features.of_fit(model, data.X, data.X if data.raw is None else data.raw, data.feature_names)


def _page_columns(data: Dataset) -> dict[str, np.ndarray]:
    """Return the carried columns but those of vectors, with numbers as numbers so that they get a colour scale."""
    columns = {} if data.files is None else {FILE: data.files}
    for name, cells in data.carried.items():
        if name == data.label_name and data.labels is not None:
            columns[name] = data.labels
        elif name == data.id_name:
            columns[name] = cells
        elif not _LONG_LIST.fullmatch(cells[0]):
            from torch_tsne.cli.reading.features import as_numbers

            columns[name] = cells if (numbers := as_numbers(cells)) is None else numbers
    return columns


def write_figure(path: str, figure: Any, title: str | None = None) -> None:
    """Save a figure in the format that the suffix names."""
    if title is not None:
        figure.suptitle(title, parse_math=False, usetex=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=suffix(path)[1:], bbox_inches="tight")


def as_text(cell: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell) else cell
