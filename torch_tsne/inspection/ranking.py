"""The columns that set a selection apart, by the area under their ROC curves."""

from collections.abc import Iterator, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from torch_tsne.core.matrix import Matrix
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.containers import column_names
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.inspection.columns import Column, as_array, holds_vectors, named_columns
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU
from torch_tsne.utils.warnings import warn

FEWEST_KNOWN = (
    10  # values on each side, or half of a smaller side: on fewer, any column can part them by chance
)


class Score(NamedTuple):
    column: Any
    auc: float
    inside: Any
    outside: Any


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
        means, which for a category are its shares.
    """
    if top is not None and (not isinstance(top, (int, np.integer)) or top < 1):
        raise ValueError(f"top must be an integer of at least 1, or None. Got {top!r}.")
    table = concatenated(table, verbose=False)
    with isolate_torch_state():
        if _is_mixed(table):
            columns = _read_table(table)
            sides = _sides(selection, against, len(columns[0][1].values))
            scores = [score for name, column in columns for score in _column_scores(name, column, *sides)]
        else:
            matrix = as_matrix(table, "table", finite=False)
            names = column_names(table) or ()
            names = names if len(names) == matrix.shape[1] else range(matrix.shape[1])
            scores = _matrix_scores(matrix, names, *_sides(selection, against, len(matrix)))
    # Of two equally strong columns, such as the two values of a category, the one that is high inside comes first.
    scores = sorted(scores, key=lambda score: (-round(abs(score.auc - 0.5), 12), score.auc < 0.5))[:top]
    return {field: _as_field([score[place] for score in scores]) for place, field in enumerate(Score._fields)}


def _as_field(values: list[Any]) -> np.ndarray:
    """Return numbers as an array of numbers, and names or dates as objects."""
    are_numbers = all(isinstance(value, (int, float)) for value in values)
    return np.array(values) if are_numbers else np.fromiter(values, object, len(values))


def _is_mixed(table: Any) -> bool:
    """Return whether each column has a type of its own. A sparse DataFrame is better read as a matrix."""
    if isinstance(table, Mapping) or getattr(getattr(table, "dtype", None), "names", None):
        return True
    if not column_names(table) or (hasattr(table, "iloc") and all("Sparse" in str(t) for t in table.dtypes)):
        return False
    return len(column_names(table) or ()) > 1 or not holds_vectors(as_array(next(named_columns(table))[1]))


def _read_table(table: Any) -> list[tuple[Any, Column]]:
    columns = []
    for name, given in named_columns(table):
        if holds_vectors(as_array(given)):
            warn(f"table[{name!r}] holds vectors, and is left out. To rank their features, pass it alone.")
        else:
            columns.append((name, Column.of(given)))
    if len(lengths := {len(column.values) for _, column in columns}) != 1:
        raise ValueError(f"table needs columns of one length, and their lengths are {sorted(lengths)}.")
    return columns


def _sides(selection: Any, against: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows inside the selection, and those that it is compared with."""
    inside = _as_mask(selection, "selection", n)
    outside = ~inside if against is None else _as_mask(against, "against", n) & ~inside
    if not outside.any():
        whole = f"all {n:,} samples" if against is None else "every sample of against"
        raise ValueError(f"selection holds {whole}, which leaves none to compare it with. Select fewer.")
    return np.flatnonzero(inside), np.flatnonzero(outside)


def _as_mask(selection: Any, name: str, n: int) -> np.ndarray:
    given = as_array(list(selection) if isinstance(selection, Set) else selection)
    given = np.array(given.tolist()) if given.dtype == object else given
    given = given.ravel() if given.size in (1, *given.shape) else given  # as np.where and nonzero give it
    if not given.size or (given.dtype == bool and not given.any()):
        raise ValueError(f"{name} is empty. Select at least one sample.")
    if given.ndim != 1 or given.dtype.kind not in "biu":
        raise ValueError(
            f"{name} must be a boolean mask or whole row numbers, and holds {given.dtype} of shape {given.shape}."
        )
    if given.dtype == bool:
        if len(given) != n:
            raise ValueError(f"{name} is a mask of {len(given):,} samples, and table has {n:,}.")
        return given
    if given.min() < 0 or given.max() >= n:
        raise ValueError(
            f"{name} has rows from {given.min()} to {given.max()}, and table's are 0 to {n - 1}."
        )
    mask = np.bincount(given.astype(np.int64), minlength=n) > 0
    if len(given) == n and not mask.all():
        raise ValueError(
            f"{name} has one number for each sample, so it is no list of rows. Pass a boolean mask, as in {name} == 1."
        )
    return mask


def _column_scores(name: Any, column: Column, inside: np.ndarray, outside: np.ndarray) -> Iterator[Score]:
    ours, theirs = column.values[inside], column.values[outside]
    if column.categories is None:
        for score in _compared(name, ours, theirs, len(ours), len(theirs)):
            if column.time_type is not None:
                means = np.array(score[2:]).round().astype(np.int64).astype(column.time_type)
                score = Score(name, score.auc, *means)
            yield score
    elif _are_known(ours, len(ours)) and _are_known(theirs, len(theirs)):
        here, there = (
            np.bincount(codes[~np.isnan(codes)].astype(np.int64), minlength=len(column.categories))
            for codes in (ours, theirs)
        )
        shares = here / here.sum(), there / there.sum()
        for place in np.flatnonzero(here + there > 1):  # so a column of ids gives none
            ins, out = shares[0][place], shares[1][place]
            yield Score(f"{name}={column.categories[place]}", (1 + ins - out) / 2, ins, out)


def _matrix_scores(matrix: Matrix, names: Any, inside: np.ndarray, outside: np.ndarray) -> list[Score]:
    """Read a few columns at a time. Of a sparse matrix, only the stored entries of columns that have some."""
    sizes = len(inside), len(outside)
    if matrix.is_sparse:
        ours, theirs = (matrix.source[rows].tocsc() for rows in (inside, outside))
        return [
            score
            for j in np.flatnonzero(np.diff(ours.indptr) + np.diff(theirs.indptr))
            for score in _compared(
                names[j], *(side.data[side.indptr[j] : side.indptr[j + 1]] for side in (ours, theirs)), *sizes
            )
        ]

    def block(start: int, stop: int) -> list[Score]:
        columns = np.ascontiguousarray(Matrix(matrix.source[:, start:stop]).read(slice(None), CPU).numpy().T)
        return [
            score
            for name, values in zip(names[start:stop], columns, strict=True)
            for score in _compared(name, values[inside], values[outside], *sizes)
        ]

    return [
        score for part in in_blocks(range(matrix.shape[1]), 8 * len(matrix), CPU, block) for score in part
    ]


def _are_known(values: np.ndarray, size: int) -> bool:
    return size - np.count_nonzero(~np.isfinite(values)) >= min(FEWEST_KNOWN, size / 2)


def _compared(name: Any, ours: np.ndarray, theirs: np.ndarray, size: int, their_size: int) -> Iterator[Score]:
    """Yield a column's score, if it has one. A side with fewer values than its size has zeros for the rest."""
    if not (_are_known(ours, size) and _are_known(theirs, their_size)):
        return
    zeros, their_zeros = size - len(ours), their_size - len(theirs)
    ours, theirs = (np.sort(side[np.isfinite(side)]) for side in (ours, theirs))
    size, their_size = len(ours) + zeros, len(theirs) + their_zeros
    # The pairs in which ours is the higher, less those in which it is the lower.
    lead = (theirs.searchsorted(ours, "left") + theirs.searchsorted(ours, "right") - len(theirs)).sum()
    lead += their_zeros * np.sign(ours).sum(dtype=np.int64) - zeros * np.sign(theirs).sum(dtype=np.int64)
    means = ours.sum(dtype=np.float64) / size, theirs.sum(dtype=np.float64) / their_size
    yield Score(name, 0.5 + lead / (2 * size * their_size), *means)
