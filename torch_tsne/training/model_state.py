"""Running someone else's model, and leaving it and the process as they were."""

import inspect
import random
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_tsne.inputs.loaders import keep_generators

LARGEST = 1 << 20  # elements; larger buffers are weights or tables, and too costly to copy


def unwrapped(model: nn.Module) -> nn.Module:
    """Return the model inside `torch.compile` and the data-parallel wrappers, which would wait for other ranks."""
    if isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return unwrapped(model.module)
    inner = dict(model.named_children()).get("_orig_mod")
    return model if inner is None else unwrapped(inner)


def devices_of(model: nn.Module) -> list[torch.device]:
    """Return the devices that hold the model, starting with that of its first parameter."""
    tensors = chain(model.parameters(), model.buffers())
    return list(dict.fromkeys(each.device for each in tensors if not each.is_meta))


@contextmanager
def evaluating(model: nn.Module | None) -> Iterator[None]:
    """Run the model uncompiled, in evaluation mode and without gradients, then restore its state.

    With None, do so for every module that this thread calls: a plain function does not say which it holds.
    """
    with ExitStack() as stack:
        seen: set[nn.Module] = set()
        thread = threading.get_ident()

        def evaluate(called: nn.Module, arguments: Any = None) -> None:
            if threading.get_ident() == thread and called not in seen:
                modules = [each for each in called.modules() if each not in seen]
                seen.update(modules)
                _set_to_evaluate(modules, stack)

        # Compiled code skips new hooks. Unless the compiler has been imported, there is none.
        if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.callback(torch.clear_autocast_cache)  # older torch would reuse weights without a graph
        # Not inference mode: what a model caches there cannot be trained with afterwards.
        stack.enter_context(torch.no_grad())
        if model is None:
            stack.enter_context(nn.modules.module.register_module_forward_pre_hook(evaluate))
        else:
            evaluate(model)
        yield


def _set_to_evaluate(modules: list[nn.Module], stack: ExitStack) -> None:
    modes = {each: each.training for each in modules if _overrides_train(each)}
    for module in modules:
        _keep_state(module, module in modes, stack)
    stack.callback(_call_train, modes)
    _call_train(dict.fromkeys(modes, False))
    for module in modules:
        for flag in _flags(module):  # `train(False)` may have kept a layer training
            setattr(module, flag, False)
        if "_orig_mod" in module._modules:  # before 2.6, torch has no `set_stance`
            stack.callback(vars(module).update, forward=module.forward)
            vars(module).update(forward=module._orig_mod)


def _flags(module: nn.Module) -> list[str]:
    """The second makes DistributedDataParallel wait for the other ranks' buffers."""
    return [name for name in ("training", "require_forward_param_sync") if hasattr(module, name)]


def _overrides_train(module: nn.Module) -> bool:
    """Return whether a module has its own `train(mode)`. Some give that name to a whole training loop."""
    names = [] if type(module).train is nn.Module.train else list(inspect.signature(module.train).parameters)
    return any(re.fullmatch(r"mode|flag|args|.*train(ing)?", name) for name in names[:1])


def _call_train(modes: dict[nn.Module, bool]) -> None:
    """Go by way of training mode, in which models such as LeViT drop what they cached in evaluation mode."""
    for module, mode in modes.items():
        with suppress(NotImplementedError):  # an exported module has one mode
            module.train(True)
            module.train(mode)


def _keep_state(module: nn.Module, overrides_train: bool, stack: ExitStack) -> None:
    """Have the stack restore what a forward pass or `train()` may change."""
    flags = [name for name, value in vars(module).items() if overrides_train and isinstance(value, bool)]
    for flag in (*_flags(module), *flags):
        stack.callback(setattr, module, flag, getattr(module, flag))
    keep_generators(vars(module).values(), stack)
    buffers = {name: each for name, each in module.named_buffers(recurse=False) if not is_lazy(each)}
    tensors = [each for each in buffers.values() if each.numel() <= LARGEST]
    # LoRA layers merge weights in `train(False)`, and undo it only to rounding. `max_norm` rescales embeddings.
    if overrides_train or getattr(module, "max_norm", None):
        tensors += module.parameters(recurse=not any(child._modules for child in module.children()))
    tensors = [each for each in tensors if type(each) in (Tensor, nn.Parameter) and not each.is_meta]
    copies = [(each, each.detach().to("cpu", copy=True)) for each in tensors if each.layout == torch.strided]
    trainable = [(each, each.requires_grad) for each in module.parameters(recurse=False)]

    @stack.callback
    def restore() -> None:
        for each, saved in copies:
            if each.shape != saved.shape:
                each.data = saved.to(each.device)
            elif not torch.equal(each.cpu(), saved):
                each.data.copy_(saved)
        for each, was in trainable:
            if each.requires_grad != was:
                each.requires_grad = was
        # A replaced buffer that grew, or is not saved, is a cache, and other attributes go with it.
        for name, new in list(module.named_buffers(recurse=False)):
            old = buffers.get(name, new)
            if old is not new and old.shape == new.shape and name not in module._non_persistent_buffers_set:
                setattr(module, name, old)


@contextmanager
def keeping_random_state(devices: list[torch.device]) -> Iterator[None]:
    """Restore the global generators of Python, NumPy, torch and the devices."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002 (transforms draw from it)
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        current = [torch.device("cuda", torch.cuda.current_device())] if torch.cuda.is_initialized() else []
        for device in devices or current:
            backend = getattr(torch, device.type, None)
            if backend is not None and hasattr(backend, "get_rng_state"):
                stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield
