"""Working inside someone else's process, whatever state it is in."""

import random
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from importlib import import_module
from types import ModuleType
from typing import TypeVar

import torch

from torch_tsne.utils.cores import one_torch_thread

T = TypeVar("T")
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def isolate_torch_state(
    grad: bool = False, keep_threads: bool = False, threads: int | None = None
) -> Iterator[None]:
    """Switch off inference mode, autocast and torch's own threads, and set the gradient mode. All are per thread.

    `keep_threads` is for operations that are a part of the caller's own network. `threads` is the number that
    our own work may use, if not torch's count.
    """
    with ExitStack() as stack:
        if not keep_threads:
            stack.enter_context(one_torch_thread(threads))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(grad))
        for device in _AUTOCAST_DEVICES:
            if torch.amp.autocast_mode.is_autocast_available(device) and torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


def import_quietly(name: str) -> ModuleType:
    """Import a module in the middle of a call, and undo its draws from Python's global generator.

    `sklearn.metrics` makes one where the package rich is installed.
    """
    if name in sys.modules:
        return import_module(name)  # this waits if another thread is still importing it
    state = random.getstate()
    try:
        return import_module(name)
    finally:
        random.setstate(state)


def uninterrupted(function: Callable[[], T]) -> T:
    """Run a short function to its end, and only then raise any Ctrl-C, which Python gives to the main thread."""
    with ThreadPoolExecutor(1) as other:
        try:
            running = other.submit(copy_context().run, function)
        except RuntimeError:  # the process may have no more threads
            return function()
        return running.result()
