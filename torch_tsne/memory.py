"""How much memory is free, refusing work that cannot fit, and cutting the rest into blocks."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import psutil
import torch

T = TypeVar("T")

# On a CPU, blocks that stay near the caches are fastest. On an accelerator, large ones hide the launches.
CPU_BLOCK_BYTES = 16 << 20
ACCELERATOR_BLOCK_BYTES = 1 << 30
_CGROUP_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


class TooLargeError(MemoryError, ValueError):
    """A job was refused before it started, because it needs more memory than is free."""


def free_bytes(device: torch.device) -> int:
    """Return the memory that new tensors on the device can use."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(0, min([psutil.virtual_memory().available, *_room_under_caps()]))


def _room_under_caps() -> list[int]:
    """Return the bytes left under each cap of Linux's: `ulimit` and the container's."""
    if sys.platform != "linux":
        return []
    process = psutil.Process()
    used = process.memory_info()
    limits = [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]
    room = [cap - taken for kind, taken in limits if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY]
    for limit, statistics, key in _CGROUP_FILES:
        try:
            words = Path("/sys/fs/cgroup", statistics).read_text().split()
            room.append(int(Path("/sys/fs/cgroup", limit).read_text()) - int(words[words.index(key) + 1]))
        except (OSError, ValueError):  # no such group, or its limit is "max"
            continue
    return room


def require(need: int, device: torch.device, job: str, advice: str) -> None:
    """Raise TooLargeError unless `need` bytes are free on the device."""
    if need > CPU_BLOCK_BYTES and need > (free := free_bytes(device)):
        raise TooLargeError(
            f"{job} needs about {need / 1e9:,.2f} GB of memory on {device}, "
            f"and {free / 1e9:,.2f} GB is free. {advice}"
        )


def in_blocks(
    rows: range,
    row_bytes: int,
    device: torch.device,
    work: Callable[[int, int], T],
    advance: Callable[[int], object] | None = None,
) -> list[T]:
    """Return work(start, stop) for consecutive blocks of rows, halving them when memory runs out.

    `work` must be safe to repeat. `advance` hears of each finished block's length.
    """
    budget = CPU_BLOCK_BYTES
    if device.type != "cpu" and len(rows) * row_bytes > budget:
        # A power of two, so that small changes in the free memory do not move the blocks.
        budget = min(ACCELERATOR_BLOCK_BYTES, 1 << (free_bytes(device) // 8).bit_length())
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


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, (MemoryError, torch.cuda.OutOfMemoryError)):
        return True
    return "out of memory" in str(error) or "can't allocate memory" in str(error)
