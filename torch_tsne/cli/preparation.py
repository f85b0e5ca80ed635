"""From a `Dataset` to what a fit takes: missing values settled, features standardised, labels and anchors."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_tsne.cli.reading import Dataset, Source, read
from torch_tsne.cli.reading.budget import reserve
from torch_tsne.cli.reading.content import Content
from torch_tsne.cli.reading.files import FILE
from torch_tsne.cli.reading.names import INDEX, counted, find
from torch_tsne.cli.writing import as_text
from torch_tsne.utils.warnings import warn

_BLOCK_VALUES = 2**22  # a memory-mapped input is visited in blocks of this size
_DOMINANT_SHARE = 0.9


@dataclass(frozen=True)
class Preparation:
    """What was done to a file's features, in plain values that a model file can hold."""

    columns: list[str]  # empty where the features had no names
    missing: str | None
    means: list[float]  # empty for distances, which are taken as they are
    scales: list[float] | None
    centred: bool  # sparse input is only scaled: a shift would fill it in, and moves no Euclidean distance

    @classmethod
    def learn(
        cls, data: Dataset, missing: str | None, standardize: bool, metric: Any = None
    ) -> "Preparation":
        """Measure each feature, as it will be once its missing values are filled in."""
        columns = [name for name, _ in data.features] if data.has_header else []
        if metric == "precomputed":
            return cls(columns, missing=None, means=[], scales=None, centred=False)
        from sklearn.preprocessing import StandardScaler

        scaler = StandardScaler(with_mean=False)
        for _, block in _blocks(data.X):
            scaler.partial_fit(block.astype(np.float64))
        scales = scaler.scale_ * np.sqrt(scaler.n_samples_seen_ / data.X.shape[0] if missing else 1)
        centred = standardize and isinstance(data.X, np.ndarray)
        return cls(columns, missing, scaler.mean_.tolist(), scales.tolist() if standardize else None, centred)

    def apply(self, X: Any, fill: bool = True) -> Any:
        """Return X standardised if the first file was, and with its means in place of missing values if `fill`."""
        if self.scales is None and not (fill and _find(X, np.isnan)[0].size):
            return X
        means = np.array(self.means)
        scales = np.ones_like(means) if self.scales is None else np.array(self.scales)
        dtype = np.result_type(X.dtype, np.float32)
        if not isinstance(X, np.ndarray):
            if self.centred:
                raise ValueError(
                    "The model was standardised on dense input, and centring would make this sparse "
                    "input dense. Save both files in the same form."
                )
            X = X.astype(dtype)
            X.data[:] = np.where(np.isnan(X.data) & fill, means[X.indices], X.data) / scales[X.indices]
            return X
        reserve(X.size * dtype.itemsize, "A standardised or filled-in copy of the features")
        result = np.empty(X.shape, dtype)
        for start, block in _blocks(X):
            filled = np.where(np.isnan(block) & fill, means, block)
            result[start : start + len(block)] = (filled - means * self.centred) / scales
        return result


def settle_missing(
    data: Dataset, missing: str | None, metric: Any = None, has_means: bool = False
) -> tuple[Dataset, list[str]]:
    """Refuse, drop or accept missing values; return the samples that stay, and what to tell the user."""
    if metric == "precomputed":  # infinity and blanks have a meaning there, which the estimator judges
        return data, []
    rows, columns, counts = _find(data.X, np.isinf)
    if rows.size:
        raise ValueError(
            f"The input has {counted(counts.sum(), 'infinite value')}, the first at "
            f"{data.place(rows[0])}, {data.column(columns[0])}. Correct or remove them."
        )
    rows, columns, counts = _find(data.X, np.isnan)
    if not rows.size or (missing is None and metric == "nan_euclidean"):
        return data, []
    n, values, worst = data.X.shape[0], counted(counts.sum(), "missing value"), int(counts.argmax())
    if missing is None:
        raise ValueError(
            f"The input has {values} in {len(rows):,} of {counted(n, 'sample')}, the first at "
            f"{data.place(rows[0])}, {data.column(columns[0])}. Pass --missing drop|mean to drop or fill them."
        )
    if missing == "mean":
        if counts.max() == n and not has_means:
            raise ValueError(f"The input has no values in {data.column(worst)}, so it has no mean.")
        return data, [f"Filled in {values} with column means"]
    if len(rows) == n:
        raise ValueError(
            f"Every sample has a missing value, most often in {data.column(worst)}, "
            "so --missing drop leaves nothing. Use --missing mean."
        )
    if data.ids is None:  # else nothing in the output would say which samples are left
        where = {} if data.files is None else {FILE: data.files}
        where[f"input_{data.unit}"] = data.places.astype(str).astype(object)
        data = replace(data, carried=where | data.carried)
    note = f"Dropped {counted(len(rows), 'sample')} with missing values, the first at {data.place(rows[0])}"
    return data.take(np.setdiff1d(np.arange(n), rows)), [note]


def warn_of_scales(data: Dataset) -> None:
    """Of columns in different units, the widest alone decides the distances."""
    if len(data.features) < 2 or data.X.shape[1] < 3 or not isinstance(data.X, np.ndarray):
        return
    with np.errstate(all="ignore"):
        variances = data.X[:: 1 + data.X.size // _BLOCK_VALUES].var(axis=0)
        share = variances.max() / variances.sum()
    if share > _DOMINANT_SHARE:
        column = data.column(variances.argmax())
        warn(f"The {column} has {share:.0%} of the variance, so it decides the embedding. Try --standardize.")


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
        raise ValueError(f"{path} has {counted(places.X.shape[1], 'dimension')}, and the map {dimensions}.")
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
        raise ValueError(f"Column {name!r} of {path} has none of the input's ids, such as {data.ids[0]!r}.")
    times = Counter(ids)
    if twice := [ids[row] for row in rows if row >= 0 and times[ids[row]] > 1]:
        raise ValueError(f"The id {twice[0]!r} has several rows in {path}. Keep one, or use another --id.")
    return np.where(rows[:, None] >= 0, places.X[rows], np.nan)


def _blocks(X: Any) -> Iterator[tuple[int, Any]]:
    step = max(1, _BLOCK_VALUES // X.shape[1]) if isinstance(X, np.ndarray) else X.shape[0]
    for start in range(0, X.shape[0], step):
        yield start, X[start : start + step]


def _find(X: Any, test: np.ufunc) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows where `test` holds, the first such column in each, and the count in each column."""
    rows, columns, counts = [np.empty(0, int)], [np.empty(0, int)], np.zeros(X.shape[1], int)
    for start, block in _blocks(X) if X.dtype.kind == "f" else ():
        if isinstance(block, np.ndarray):
            row, column = np.divmod(np.flatnonzero(test(block)), X.shape[1])
        else:
            entries = np.flatnonzero(test(block.data))
            row, column = np.searchsorted(block.indptr, entries, side="right") - 1, block.indices[entries]
        row, first = np.unique(row, return_index=True)
        rows.append(start + row)
        columns.append(column[first])
        counts += np.bincount(column, minlength=X.shape[1])
    return np.concatenate(rows), np.concatenate(columns), counts
