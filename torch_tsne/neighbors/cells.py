"""The search among points that lie in cells: rounded where a query bears it, with exact distances."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.partition import Scan
from torch_tsne.neighbors.kmeans import starts_of
from torch_tsne.neighbors.shards import Shards
from torch_tsne.neighbors.ties import scrambled
from torch_tsne.utils.tensors import indices, take_rows

# A query is searched again in full precision if rounding moved its squared distances by more than this share of the
# way from its last neighbour to the nearest third, which hold most of P. Images and sentences stay under half of it.
MOST_ERROR = 0.3
MOST_REPACKED = 1 << 26  # bytes of points that a CPU packs a second time for those queries


class CellSearch:
    """Shards (n, d), the cell of each, and the cells' centres."""

    def __init__(self, points: Shards, cell: Tensor, centres: Tensor) -> None:
        mixed = scrambled(len(cell), cell.device)  # of equally distant members, a scan keeps the first
        sorted_cells, places = take_rows(cell, mixed).sort(stable=True)
        self.layout = take_rows(mixed, places), starts_of(sorted_cells, len(centres)).cpu(), centres
        self.points, self.cell, self.scan = points, cell, points.scanner(self.layout, True)

    def __len__(self) -> int:
        return len(self.layout[2])

    @cached_property
    def _precise_scan(self) -> Scan:
        points, size = self.points, len(self.points) * self.points.point_bytes
        if not points.budget and points.device.type == "cpu" and size > MOST_REPACKED:
            points = replace(points, budget=MOST_REPACKED, whole=None)
        return points.scanner(self.layout, False)

    def search(self, queries: Tensor, probes: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        """Do what a `Scan` does, with exact distances."""
        rough = self.scan(queries, probes, k, own)
        if not self.scan.is_rounded:
            return rough
        found = self.points.measure(queries, rough.indices)
        exact, rounded = (
            torch.stack([each.distances[:, at] for at in (0, k // 3, -1)]).square() for each in (found, rough)
        )
        error, margin = (exact - rounded).abs().amax(dim=0), exact[2] - exact[1]
        rows = ((error > MOST_ERROR * margin) & (exact[2] > 0)).nonzero()[:, 0]
        if len(rows):
            again = self._precise_scan(queries[rows], probes[rows], k, None if own is None else own[rows])
            found.distances[rows], found.indices[rows] = again
        return found

    def search_all(self, queries: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        """Search every cell."""
        probes = indices(range(len(self)), queries.device).expand(len(queries), -1)
        return self.search(queries, probes, k, own)

    def completed(self, found: Nearest, queries: Tensor, own: Tensor | None, column: int = -1) -> Nearest:
        """Search every cell for those queries whose own cells held too few points to fill that column."""
        if len(rows := (found.indices[:, column] < 0).nonzero()[:, 0]):
            again = self.search_all(queries[rows], found.indices.shape[1], None if own is None else own[rows])
            found.distances[rows], found.indices[rows] = again
        return found


def one_cell(points: Shards, typical: Tensor) -> CellSearch:
    """Return the search among all points, about the mean of some typical ones."""
    cell = torch.zeros(len(points), dtype=torch.int64, device=points.device)
    return CellSearch(points, cell, typical.mean(dim=0, keepdim=True))
