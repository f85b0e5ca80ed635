"""From whatever holds the samples to a tensor, a NumPy array or a SciPy sparse matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor


class NotNumericError(ValueError, TypeError):
    """A cell holds neither a number nor text. scikit-learn's callers expect a TypeError for that."""


def to_array(X: Any, name: str) -> Any:
    """Return X as an array of some kind and shape, without a copy where it is one."""
    if hasattr(X, "obsm"):
        raise ValueError(f'{name} is an AnnData. Pass its features: adata.obsm["X_pca"], or adata.X.')
    if hasattr(type(X), "collect") and not hasattr(X, "__len__"):
        raise ValueError(f"{name} is a lazy table. Compute it first, as in {name}.collect().")
    return _from_tensor(X, name) if isinstance(X, Tensor) else _from_array(_unwrapped(X), name)


def column_names(X: Any) -> list[Any] | None:
    """Return the names of a table's columns, or None if X is no table."""
    if hasattr(type(X), "column_names"):  # in Arrow, `columns` are the data
        return list(X.column_names)
    return list(X.columns) if hasattr(type(X), "columns") else None


def column_label(column: int, names: list[Any] | None) -> str:
    """Return a column as a message names it."""
    return str(column) if names is None else repr(names[column])


def _unwrapped(X: Any) -> Any:
    """Return the data behind a Hugging Face dataset or AnnData's matrix on disk, or a table's column of vectors."""
    if hasattr(type(X), "with_format") and hasattr(X, "shape"):
        X = X.with_format("arrow")[:]
    elif type(X).__module__.startswith("datasets.") and hasattr(X, "column_name"):
        is_stored = hasattr(X.source, "shape") and X.source.format["type"] != "custom"
        return X.source.with_format("arrow", [X.column_name])[:][X.column_name] if is_stored else list(X)
    elif type(X).__module__.startswith("anndata.") and hasattr(X, "to_memory"):
        return X.to_memory()  # the sparse X of a file that was opened with backed="r"
    if (names := column_names(X)) and len(names) == 1 and len(X) and _vector_columns(X):
        return X.iloc[:, 0] if hasattr(X, "iloc") else X[names[0]]
    return X


def _vector_columns(table: Any) -> list[int]:
    """Return the places of the columns whose first cell is a vector, in a table of pandas, Arrow or polars."""
    if hasattr(table, "iloc"):
        cells = list(table.iloc[0])
    elif hasattr(table, "to_pylist"):
        cells = [column[0].as_py() for column in table.columns]
    else:
        cells = table.row(0) if hasattr(table, "row") else []
    return [place for place, cell in enumerate(cells) if shape_of(cell)]


def shape_of(row: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of nested lists as their first items have it."""
    if hasattr(row, "shape"):
        return tuple(row.shape)
    is_list = isinstance(row, Sequence) and not isinstance(row, (str, bytes))
    return (len(row), *(shape_of(row[0]) if len(row) else ())) if is_list else ()


def _check_rows(rows: Sequence[Any], name: str) -> None:
    """Raise unless the items of a list have the same shape, and are no matrices."""
    shapes = [shape_of(row) for row in rows]
    if len(shapes[0]) == 2:
        raise ValueError(
            f"{name} must be 2-D, and is a list of {len(rows)} matrices, the first {shapes[0]}. If they are batches of "
            f"samples, join them with torch.cat({name}) or np.concatenate({name}). If each is one sample, such as its "
            f"tokens, pool it, as in [each.mean(0) for each in {name}]."
        )
    for row in (row for row, shape in enumerate(shapes) if shape != shapes[0]):
        found = [
            f"row {each} " + (f"has shape {shapes[each]}" if shapes[each] else f"is {rows[each]!r:.40}")
            for each in (0, row)
        ]
        raise ValueError(
            f"{name} is not a matrix: its rows differ in length: {found[0]}, and {found[1]}. Drop or fill the odd ones."
        )


def _from_tensor(X: Tensor, name: str) -> Any:
    if X.is_meta:
        raise ValueError(f"{name} is on the meta device, so it holds no data.")
    if X.is_nested:
        return _stacked(X.unbind(), name)
    X = X.detach()
    if X.layout == torch.strided:
        return X.dequantize() if X.is_quantized else X.resolve_neg()
    if X.dim() != 2:
        return X
    X = X.cpu().to_sparse_coo()
    if X.dtype not in (torch.float32, torch.float64) and not X.is_complex():
        X = X.double()  # repeated entries add up, which small types would not survive
    X = X.coalesce()
    if X.dense_dim():  # its stored rows are dense already
        return X.to_dense()
    return sp.coo_array((X.values().numpy(), tuple(X.indices().numpy())), shape=X.shape)


def _stacked(rows: Sequence[Any], name: str) -> Any:
    if all(sp.issparse(row) and (row.ndim == 1 or row.shape[0] == 1) for row in rows):
        _check_rows([range(row.shape[-1]) for row in rows], name)
        return sp.vstack([row.reshape(1, -1) for row in rows])
    _check_rows(rows, name)
    if all(isinstance(row, Tensor) for row in rows):
        return _from_tensor(torch.stack([row.detach().to(rows[0].device) for row in rows]), name)
    try:
        return np.asarray(rows)
    except ValueError as error:
        raise ValueError(f"{name} is not a matrix: its rows differ in length.") from error


def _is_sparse_table(X: Any, columns: list[Any] | None) -> bool:
    kinds = X.dtypes if columns and hasattr(type(X), "sparse") else [None]
    return all(str(getattr(kind, "fill_value", None)) in ("0", "0.0", "False") for kind in kinds)


def _from_array(X: Any, name: str) -> Any:
    if sp.issparse(X):
        return X
    columns = column_names(X)
    if _is_sparse_table(X, columns):
        return X.sparse.to_coo()
    if columns and len(X) and (vectors := _vector_columns(X)):
        raise ValueError(
            f"{name} is not numeric in column {columns[vectors[0]]!r}. If its vectors are the features, pass that "
            f"column alone, as in {name}[{columns[vectors[0]]!r}]."
        )
    if np.ma.is_masked(X):
        X = X.astype(np.float64).filled(np.nan)
    array = _stacked(X, name) if isinstance(X, (list, tuple)) and X else np.asarray(X)
    if not isinstance(array, np.ndarray):
        return array
    if array.dtype.names:
        raise ValueError(f"{name} is a record array. Pass its field of vectors, or pandas.DataFrame({name}).")
    if array.ndim == 1 and len(array) and isinstance(array[0], str):
        raise ValueError(
            f"{name} holds text, such as {array[0]!r:.40}. Encode or parse it into vectors first."
        )
    if array.dtype == object and array.ndim == 1 and any(map(shape_of, array)):
        return _from_array(list(array), name)  # a table's column of vectors
    if array.dtype.kind in "OSU" and array.ndim == 0:
        raise ValueError(
            f"{name} must be an array, a tensor, a table or a list of samples. Got a {type(X).__name__}."
        )
    if array.dtype.kind in "biufc" or array.ndim != 2:
        return array
    if array.dtype == object and hasattr(X, "isna") and columns:  # pandas.NA is no float
        array = np.where(X.isna(), np.nan, array)
    return _as_numbers(array, name, columns)


def _as_numbers(array: np.ndarray, name: str, columns: list[Any] | None) -> np.ndarray:
    numbers = np.empty(array.shape, np.float64)
    for column, cells in enumerate(array.T):
        try:
            if cells.dtype.kind in "mM":
                raise ValueError("dates and times are not numbers")
            numbers[:, column] = cells
        except (TypeError, ValueError, OverflowError) as error:
            kind = NotNumericError if isinstance(error, TypeError) else ValueError
            place = f"column {column_label(column, columns)} ({error})"
            raise kind(f"{name} is not numeric in {place}. Drop or encode that column first.") from error
    return numbers
