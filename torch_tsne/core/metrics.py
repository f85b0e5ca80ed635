"""The metrics, and which of them are a norm of the difference between two points."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from torch import Tensor

POWERS = {
    "euclidean": 2,
    "sqeuclidean": 2,
    "cosine": 2,
    "correlation": 2,
    "manhattan": 1,
    "chebyshev": math.inf,
}
ALIASES = {"l2": "euclidean", "l1": "manhattan", "cityblock": "manhattan"}
# These read a feature as present or absent.
BOOLEAN = (
    "dice",
    "jaccard",
    "kulsinski",
    "rogerstanimoto",
    "russellrao",
    "sokalmichener",
    "sokalsneath",
    "yule",
)


@dataclass(frozen=True)
class Metric:
    """A metric as scikit-learn names it. As there, P is made from the squares of its distances."""

    name: str | Callable[..., float] = "euclidean"
    params: dict[str, Any] | None = None

    @property
    def builtin(self) -> str | None:
        """The name among POWERS, or None for a metric that the device does not compute."""
        name = ALIASES.get(self.name, self.name) if isinstance(self.name, str) else None
        if name == "minkowski" and set(self.params or {}) <= {"p"}:
            power = (self.params or {}).get("p", 2)
            return next((each for each in POWERS if POWERS[each] == power), None)
        return name if name in POWERS and not self.params else None

    @property
    def power(self) -> float:
        return POWERS[str(self.builtin)]

    @property
    def is_angular(self) -> bool:
        return self.builtin in ("cosine", "correlation")

    @property
    def is_squared(self) -> bool:
        """Whether its distances are squared lengths."""
        return self.is_angular or self.builtin == "sqeuclidean"

    @property
    def is_precomputed(self) -> bool:
        return self.name == "precomputed"

    @property
    def allows_nan(self) -> bool:
        return self.name == "nan_euclidean"

    @property
    def needs_original_features(self) -> bool:
        """Whether it means nothing on principal components."""
        return self.name in (*BOOLEAN, "hamming", "haversine")

    def copied(self) -> "Metric":
        """Return the metric with its own copies of the arrays among its parameters."""
        return Metric(self.name, self.params and {name: _copy(value) for name, value in self.params.items()})

    def from_norms(self, norms: Tensor, exponent: int) -> tuple[Tensor, int]:
        """Turn norms in units of 2^−exponent into this metric's distances and their exponent, in place."""
        if self.is_angular:  # between unit vectors, 1 − cos = ‖u − v‖² / 2
            return norms.square_(), 2 * exponent + 1
        return (norms.square_(), 2 * exponent) if self.builtin == "sqeuclidean" else (norms, exponent)


def _copy(value: Any) -> Any:
    """Other objects, such as a network that a callable metric runs, may be large or impossible to copy."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) in (list, tuple):
        return type(value)(map(_copy, value))
    return deepcopy(value) if hasattr(value, "shape") else value
