"""The points of a dense search, which are read a shard at a time. A tensor that the device holds is one shard.

Several shards serve a memory map, a host's X on a smaller GPU, and samples that lie on other ranks. The work of the
search stays the same. The price is reading, once for each block of queries, the points that the block needs.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_tsne.core.matrix import Matrix, spread
from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.kernels.partition import Partition, Scan, by_distance
from torch_tsne.kernels.plain.search import Search
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, indices, inverse_permutation, take_rows, zero_padded

# Of the budget, in eighths. The more queries are held, the fewer times each point is read. What is left over is for
# the scan's packed copy of a shard.
FOR_QUERIES, FOR_POINTS = 5, 1.5
Layout = tuple[Tensor, Tensor, Tensor]  # a Partition without its points


@dataclass(frozen=True, eq=False)
class Shards:
    """Points (n, d) under the `power`-norm, which are read when they are needed."""

    read: Callable[[Tensor], Tensor]  # from a few indices to those points, in any type and on any device
    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device
    power: float
    kernels: Kernels
    budget: int = 0  # bytes for the queries and the points that are held at once
    comm: Communicator = SINGLE_PROCESS  # the ranks among which the points are spread ...
    own: range | None = None  # ... and the points that this one has, if not all
    whole: Tensor | None = None  # the only shard, which the kernels then get as it is

    @classmethod
    def one(cls, values: Tensor, power: float, kernels: Kernels) -> "Shards":
        """Return points that the device holds."""
        shape = len(values), values.shape[1]
        return cls(values.__getitem__, shape, values.dtype, values.device, power, kernels, whole=values)

    def located_as(self, matrix: Matrix) -> "Shards":
        """Return the points as spread over the ranks that hold a matrix's samples."""
        return replace(self, comm=matrix.comm, own=matrix.source.own if matrix.comm.size > 1 else None)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def point_bytes(self) -> int:
        return self.shape[1] * self.dtype.itemsize

    def queries_at_once(self, count: int, row_bytes: int) -> int:
        """Return the length of a block of that many queries, each of which takes `row_bytes` beside its point."""
        return _even(count, int(self.budget * FOR_QUERIES / 8) // (row_bytes + self.point_bytes))

    def take(self, rows: Tensor | slice, out: Tensor | None = None) -> Tensor:
        """Return the points of a slice, or those with some indices (m,)."""
        if self.whole is not None:
            return self.whole[rows] if isinstance(rows, slice) else take_rows(self.whole, rows)
        names = indices(range(len(self))[rows], self.device) if isinstance(rows, slice) else rows.long()
        result = self._empty(len(names)) if out is None else out[: len(names)]

        def block(start: int, stop: int) -> None:
            result[start:stop] = self.read(names[start:stop]).to(self.device)

        blocks = in_parallel_blocks if self.own is None else in_blocks  # an exchange should be large
        blocks(range(len(names)), self.point_bytes, self.device, block)
        return result

    def each(self, rows: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield some points in shards: where each begins among `rows`, its indices in ascending order, and its points.

        Each shard overwrites the last.
        """
        size = _even(len(rows), int(self.budget * FOR_POINTS / 8) // self.point_bytes)
        held = self._empty(size)
        for start in range(0, len(rows), size):
            names = rows[start : start + size].contiguous().sort().values
            yield start, names, self.take(names, held)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Shards":
        """Return points that are changed as they are read, but not in their shape."""
        return replace(self, read=lambda rows: change(self.take(rows)), whole=None)

    def alike(self, local: Tensor) -> "Shards":
        """Return other points for the same samples, given those of the samples that this process has."""
        if self.own is None:
            return Shards.one(local, self.power, self.kernels)
        matrix = spread(Matrix(local), self.comm, self.device)
        return replace(self, read=lambda rows: matrix.take(rows).stored(), shape=matrix.shape)

    def measure(self, queries: Tensor, candidates: Tensor) -> Nearest:
        """Return each query's candidates (m, k) by rising exact distance. −1 is none."""
        if self.whole is not None:
            return self.kernels.rank(queries, self.whole, candidates, self.power)
        return _measured_in_turn(queries, self, candidates)

    def scanner(self, layout: Layout, may_round: bool) -> Scan:
        """Return the scan of the points in these cells."""
        if self.whole is not None:
            return self.kernels.scanner(Partition(self.whole, *layout), self.power, may_round)
        return ShardedScan(self, layout, may_round)

    def searcher(self, mixed: Tensor) -> Search:
        """Return an exact search that meets the points in the order of `mixed`."""
        if self.whole is None:
            scan = self.scanner((mixed, torch.tensor([0, len(self)], device=CPU), self.take(slice(1))), False)
            return lambda queries, k, own=None: scan(queries, mixed.new_zeros(len(queries), 1), k, own)
        places, search = inverse_permutation(mixed), self.kernels.searcher(self.take(mixed), self.power)

        def renamed(queries: Tensor, k: int, own: Tensor | None = None) -> Nearest:
            distances, names = search(queries, k, None if own is None else take_rows(places, own))
            return Nearest(distances, take_rows(mixed, names))

        return renamed

    def _empty(self, count: int) -> Tensor:
        return torch.empty(count, self.shape[1], dtype=self.dtype, device=self.device)


def _measured_in_turn(queries: Tensor, points: Shards, candidates: Tensor) -> Nearest:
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
                here = take_rows(places, here.masked_fill_(is_past, 0))
                more = points.kernels.rank(queries[rows], shard, here, points.power)
                columns.masked_fill_(is_past, k)
                found.distances[rows].scatter_(1, columns, more.distances)
                found.indices[rows].scatter_(1, columns, take_rows(named, more.indices + 1))

        in_blocks(range(m), 40 * k, device, block)

    def sort(start: int, stop: int) -> None:
        distances, names = (part[start:stop, :k] for part in found)
        distances[:], names[:] = sorted_by_distance(distances, names)

    for _, names, shard in points.each(_named(candidates, len(points))):
        begins, done = done, torch.searchsorted(ascending, names[-1:].int().repeat(m, 1), right=True)
        visit(names, shard, begins, done)
    in_parallel_blocks(range(m), 24 * k, device, sort)
    return Nearest(*(part[:, :k] for part in found))


def _sorted_rows(table: Tensor) -> Tensor:
    """NumPy sorts short rows in a fifth of torch's time."""
    is_cpu = table.device.type == "cpu"
    return torch.from_numpy(np.sort(table.numpy())) if is_cpu else table.contiguous().sort().values


def sorted_by_distance(distances: Tensor, names: Tensor) -> Nearest:
    """Return each row by rising distance. Positive floats sort as their bits do, and a name fits beside those."""
    if distances.device.type != "cpu" or distances.dtype != torch.float32:
        return by_distance(distances, names)
    keys = _sorted_rows((distances.view(torch.int32).long() << 32).add_(names + 1))
    return Nearest((keys >> 32).int().view(torch.float32), keys.int() - 1)


class ShardedScan:
    """A `kernels.partition.Scan`. It reads only the cells that are probed, and a shard is a run of their members."""

    def __init__(self, points: Shards, layout: Layout, may_round: bool) -> None:
        self.points, (self.members, self.starts, self.centres) = points, layout
        self.is_rounded = may_round and points.power == 2

    def __call__(self, queries: Tensor, probes: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        found, device = _none_found(queries, k), queries.device
        cells = _named(probes, len(self.centres)).cpu()
        sizes = self.starts.diff()[cells]
        bounds = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
        shifts = (self.starts[cells] - bounds[:-1]).repeat_interleave(sizes)
        members = take_rows(self.members, (indices(range(len(shifts)), CPU) + shifts).to(device))
        for start, names, shard in self.points.each(members):
            starts = (bounds - start).clamp(0, len(names))
            present = starts.diff().nonzero()[:, 0]
            here, inside = cells[present].to(device), _places(names, len(self.points))
            held = take_rows(inside, members[start : start + len(names)] + 1).long()
            layout = held, torch.cat([starts[present], starts[-1:]]), take_rows(self.centres, here)
            scan = self.points.kernels.scanner(Partition(shard, *layout), self.points.power, self.is_rounded)
            local_probes = take_rows(_places(here, len(self.centres)), probes + 1)
            local_own = None if own is None else take_rows(inside, own + 1).long()
            self._visit(scan, queries, local_probes, local_own, names, found)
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
            found.distances[rows], found.indices[rows] = _merge(best, more, names, self.points.kernels)

        row_bytes = self.points.point_bytes + 48 * k + 24 * probes.shape[1]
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


def _even(count: int, most: int) -> int:
    """Return the length of the fewest equal parts, of at most that length, that make up `count`."""
    return math.ceil(count / math.ceil(count / max(1, most))) if count else 1
