"""The approximate search for every point's neighbours, as careful as a sample of points shows that it must be."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.neighbors.blocks import Advance, collect_among
from torch_tsne.neighbors.equal import spread_ties, tied_rows
from torch_tsne.neighbors.inverted_file import InvertedFile
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Shards
from torch_tsne.neighbors.tuning import tuned_index
from torch_tsne.utils.tensors import indices, inverse_permutation, take_rows


class Found(NamedTuple):
    nearest: Nearest  # for this rank's share of the points; rows and indices count in `order`
    order: Tensor  # (n,) the caller's row at each place: near rows are near in memory, which the attraction needs
    recall: float
    affinity_recall: float
    sketch: Matrix | None  # the points on the principal axes that the scan used, if it used any


def search_cells(points: Shards, sample: Sample, power: float, context: Context, advance: Advance) -> Found:
    """Return the neighbours of this rank's share of the points, as many as the sample has."""
    n, k, share = len(points), sample.p.shape[1], context.comm.share(len(points))
    index = tuned_index(points, sample, power, context, is_symmetric=True)
    order = index.by_cell()
    places = inverse_permutation(order).int()
    nearest = _search_share(index, order, places, share, k, advance)
    sketch = index.sketch()
    del index
    nearest = _with_reverse_neighbors(nearest, share, n, context)
    recall, affinity_recall = _recalls(
        nearest, take_rows(places, sample.rows) - share.start, order, sample, context
    )
    if len(rows := tied_rows(nearest.distances, points)):
        tied = Nearest(nearest.distances[rows], take_rows(order, nearest.indices[rows]).int())
        spread_ties(tied, points, take_rows(order, share.start + rows), points, power, context.kernels)
        nearest.distances[rows], nearest.indices[rows] = tied.distances, take_rows(places, tied.indices)
    return Found(nearest, order, recall, affinity_recall, sketch)


def _search_share(
    index: InvertedFile, order: Tensor, places: Tensor, share: range, k: int, advance: Advance
) -> Nearest:
    def find(start: int, stop: int) -> Nearest:
        distances, names = index.search(index.points.take(order[start:stop]), k, order[start:stop])
        return Nearest(distances, take_rows(places, names))

    return collect_among(index.points, share, k, index.row_bytes(k), find, advance)


def _with_reverse_neighbors(nearest: Nearest, share: range, n: int, context: Context) -> Nearest:
    """Give each point those that found it, where they are nearer than its own: it may not have scanned their cells."""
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
