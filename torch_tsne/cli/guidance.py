"""What steers a fit beside the features: labels, and the places of an earlier embedding."""

from collections import Counter
from typing import Any

import numpy as np

from torch_tsne.cli.reading import Dataset, Source, read
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.names import INDEX, counted, find
from torch_tsne.cli.writing import as_text


def target_of(labels: Any) -> Any:
    """Return labels as the estimator's y, where an empty cell is unlabelled."""
    if getattr(labels, "dtype", None) != np.dtype(object):
        return labels
    return np.array([None if label == "" else label for label in labels], dtype=object)


def read_anchors(path: str, data: Dataset, dimensions: int) -> np.ndarray:
    """Return each sample's place in a file that -o wrote: by id if both have ids, else row by row. NaN is free."""
    is_table = Content.of(path).format != "npy"
    places = read(Source(path, columns=("tsne_*",) if is_table else (), model_width=dimensions))
    if places.X.shape[1] != dimensions:
        raise ValueError(
            f"{path} has {counted(places.X.shape[1], 'dimension')}, and the embedding {dimensions}."
        )
    name = find(data.id_name, list(places.carried)) if data.id_name else None
    if data.ids is None or name is None or (name == INDEX and all(map(str.isdecimal, data.ids))):
        if len(places.X) != len(data.places):
            raise ValueError(
                f"{path} has {counted(len(places.X), 'row')}, the input has {len(data.places):,}, and they share no "
                "column of ids. Give a row for each sample, and leave its cells empty if it is free."
            )
        return np.array(places.X)
    ids = places.carried[name]
    row_of = {each: row for row, each in enumerate(ids) if each}
    rows = np.array([row_of.get(each, row_of.get(as_text(each), -1)) for each in data.ids])
    if (rows < 0).all():
        raise ValueError(
            f"The column {name!r} of {path} holds none of the input's ids, such as {data.ids[0]!r}."
        )
    times = Counter(ids)
    if twice := [ids[row] for row in rows if row >= 0 and times[ids[row]] > 1]:
        raise ValueError(
            f"The id {twice[0]!r} has several rows in {path}. Keep one, or choose other ids with --id."
        )
    return np.where(rows[:, None] >= 0, places.X[rows], np.nan)
