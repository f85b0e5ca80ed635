"""How many cores a call may use, and keeping torch's own operations off all but one.

Torch's OpenMP threads meet at a barrier after each operation. Beside other busy processes, or under a CPU quota,
every barrier waits for a thread that is not running, and in a forked child it waits for ever. So inside our calls
torch runs on the calling thread alone, and work is shared by `utils.parallel` and by the CPU kernels' pool.
"""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

import torch

from torch_tsne.utils.cgroups import cgroup_folders

# By controller: the files that hold the microseconds allowed in each period, and then the period.
_QUOTA_FILES = {"": ("cpu.max",), "cpu": ("cpu.cfs_quota_us", "cpu.cfs_period_us")}
OPENMP_DLL = "libiomp5md.dll"


class _PerThread(threading.local):
    callers: int | None = None  # torch's thread count outside `one_torch_thread`; None when not inside
    allowed: int | None = None  # the threads that the present call may share its work among, if it has said


_state = _PerThread()


def usable_cores() -> int:
    """Return how many threads can run at once, under the affinity mask and any CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas()])


def _quotas() -> Iterator[int]:
    for controller, names in _QUOTA_FILES.items():
        for folder in cgroup_folders(controller):
            with suppress(OSError, ValueError):  # the group is hidden, or its quota is "max"
                allowed, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if allowed > 0:
                    yield math.ceil(allowed / period)


def default_threads() -> int:
    """Return the present call's thread count, or else the one that the caller gave torch, up to the cores."""
    if _state.allowed:
        return _state.allowed
    asked = _state.callers or torch.get_num_threads()
    return 1 if asked == 1 else min(asked, usable_cores())


def resolve_threads(n_jobs: int | None) -> int:
    """Return the number of CPU threads for the kernels: never more than there are cores to run them."""
    if n_jobs is None:
        return default_threads()
    cores = usable_cores()
    return min(int(n_jobs), cores) if n_jobs > 0 else max(1, cores + 1 + int(n_jobs))


@cache
def _setter(name: str) -> Callable[[int], int]:
    """Return a function of a runtime that torch links to, or one that does nothing where that is not exposed."""
    # Windows does not look for a symbol in a library's dependencies. conda's torch keeps OpenMP's elsewhere.
    on_windows = [os.path.join(os.path.dirname(torch.__file__), "lib", OPENMP_DLL), OPENMP_DLL]
    for library in on_windows if sys.platform == "win32" else [torch._C.__file__]:
        with suppress(OSError, AttributeError):
            return getattr(ctypes.PyDLL(library), name)
    return lambda _: 0


@contextmanager
def _torch_threads(count: int, callers: int | None, allowed: int | None) -> Iterator[None]:
    """Set OpenMP's and MKL's counts, which are per thread.

    `torch.set_num_threads` would also set the count that other threads start with, and switch off MKL's own choice.
    """
    set_openmp, set_mkl = _setter("omp_set_num_threads"), _setter("MKL_Set_Num_Threads_Local")
    openmp_before = torch.get_num_threads()  # a thread's first such call sets both counts
    state_before = _state.callers, _state.allowed
    mkl_before = set_mkl(count)
    try:
        set_openmp(count)
        _state.callers, _state.allowed = callers, allowed
        yield
    finally:
        set_openmp(openmp_before)
        set_mkl(mkl_before)
        _state.callers, _state.allowed = state_before


@contextmanager
def one_torch_thread(threads: int | None = None) -> Iterator[None]:
    """Run this thread's torch operations on it alone. Other threads keep their counts.

    `threads`, if given, is what `default_threads` returns inside the block.
    """
    with _torch_threads(1, _state.callers or torch.get_num_threads(), threads or _state.allowed):
        yield


@contextmanager
def callers_torch_threads() -> Iterator[None]:
    """Give torch its threads back, for the caller's own code: a callback, a loader, a network."""
    with _torch_threads(_state.callers or torch.get_num_threads(), None, None):
        yield
