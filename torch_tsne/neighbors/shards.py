"""The search by shards: points that the device does not hold are read a shard at a time, and the queries visit each.

That serves a memory map, a host's X on a smaller GPU, and samples that lie on other ranks. The work of the scan and of
the ranking stays the same. The price is reading, once for each block of queries, the points that the block needs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.kernels.partition import Partition, Scan
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, indices, take_rows

# Of the room, in eighths. The more queries are held, the fewer times each point is read. What is left over is for the
# scan's packed copy of a shard.
FOR_QUERIES, FOR_POINTS = 5, 1.5


@dataclass(frozen=True, eq=False)
class Shards:
    """Points (n, d) that are read when they are needed."""

    read: Callable[[Tensor], Tensor]  # from a few indices to those points, in any type and on any device
    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device
    room: int  # bytes for the queries and the points that are held at once
    comm: Communicator = SINGLE_PROCESS  # the ranks among which the points are spread ...
    own: range | None = None  # ... and those that this one has

    def __len__(self) -> int:
        return self.shape[0]

    def take(self, rows: Tensor, out: Tensor | None = None) -> Tensor:
        """Return the points with these indices, shape (m,)."""
        result = empty(self, len(rows)) if out is None else out[: len(rows)]

        def block(start: int, stop: int) -> None:
            result[start:stop] = self.read(rows[start:stop]).to(self.device)

        blocks = in_parallel_blocks if self.comm.size == 1 else in_blocks  # an exchange should be large
        blocks(range(len(rows)), point_bytes(self), self.device, block)
        return result

    def each(self, rows: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield some points in shards: where each begins among `rows`, its indices in ascending order, and its points.

        Each shard overwrites the last.
        """
        most = max(1, int(self.room * FOR_POINTS / 8) // point_bytes(self))
        size = -(-len(rows) // -(-len(rows) // most)) if len(rows) else 1
        held = empty(self, size)
        for start in range(0, len(rows), size):
            names = rows[start : start + size].sort().values
            yield start, names, self.take(names, held)


Points = Tensor | Shards


def empty(points: Points, count: int) -> Tensor:
    """Return space for that many points."""
    return torch.empty(count, points.shape[1], dtype=points.dtype, device=points.device)


def point_bytes(points: Points) -> int:
    """Return the size of one point."""
    return points.shape[1] * points.dtype.itemsize


def holders(points: Points) -> Communicator:
    """Return the ranks among which the points are spread. Work on all of the points is best divided among those."""
    return points.comm if isinstance(points, Shards) else SINGLE_PROCESS


def taken(points: Points, rows: Tensor | slice) -> Tensor:
    """Return points[rows], for a slice or an index of any shape."""
    if isinstance(points, Tensor):
        return points[rows] if isinstance(rows, slice) else take_rows(points, rows)
    if isinstance(rows, slice):
        rows = indices(range(len(points))[rows], CPU)
    return points.take(rows.flatten().long()).view(*rows.shape, points.shape[1])


def ranked(kernels: Kernels, queries: Tensor, points: Points, candidates: Tensor, power: float) -> Nearest:
    """Do what `kernels.rank` does. Each query's candidates must be distinct."""
    if isinstance(points, Tensor):
        return kernels.rank(queries, points, candidates, power)
    found = _none_found(queries, candidates.shape[1])

    def visit(names: Tensor, shard: Tensor) -> None:
        places = _places(names, len(points))

        def block(start: int, stop: int) -> None:
            here = _packed(take_rows(places, candidates[start:stop] + 1))
            if here.shape[1]:
                more = kernels.rank(queries[start:stop], shard, here, power)
                _merge(Nearest(*(part[start:stop] for part in found)), more, names, kernels)

        in_blocks(range(len(queries)), 64 * candidates.shape[1], queries.device, block)

    for _, names, shard in points.each(_named(candidates, len(points))):
        visit(names, shard)
    return found


class ShardedScan:
    """A `kernels.partition.Scan`. It reads only the cells that are probed, and a shard is a run of their members."""

    def __init__(
        self, points: Shards, members: Tensor, starts: Tensor, centres: Tensor, power: float, may_round: bool,
        kernels: Kernels,
    ) -> None:  # fmt: skip
        self.points, self.members, self.starts, self.centres = points, members, starts, centres
        self.power, self.may_round, self.kernels = power, may_round, kernels
        self.is_rounded = may_round and power == 2

    def __call__(self, queries: Tensor, probes: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        found, device = _none_found(queries, k), queries.device
        cells = _named(probes, len(self.centres)).cpu()
        sizes = self.starts.diff()[cells]
        bounds = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
        places = indices(range(int(bounds[-1])), CPU) + (self.starts[cells] - bounds[:-1]).repeat_interleave(
            sizes
        )
        members = take_rows(self.members, places.to(device))
        for start, names, shard in self.points.each(members):
            starts = (bounds - start).clamp(0, len(names))
            present = starts.diff().nonzero()[:, 0]
            here, inside = cells[present].to(device), _places(names, len(self.points))
            partition = Partition(
                shard,
                take_rows(inside, members[start : start + len(names)] + 1).long(),
                torch.cat([starts[present], starts[-1:]]),
                take_rows(self.centres, here),
            )
            self._visit(
                self.kernels.scanner(partition, self.power, self.may_round),
                queries,
                take_rows(_places(here, len(self.centres)), probes + 1),
                None if own is None else take_rows(inside, own + 1).long(),
                names,
                found,
            )
        return found

    def _visit(
        self, scan: Scan, queries: Tensor, probes: Tensor, own: Tensor | None, names: Tensor, found: Nearest
    ) -> None:
        """Add to `found` what one shard holds. Probes and `own` count within it."""
        visitors, k = (probes >= 0).any(dim=1).nonzero()[:, 0], found.indices.shape[1]

        def block(start: int, stop: int) -> None:
            rows = visitors[start:stop]
            asking = take_rows(queries, rows), _packed(take_rows(probes, rows))
            more = scan(*asking, min(k, len(names)), None if own is None else take_rows(own, rows))
            best = Nearest(*(take_rows(part, rows) for part in found))
            found.distances[rows], found.indices[rows] = _merge(best, more, names, self.kernels)

        row_bytes = point_bytes(queries) + 48 * k + 24 * probes.shape[1]
        in_blocks(range(len(visitors)), row_bytes, queries.device, block)


def _none_found(queries: Tensor, k: int) -> Nearest:
    shape = len(queries), k
    return Nearest(queries.new_full(shape, torch.inf), queries.new_full(shape, -1, dtype=torch.int32))


def _named(table: Tensor, count: int) -> Tensor:
    """Return those of `count` things that a table names, in ascending order. −1 names none."""
    is_named = table.new_zeros(count + 1, dtype=torch.bool)

    def block(start: int, stop: int) -> None:
        is_named[table[start:stop].flatten().long() + 1] = True

    in_blocks(range(len(table)), 16 * table.shape[1], table.device, block)
    return is_named[1:].nonzero()[:, 0]


def _places(names: Tensor, count: int) -> Tensor:
    """Return at [i + 1] the place of i among the names, or −1, for i from −1 to `count`."""
    places = names.new_full((count + 1,), -1, dtype=torch.int32)
    return places.index_put_((names + 1,), indices(range(len(names)), names.device).int())


def _packed(table: Tensor) -> Tensor:
    """Return a table with each row's −1 moved to its end, and without the columns that then hold nothing else."""
    is_present = table >= 0
    counts = is_present.cumsum(1)
    packed = table.new_full((len(table), int(counts[:, -1].max()) + 1), -1)
    return packed.scatter_(1, counts.mul_(is_present), table)[:, 1:]


def _merge(best: Nearest, more: Nearest, names: Tensor, kernels: Kernels) -> Nearest:
    """Take into `best`, in place, what was found in the shard that holds `names`."""
    m, k = more.indices.shape
    columns = take_rows(names.int(), more.indices.clamp(min=0))  # none is infinitely far, and never taken
    starts = indices(range(0, (m + 1) * k, k), names.device)
    return kernels.accept(best, SparseRows(starts, columns.flatten(), more.distances.flatten()))
