"""Searching in blocks of bounded memory."""

from collections.abc import Callable

import torch

from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.shards import Points, Shards
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks

Advance = Callable[[int], object]


def collect(
    rows: range,
    k: int,
    row_bytes: int,
    like: Points,
    find: Callable[[int, int], Nearest],
    advance: Advance | None,
    parallel: bool = False,
) -> Nearest:
    """Return find(start, stop) for all rows, as tensors of `like`'s type and device.

    `parallel` spreads the blocks over the cores, for a `find` that does not do so itself. Shards are read for each
    block, so among those the blocks are as large as their room allows.
    """
    found = Nearest(
        *(torch.empty(len(rows), k, dtype=kind, device=like.device) for kind in (like.dtype, torch.int32))
    )

    def block(start: int, stop: int) -> None:
        places = slice(start - rows.start, stop - rows.start)
        found.distances[places], found.indices[places] = find(start, stop)

    if isinstance(like, Shards):
        in_blocks(rows, 1, like.device, block, advance, like.queries_at_once(len(rows), row_bytes + 16 * k))
    else:
        (in_parallel_blocks if parallel else in_blocks)(rows, row_bytes, like.device, block, advance)
    return found
