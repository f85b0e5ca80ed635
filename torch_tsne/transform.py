"""Placing new samples in a fitted embedding, each on its own.

A new point feels what a fitted one would: the pull of its neighbours in the features, and the push of the points
around it. Its loss is Σj −p(j|i) log w + Σj w / z̄, where z̄ is the fitted points' mean Σj w.
"""

import zlib
from collections.abc import Callable

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_tsne.calibration import calibrate
from torch_tsne.core import Context, Matrix
from torch_tsne.kernels import similarity
from torch_tsne.neighbors.index import NEIGHBORS, Index
from torch_tsne.neighbors.novelty import warn_if_novel
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import spaced, take_rows

# A low perplexity keeps a point from settling between two clusters; openTSNE's is the same.
PERPLEXITY = 5.0
PUSHERS = 32  # the embedding's nearest points. Farther ones add little, and push from all sides.
STEPS = 20
SAME_SAMPLE = 1e-4  # a distance, as a share of the farthest neighbour's, that only rounding can explain


def _mean_weight_sum(y: Tensor, dof: float) -> Tensor:
    sample = y[spaced(len(y), 64)]

    def block(start: int, stop: int) -> Tensor:
        s = (sample[start:stop, None] - y).square().sum(dim=2)
        return similarity.weight(s, dof).sum(dim=1) - 1

    sums = in_blocks(range(len(sample)), 4 * y.numel() * y.element_size(), y.device, block)
    return torch.cat(sums).mean().clamp(min=1)


def _nearest_points(y: Tensor, k: int, context: Context) -> Callable[[Tensor], Tensor]:
    """Return the function from places (m, d) to their k nearest points of the embedding y."""
    if y.device.type != "cpu":
        search = context.kernels.searcher(y, 2)
        return lambda places: search(places.contiguous(), k).indices
    tree = KDTree(y.numpy(), balanced_tree=False)
    return lambda places: torch.from_numpy(tree.query(places.numpy(), range(1, k + 1))[1])


def best_start(p: Tensor, anchors: Tensor, dof: float) -> Tensor:
    """Return the neighbour's place, out of anchors (d, m, k), where most of the others are near."""
    s = (anchors[..., None] - anchors[:, :, None, :]).square().sum(dim=0)
    best = (p[:, None, :] * similarity.weight(s, dof)).sum(dim=2).argmax(dim=1)
    return anchors.gather(2, best.expand(len(anchors), -1)[..., None])


def _settle(y: Tensor, p: Tensor, anchors: Tensor, pushers: Tensor, mean_sum: Tensor, dof: float) -> Tensor:
    """Descend from y (d, m, 1). Dividing by the sum of the springs makes every step stable, with no rate to tune."""
    points, k, divisor = torch.cat([anchors, pushers], dim=2), anchors.shape[2], -mean_sum
    for _ in range(STEPS):
        offset = y - points
        s = offset.square().sum(dim=0)
        slope = similarity.slope(s, dof)
        pushes = slope[:, k:] if dof == 1 else similarity.weight(s[:, k:], dof)
        springs = slope.mul_(torch.cat([p, pushes / divisor], dim=1))
        y = y - (springs * offset).sum(dim=2, keepdim=True) / springs.abs().sum(dim=1, keepdim=True)
    return y


def place(
    X: Matrix, index: Index, y: Tensor, perplexity: float, dof: float, context: Context, mode: str
) -> Tensor:
    """Return X's places in the embedding y. A sample that was in the fit gets the place it has."""
    perplexity = min(perplexity, PERPLEXITY)
    k = min(NEIGHBORS, len(y), max(2, int(3 * perplexity)))
    queries = index.encode(X, context)
    neighbors = index.query(queries, index.query_size, mode, context)
    warn_if_novel(X, index, mode, context, neighbors)
    if index.guide is not None:
        own, theirs = (
            each.to(context.device) for each in (index.guide.model.predict(queries), index.guide.predictions)
        )
        neighbors = index.guide.reweighted(neighbors, index.metric, own, theirs)
    # A caller may train the embedding further, or write to it.
    key, count = (dof, zlib.crc32(y.cpu().contiguous().numpy().data)), min(PUSHERS, len(y))
    nearest_points, mean_sum = index.cached(
        "embedding",
        key,
        context,
        lambda: (_nearest_points(y.clone(), count, context), _mean_weight_sum(y, dof)),
    )

    @torch.inference_mode(y.device.type == "cpu")  # a few samples take as long as the operations' dispatch
    def block(start: int, stop: int) -> Tensor:
        distances = neighbors.distances[start:stop, :k]
        p = calibrate(distances, [perplexity]).p.to(y.dtype)
        anchors = take_rows(y, neighbors.indices[start:stop, :k]).permute(2, 0, 1).contiguous()
        first = best_start(p, anchors, dof)
        pushers = take_rows(y, nearest_points(first[..., 0].T)).permute(2, 0, 1)
        settled = _settle(first, p, anchors, pushers, mean_sum, dof)[..., 0]
        farthest = distances.nan_to_num(posinf=0).amax(dim=1)
        return torch.where(distances[:, 0] <= SAME_SAMPLE * farthest, anchors[..., 0], settled).T

    with context.stage("placing", len(queries)) as bar:
        row_bytes = 4 * k * k * y.shape[1] * y.element_size()
        return torch.cat(in_parallel_blocks(range(len(queries)), row_bytes, y.device, block, bar.update))
