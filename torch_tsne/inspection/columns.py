"""A caller's clusters, selections and columns as numbers."""

from collections.abc import Mapping, Set
from datetime import date, timedelta, timezone
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tsne.inputs.containers import column_names, shape_of
from torch_tsne.inputs.targets import read_targets

MISSING = "None", "nan", "inf", "-inf", "NaN", "NaT", "<NA>"  # by name, which spares importing pandas


def read_clusters(clusters: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the clusters' labels in order, and each sample's place among them, or −1 for none."""
    if (shape := shape_of(clusters)) not in ((n,), (n, 1)):
        raise ValueError(f"clusters needs a label for each of the {n:,} samples, and has shape {shape}.")
    targets, codes = read_targets(clusters, n), np.full(n, -1)
    known = targets.known.numpy()
    known = known if (known % 1).any() else known.astype(np.int64)
    known = np.array(targets.names, dtype=object)[known] if targets.names else known
    labels, codes[~targets.values.isnan().numpy()] = np.unique(known, return_inverse=True)
    if not 2 <= len(labels) < n:
        raise ValueError(
            f"clusters has {len(labels):,} cluster(s) besides −1, and needs at least two, but fewer than there are "
            "samples. Pass classes or, to compare a group with the rest, its mask."
        )
    return labels, codes


def read_selection(selection: Any, name: str, n: int) -> np.ndarray:
    """Return a mask or row numbers as a mask."""
    given = selection.tolist() if hasattr(selection, "tolist") else selection
    given = np.atleast_1d(np.squeeze(list(given) if isinstance(given, Set) else given))
    if not given.size or (given.dtype == bool and not given.any()):
        raise ValueError(f"{name} is empty. Select at least one sample.")
    if given.dtype == bool and given.shape == (n,):
        return given
    if given.ndim == 1 and given.dtype.kind in "iu" and 0 <= given.min() <= given.max() < n:
        mask = np.isin(np.arange(n), given)
        if len(given) != n or mask.all():  # or else they are labels, or a mask of 0 and 1
            return mask
    raise ValueError(
        f"{name} must be a boolean mask of the table's {n:,} samples, or some row numbers from 0 to {n - 1:,}. "
        f"It holds {given.dtype} of shape {given.shape}, such as {given.flat[-1]}."
    )


def as_array(values: Any) -> np.ndarray:
    """Return a tensor, a list or a table's column as an array, with None for masked cells."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if isinstance(values, (list, tuple)):  # as objects, or NumPy would turn a NaN among text into "nan"
        return np.array([each.tolist() if isinstance(each, Tensor) else each for each in values], object)
    return np.array(values.tolist(), object) if np.ma.is_masked(values) else np.asarray(values)


def named_columns(table: Any) -> list[tuple[Any, Any]]:
    """Return the names and cells of the columns of a DataFrame, an Arrow table, a record array or a dict."""
    table = table.with_format("arrow")[:] if hasattr(type(table), "with_format") else table  # Hugging Face's
    if isinstance(table, Mapping) or (hasattr(table, "iloc") and table.ndim == 2):
        return list(table.items())
    names = column_names(table) or getattr(getattr(table, "dtype", None), "names", None)
    return [(name, table[name]) for name in names or ()]


def read_column(given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each sample has a value, and those values: as numbers, as times, or else as text."""
    cells = as_array(given)
    is_typed = cells.dtype.kind in "biufMm"
    known = np.isfinite(cells) if is_typed else np.array([_is_known(each) for each in cells])
    cells = cells[known]
    if not str(getattr(given, "dtype", getattr(given, "type", ""))).startswith(("category", "dictionary")):
        if is_typed:
            return known, cells
        if all(isinstance(each, (Real, Decimal, np.bool_)) for each in cells):
            return known, cells.astype(np.float64)
        if all(isinstance(each, timedelta) for each in cells):
            return known, cells.astype("m8[us]")
        if all(isinstance(each, date) for each in cells):
            return known, np.array([_in_utc(each) for each in cells], dtype="M8[us]")
    return known, np.array([str(each) for each in cells], dtype=object)


def _is_known(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else str(cell) not in MISSING


def _in_utc(time: Any) -> Any:
    return time.astimezone(timezone.utc).replace(tzinfo=None) if getattr(time, "tzinfo", None) else time
