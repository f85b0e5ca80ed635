"""The approximate search for every point's neighbours, as careful as a sample of points shows that it must be."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.neighbors.blocks import Advance, collect
from torch_tsne.neighbors.equal import spread_ties
from torch_tsne.neighbors.inverted_file import InvertedFile
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Points, taken
from torch_tsne.neighbors.trial import tried_index
from torch_tsne.utils.tensors import indices, inverse_permutation, take_rows


class Found(NamedTuple):
    nearest: Nearest  # for this rank's share of the points; rows and indices count in `order`
    order: Tensor  # (n,) the caller's row at each place: near rows are near in memory, which the attraction needs
    recall: float
    affinity_recall: float
    sketch: Matrix | None  # the points on the principal axes that the scan used, if it used any


def search_cells(points: Points, sample: Sample, power: float, context: Context, advance: Advance) -> Found:
    """Return the neighbours of this rank's share of the points, as many as the sample has."""
    n, k, share = len(points), sample.p.shape[1], context.comm.share(len(points))
    index = tried_index(points, sample, power, context, has_offers=True)
    order = index.order()
    places = inverse_permutation(order).int()
    nearest = _search_share(index, order, places, share, k, advance)
    sketch = index.sketch()
    del index
    nearest = _with_offers(nearest, share, n, context)
    recall, affinity_recall = _recalls(
        nearest, take_rows(places, sample.rows) - share.start, order, sample, context
    )
    spread_ties(nearest, points, order[share.start : share.stop], points, power, context.kernels, order)
    return Found(nearest, order, recall, affinity_recall, sketch)


def _search_share(
    index: InvertedFile, order: Tensor, places: Tensor, share: range, k: int, advance: Advance
) -> Nearest:
    def find(start: int, stop: int) -> Nearest:
        distances, names = index.search(taken(index.points, order[start:stop]), k, order[start:stop])
        return Nearest(distances, take_rows(places, names))

    return collect(share, k, index.row_bytes(k), index.points, find, advance)


def _with_offers(nearest: Nearest, share: range, n: int, context: Context) -> Nearest:
    """Offer each point to the neighbours that it found, which may not have scanned its cell."""
    m, k = nearest.indices.shape
    starts = indices(range(0, (m + 1) * k, k), context.device)
    graph = SparseRows(starts, nearest.indices.view(-1), nearest.distances.view(-1), share.start)
    return reduce(
        context.kernels.accept, context.comm.all_to_all(context.kernels.transpose(graph, n)), nearest
    )


def _recalls(nearest: Nearest, rows: Tensor, order: Tensor, sample: Sample, context: Context) -> list[float]:
    """Return the sample's two mean recalls. Its points are at `rows` of this rank's share, or outside it."""
    m, totals = len(nearest.indices), torch.zeros(2, dtype=sample.p.dtype, device=context.device)
    if m:
        distances, places = (take_rows(part, rows.clamp(0, m - 1)) for part in nearest)
        found = Nearest(distances, take_rows(order, places).int())
        totals = (sample.recalls(found) * ((rows >= 0) & (rows < m))[:, None]).sum(dim=0)
    return [min(1.0, total / len(rows)) for total in context.comm.all_reduce(totals).tolist()]
