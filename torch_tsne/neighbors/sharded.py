"""The scan and the exact distances among points in several shards: the queries visit each shard in turn."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.kernels.partition import Partition, Scan, by_distance
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, indices, take_rows, zero_padded

if TYPE_CHECKING:
    from torch_tsne.neighbors.shards import Shards


class Layout(NamedTuple):
    """A `Partition` without its points."""

    members: Tensor
    starts: Tensor
    centres: Tensor


def measured(
    queries: Tensor, points: "Shards", candidates: Tensor, power: float, kernels: Kernels
) -> Nearest:
    """Return each query's candidates (m, k) by rising exact distance."""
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
    return (
        torch.from_numpy(np.sort(table.numpy()))
        if table.device.type == "cpu"
        else table.contiguous().sort().values
    )


def _by_distance(distances: Tensor, names: Tensor) -> Nearest:
    """Positive floats sort as their bits do, and the name fits beside those."""
    if distances.device.type != "cpu" or distances.dtype != torch.float32:
        return by_distance(distances, names)
    keys = _sorted_rows((distances.view(torch.int32).long() << 32).add_(names + 1))
    return Nearest((keys >> 32).int().view(torch.float32), keys.int() - 1)


class ShardedScan:
    """A `kernels.partition.Scan`. It reads only the cells that are probed, and a shard is a run of their members."""

    def __init__(
        self, points: "Shards", layout: Layout, power: float, may_round: bool, kernels: Kernels
    ) -> None:
        self.points, (self.members, self.starts, self.centres) = points, layout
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
