"""From anything array-like to one checked matrix, and from a result back to the caller's kind of array."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.core import Matrix, Metric
from torch_tsne.inputs.containers import column_label, column_names, to_array
from torch_tsne.utils.devices import why_missing
from torch_tsne.utils.isolation import import_quietly
from torch_tsne.utils.memory import in_blocks, require
from torch_tsne.utils.tensors import CPU, widest_float

MAX_ROWS = 2**31 - 1  # P's column indices are 32-bit


def as_input(X: Any, metric: Metric, min_rows: int = 2) -> Matrix:
    """Return X as the metric reads it. Precomputed distances are checked when they are searched."""
    if metric.is_precomputed:
        return as_matrix(_square(X), min_rows=min_rows, finite=False)
    return as_matrix(X, min_rows=min_rows, allow_nan=metric.allows_nan)


def as_matrix(
    X: Any, name: str = "X", min_rows: int = 2, finite: bool = True, allow_nan: bool = False
) -> Matrix:
    """Return X as a Matrix, or raise a ValueError that says what is wrong with it and where."""
    source = to_array(X, name)
    if isinstance(source, Tensor) and source.is_cuda and why_missing(source.device):
        source = source.cpu()  # a card that this torch has no code for can still be copied from
    if "complex" in str(source.dtype):
        raise ValueError(
            f"Complex data not supported: {name} is {source.dtype}. Pass its real and imaginary parts as features."
        )
    _check_shape(tuple(source.shape), name, min_rows)
    matrix = Matrix(_canonical(source) if sp.issparse(source) else source)
    if finite and len(matrix):
        _check_finite(matrix, name, feature_names(X, matrix), allow_nan and not matrix.is_sparse)
    return matrix


def feature_names(X: Any, matrix: Matrix) -> list[Any] | None:
    """Return the names of a table's columns, unless its features are the vectors in one column."""
    names = column_names(X)
    return names if names and len(names) == matrix.shape[1] else None


def check_columns(names: list[Any], fitted: list[str]) -> None:
    """Raise if a table's column names differ from the fitted ones. scikit-learn checks only names of text."""
    found, fitted = ([str(name).removesuffix(".0") for name in each] for each in (names, fitted))
    if not (found and fitted) or found == fitted:
        return
    unnamed = list(map(str, range(len(fitted))))  # as pandas counts columns that have no names
    if set(found) == set(fitted) or unnamed not in (found, fitted):
        place = next(place for place, name in enumerate(found) if name != fitted[place])
        raise ValueError(
            f"The feature names should match those that were passed during fit, in the same order: column {place} of "
            f"X is named {found[place]}, and was {fitted[place]}. Select the fit's columns, as in X[X_fit.columns]."
        )


def _square(X: Any) -> Any:
    """Return distances as a square matrix if they come as SciPy's condensed vector, or as a triangle's rows."""
    is_list = isinstance(X, (list, tuple)) and len(X) > 1
    if is_list and all(isinstance(row, (list, tuple, np.ndarray)) for row in X):
        n, lengths = len(X), np.array([len(row) for row in X])
        is_lower = lengths[0] < lengths[-1]
        if np.array_equal(lengths[:: 1 if is_lower else -1] - lengths.min(), range(n)) and lengths.min() <= 1:
            triangle = np.zeros((n, n))
            for row, values in zip(triangle, X, strict=True):
                row[slice(len(values)) if is_lower else slice(n - len(values), n)] = values
            return triangle
    source = to_array(X, "X")
    if source.ndim != 1 or sp.issparse(source) or not len(source):
        return source
    n = (1 + math.isqrt(1 + 8 * len(source))) // 2
    if n * (n - 1) // 2 != len(source):
        raise ValueError(
            f"X is a vector of {len(source):,} distances, but a condensed matrix of n samples has n(n-1)/2. Pass the "
            "result of pdist, or a square matrix. For transform, pass one row of distances for each new sample."
        )
    vector = Matrix(source[None])
    require(n * n * vector.dtype.itemsize, CPU, f"A square matrix of {n:,} samples", "Pass a sparse graph.")
    return import_quietly("scipy.spatial.distance").squareform(vector.read(slice(None), CPU)[0].numpy())


def like_input(result: Tensor, X: Any) -> Any:
    """Return a copy of a result: a tensor on X's device if X is a tensor, and otherwise a NumPy array."""
    if not isinstance(X, Tensor):
        return result.detach().cpu().numpy().copy()
    narrow = result.dtype.itemsize > widest_float(X.device).itemsize
    return result.detach().to(X.device, torch.float32 if narrow else result.dtype, copy=True)


def _canonical(source: Any) -> Any:
    if source.shape[1] > MAX_ROWS:
        raise ValueError(f"A sparse matrix may have {MAX_ROWS:,} features, and this has {source.shape[1]:,}.")
    # Floats first: repeated entries add up, which small integers would not survive.
    floats = source if source.dtype in (np.float32, np.float64) else source.astype(np.float64)
    csr = sp.csr_array(floats)
    if source.format == "bsr":  # its blocks are padded with zeros, which as distances would mean duplicates
        csr = csr.copy()
        csr.eliminate_zeros()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def _check_shape(shape: tuple[int, ...], name: str, min_rows: int) -> None:
    if len(shape) > 2:
        pooled = 1 if len(shape) == 3 else tuple(range(2, len(shape)))
        stack = f" If it is a stack of batches, join them with torch.cat(list({name}))." * (len(shape) == 3)
        raise ValueError(
            f"{name} must be 2-D, one row for each sample, and has shape {shape}. Flatten it with "
            f"{name}.reshape(len({name}), -1), or pool over the extra axes, as in {name}.mean({pooled}).{stack}"
        )
    if len(shape) < 2:
        raise ValueError(
            f"{name} must be 2-D, one row for each sample, and is {len(shape)}-D with shape {shape}. Reshape your "
            f"data with {name}.reshape(-1, 1) if it is one feature, or {name}.reshape(1, -1) if it is one sample."
        )
    if shape[0] < min_rows:
        raise ValueError(f"{name} has {shape[0]} sample(s) (shape={shape}), and needs at least {min_rows}.")
    if shape[0] and not shape[1]:
        raise ValueError(
            f"{name} has no features: 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )
    if shape[0] > MAX_ROWS:
        raise ValueError(
            f"{name} has {shape[0]:,} samples, and the limit is {MAX_ROWS:,}. Embed a subset of them."
        )


def _check_finite(matrix: Matrix, name: str, columns: list[Any] | None, allow_nan: bool) -> None:
    if matrix.is_sparse:
        bad = np.flatnonzero(~np.isfinite(matrix.source.data))
        if not len(bad):
            return
        count, column = len(bad), int(matrix.source.indices[bad[0]])
        row = int(np.searchsorted(matrix.source.indptr, bad[0], side="right")) - 1
    elif all(bound.isfinite().all() for bound in matrix.bounds):
        return
    else:

        def block(start: int, stop: int) -> tuple[int, float]:
            rows = matrix.read(slice(start, stop), matrix.home)
            places = (rows.isinf() if allow_nan else ~rows.isfinite()).flatten().nonzero()
            return len(places), start * matrix.shape[1] + int(places[0]) if len(places) else math.inf

        blocks = in_blocks(range(len(matrix)), 16 * matrix.shape[1], matrix.home, block)
        counts, places = zip(*blocks, strict=True)
        if not any(counts):
            return
        count, (row, column) = sum(counts), divmod(int(min(places)), matrix.shape[1])
    raise ValueError(
        f"{name} has {count} missing or infinite value{'s' * (count > 1)} (NaN or inf), the first at row {row}, "
        f"column {column_label(column, columns)}. Fill or drop them first."
    )
