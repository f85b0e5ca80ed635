"""The points of a dense search, which are read a shard at a time. A tensor that the device holds is one shard.

Several shards serve a memory map, a host's X on a smaller GPU, and samples that lie on other ranks. The work of the
search stays the same. The price is reading, once for each block of queries, the points that the block needs.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tsne.core.matrix import Matrix, spread
from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.partition import Partition, Scan
from torch_tsne.kernels.plain.search import Search
from torch_tsne.neighbors.sharded import Layout, ShardedScan, measured
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, indices, inverse_permutation, take_rows

# Of the budget, in eighths. The more queries are held, the fewer times each point is read. What is left over is for
# the scan's packed copy of a shard.
FOR_QUERIES, FOR_POINTS = 5, 1.5


@dataclass(frozen=True, eq=False)
class Shards:
    """Points (n, d) that are read when they are needed."""

    read: Callable[[Tensor], Tensor]  # from a few indices to those points, in any type and on any device
    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device
    budget: int  # bytes for the queries and the points that are held at once
    comm: Communicator = SINGLE_PROCESS  # the ranks among which the points are spread ...
    own: range | None = None  # ... and the points that this one has, if not all

    @staticmethod
    def of(matrix: Matrix, dtype: torch.dtype, device: torch.device, budget: int) -> "Shards":
        """Return the samples of a matrix as they are."""
        own = matrix.source.own if matrix.comm.size > 1 else None
        return Shards(
            lambda rows: matrix.take(rows).stored(), matrix.shape, dtype, device, budget, matrix.comm, own
        )

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def point_bytes(self) -> int:
        return self.shape[1] * self.dtype.itemsize

    @property
    def slice_bytes(self) -> int:
        """The memory that each point of a slice takes."""
        return self.point_bytes

    def queries_at_once(self, count: int, row_bytes: int) -> int | None:
        """Return the length of a block of that many queries, each of which takes `row_bytes` beside its point."""
        return _even(count, int(self.budget * FOR_QUERIES / 8) // (row_bytes + self.point_bytes))

    def take(self, rows: Tensor | slice, out: Tensor | None = None) -> Tensor:
        """Return the points of a slice, or those with some indices (m,)."""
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
        return Shards(
            lambda rows: change(self.take(rows)),
            self.shape,
            self.dtype,
            self.device,
            self.budget,
            self.comm,
            self.own,
        )

    def alike(self, local: Tensor) -> "Shards":
        """Return other points for the same samples, given those of the samples that this process has."""
        if self.own is None:
            return OneShard(local)
        return Shards.of(spread(Matrix(local), self.comm, self.device), self.dtype, self.device, self.budget)

    def within(self, budget: int) -> "Shards":
        """Return the points so that a scan's packed copy of them takes no more than a budget."""
        return self

    def measure(self, queries: Tensor, candidates: Tensor, power: float, kernels: Kernels) -> Nearest:
        """Return each query's candidates (m, k) by rising exact distance. −1 is none."""
        return measured(queries, self, candidates, power, kernels)

    def scanner(self, layout: Layout, power: float, may_round: bool, kernels: Kernels) -> Scan:
        """Return the scan of the points in these cells."""
        return ShardedScan(self, layout, power, may_round, kernels)

    def searcher(self, mixed: Tensor, power: float, kernels: Kernels) -> Search:
        """Return an exact search that meets the points in the order of `mixed`."""
        layout = Layout(mixed, torch.tensor([0, len(self)], device=CPU), self.take(slice(1)))
        scan = self.scanner(layout, power, False, kernels)
        return lambda queries, k, own=None: scan(queries, mixed.new_zeros(len(queries), 1), k, own)

    def _empty(self, count: int) -> Tensor:
        return torch.empty(count, self.shape[1], dtype=self.dtype, device=self.device)


class OneShard(Shards):
    """Points that the device holds, so that the kernels get them whole."""

    def __init__(self, values: Tensor) -> None:
        super().__init__(values.__getitem__, (len(values), values.shape[1]), values.dtype, values.device, 0)
        self.values = values

    @property
    def slice_bytes(self) -> int:
        return 0

    def queries_at_once(self, count: int, row_bytes: int) -> None:
        """Any number will do."""

    def take(self, rows: Tensor | slice, out: Tensor | None = None) -> Tensor:
        return self.values[rows] if isinstance(rows, slice) else take_rows(self.values, rows)

    def within(self, budget: int) -> Shards:
        if self.device.type != "cpu" or self.values.nbytes <= budget:  # only the CPU's scan packs them
            return self
        return Shards(self.take, self.shape, self.dtype, self.device, budget)

    def measure(self, queries: Tensor, candidates: Tensor, power: float, kernels: Kernels) -> Nearest:
        return kernels.rank(queries, self.values, candidates, power)

    def scanner(self, layout: Layout, power: float, may_round: bool, kernels: Kernels) -> Scan:
        return kernels.scanner(Partition(self.values, *layout), power, may_round)

    def searcher(self, mixed: Tensor, power: float, kernels: Kernels) -> Search:
        places, search = inverse_permutation(mixed), kernels.searcher(self.take(mixed), power)

        def renamed(queries: Tensor, k: int, own: Tensor | None = None) -> Nearest:
            distances, names = search(queries, k, None if own is None else take_rows(places, own))
            return Nearest(distances, take_rows(mixed, names))

        return renamed


def _even(count: int, most: int) -> int:
    """Return the length of the fewest equal parts, of at most that length, that make up `count`."""
    return math.ceil(count / math.ceil(count / max(1, most))) if count else 1
