"""The approximate search for every point's neighbours, as careful as a sample of points shows that it must be."""

from functools import reduce

import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.neighbors.blocks import Advance, collect_among
from torch_tsne.neighbors.inverted_file import InvertedFile, tuned_index
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Shards
from torch_tsne.neighbors.ties import spread_ties, tied_rows
from torch_tsne.utils.tensors import indices, inverse_permutation, take_rows


def search_cells(
    points: Shards, sample: Sample, context: Context, advance: Advance
) -> tuple[Nearest, Tensor, list[float], Matrix | None]:
    """Return the neighbours of this rank's share of the points, with the order, recalls and sketch of `Neighbors`."""
    n, k, share = len(points), sample.p.shape[1], context.comm.share(len(points))
    index = tuned_index(points, sample, context, is_symmetric=True)
    order = index.by_cell()
    places = inverse_permutation(order).int()
    nearest, sketch = _search_share(index, order, places, share, k, advance), index.sketch()
    del index
    nearest = _with_reverse_neighbors(nearest, share, n, context)
    recalls = _recalls(nearest, take_rows(places, sample.rows) - share.start, order, sample, context)
    if len(rows := tied_rows(nearest.distances, points)):
        tied = Nearest(nearest.distances[rows], take_rows(order, nearest.indices[rows]).int())
        spread_ties(tied, points, take_rows(order, share.start + rows), points)
        nearest.distances[rows], nearest.indices[rows] = tied.distances, take_rows(places, tied.indices)
    return nearest, order, recalls, sketch


def _search_share(
    index: InvertedFile, order: Tensor, places: Tensor, share: range, k: int, advance: Advance
) -> Nearest:
    def find(start: int, stop: int) -> Nearest:
        own = order[start:stop]
        distances, names = index.search(index.points.take(own), k, own, may_estimate=True)
        return Nearest(distances, take_rows(places, names))

    return collect_among(index.points, share, k, index.row_bytes(k), find, advance)


def _with_reverse_neighbors(nearest: Nearest, share: range, n: int, context: Context) -> Nearest:
    """Give each point those that found it, where they are nearer than its own: it may not have scanned their cells."""
    m, k = nearest.indices.shape
    starts = indices(range(0, (m + 1) * k, k), context.device)
    graph = SparseRows(starts, nearest.indices.view(-1), nearest.distances.view(-1), share.start)
    reverse = context.comm.all_to_all(context.kernels.transpose(graph, n))
    return reduce(context.kernels.accept, reverse, nearest)


def _recalls(nearest: Nearest, rows: Tensor, order: Tensor, sample: Sample, context: Context) -> list[float]:
    """Return the sample's two mean recalls. Its points are at `rows` of this rank's share, or outside it."""
    m, totals = len(nearest.indices), torch.zeros(2, dtype=sample.p.dtype, device=context.device)
    if m:
        distances, places = (take_rows(part, rows.clamp(0, m - 1)) for part in nearest)
        found = Nearest(distances, take_rows(order, places).int())
        totals = (sample.recalls(found) * ((rows >= 0) & (rows < m))[:, None]).sum(dim=0)
    return [min(1.0, total / len(rows)) for total in context.comm.all_reduce(totals).tolist()]
