"""A caller's y: classes as numbers or text, or a numeric target, with any of them missing."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tsne.utils.tensors import nonzero
from torch_tsne.utils.warnings import warn

FEWEST_ORDERED, FEW_VALUES = 5, 10  # different whole numbers
# Of the variance between the values' means. Ages, counts and ratings bend by less than the first; codes that follow a
# hierarchy by three times that, and arbitrary codes by three times the second.
BENDS = 0.05, 0.5


@dataclass(frozen=True, eq=False)
class Targets:
    values: Tensor  # (n,) float64 on the CPU, with NaN for an unlabelled sample
    names: tuple[str, ...] = ()  # if y is text, the values count these
    kind: str = "auto"  # or "classes" or "numeric"

    @classmethod
    def unlabelled(cls, n: int) -> "Targets":
        return cls(torch.from_numpy(np.full(n, np.nan)))

    @property
    def known(self) -> Tensor:
        return self.values[~self.values.isnan()]

    def followed_by(self, other: "Targets") -> "Targets":
        """Return both, of the first one's kind if it has one."""
        if len(self.known) and len(other.known) and bool(self.names) != bool(other.names):
            raise ValueError("Some of y is text and some is numbers. Give all labels in one form.")
        names, values = {name: place for place, name in enumerate(self.names)}, other.values.clone()
        if other.names:
            places = values.new_tensor([names.setdefault(name, len(names)) for name in other.names])
            values[~values.isnan()] = places[other.known.long()]
        kind = other.kind if self.kind == "auto" else self.kind
        return Targets(torch.cat([self.values, values]), tuple(names), kind)


def read_targets(y: Any, n: int, kind: str = "auto") -> Targets:
    """Return the targets of n samples. None leaves them all unlabelled."""
    if isinstance(y, Tensor):
        y = y.detach().cpu().double().numpy()
    y = np.full(n, np.nan) if y is None else y
    array = np.asarray(y, dtype=object if isinstance(y, (list, tuple)) else None)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.shape != (n,):
        raise ValueError(
            f"y must have one label for each of the {n:,} samples, and has shape {array.shape}. Mark an unlabelled "
            "sample with −1, None or NaN."
        )
    if array.dtype.kind in "mM" and kind != "classes":  # dates and durations, in days
        array = (array - np.zeros((), array.dtype)).astype("m8[us]") / np.timedelta64(1, "D")
    names: dict[str, int] = {}
    if array.dtype.kind not in "biuf":
        labels = [_label(each) for each in (array.astype(str) if array.dtype.kind in "mMS" else array)]
        if any(isinstance(each, str) for each in labels):
            labels = [math.nan if v != v else names.setdefault(str(v), len(names)) for v in labels]
        array = np.array(labels)
    if kind == "numeric" and names:
        raise ValueError(
            f'target_type="numeric" needs numbers, and y holds text, such as {next(iter(names))!r:.40}. '
            'Convert it, or set target_type="classes".'
        )
    if kind == "auto" and (names or str(getattr(y, "dtype", "")) == "category"):
        kind = "classes"
    values = np.where(array == -1, np.nan, array.astype(np.float64))
    if len(infinite := np.flatnonzero(np.isinf(values))):
        raise ValueError(f"y is infinite at row {infinite[0]}. Mark an unlabelled sample with NaN.")
    return Targets(torch.from_numpy(values), tuple(names), kind)


def _label(value: Any) -> float | str:
    """Return a number or a text, and NaN for none. NumPy spells −1 and NaN as text in an array of text."""
    if isinstance(value, (Real, Tensor, np.bool_)):
        return math.nan if value == -1 else float(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType") or str(value) in ("-1", "nan", "NaT"):
        return math.nan
    return str(value)


def require_labels(targets: Targets) -> None:
    """Raise unless the labels tell some samples from others."""
    if (count := len(targets.known.unique())) > 1:
        return
    found, advice = "every label is the same", "Give two or more different labels"
    if not count:
        found, advice = "no sample has one (y is missing, or all −1, None or NaN)", "Call fit(X, y)"
    elif unlabelled := len(targets.values) - len(targets.known):
        found += f" but for {unlabelled:,} of −1, None or NaN, and −1 means unlabelled"
        advice = "If −1 is a class, give it another number, as y > 0 does"
    raise ValueError(f"target_weight needs labels, and {found}. {advice}, or set target_weight=0.")


def guessed_kind(targets: Targets, rows: Tensor, features: Tensor) -> str:
    """Return "classes" or "numeric", given the uncorrelated features of some labelled rows. Warn if that is unsure."""
    distinct = targets.known.unique()
    count, low, high = len(distinct), float(distinct[0]), float(distinct[-1])
    if (distinct != distinct.round()).any() or count > max(2 * FEW_VALUES, len(targets.known) / 2):
        return "numeric"
    groups = targets.values[rows].unique(return_inverse=True)[1]
    if not FEWEST_ORDERED <= groups.max() + 1 <= len(groups) / 2:
        return "classes"
    variances = features.var(dim=0)
    whitened = features / nonzero(variances + variances.mean()).sqrt()  # a loud feature may hide the rest
    bends = torch.stack([_bends(groups, each.double()) for each in (features, whitened)])
    is_bent, is_straight = bends[:, 0].max() > 4, bends[:, 1].min() < -3
    # Where the features cannot tell, few values are classes, and so are 0, 1, 2 and so on.
    is_many, are_codes = count > FEW_VALUES, low in (0, 1) and high - low + 1 == count
    is_numeric = not is_bent and (is_straight or (is_many and not are_codes))
    run_like_ages = low > 1 and high - low < 2 * count
    if is_numeric or (is_many and (run_like_ages or not is_bent)):
        warn(
            f"y holds {count:,} different whole numbers, from {low:.0f} to {high:.0f}, which are taken as "
            f'{"a numeric target" if is_numeric else "classes"}. Set target_type to "classes" or "numeric" to say '
            "what they are."
        )
    return "numeric" if is_numeric else "classes"


def _bends(groups: Tensor, features: Tensor) -> Tensor:
    """Return by how many standard errors the groups' means bend by more than each of BENDS.

    A bend is the squared distance of a mean from the middle of those before and after it. For ages or ratings that is
    little but sampling noise, while a class has a mean of its own, however it is numbered.
    """
    counts = groups.bincount()[:, None]
    means = features.new_zeros(len(counts), features.shape[1]).index_add_(0, groups, features) / counts
    within = (features - means[groups]).square().sum(dim=0) / (len(groups) - len(counts))
    between = (features.var(dim=0) - within).sum().clamp(min=0)
    bends = (means[1:-1] - (means[:-2] + means[2:]) / 2).square().sum(dim=1, keepdim=True)
    noise = 1 / counts[1:-1] + (1 / counts[:-2] + 1 / counts[2:]) / 4  # of a bend, in units of `within`
    excess = ((bends - between * bends.new_tensor(BENDS)) / noise).median(dim=0).values - within.sum()
    error = 1.6 * (2 * within.square().sum() / len(bends)).sqrt()  # of a median of overlapping terms
    return excess / error
