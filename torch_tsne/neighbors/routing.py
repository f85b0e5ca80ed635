"""Which cells a query scans: the nearest ones, and as many as a sample shows that it needs."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.neighbors.cells import CellSearch, one_cell
from torch_tsne.neighbors.kmeans import cell_centres, lloyd_round
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import indices, take_rows

CELL_SIZE = 112
# Centres lie in groups, which are cells of their own, so that finding the nearest ones does not take time n².
GROUP_SIZE = 64
# One more cell is scanned while it finds a hundredth of P's mass for less than this many candidates times (features +
# OVERHEAD). That is about a fiftieth of what a sample costs in the descent.
PRICE, OVERHEAD = 0.6e5, 80
MOST_MISS = 0.028  # of P's mass, at any price
ROUTING_MISS = 0.003
REFINING_POINTS = 32  # for each cell, in a round of k-means over all centres ...
REFINING_GROUPS = 8  # ... in so many near groups
FEWEST_RANKED = 4  # centres; of fewer, rounding could not be judged
MOST_RANKED = 2048


class Effort(NamedTuple):
    probes: int  # cells that a query scans
    groups: int  # groups of centres in which it looks for those


class Router:
    """Finds the cells that are nearest to a query."""

    def __init__(self, points: Shards, context: Context) -> None:
        held = partial(Shards.one, power=2, kernels=context.kernels)
        self.centres = context.agreed(cell_centres(points, CELL_SIZE, context))
        group_centres = context.agreed(cell_centres(held(self.centres), GROUP_SIZE, context, most_levels=2))
        self.group_centres = one_cell(held(group_centres), group_centres)
        group = self._groups(self.centres, 1)[:, 0].long()
        self.groups = CellSearch(held(self.centres), group, group_centres)
        # The tree's first splits cut through natural cells. On sentences, one free round saves a quarter of the scan.
        others = context.shuffled("refining", len(points), REFINING_POINTS * len(self.centres))
        effort = Effort(1, REFINING_GROUPS)
        _, means = lloyd_round(points, others, lambda some, _: self(some, effort)[:, 0], self.centres)
        self.centres = context.agreed(means)
        self.groups = CellSearch(held(self.centres), group, group_centres)

    def _groups(self, queries: Tensor, count: int) -> Tensor:
        ranked = min(len(self.group_centres.cell), max(count, FEWEST_RANKED))
        return self.group_centres.search_all(queries, ranked).indices[:, :count]

    def __call__(self, queries: Tensor, effort: Effort) -> Tensor:
        """Return each query's cells, the nearest first, shape (m, probes). Some of the last may be −1, for none."""
        ranked = min(len(self.centres), max(effort.probes, FEWEST_RANKED))
        if effort.groups + 2 >= len(self.groups):  # choosing among them costs as much as two
            return self.groups.search_all(queries, ranked).indices[:, : effort.probes]
        found = self.groups.search(queries, self._groups(queries, effort.groups), ranked)
        return self.groups.completed(found, queries, None, column=0).indices[:, : effort.probes]

    def choose_effort(self, points: Shards, sample: Sample, symmetry: float) -> Effort:
        """Return the effort that pays best on the sample. A share m of P that the scan misses ends as m ** symmetry."""
        (n, d), cells, groups = points.shape, len(self.centres), len(self.groups)
        queries, draws = points.take(sample.rows), sample.draws()

        def home(start: int, stop: int) -> Tensor:
            return self(points.take(draws.flatten()[start:stop]), Effort(1, groups))

        homes = torch.cat(in_blocks(range(draws.numel()), points.point_bytes, points.device, home))
        homes = homes.view(draws.shape).long()
        by_cell = _positions(self(queries, Effort(min(cells, MOST_RANKED), groups)), homes, cells)
        by_group = _positions(self._groups(queries, groups), take_rows(self.groups.cell, homes), groups)
        by_cell, by_group = torch.stack([by_cell, by_group]).flatten(1).cpu()
        misses, counts = _misses(by_cell, cells) ** symmetry, indices(range(1, cells + 1), by_cell.device)
        costs = counts * (n / cells * (d + OVERHEAD) / PRICE) + 100 * misses
        fewest = min(cells, math.ceil(3 * (sample.p.shape[1] + CELL_SIZE / 2) * cells / n))
        probes = 1 + int(costs.masked_fill((misses > MOST_MISS) | (counts < fewest), math.inf).argmin())
        needed = 1 + int((_misses(by_group * (by_cell < probes), groups) > ROUTING_MISS).sum())
        return Effort(probes, max(needed, 2, math.ceil(2 * probes * groups / cells)))


def _positions(ranking: Tensor, items: Tensor, count: int) -> Tensor:
    """Return where each row's items stand in its ranking of some of `count`. Those that it lacks stand last."""
    places = indices(range(ranking.shape[1]), ranking.device).expand_as(ranking)
    table = places.new_full((len(ranking), count), count - 1)
    return table.scatter_(1, ranking.long(), places).gather(1, items)


def _misses(positions: Tensor, count: int) -> Tensor:
    """Return the share of the positions that lie beyond the first 1, 2, … `count` places."""
    return (len(positions) - positions.bincount(minlength=count).cumsum(0)) / len(positions)
