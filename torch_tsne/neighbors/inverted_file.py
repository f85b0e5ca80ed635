"""An inverted file: points lie in k-means cells, and a query scans only those nearest to it.

It is tried on a sample of the points, and widened until it finds enough. A stored model builds it again for
`transform`, so a change to what it finds for new samples would move their places.
"""

import math

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.core.matrix import Matrix, spread
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.cells import CellSearch
from torch_tsne.neighbors.compression import Compression, as_queries, choose_compression
from torch_tsne.neighbors.routing import MOST_MISS, Effort, Router
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Shards, sorted_by_distance
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import take_rows

MOST_KEPT = 96  # probes for each point; if it needs more, its centres are ranked again when it asks
# Where each point also gets its reverse neighbours, those that found it, a share m of P that the scan missed ends as
# about m ** SYMMETRY on images and sentences. Among hubs, as in word vectors, they recover less, which a trial shows.
SYMMETRY = 1.25
TOLERATED_MISS = 0.038  # of P's mass, in a trial
# The same two where the farther neighbours are estimated, which loses about a hundredth of P among those.
SYMMETRY_OF_ESTIMATES, TOLERATED_OF_ESTIMATES = 1.2, 0.044
# The miss falls with a power of the cells scanned: 0.9 on sentences, and 1.6 on word vectors.
FALL = 1.5
MOST_WIDENING = 2.5  # at once
STALLED = 0.85  # if widening leaves this share of the miss, the projection is at fault


class InvertedFile:
    """The search among points (n, d), planned on a sample of them. `symmetry` is that of `Router.choose_effort`."""

    def __init__(
        self,
        points: Shards,
        sample: Sample,
        compression: Compression | None,
        symmetry: float,
        context: Context,
    ) -> None:
        self.points, self.compression = points, compression
        scanned = asking = points
        if compression is not None:
            self.compressed = compression.of_points(points)
            scanned = points.alike(self.compressed)
            asking = scanned.mapped(as_queries)
        self.router = router = Router(asking, context)
        self.effort = context.agreed(router.choose_effort(asking, sample, symmetry))
        keeps_all = self.effort.probes <= (MOST_KEPT if points.own is None else 2)  # every rank holds them
        kept = self.effort._replace(probes=self.effort.probes if keeps_all else 2)
        row_bytes = 32 * kept.probes + 16 * min(kept.groups, len(router.groups)) + 128
        row_bytes += asking.point_bytes if asking.whole is None else 0
        share = context.comm.share(len(points))
        routed = in_blocks(
            share, row_bytes, points.device, lambda a, b: router(asking.take(slice(a, b)), kept)
        )
        none = torch.empty(0, kept.probes, dtype=torch.int32, device=points.device)
        self.probes = context.comm.all_gather_rows(torch.cat([none, *routed]))
        self.cells = CellSearch(scanned, self.probes[:, 0].long(), router.centres)

    def sketch(self) -> Matrix | None:
        """Return the points on the compression's axes, without their residuals."""
        if self.compression is None:
            return None
        return spread(Matrix(self.compressed[:, :-1]), self.points.comm, self.points.device)

    def by_cell(self) -> Tensor:
        """Return the points by their cell, and within it by the next nearest: near points are then near in memory."""
        by_second = self.probes[:, min(1, self.probes.shape[1] - 1)].contiguous().argsort(stable=True)
        return take_rows(by_second, take_rows(self.cells.cell, by_second).argsort(stable=True))

    def search(
        self, queries: Tensor, k: int, own: Tensor | None = None, may_estimate: bool = False
    ) -> Nearest:
        """Return each query's k nearest points. With `own`, the queries are those points."""
        cells, compression, asking = self.cells, self.compression, queries
        if compression is not None:
            asking = compression.of_queries(queries) if own is None else as_queries(cells.points.take(own))
        if own is not None and self.probes.shape[1] == self.effort.probes:
            probes = take_rows(self.probes, own)
        else:
            probes = self.router(asking, self.effort)
        if compression is None:
            return cells.completed(cells.search(asking, probes, k, own), asking, own)
        near = compression.near or k
        count = min(len(self.points) - 1, max(near + 8, math.ceil(compression.surplus * near)))
        rough = cells.completed(cells.scan(asking, probes, max(k, count), own), asking, own)
        found = _partly_measured(queries, self.points, rough, count if may_estimate else max(k, count))
        return Nearest(*(part[:, :k] for part in found))

    def row_bytes(self, k: int) -> int:
        """Return what blocks of queries are to be sized by."""
        compressed = 0 if self.compression is None else 2 * self.cells.points.point_bytes
        return 16 * (k + self.effort.probes) + (
            compressed if self.points.budget else self.points.point_bytes // 2
        )


def _partly_measured(queries: Tensor, points: Shards, rough: Nearest, count: int) -> Nearest:
    """Return the candidates by rising distance, which is exact for the first `count`. The others hold little of P.

    Their squared distances are the scan's, plus what that lacked for the farther half of the first.
    """
    near = points.measure(queries, rough.indices[:, :count])
    if count >= rough.indices.shape[1]:
        return near
    squares, exact = rough.distances.square_(), near.distances[:, count // 2 :].square()
    lacking = exact - squares[:, count // 2 : count]
    far = squares[:, count:].add_(lacking.mean(dim=1, keepdim=True)).clamp_(min=0).sqrt_()
    names = torch.cat([near.indices, rough.indices[:, count:]], dim=1)
    found = sorted_by_distance(torch.cat([near.distances, far], dim=1), names)
    # Among ties, copies or near-duplicates, what the scan lacks varies as much as the distances do.
    if len(rows := (lacking.amax(dim=1) - lacking.amin(dim=1) >= exact[:, -1] - exact[:, 0]).nonzero()[:, 0]):
        found.distances[rows], found.indices[rows] = points.measure(queries[rows], names[rows])
    return found


def tuned_index(points: Shards, sample: Sample, context: Context, is_symmetric: bool) -> InvertedFile:
    """Return an index that misses no more of the sample's p(j|i) than is tolerated, if any does."""
    compression = choose_compression(points, sample, context) if points.power == 2 else None
    while True:
        is_estimated = compression is not None and compression.near is not None
        symmetry = SYMMETRY_OF_ESTIMATES if is_estimated else SYMMETRY if is_symmetric else 1.0
        index = InvertedFile(points, sample, compression, symmetry, context)
        tolerated = TOLERATED_OF_ESTIMATES if is_estimated else TOLERATED_MISS
        if _widened(index, sample, tolerated, context, is_symmetric) or compression is None:
            return index
        del index
        compression = None


def _widened(
    index: InvertedFile, sample: Sample, tolerated: float, context: Context, is_symmetric: bool
) -> bool:
    """Scan more cells until the miss is tolerated, and return whether that succeeded."""
    last = 1 / STALLED
    while (miss := context.agreed(_miss(index, sample, is_symmetric))) > tolerated:
        if index.effort.probes == len(index.cells) or (index.compression and miss > STALLED * last):
            return False
        factor = min(MOST_WIDENING, (miss / MOST_MISS) ** (1 / FALL))
        probes, groups = (math.ceil(factor * each) for each in index.effort)
        index.effort, last = Effort(min(len(index.cells), probes), groups), miss
    return True


def _miss(index: InvertedFile, sample: Sample, is_symmetric: bool) -> float:
    """Return the share of the sample's p(j|i) that the search will miss, or more than that if it is tolerated."""
    k = sample.p.shape[1]
    found = index.search(index.points.take(sample.rows), k, sample.rows)
    miss = 1 - float(sample.recalls(found)[:, 1].mean())
    if miss <= TOLERATED_MISS or not is_symmetric:
        return miss
    draws = sample.draws()
    rows, places = (draws[:, :, None] != found.indices[:, None]).all(dim=2).nonzero().unbind(dim=1)
    if not len(rows):
        return miss
    missed = take_rows(draws.flatten(), rows * draws.shape[1] + places)
    theirs = index.search(index.points.take(missed), k, missed).indices
    return miss * float((theirs != take_rows(sample.rows, rows)[:, None]).all(dim=1).float().mean())
