"""Searching in blocks of bounded memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks

Advance = Callable[[int], object]


def collect(
    rows: range,
    k: int,
    row_bytes: int,
    like: Tensor,
    find: Callable[[int, int], Nearest],
    advance: Advance,
    parallel: bool = True,
    at_once: int | None = None,
) -> Nearest:
    """Return find(start, stop) for all rows, as tensors of `like`'s type and device.

    `parallel` spreads the blocks over the cores, unless `find` does so itself. `at_once` sets a block's length.
    """
    found = Nearest(like.new_empty(len(rows), k), like.new_empty(len(rows), k, dtype=torch.int32))

    def block(start: int, stop: int) -> None:
        places = slice(start - rows.start, stop - rows.start)
        found.distances[places], found.indices[places] = find(start, stop)

    if parallel:
        in_parallel_blocks(rows, row_bytes, like.device, block, advance)
    else:
        in_blocks(rows, row_bytes, like.device, block, advance, at_once and at_once * row_bytes)
    return found


def collect_among(
    points: Shards, rows: range, k: int, row_bytes: int, find: Callable[[int, int], Nearest], advance: Advance
) -> Nearest:
    """Collect from a search among points. Shards are read for each block, so it is as large as their budget allows."""
    like, at_once = (
        torch.empty(0, dtype=points.dtype, device=points.device),
        points.queries_at_once(len(rows), row_bytes + 16 * k),
    )
    return collect(rows, k, row_bytes, like, find, advance, False, at_once)
