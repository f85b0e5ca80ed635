"""Values as the few types that a saved model holds, and the way back.

Those are None, bool, int, float, str, list, tuple, dict with text keys, and CPU tensors. What else can be saved
becomes a dict with one key, its tag.
"""

import json
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

_ARRAY, _RANDOM_STATE, _GENERATOR = _TAGS = "__array__", "__random_state__", "__generator__"
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}
# A subclass, such as an enum's member, would be pickled as its class, and the file could not be read.
_SCALARS: list[tuple[Any, Any]] = [
    ((bool, np.bool_), bool),
    (Integral, int),
    (Real, float),
    (str, str.__str__),
]


def encode(value: Any, name: str) -> Any:
    """Return a value that `torch.load(weights_only=True)` accepts. `name` is for the error."""
    if value is None:
        return None
    for kinds, plain in _SCALARS:
        if isinstance(value, kinds):
            return plain(value)
    if isinstance(value, Tensor):
        return _compact(value)
    if isinstance(value, dict) and all(isinstance(key, str) and key not in _TAGS for key in value):
        return {encode(key, name): encode(each, key) for key, each in value.items()}
    if isinstance(value, (list, tuple, range)):
        return (list if isinstance(value, list) else tuple)(encode(each, name) for each in value)
    if isinstance(value, np.random.RandomState):
        return {_RANDOM_STATE: _state_text(value.get_state(legacy=False), name)}
    if isinstance(value, np.random.Generator):
        return {_GENERATOR: _state_text(value.bit_generator.state, name)}
    if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in "biuf":
        kept = array.dtype in (np.bool_, np.float32)
        kind = array.dtype if kept else np.float64 if array.dtype.kind == "f" else np.int64
        return {_ARRAY: torch.from_numpy(np.array(array, kind, order="C"))}
    raise _unsavable(name, "function" if callable(value) else type(value).__name__)


def _unsavable(name: str, kind: str) -> ValueError:
    return ValueError(
        f"The model cannot be saved: {name} holds a {kind}, and the file takes only tensors, numbers and text. "
        "Use pickle for this model."
    )


def _compact(value: Tensor) -> Tensor:
    """Return a plain CPU tensor. A view is copied, or torch would write all of the memory behind it."""
    value = value.detach().cpu().to_dense().as_subclass(Tensor)
    whole = value.is_contiguous() and value.untyped_storage().nbytes() == value.nbytes
    return value if whole else value.clone(memory_format=torch.contiguous_format)


def _state_text(state: Any, name: str) -> str:
    """Return a generator's state as JSON, since its 128-bit numbers are not plain to torch."""
    if state["bit_generator"] not in _BIT_GENERATORS:
        raise _unsavable(name, state["bit_generator"])
    return json.dumps(state, default=np.ndarray.tolist)


def decode(value: Any) -> Any:
    """Undo `encode`."""
    if isinstance(value, (list, tuple)):
        return type(value)(map(decode, value))
    if not isinstance(value, dict):
        return value
    if _ARRAY in value:
        return value[_ARRAY].numpy()
    if _RANDOM_STATE in value or _GENERATOR in value:
        state = json.loads(*value.values())
        source = _BIT_GENERATORS[state["bit_generator"]](0)
        if _GENERATOR in value:
            source.state = state
            return np.random.Generator(source)
        legacy = np.random.RandomState(source)
        legacy.set_state(state)
        return legacy
    return {key: decode(each) for key, each in value.items()}
