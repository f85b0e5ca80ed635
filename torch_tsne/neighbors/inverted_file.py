"""An inverted file: points lie in k-means cells, and a query scans only those nearest to it."""

import math

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix, spread
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.cells import CellSearch
from torch_tsne.neighbors.compression import Compression, as_queries
from torch_tsne.neighbors.routing import Effort, Router
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import take_rows

MOST_KEPT = 96  # probes for each point; if it needs more, its centres are ranked again when it asks


class InvertedFile:
    """The search among points (n, d), planned on a sample of them. `symmetry` is that of `Router.choose_effort`."""

    def __init__(
        self, points: Shards, sample: Sample, power: float, compression: Compression | None, context: Context,
        symmetry: float,
    ) -> None:  # fmt: skip
        self.points, self.power, self.compression, self.kernels = points, power, compression, context.kernels
        scanned = asking = points
        if compression is not None:
            self.compressed = compression.of_points(points)
            scanned = points.alike(self.compressed)
            asking = scanned.mapped(as_queries)
        self.router = router = Router(asking, context)
        self.effort = context.agreed(router.choose_effort(asking, sample, symmetry))
        keeps_all = self.effort.probes <= (MOST_KEPT if points.own is None else 2)  # every rank holds them
        kept = self.effort._replace(probes=self.effort.probes if keeps_all else 2)
        row_bytes = 32 * kept.probes + 16 * min(kept.groups, len(router.groups)) + 128 + asking.slice_bytes
        routed = in_blocks(
            context.comm.share(len(points)),
            row_bytes,
            points.device,
            lambda a, b: router(asking.take(slice(a, b)), kept),
        )
        none = torch.empty(0, kept.probes, dtype=torch.int32, device=points.device)
        self.probes = context.comm.all_gather_rows(torch.cat([none, *routed]))
        self.cells = CellSearch(scanned, self.probes[:, 0].long(), router.centres, power, context.kernels)

    def sketch(self) -> Matrix | None:
        """Return the points on the compression's axes, without their residuals."""
        if self.compression is None:
            return None
        return spread(Matrix(self.compressed[:, :-1]), self.points.comm, self.points.device)

    @property
    def scans_all(self) -> bool:
        return self.effort.probes == len(self.cells)

    def widen(self, factor: float) -> None:
        """Scan that many times the cells from now on."""
        probes, groups = (math.ceil(factor * each) for each in self.effort)
        self.effort = Effort(min(len(self.cells), probes), groups)

    def by_cell(self) -> Tensor:
        """Return the points by their cell, and within it by the next nearest: near points are then near in memory."""
        by_second = self.probes[:, min(1, self.probes.shape[1] - 1)].contiguous().argsort(stable=True)
        return take_rows(by_second, take_rows(self.cells.cell, by_second).argsort(stable=True))

    def search(self, queries: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        """Return each query's k nearest points, with exact distances. With `own`, the queries are those points."""
        asking, count = queries, k
        if self.compression is not None:
            count = min(len(self.points) - 1, max(k + 8, math.ceil(self.compression.surplus * k)))
            scanned = self.cells.points
            asking = self.compression.of_queries(queries) if own is None else as_queries(scanned.take(own))
        is_routed = own is not None and self.probes.shape[1] == self.effort.probes
        probes = (
            take_rows(self.probes, own) if own is not None and is_routed else self.router(asking, self.effort)
        )
        if self.compression is None:
            return self.cells.completed(self.cells.search(asking, probes, k, own), asking, own)
        rough = self.cells.completed(self.cells.scan(asking, probes, count, own), asking, own)
        found = self.points.measure(queries, rough.indices, self.power, self.kernels)
        return Nearest(*(part[:, :k] for part in found))

    def row_bytes(self, k: int) -> int:
        """Return what blocks of queries are to be sized by."""
        compressed = 0 if self.compression is None else 2 * self.cells.points.point_bytes
        return 16 * (k + self.effort.probes) + (
            compressed if self.points.slice_bytes else self.points.point_bytes // 2
        )
