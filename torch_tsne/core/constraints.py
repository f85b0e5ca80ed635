"""What each parameter accepts, in one table."""

import math
import reprlib
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_tsne.core.metrics import ALIASES, POWERS
from torch_tsne.kernels import BACKENDS
from torch_tsne.utils.devices import DTYPES, dtype_name
from torch_tsne.utils.isolation import import_quietly

MAX_FAST_DIMENSIONS = 3  # for the FFT grid


class Rule(NamedTuple):
    accepts: str
    test: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.accepts}, or {other.accepts}", lambda value: self.test(value) or other.test(value)
        )


def _number(accepts: str, test: Callable[[Any], bool], kind: type = Real) -> Rule:
    def is_valid(value: Any) -> bool:
        return isinstance(value, kind) and not isinstance(value, bool) and test(value)

    return Rule(accepts, is_valid)


def _integer(least: int) -> Rule:
    return _number(f"an integer of at least {least}", lambda value: value >= least, Integral)


def _option(*names: str) -> Rule:
    accepts = ("one of " if len(names) > 1 else "") + ", ".join(map(repr, names))
    return Rule(accepts, lambda value: isinstance(value, str) and value in names)


def _several(rule: Rule, accepts: str, length: int | None = None) -> Rule:
    def is_valid(value: Any) -> bool:
        values = value.tolist() if isinstance(value, (np.ndarray, torch.Tensor)) else value
        if not isinstance(values, (list, tuple, range)):
            return False
        return len(values) == (length or max(1, len(values))) and all(map(rule.test, values))

    return Rule(accepts, is_valid)


def _instance(accepts: str, *kinds: type) -> Rule:
    return Rule(accepts, lambda value: isinstance(value, kinds))


def _is_device(value: Any) -> bool:
    try:
        return isinstance(value, (str, torch.device)) and (value == "auto" or bool(torch.device(value).type))
    except RuntimeError:
        return False


def _is_metric(value: Any) -> bool:
    if not isinstance(value, str) or value in (*POWERS, *ALIASES, "precomputed"):
        return isinstance(value, str) or callable(value)
    return value in import_quietly("sklearn.neighbors").VALID_METRICS["brute"]


def _is_group(value: Any) -> bool:
    return torch.distributed.is_available() and isinstance(value, torch.distributed.ProcessGroup)


_NONE = _instance("None", type(None))
_FLAG = _instance("True or False", bool, np.bool_)
_POSITIVE = _number("a positive number", lambda value: 0 < value < math.inf)
_WEIGHT = _number("a number from 0 to 1", lambda value: 0 <= value <= 1)
_SHARE = _number("a number from 0 up to, but not including, 1", lambda value: 0 <= value < 1)

RULES: dict[str, Rule] = {
    "n_components": _integer(1),
    "perplexity": _POSITIVE | _several(_POSITIVE, "a sequence of them"),
    "n_neighbors": _integer(1) | _option("auto") | _NONE,
    "early_exaggeration": _POSITIVE,
    "early_exaggeration_iter": _integer(0) | _option("auto"),
    "exaggeration": _POSITIVE,
    "global_weight": _SHARE | _option("auto"),
    "target_weight": _WEIGHT,
    "target_type": _option("auto", "classes", "numeric"),
    "density_weight": _WEIGHT,
    "learning_rate": _POSITIVE | _option("auto"),
    "max_iter": _integer(1) | _NONE,
    # "deprecated" is its default in scikit-learn 1.6, from which parameters may be copied.
    "n_iter": Rule((_integer(1) | _NONE).accepts, (_integer(1) | _NONE | _option("deprecated")).test),
    "momentum": _SHARE | _several(_SHARE, "an (early, late) pair of them", 2) | _option("auto"),
    "n_iter_without_progress": _integer(-1),
    "min_grad_norm": _number("a number of at least 0", lambda value: value >= 0),
    "metric": Rule(
        f"{_option(*POWERS, 'precomputed').accepts}, another scikit-learn metric or a callable", _is_metric
    ),
    "metric_params": _instance("a dict", dict) | _NONE,
    "init": _option("pca", "spectral", "random")
    | Rule(
        "an array of shape (n_samples, n_components)",
        lambda v: hasattr(v, "shape") or isinstance(v, (list, tuple)),
    ),
    "pca_components": _integer(1) | _NONE,
    "method": _option("auto", "exact", "fft", "barnes_hut"),
    "angle": _WEIGHT,
    "neighbors": _option("auto", "exact", "approximate"),
    "gradient": _option("analytic", "autograd"),
    "variant": _option("tsne", "symmetric_sne", "sne"),
    "dof": _POSITIVE,
    "device": Rule("'auto' or a torch device, such as 'cpu', 'cuda' or 'cuda:1'", _is_device),
    "backend": _option(*BACKENDS),
    "dtype": Rule(_option(*DTYPES).accepts, lambda value: dtype_name(value) in DTYPES),
    "warm_start": _FLAG,
    "anchor_weight": _number("a number from 0 to infinity", lambda value: value >= 0) | _option("auto"),
    "callbacks": Rule(
        "a callable, a sequence of them, or None",
        lambda v: v is None or callable(v) or (isinstance(v, (list, tuple)) and all(map(callable, v))),
    ),
    "callback_every": _integer(1),
    "distributed": _FLAG | Rule("a process group", _is_group),
    "random_state": _integer(0)
    | _instance("a NumPy RandomState or Generator", np.random.RandomState, np.random.Generator)
    | _NONE,
    "verbose": _FLAG | _integer(0),
    "n_jobs": _number("a non-zero integer", lambda value: value != 0, Integral) | _NONE,
    "k": _integer(1),
    "sample": _integer(1) | _NONE,
    "max_rows": _integer(1) | _NONE,
    "max_points": _integer(1) | _NONE,
}


def check_parameters(**values: Any) -> None:
    """Raise a ValueError that names the first bad parameter and what it accepts."""
    for name, value in values.items():
        if not RULES[name].test(value):
            raise ValueError(f"{name} must be {RULES[name].accepts}. Got {reprlib.repr(value)}.")


def check_method(method: str, dimensions: int, variant: str) -> None:
    """Raise if the method cannot serve this kind of embedding."""
    if method == "fft" and dimensions > MAX_FAST_DIMENSIONS:
        raise ValueError(
            f'method="{method}" serves 1 to 3 dimensions, and n_components is {dimensions}. Use method="auto".'
        )
    if method in ("fft", "barnes_hut") and variant != "tsne":
        raise ValueError(
            f'variant="{variant}" needs all pairs, not method="{method}". Use method="auto" or "exact".'
        )
