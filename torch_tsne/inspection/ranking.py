"""The columns that set a selection apart, by the area under their ROC curves."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from torch_tsne.core import Matrix
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.containers import shape_of
from torch_tsne.inputs.validation import as_matrix, feature_names
from torch_tsne.inspection.columns import as_array, named_columns, read_column, read_selection
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU
from torch_tsne.utils.warnings import warn

FEWEST_KNOWN = 10  # values on each side, or half of a small side. Fewer can part the sides by chance
FIELDS = "column", "auc", "inside", "outside"

Scores = Iterator[tuple[Any, float, Any, Any]]


def explain(table: Any, selection: Any, against: Any = None, top: int | None = 10) -> dict[str, np.ndarray]:
    """Return the columns that set a selection of samples apart from the rest, strongest first.

    Parameters
    ----------
    table : table or array-like of shape (n_samples, n_columns)
        Anything that `fit` takes, or a DataFrame or dict with columns of any kind. Missing values are left out of
        their column, and so is a column that has hardly any values on one side.
    selection : mask of shape (n_samples,), or row numbers
        The samples to explain.
    against : mask or row numbers, optional
        The samples to compare them with, in place of all others. Selected ones among them are not counted.
    top : int or None, default=10
        The most columns to return. None returns all.

    Returns
    -------
    dict of arrays
        `column` is a column's name, or its number if it has none. Each category that occurs more than once counts as
        a column, named like "site=north". `auc` is the chance that a selected sample has a higher value than another,
        with ties counting half: 0.5 says nothing, and both 0 and 1 part them fully. `inside` and `outside` are the
        medians. Where those tie or one is zero, as for booleans and sparse counts, they are the means, and for a
        category its shares.
    """
    if top is not None and (not isinstance(top, (int, np.integer)) or top < 1):
        raise ValueError(f"top must be an integer of at least 1, or None. Got {top!r}.")
    table = concatenated(table, verbose=False)
    columns = _columns(table)
    matrix = None if columns else as_matrix(table, "table", finite=False)
    n = len(columns[0][1] if matrix is None else matrix)
    inside = read_selection(selection, "selection", n)
    outside = ~inside if against is None else ~inside & read_selection(against, "against", n)
    if not outside.any():
        raise ValueError("selection holds all samples that it could be compared with. Select fewer.")
    found: Scores = chain.from_iterable(_column_scores(*column, inside, outside) for column in columns)
    if matrix is not None:
        found = _matrix_scores(matrix, feature_names(table, matrix), inside, outside)
    # Of two equally strong columns, such as a category's two values, the one that is high inside comes first.
    scores = sorted(found, key=lambda score: (-round(abs(score[1] - 0.5), 12), score[1] < 0.5))[:top]
    return {field: _as_field([score[place] for score in scores]) for place, field in enumerate(FIELDS)}


def _as_field(values: list[Any]) -> np.ndarray:
    are_numbers = all(isinstance(value, (int, float)) for value in values)
    return np.array(values) if are_numbers else np.fromiter(values, object, len(values))


def _columns(table: Any) -> list[tuple[Any, Any]]:
    """Return a table's columns with their names, or none if it is a matrix of numbers."""
    if isinstance(table, np.ndarray) and table.dtype.kind in "OU" and table.ndim == 2:
        return list(enumerate(table.T))
    columns = [] if hasattr(getattr(table, "sparse", None), "to_coo") else named_columns(table)
    if len(lengths := {len(cells) for _, cells in columns}) > 1:
        raise ValueError(f"table needs columns of one length, and their lengths are {sorted(lengths)}.")
    return [] if len(columns) == 1 and _holds_vectors(columns[0][1]) else columns


def _holds_vectors(cells: Any) -> bool:
    return any(map(shape_of, as_array(cells)[:10]))


def _column_scores(name: Any, cells: Any, inside: np.ndarray, outside: np.ndarray) -> Scores:
    if _holds_vectors(cells):
        warn(f"table[{name!r}] holds vectors, and is left out. To rank their features, pass it alone.")
        return
    known, values = read_column(cells)
    if not all(known[side].sum() >= min(FEWEST_KNOWN, side.sum() / 2) for side in (inside, outside)):
        return
    ours, theirs = values[inside[known]], values[outside[known]]
    if values.dtype == object:
        here, there = Counter(ours), Counter(theirs)
        for category in (each for each, count in (here + there).items() if count > 1):  # so ids give none
            shares = here[category] / len(ours), there[category] / len(theirs)
            yield f"{name}={category}", (1 + shares[0] - shares[1]) / 2, *shares
    elif values.dtype.kind in "Mm":
        auc, *times = _compared(ours.astype(np.int64), theirs.astype(np.int64))
        yield name, auc, *np.array(times).astype(np.int64).astype(values.dtype)
    else:
        yield name, *_compared(ours.astype(np.float64), theirs.astype(np.float64))


def _matrix_scores(matrix: Matrix, names: Any, inside: np.ndarray, outside: np.ndarray) -> Scores:
    """Read a few columns at a time. Of a sparse matrix, read only the stored entries."""
    names = names or range(matrix.shape[1])

    def block(start: int, stop: int) -> list[Any]:
        columns = Matrix(matrix.source[:, start:stop]).read(slice(None), CPU).numpy().T
        pairs = zip(names[start:stop], np.ascontiguousarray(columns), strict=True)
        return [score for pair in pairs for score in _column_scores(*pair, inside, outside)]

    if not matrix.is_sparse:
        yield from chain.from_iterable(in_blocks(range(len(names)), 8 * len(matrix), CPU, block))
        return
    sides = [matrix.source[np.flatnonzero(side)].tocsc() for side in (inside, outside)]
    for j in np.flatnonzero(sum(np.diff(side.indptr) for side in sides)):
        stored = [side.data[side.indptr[j] : side.indptr[j + 1]] for side in sides]
        zeros = [side.shape[0] - len(values) for side, values in zip(sides, stored, strict=True)]
        ours, theirs = (values[np.isfinite(values)] for values in stored)
        if len(ours) + zeros[0] and len(theirs) + zeros[1]:
            yield names[j], *_compared(ours, theirs, *zeros)


def _compared(ours: np.ndarray, theirs: np.ndarray, zeros: int = 0, their_zeros: int = 0) -> Any:
    """Return the area under the ROC curve and both sides' typical values. Each has so many further zeros."""
    ours, theirs = np.sort(ours), np.sort(theirs)
    size, their_size = len(ours) + zeros, len(theirs) + their_zeros
    # The pairs in which ours is the higher, less those in which it is the lower.
    lead = (theirs.searchsorted(ours, "left") + theirs.searchsorted(ours, "right") - len(theirs)).sum()
    lead += their_zeros * np.sign(ours).sum(dtype=float) - zeros * np.sign(theirs).sum(dtype=float)
    typical = [
        0.0 if count > len(side) else np.median(np.append(side, np.zeros(count)))
        for side, count in ((ours, zeros), (theirs, their_zeros))
    ]
    if typical[0] == typical[1] or 0 in typical:
        typical = [ours.sum(dtype=float) / size, theirs.sum(dtype=float) / their_size]
    return 0.5 + lead / (2 * size * their_size), *typical
