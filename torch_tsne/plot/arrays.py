"""Whatever the caller holds, as the NumPy arrays that the pictures are drawn from."""

from typing import Any

import numpy as np

from torch_tsne.inspection.columns import as_array


def as_list(values: Any) -> list[Any]:
    """Return the items of an iterable, those of an Arrow array as Python's own."""
    return values.to_pylist() if hasattr(values, "to_pylist") else list(values)


def as_map(Y: Any, name: str = "Y", gaps: bool = False) -> np.ndarray:
    """Return finite coordinates of shape (n, 1), (n, 2) or (n, 3). With `gaps`, some rows may be all NaN."""
    try:
        points = as_array(Y).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, as fit_transform returns: {error}") from None
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or len(points) == 0 or not 1 <= points.shape[1] <= 3:
        raise ValueError(
            f"{name} has shape {points.shape}. An embedding to draw has at least one sample, and 1, 2 or 3 "
            "dimensions."
        )
    absent = np.isnan(points).all(axis=1)
    broken = np.flatnonzero(~np.isfinite(points).all(axis=1) & ~(absent & gaps & ~absent.all()))
    if len(broken):
        raise ValueError(
            f"{name} has missing or infinite coordinates in {len(broken)} of its samples, "
            f"the first at sample {broken[0]}. Drop them first."
        )
    return points


def is_present(points: np.ndarray) -> np.ndarray:
    """Return whether an embedding holds each sample."""
    return ~np.isnan(points[:, 0])


def as_column(values: Any, n: int, name: str) -> np.ndarray:
    """Return one value for each of n samples, shape (n,)."""
    column = as_array(values)
    if column.dtype.kind == "f" and column.ndim == 1 and _holds_integers(values):
        column = as_array(as_list(values))  # NumPy made floats of them for the gaps, and rounded long ones
    if column.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"{name} has shape {column.shape}, but there are {n} samples. Give one value for each."
        )
    return column.reshape(n)


def _holds_integers(values: Any) -> bool:
    """Whether pandas, polars or Arrow declares a column to be of integers."""
    return str(getattr(values, "dtype", getattr(values, "type", ""))).lower().startswith(("int", "uint"))


def sample_rows(n: int, limit: int, seed: int = 0) -> np.ndarray:
    """Return at most `limit` of n rows in rising order, the same ones for the same arguments."""
    if n <= limit:
        return np.arange(n)
    return np.sort(np.random.default_rng(seed).choice(n, limit, replace=False))


def check_count(name: str, value: int, least: int) -> None:
    """Refuse anything but a whole number from `least` up."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number, {least} or more.")
