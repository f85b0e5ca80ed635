"""The search by shards: points that the device does not hold are read a shard at a time, and the queries visit each.

That serves a memory map, a host's X on a smaller GPU, and samples that lie on other ranks. The work of the scan and of
the ranking stays the same. The price is reading, once for each block of queries, the points that the block needs.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_tsne.core.matrix import Matrix
from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.kernels.partition import Partition, Scan, by_distance
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, indices, take_rows, zero_padded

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

    @classmethod
    def of(cls, matrix: Matrix, dtype: torch.dtype, device: torch.device, room: int) -> "Shards":
        """Return the samples of a matrix as they are."""
        own = matrix.source.own if matrix.comm.size > 1 else None
        return cls(
            lambda rows: matrix.take(rows).stored(), matrix.shape, dtype, device, room, matrix.comm, own
        )

    def __len__(self) -> int:
        return self.shape[0]

    def queries_at_once(self, count: int, row_bytes: int) -> int:
        """Return the length of a block of that many queries, each of which takes `row_bytes` beside its point."""
        return _even(count, int(self.room * FOR_QUERIES / 8) // (row_bytes + point_bytes(self)))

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
        size = _even(len(rows), int(self.room * FOR_POINTS / 8) // point_bytes(self))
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
        rows = indices(range(len(points))[rows], points.device)
    return points.take(rows.flatten().long()).view(*rows.shape, points.shape[1])


def mapped(points: Points, change: Callable[[Tensor], Tensor], room: int = 0) -> Shards:
    """Return points that are changed as they are read, but not in their shape."""
    if isinstance(points, Shards):
        return replace(points, read=lambda rows: change(points.take(rows)))
    shape = len(points), points.shape[1]
    return Shards(
        lambda rows: change(take_rows(points, rows.to(points.device))),
        shape,
        points.dtype,
        points.device,
        room,
    )


def ranked(kernels: Kernels, queries: Tensor, points: Points, candidates: Tensor, power: float) -> Nearest:
    """Do what `kernels.rank` does."""
    if isinstance(points, Tensor):
        return kernels.rank(queries, points, candidates, power)
    (m, k), device = candidates.shape, queries.device
    # In ascending order, a query's candidates in one shard lie side by side. The last column takes what is dropped.
    found = _none_found(queries, k + 1)
    ascending = _sorted_rows(candidates.int()).contiguous()
    done = torch.searchsorted(ascending, ascending.new_zeros(m, 1))

    def visit(names: Tensor, shard: Tensor, begins: Tensor, ends: Tensor) -> None:
        places, named = _places(names, len(points)), zero_padded(names.int(), 1, 0)

        def block(start: int, stop: int) -> None:
            rows = slice(start, stop)
            if width := int((ends[rows] - begins[rows]).max()):
                columns = begins[rows] + indices(range(width), device)
                is_past = columns >= ends[rows]
                here = ascending[rows].gather(1, columns.masked_fill_(is_past, 0)).add_(1)
                more = kernels.rank(
                    queries[rows], shard, take_rows(places, here.masked_fill_(is_past, 0)), power
                )
                columns.masked_fill_(is_past, k)
                found.distances[rows].scatter_(1, columns, more.distances)
                found.indices[rows].scatter_(1, columns, take_rows(named, more.indices + 1))

        in_blocks(range(m), 40 * k, device, block)

    def sort(start: int, stop: int) -> None:
        distances, names = (part[start:stop, :k] for part in found)
        distances[:], names[:] = _by_distance(distances, names)

    for _, names, shard in points.each(_named(candidates, len(points))):
        begins, done = done, torch.searchsorted(ascending, names[-1:].int().repeat(m, 1), right=True)
        visit(names, shard, begins, done)
    in_parallel_blocks(range(m), 24 * k, device, sort)
    return Nearest(*(part[:, :k] for part in found))


def _sorted_rows(table: Tensor) -> Tensor:
    """NumPy sorts short rows in a fifth of torch's time."""
    return torch.from_numpy(np.sort(table.numpy())) if table.device.type == "cpu" else table.sort().values


def _by_distance(distances: Tensor, names: Tensor) -> Nearest:
    """Positive floats sort as their bits do, which leaves room for the name beside them."""
    if distances.device.type != "cpu" or distances.dtype != torch.float32:
        return by_distance(distances, names)
    keys = _sorted_rows((distances.view(torch.int32).long() << 32).add_(names + 1))
    return Nearest((keys >> 32).int().view(torch.float32), keys.int() - 1)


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


def _even(count: int, most: int) -> int:
    """Return the length of the fewest equal parts, of at most that length, that make up `count`."""
    return math.ceil(count / math.ceil(count / max(1, most))) if count else 1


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
