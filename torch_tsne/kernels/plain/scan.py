"""The approximate search in batches: every cell meets all the queries that probe it, in the same few operations.

Each query has a row of scores, in which its cells' members lie side by side. A backend may replace
`scan_cells`, which fills these rows and picks from them.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.kernels.partition import Partition, by_distance
from torch_tsne.kernels.plain.blocks import joined
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.pieces import ceil_divide
from torch_tsne.utils.tensors import indices, pairwise_norms, take_rows, zero_padded

QUERIES = 32  # queries in a group, which meets ...
TILE = 64  # ... this many members at a time
MOST_PADDING = 2  # scores that are filled, for each one that is needed, ...
FEW_SCORES = 1 << 23  # ... unless they are so few that sorting the queries would cost more


class _Visits(NamedTuple):
    """The (query, cell) pairs, sorted by cell. A cell's are cut into groups of up to QUERIES."""

    query: Tensor  # (pairs,)
    place: Tensor  # (pairs,) where in the flat scores the cell's members begin
    cell: Tensor  # (groups,). The number of groups is a bound, and those left over have no pairs.
    first: Tensor  # (groups,) the group's first pair
    end: Tensor  # (groups,) and the end of its cell's


def _enumerated(counts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """Return the owner of each of `total` items, and its number there, if owners have so many each in turn."""
    ends, item = counts.cumsum(0), indices(range(total), counts.device)
    owner = torch.searchsorted(ends, item, right=True).clamp(max=len(counts) - 1)
    return owner, item - take_rows(ends - counts, owner)


def _visits(probes: Tensor, places: Tensor, cells: int) -> _Visits:
    cell, pair = torch.where(probes < 0, cells, probes).flatten().sort(stable=True)
    bounds = torch.searchsorted(cell, indices(range(cells + 1), cell.device))
    most_groups = len(pair) // QUERIES + min(cells, len(pair))
    group_cell, number = _enumerated(ceil_divide(bounds.diff(), QUERIES), most_groups)
    query = indices(range(len(probes)), cell.device)[:, None].expand_as(probes).flatten()
    first, end = take_rows(bounds, group_cell) + number * QUERIES, take_rows(bounds, group_cell + 1)
    return _Visits(take_rows(query, pair), take_rows(places.flatten(), pair), group_cell, first, end)


class BatchedScan:
    """A `kernels.partition.Scan`. Rounded scores come from products of offsets from each cell's centre."""

    def __init__(
        self, partition: Partition, power: float, may_round: bool, scan: Callable[..., Nearest]
    ) -> None:
        self.scan = scan  # a backend's `scan_cells`
        self.partition, self.power, self.is_rounded = partition, power, may_round and power == 2
        self.widths = partition.starts.diff().sort(descending=True).values.cumsum(0).tolist()
        self.starts = partition.starts.to(partition.points.device)
        self.cache: dict[str, Tensor] = {}  # a backend's own

    @cached_property
    def sizes(self) -> Tensor:
        return self.starts.diff()

    def __call__(self, queries: Tensor, probes: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        m, count = probes.shape
        width = max(k, self.widths[min(count, len(self.widths)) - 1])  # enough for the largest cells
        skipped = queries.new_full((m,), -1, dtype=torch.int64) if own is None else own.long()
        if m * width <= FEW_SCORES or count >= len(self.widths):
            return self._in_blocks(queries, probes, skipped, k, width)
        needs = take_rows(zero_padded(self.sizes, 1, 0), probes + 1).sum(dim=1).clamp(min=k)
        return self._by_need(queries, probes, skipped, k, needs)

    def _by_need(self, queries: Tensor, probes: Tensor, own: Tensor, k: int, needs: Tensor) -> Nearest:
        """Scan wide and narrow queries apart. Equal points make one huge cell, which most queries do not probe."""
        m, (width, total) = len(needs), torch.stack([needs.max(), needs.sum()]).tolist()
        if m * width <= max(FEW_SCORES, MOST_PADDING * total):
            return self._in_blocks(queries, probes, own, k, width)
        is_wide = needs > math.isqrt(width * total // m)
        found = Nearest(queries.new_empty(m, k), own.new_empty(m, k, dtype=torch.int32))
        for rows in (is_wide.nonzero()[:, 0], (~is_wide).nonzero()[:, 0]):
            part = self._by_need(queries[rows], probes[rows], own[rows], k, needs[rows])
            found.distances[rows], found.indices[rows] = part
        return found

    def _in_blocks(self, queries: Tensor, probes: Tensor, own: Tensor, k: int, width: int) -> Nearest:
        m, count = probes.shape

        def block(start: int, stop: int) -> Nearest:
            rows = slice(start, stop)
            return self.scan(self, queries[rows].contiguous(), probes[rows], own[rows], k, width)

        row_bytes = queries.element_size() * width + 64 * (count + k)
        return joined(in_blocks(range(m), row_bytes, queries.device, block))


def scan_cells(
    scan: BatchedScan, queries: Tensor, probes: Tensor, own: Tensor, k: int, width: int
) -> Nearest:
    """Return each query's k nearest members of its probed cells, which hold at most `width` together."""
    m, probes, members = len(queries), probes.long(), scan.partition.members
    cell = probes.clamp(min=0)
    sizes = take_rows(scan.sizes, cell) * (probes >= 0)
    ends = sizes.cumsum(1)
    begins = ends - sizes
    scores = queries.new_full((m * width + 1,), torch.inf)  # the last takes what is to be dropped
    places = begins + indices(range(0, m * width, width), queries.device)[:, None]
    _score(scores, queries, own, _visits(probes, places, len(scan.sizes)), scan)
    best, column = scores[:-1].view(m, width).topk(k, dim=1, largest=False)
    probe = torch.searchsorted(ends, column, right=True).clamp(max=probes.shape[1] - 1)
    member = (take_rows(scan.starts, cell) - begins).gather(1, probe) + column
    names = take_rows(members, member.clamp(max=len(members) - 1))
    return Nearest(best, names.masked_fill_(best.isinf(), -1).int())


def _score(scores: Tensor, queries: Tensor, own: Tensor, visits: _Visits, scan: BatchedScan) -> None:
    """Write the distance from each visiting query to each member of the cell, but for its own point."""
    points, members, _, centres = scan.partition
    tiles = ceil_divide(take_rows(scan.sizes, visits.cell), TILE) * (visits.first < visits.end)
    groups, numbers = _enumerated(tiles, int(tiles.sum()))
    slots, columns = (indices(range(size), queries.device) for size in (QUERIES, TILE))

    def block(start: int, stop: int) -> None:
        cell, first, end = (take_rows(part, groups[start:stop])[:, None] for part in visits[2:])
        pair, column = first + slots, numbers[start:stop, None] * TILE + columns
        query, place = (take_rows(part, pair.minimum(end - 1)) for part in visits[:2])
        names = take_rows(members, (take_rows(scan.starts, cell) + column).clamp(max=len(members) - 1))
        a, b = take_rows(queries, query), take_rows(points, names)
        distances = _by_product(a, b, centres, cell) if scan.is_rounded else pairwise_norms(a, b, scan.power)
        counts = (pair < end)[:, :, None] & (column < take_rows(scan.sizes, cell))[:, None, :]
        counts &= take_rows(own, query)[:, :, None] != names[:, None, :]
        scores[torch.where(counts, place[:, :, None] + column[:, None, :], len(scores) - 1)] = distances

    group_bytes = 2 * (QUERIES + TILE) * points[0].nbytes + 24 * QUERIES * TILE
    in_parallel_blocks(range(len(groups)), group_bytes, queries.device, block)


def _by_product(queries: Tensor, points: Tensor, centres: Tensor, cell: Tensor) -> Tensor:
    centre = take_rows(centres, cell)
    queries, points = queries.sub_(centre), points.sub_(centre)
    squares = queries.square().sum(dim=2)[:, :, None] + points.square().sum(dim=2)[:, None, :]
    return squares.sub_(queries @ points.transpose(1, 2), alpha=2).clamp_(min=0).sqrt_()


def rank(queries: Tensor, points: Tensor, candidates: Tensor, power: float) -> Nearest:
    """Return each query's candidates, shape (m, k), by their exact distances. A candidate of −1 is none."""

    def block(start: int, stop: int) -> Nearest:
        names = candidates[start:stop]
        offsets = take_rows(points, names.clamp(min=0)).sub_(queries[start:stop, None])
        distances = torch.linalg.vector_norm(offsets, power, dim=2)
        return by_distance(distances.masked_fill_(names < 0, torch.inf), names)

    row_bytes = candidates.shape[1] * (points.shape[1] * points.element_size() + 32)
    return joined(in_parallel_blocks(range(len(queries)), row_bytes, queries.device, block))


def accept(nearest: Nearest, reverse: SparseRows) -> Nearest:
    """Return the k nearest of each row's neighbours and its reverse neighbours, which come with their distances.

    A reverse neighbour may be a neighbour already. `nearest` may be overwritten.
    """
    (m, k), bounds = nearest.indices.shape, reverse.starts.cpu()  # one read-back, however many blocks

    def block(start: int, stop: int) -> None:
        distances, names = (part[start:stop] for part in nearest)
        entries, device = slice(int(bounds[start]), int(bounds[stop])), names.device
        starts = reverse.starts[start : stop + 1] - entries.start
        part = SparseRows(starts, reverse.columns[entries], reverse.values[entries])
        row, firsts = part.entry_rows(), indices(range(stop - start), device) * 2**32
        known = (firsts[:, None] + names.sort(dim=1).values).flatten()
        wanted = take_rows(firsts, row) + part.columns
        is_new = take_rows(known, torch.searchsorted(known, wanted).clamp(max=len(known) - 1)) != wanted
        new = (is_new & (part.values < take_rows(distances[:, -1], row))).nonzero()[:, 0]
        new = take_rows(new, take_rows(part.values, new).argsort(stable=True))
        row, by_row = take_rows(row, new).sort(stable=True)
        new = take_rows(new, by_row)
        slot = (indices(range(len(new)), device) - torch.searchsorted(row, row)).clamp(max=k)  # k is dropped
        more = distances.new_full((stop - start, k + 1), torch.inf), names.new_full((stop - start, k + 1), -1)
        more[0][row, slot], more[1][row, slot] = take_rows(part.values, new), take_rows(part.columns, new)
        best = by_distance(torch.cat([distances, more[0][:, :k]], 1), torch.cat([names, more[1][:, :k]], 1))
        distances[:], names[:] = best.distances[:, :k], best.indices[:, :k]

    in_parallel_blocks(range(m), 100 * k, nearest.indices.device, block)
    return nearest
