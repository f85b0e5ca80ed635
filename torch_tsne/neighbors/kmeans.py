"""Centres for cells of about one size, by k-means within k-means, in time n log n."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.kernels.partition import Partition
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU, add_rows, indices, nonzero, take_rows

TRAINING_POINTS = 24  # for each cell
BRANCHES = 32  # the most that one node splits into
ROUNDS = 3
# In cells: a larger node is split, and a smaller one leaves its points to others.
LARGEST, SMALLEST = 2.0, 0.15
MOST_LEVELS = 12  # norms over many decades need several; the limit is for data that no split parts evenly


def starts_of(sorted_cells: Tensor, cells: int) -> Tensor:
    """Return where each cell begins among ascending cell numbers, and where the last ends."""
    return torch.searchsorted(sorted_cells, indices(range(cells + 1), sorted_cells.device))


def lloyd_round(
    points: Shards, rows: Tensor, nearest: Callable[[Tensor, slice], Tensor], centres: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the cell of each of some points, and each cell's mean. An empty cell keeps its centre.

    `nearest` is given a block of the points, and where that is among `rows`.
    """
    comm, sums = points.comm, torch.zeros_like(centres)

    def block(start: int, stop: int) -> Tensor:
        some = points.take(rows[start:stop])
        cell = nearest(some, slice(start, stop)).int()
        add_rows(sums, cell, some)
        return cell

    blocks = in_blocks(comm.share(len(rows)), points.point_bytes + 64, points.device, block)
    cell = comm.all_gather_rows(blocks[0] if len(blocks) == 1 else torch.cat([rows[:0].int(), *blocks]))
    sizes = add_rows(sums.new_zeros(len(centres)), cell, sums.new_ones(len(cell)))[:, None]
    return cell, torch.where(sizes > 0, comm.all_reduce(sums).div_(nonzero(sizes)), centres)


def _split(
    points: Shards, rows: Tensor, node: Tensor, centres: Tensor, parts: Tensor, context: Context
) -> tuple[Tensor, Tensor]:
    """Split each node into so many parts. Return the rows' new nodes, and the centres with siblings together.

    The rows are sorted by node, and in random order within one. `node` and `parts` are on the CPU.
    """
    device, firsts = points.device, torch.cat([parts.new_zeros(1), parts.cumsum(0)])
    parent, children = torch.repeat_interleave(parts), indices(range(int(firsts[-1])), CPU)
    seeds = starts_of(node, len(parts))[parent] + children - firsts[parent]
    is_split, child = parts > 1, firsts[node]
    active = is_split[node].nonzero()[:, 0]
    training, probes = rows[active].to(device), node[active, None].to(device)
    seeded, kept = points.take(rows[seeds].to(device)), take_rows(centres, parent.to(device))
    child_centres, members = torch.where(is_split[parent, None].to(device), seeded, kept), children.to(device)

    def improved(means: Tensor) -> tuple[Tensor, Tensor]:
        scan = context.kernels.scanner(Partition(means, members, firsts, centres), 2, True)
        return lloyd_round(points, training, lambda some, at: scan(some, probes[at], 1).indices[:, 0], means)

    for _ in range(ROUNDS):
        nearest, child_centres = improved(child_centres)
    child[active] = nearest.cpu().long()
    return child, child_centres


def cell_centres(points: Shards, cell_size: int, context: Context, most_levels: int = MOST_LEVELS) -> Tensor:
    """Return the centres of cells that hold about `cell_size` points each. Near cells tend to be consecutive."""
    n, count = len(points), min(len(points), max(4096, len(points) * TRAINING_POINTS // cell_size))
    rows = torch.randperm(n, generator=context.generator("cells"), device=CPU)[:count]
    node, per_cell = torch.zeros_like(rows), count * cell_size / n
    centres = points.take(rows[:256].to(points.device)).mean(dim=0, keepdim=True)
    sizes = torch.tensor([count], device=CPU)
    for _ in range(most_levels):
        cells = sizes / per_cell
        # Equal steps down to the leaves: 100 cells are made as 10 × 10, not as 32 × 3.
        levels = (cells.clamp(min=2).log() / math.log(BRANCHES)).ceil()
        parts = torch.where(cells > LARGEST, (cells ** (1 / levels)).round(), 1).long() * (sizes > 0)
        if parts.max() == 1:
            break
        node, centres = _split(points, rows, node, centres, parts, context)
        node, order = node.sort(stable=True)
        rows, sizes = rows[order], starts_of(node, len(centres)).diff()
        if sizes.count_nonzero() == parts.count_nonzero():  # only duplicates were left to split
            break
    is_kept = sizes >= min(SMALLEST * per_cell, int(sizes.max()))
    return take_rows(centres, is_kept.nonzero()[:, 0].to(points.device))
