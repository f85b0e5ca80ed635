"""A model, and the layers whose outputs are read as it runs."""

import difflib
import reprlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn

from torch_tsne.training.model_inputs import Call, Signature
from torch_tsne.training.model_state import devices_of, unwrapped

NAMES_SHOWN = 8
T = TypeVar("T")


@dataclass(frozen=True)
class Layer:
    """A submodule, or None for the model's own output."""

    module: nn.Module | None
    name: str = ""

    def __str__(self) -> str:
        return "The model" if self.module is None else f"Layer {self.name!r}"

    @property
    def advice(self) -> str:
        """What to choose if a forward pass does not call this layer."""
        parts = [f"{self.name}.{name}" for name in getattr(self.module, "_modules", ())]
        return f"Choose one of its parts: {_listed(parts)}." if parts else "Choose its parent module."


class Network:
    """Any callable, with the module that it is or belongs to, if there is one."""

    def __init__(self, model: Callable[..., Any], layers: list[Any]) -> None:
        if not callable(model):
            raise ValueError(f"model must be a torch.nn.Module or another callable. Got {type(model)}.")
        owner = _owner(model)
        self.function = unwrapped(model) if isinstance(model, nn.Module) else model
        self.module = None if owner is None else unwrapped(owner)
        self.devices = [] if owner is None else devices_of(owner)
        self.signature = Signature(self.function)
        self.layers = [self._find(owner, layer) for layer in layers]
        self.repeated: dict[Layer, None] = {}  # the layers that ran more than once in a pass

    def run(self, call: Call, take: Callable[[Layer, Any], T]) -> tuple[dict[Layer, T], Any]:
        """Return what `take` makes of each layer's output, before any in-place change, and the model's output."""
        taken: dict[Layer, T] = {}

        def hook(layer: Layer, module: Any, arguments: Any, output: Any) -> None:
            if layer in taken:
                self.repeated[layer] = None
            taken[layer] = take(layer, output)

        try:
            with ExitStack() as hooks:
                for layer in dict.fromkeys(self.layers):
                    if layer.module is not None:
                        hooks.enter_context(layer.module.register_forward_hook(partial(hook, layer)))
                output = self.function(*call.arguments, **call.keywords)
        except (TypeError, AttributeError):
            if call.otherwise is None:
                raise
            return self.run(call.otherwise, take)
        if Layer(None) in self.layers:
            taken[Layer(None)] = take(Layer(None), output)
        return taken, output

    def _find(self, owner: nn.Module | None, layer: Any) -> Layer:
        if layer is None:
            return Layer(None)
        if not isinstance(layer, (str, nn.Module)):
            raise ValueError(f"layer must be a submodule, its name, or None. Got {reprlib.repr(layer)}.")
        if owner is not None:
            module, name = _submodule(owner, layer)
        elif isinstance(layer, nn.Module):
            module, name = unwrapped(layer), type(layer).__name__
        else:
            raise ValueError(f"A function has no layer named {layer!r}. Pass the submodule itself as layer.")
        if module is self.function:
            return Layer(None)
        if isinstance(module, torch.jit.ScriptModule):
            raise ValueError(f"Layer {name!r} is TorchScript, which runs no hooks. Pass the plain model.")
        return Layer(module, name)


def _owner(model: Any) -> nn.Module | None:
    """Return the module that a callable is, or is a method of."""
    if isinstance(model, partial):
        return _owner(model.func)
    owner = model if isinstance(model, nn.Module) else getattr(model, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


def _submodule(model: nn.Module, layer: nn.Module | str) -> tuple[nn.Module, str]:
    """Return the layer and its name. Names count with or without the prefixes that wrappers add."""
    named = dict(unwrapped(model).named_modules(remove_duplicate=False))
    named = {".".join(w for w in name.split(".") if w != "_orig_mod"): each for name, each in named.items()}
    if isinstance(layer, str):
        found = named.get(layer, dict(model.named_modules(remove_duplicate=False)).get(layer))
        if found is None:
            raise ValueError(f"The model has no layer {layer!r}. {_near_names(layer, list(named)[1:])}")
        layer = found
    module = unwrapped(layer)
    name = next((name for name, each in named.items() if each is module), None)
    if name is None:
        raise ValueError(f"layer is a {type(layer).__name__} that is not part of this model.")
    return module, name


def _near_names(wanted: str, names: list[str]) -> str:
    if not names:
        return "It has no submodules, so leave layer at None."
    ends = [name for name in names if f".{name}".lower().endswith(f".{wanted}".lower())]
    near = list(dict.fromkeys([*ends, *difflib.get_close_matches(wanted, names, NAMES_SHOWN)]))
    tops = [name for name in names if "." not in name]
    shown = f"The nearest names are {_listed(near)}" if near else f"Its top layers are {_listed(tops)}"
    return f"{shown}. model.named_modules() lists them all."


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(map(repr, names[:NAMES_SHOWN])) + more
