"""Running someone else's model, and leaving it and the process as they were."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

LARGEST_STATISTIC = 1 << 20  # elements; larger buffers are weights or tables, and too dear to copy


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
    """Run the model uncompiled, in evaluation mode and without gradients, then restore its modes and buffers.

    With None, do so for every module that this thread calls: a plain function does not say which it holds.
    """
    with ExitStack() as stack:
        seen: set[nn.Module] = set()
        thread = threading.get_ident()

        def evaluate(called: nn.Module, arguments: Any = None) -> None:
            if threading.get_ident() == thread and called not in seen:
                for module in called.modules():
                    if module not in seen:
                        seen.add(module)
                        _set_to_evaluate(module, stack)

        if model is None:
            stack.enter_context(nn.modules.module.register_module_forward_pre_hook(evaluate))
        else:
            evaluate(model)
        # Compiled code skips new hooks. Unless the compiler has been imported, there is none.
        if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.callback(torch.clear_autocast_cache)  # older torch would reuse weights without a graph
        # Not inference mode: what a model caches there cannot be trained with afterwards.
        stack.enter_context(torch.no_grad())
        yield


def _set_to_evaluate(module: nn.Module, stack: ExitStack) -> None:
    # Not `eval()` and `train()`: models override them to merge weights or to keep a layer training.
    # The second flag makes DistributedDataParallel wait for the other ranks' buffers.
    for flag in ("training", "require_forward_param_sync"):
        if hasattr(module, flag):
            stack.callback(setattr, module, flag, getattr(module, flag))
            setattr(module, flag, False)
    for buffer in module.buffers(recurse=False):
        is_plain = type(buffer) is Tensor and buffer.layout == torch.strided and not buffer.is_meta
        if is_plain and buffer.numel() <= LARGEST_STATISTIC:
            stack.callback(_restore, buffer, buffer.detach().clone())


def _restore(buffer: Tensor, saved: Tensor) -> None:
    if buffer.shape != saved.shape:
        buffer.data = saved
    elif not torch.equal(buffer, saved):
        buffer.data.copy_(saved)


@contextmanager
def keeping_random_state(devices: list[torch.device], loader: Any = None) -> Iterator[None]:
    """Restore the global generators of Python, NumPy, torch and the devices, and the loader's own."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002 (transforms draw from it)
        sampler = getattr(loader, "sampler", None)
        batch_sampler = getattr(loader, "batch_sampler", None)
        owners = (
            loader,
            sampler,
            batch_sampler,
            *(getattr(s, "sampler", None) for s in (sampler, batch_sampler)),
        )
        for generator in (torch.default_generator, *(getattr(each, "generator", None) for each in owners)):
            if isinstance(generator, torch.Generator):
                stack.callback(generator.set_state, generator.get_state())
        current = [torch.device("cuda", torch.cuda.current_device())] if torch.cuda.is_initialized() else []
        for device in devices or current:
            backend = getattr(torch, device.type, None)
            if backend is not None and hasattr(backend, "get_rng_state"):
                stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield
