"""How much memory is free, refusing work that cannot fit, and cutting the rest into blocks."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import psutil
import torch

from torch_tsne.utils.cards import free_on_card
from torch_tsne.utils.cgroups import cgroup_folders

T = TypeVar("T")

# On a CPU, blocks that stay near the caches are fastest. On an accelerator, large ones hide the launches.
CPU_BLOCK_BYTES = 16 << 20
ACCELERATOR_BLOCK_BYTES = 1 << 30
# By controller, which version 2 leaves unnamed: the file of the cap, and the statistic that cannot be reclaimed.
_CGROUP_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}
_OUT_OF_MEMORY = (
    "out of memory", "can't allocate memory", "not enough memory", "Cannot allocate memory", "bad_alloc",
    "Invalid buffer size",
)  # fmt: skip


class TooLargeError(MemoryError, ValueError):
    """Work was refused before it started, because it needs more memory than is free."""


class RanOutError(TooLargeError, torch.cuda.OutOfMemoryError):
    """Work that passed the check of its needs ran out of memory. Whoever catches torch's own error catches this too."""


def free_bytes(device: torch.device) -> int:
    """Return the memory that new tensors on the device can use."""
    if device.type == "cuda":
        return free_on_card(device)
    return max(0, min([psutil.virtual_memory().available, *_left_under_caps()]))


def share_of_free(device: torch.device, processes: int) -> int:
    """Return what `free_bytes` leaves to each of several processes that work on this machine."""
    if device.type != "cpu":
        return free_bytes(device)
    shared = min([psutil.virtual_memory().available, *_left_in_cgroups()])
    return min(free_bytes(device), max(0, shared) // processes)


def _left_under_caps() -> list[int]:
    """Return the bytes left under each cap of Linux's: `ulimit`, and those of a container or a batch job."""
    if sys.platform != "linux":
        return []
    process = psutil.Process()
    used = process.memory_info()
    limits = [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]
    left = [cap - taken for kind, taken in limits if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY]
    return [*left, *_left_in_cgroups()]


def _left_in_cgroups() -> Iterator[int]:
    """Yield the bytes left in this process's control group, and in each above it, that has a cap."""
    for controller, (cap, used) in _CGROUP_FILES.items():
        for folder in cgroup_folders(controller):
            with suppress(OSError, ValueError):  # a container hides the group, or its cap is "max"
                words = (folder / "memory.stat").read_text().split()
                yield int((folder / cap).read_text()) - int(words[words.index(used) + 1])


def working_bytes() -> int:
    """Return what to leave free for blocks of work, for threads, and for the gaps that an allocator leaves."""
    return 7 * CPU_BLOCK_BYTES // 2


def release_freed() -> None:
    """Hand back to the system what glibc keeps of freed memory. Else it counts as taken, and adds to the next peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def require(need: int, device: torch.device, what: str, advice: str) -> None:
    """Raise TooLargeError unless `need` bytes are free on the device."""
    if need > CPU_BLOCK_BYTES and need > (free := free_bytes(device)):
        raise TooLargeError(
            f"{what} needs about {need / 1e9:,.2f} GB of memory on {device}, "
            f"and {free / 1e9:,.2f} GB is free. {advice}"
        )


@contextmanager
def out_of_memory_in(what: str) -> Iterator[None]:
    """Turn any allocator's failure in the block into RanOutError."""
    try:
        yield
    except (RuntimeError, MemoryError, OSError) as error:
        if isinstance(error, TooLargeError) or not _is_out_of_memory(error):
            raise
        raise RanOutError(
            f"{what} ran out of memory. Free some, lower the perplexity, pass X as a memory map, or embed a subset."
        ) from error


def in_blocks(
    rows: range,
    row_bytes: int,
    device: torch.device,
    work: Callable[[int, int], T],
    advance: Callable[[int], object] | None = None,
    budget: int | None = None,
) -> list[T]:
    """Return work(start, stop) for consecutive blocks of rows, halving them when memory runs out.

    `work` must be safe to repeat. `advance` hears of each finished block's length. `budget` is a block's bytes.
    """
    budget = budget or _block_bytes(len(rows) * row_bytes, device)
    size, start, results = max(1, budget // max(1, row_bytes)), rows.start, []
    while start < rows.stop:
        stop = min(start + size, rows.stop)
        try:
            results.append(work(start, stop))
        except (RuntimeError, MemoryError) as error:
            if stop - start == 1 or not _is_out_of_memory(error):
                raise
            size = (stop - start) // 2
            continue
        if advance is not None:
            advance(stop - start)
        start = stop
    return results


def _block_bytes(total: int, device: torch.device) -> int:
    if device.type == "cpu" or total <= CPU_BLOCK_BYTES:
        return CPU_BLOCK_BYTES
    # A power of two, so that small changes in the free memory do not move the blocks.
    return min(ACCELERATOR_BLOCK_BYTES, 1 << (free_bytes(device) // 8).bit_length())


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, (MemoryError, torch.cuda.OutOfMemoryError)):
        return True
    return any(words in str(error) for words in _OUT_OF_MEMORY)
