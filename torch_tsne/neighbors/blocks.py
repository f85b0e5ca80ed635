"""Searching in blocks of bounded memory."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks

Advance = Callable[[int], object]
Blocks = Callable[..., object]  # `in_blocks` or its like
Find = Callable[[int, int], Nearest]


def collect(
    rows: range,
    k: int,
    row_bytes: int,
    like: Tensor,
    find: Find,
    advance: Advance,
    blocks: Blocks = in_parallel_blocks,
) -> Nearest:
    """Return find(start, stop) for all rows, as tensors of `like`'s type and device."""
    found = Nearest(like.new_empty(len(rows), k), like.new_empty(len(rows), k, dtype=torch.int32))

    def block(start: int, stop: int) -> None:
        places = slice(start - rows.start, stop - rows.start)
        found.distances[places], found.indices[places] = find(start, stop)

    blocks(rows, row_bytes, like.device, block, advance)
    return found


def collect_among(
    points: Shards, rows: range, k: int, row_bytes: int, find: Find, advance: Advance
) -> Nearest:
    """Collect from a search among points. Shards are read for each block, so it is as large as their budget allows."""
    budget = row_bytes * points.queries_at_once(len(rows), row_bytes + 16 * k) if points.budget else None
    like = torch.empty(0, dtype=points.dtype, device=points.device)
    return collect(rows, k, row_bytes, like, find, advance, partial(in_blocks, budget=budget))
