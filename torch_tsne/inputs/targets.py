"""A caller's y: classes as numbers or text, or a numeric target, with any of them missing."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Targets:
    values: Tensor  # (n,) float64 on the CPU, with NaN for an unlabelled sample
    names: tuple[str, ...] = ()  # if y is text, the values count these

    @classmethod
    def unlabelled(cls, n: int) -> "Targets":
        return cls(torch.from_numpy(np.full(n, np.nan)))

    @property
    def known(self) -> Tensor:
        return self.values[~self.values.isnan()]

    @property
    def are_classes(self) -> bool:
        """Whole numbers are classes, as in scikit-learn, unless hardly any two are alike."""
        known = self.known
        is_whole = bool((known == known.round()).all())
        return bool(self.names) or (is_whole and len(known.unique()) <= max(20, len(known) / 2))

    def followed_by(self, other: "Targets") -> "Targets":
        if len(self.known) and len(other.known) and bool(self.names) != bool(other.names):
            raise ValueError("Some of y is text and some is numbers. Give all labels in one form.")
        names, values = {name: place for place, name in enumerate(self.names)}, other.values.clone()
        if other.names:
            places = values.new_tensor([names.setdefault(name, len(names)) for name in other.names])
            values[~values.isnan()] = places[other.known.long()]
        return Targets(torch.cat([self.values, values]), tuple(names))


def read_targets(y: Any, n: int) -> Targets:
    """Return the targets of n samples. None leaves them all unlabelled."""
    return Targets.unlabelled(n) if y is None else _read(y, n)


def require_guidance(targets: Targets) -> None:
    """Raise unless the labels tell some samples from others."""
    if (count := len(targets.known.unique())) < 2:
        found = (
            "every label is the same" if count else "no sample has one (y is missing, or all −1, None or NaN)"
        )
        raise ValueError(f"target_weight needs labels, and {found}. Call fit(X, y), or set target_weight=0.")


def _read(y: Any, n: int) -> Targets:
    if isinstance(y, Tensor):
        y = y.detach().cpu().double().numpy()
    array = np.asarray(y, dtype=object if isinstance(y, (list, tuple)) else None)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.shape != (n,):
        raise ValueError(
            f"y must have one label for each of the {n:,} samples, and has shape {array.shape}. Mark an unlabelled "
            "sample with −1, None or NaN."
        )
    if array.dtype.kind not in "biuf":
        labels = [_label(each) for each in (array.astype(str) if array.dtype.kind in "mMS" else array)]
        if any(isinstance(each, str) for each in labels):
            names: dict[str, int] = {}
            codes = [math.nan if each != each else names.setdefault(str(each), len(names)) for each in labels]
            return Targets(torch.from_numpy(np.array(codes, dtype=np.float64)), tuple(names))
        array = np.array(labels)
    values = np.where(array == -1, np.nan, array.astype(np.float64))
    if np.isinf(values).any():
        raise ValueError(
            f"y is infinite at row {np.isinf(values).argmax()}. Mark an unlabelled sample with NaN."
        )
    return Targets(torch.from_numpy(values))


def _label(value: Any) -> float | str:
    """Return a number or a text, and NaN for none. NumPy spells −1 and NaN as text in an array of text."""
    if isinstance(value, (Real, Tensor, np.bool_)):
        return math.nan if value == -1 else float(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType") or str(value) in ("-1", "nan", "NaT"):
        return math.nan
    return str(value)
