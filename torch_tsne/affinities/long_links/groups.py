"""Links that reach far, from all distances within small random groups of samples."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.core.scaling import Scaling
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels import Kernels
from torch_tsne.neighbors import find_neighbors
from torch_tsne.neighbors.blocks import Advance
from torch_tsne.neighbors.dense import directions
from torch_tsne.neighbors.foreign import with_statistics
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, indices, is_limited, nonzero, pairwise_norms, widest_float

LARGEST_GROUP, SMALLEST_GROUP = 64, 16  # groups of 128 take twice the time, and score the same
FEWEST_GROUPS = 16  # so a slow metric is asked for at most a sixteenth more distances than in the search
MEMBERS_PER_LINK = 32  # a near link ends among the nearest 1/32 of all samples
# Random pairs for each sample, and how many are linked. A group picks those together, so outlying samples get few.
PAIRS, CLOSE_PAIRS = 6, 2
# The layout term's landmarks are a fifth of the samples, within these limits. Twice as many score the same.
FEWEST_LANDMARKS, MOST_LANDMARKS, SAMPLES_PER_LANDMARK = 384, 1024, 5
MOST_LANDMARK_VALUES = 1 << 21  # of dense features, which keeps them within a stage's working memory
MOST_SEARCHED_LANDMARKS = 512  # of any others, whose distances cost more

Measure = Callable[[Tensor], Tensor]  # from groups (m, g) to their squared distances (m, g, g), in some unit


def group_links(X: Matrix, metric: Metric, context: Context, advance: Advance) -> tuple[Tensor, Tensor]:
    """Return the tables of near and of far links, (n, k) each, in the order of X. −1 is no link."""
    n = len(X)
    count = math.ceil(n / min(LARGEST_GROUP, max(SMALLEST_GROUP, n // FEWEST_GROUPS)))
    size = math.ceil(n / count)
    shuffled = context.shuffled("groups", n, n)
    groups = torch.cat([shuffled, shuffled[: count * size - n]]).view(count, size)  # the first fill the last
    nearest, pairs = math.ceil(size / MEMBERS_PER_LINK), min(PAIRS, size // 2)
    measure, is_batched = _measure(X, metric, context)
    own = context.comm.own(groups)
    links = own.new_empty(*own.shape, nearest + pairs, dtype=torch.int32)

    # A result that each block returned would stop the allocator from using that block's memory again.
    def block(start: int, stop: int) -> None:
        members = own[start:stop]
        distances = measure(members)
        places = torch.cat([_closest_pairs(distances, pairs), _nearest(distances, nearest)], dim=2)
        ends = members.gather(1, places.flatten(1).clamp(min=0)).view_as(places)
        links[start:stop] = torch.where(places < 0, -1, ends)

    group_bytes = size * (16 * size + (16 * X.shape[1] if is_batched else 0))
    with context.comm.shared_errors():
        (in_parallel_blocks if is_batched else in_blocks)(
            range(len(own)), group_bytes, context.device, block, lambda done: advance(done * (n // count))
        )
    links = context.comm.all_gather_rows(links.flatten(0, 1))[:n]
    links = torch.empty_like(links).index_put_((shuffled,), links)
    return links[:, pairs:], links[:, :pairs]


def landmark_distances(X: Matrix, metric: Metric, context: Context) -> tuple[Tensor, Tensor]:
    """Return some random rows and their squared distances, found on the CPU. An absent distance counts as the largest.

    The rows are the same under any seed, and most stay when samples are appended, so that a refit keeps its layout.
    """
    (n, d), is_slow = X.shape, not (metric.builtin or metric.is_precomputed)
    kernels = context.kernels if context.device == CPU else Kernels()
    measure, is_batched = _measure(X, metric, replace(context, device=CPU, kernels=kernels))
    most = max(2 * LARGEST_GROUP, MOST_LANDMARK_VALUES // d) if is_batched else MOST_SEARCHED_LANDMARKS
    count = min(n, MOST_LANDMARKS, most, max(n // SAMPLES_PER_LANDMARK, 2 if is_slow else FEWEST_LANDMARKS))
    rows = torch.from_numpy(np.random.default_rng(0).random(n).argsort()[:count])
    with context.comm.shared_errors():
        squares = measure(rows[None])[0].double()
    squares = context.comm.broadcast(squares)
    return rows, squares.nan_to_num(posinf=float(squares.nan_to_num(posinf=0).max()))


def _measure(X: Matrix, metric: Metric, context: Context) -> tuple[Measure, bool]:
    """Return the measure, and whether it holds all its groups' features at once."""
    if metric.is_precomputed:
        return partial(_given, X, context), False
    if metric.builtin and not X.is_sparse and (metric.power == 2 or not is_limited(context.device)):
        return partial(
            _batched, X, metric, None if metric.is_angular else Scaling.if_needed(X), context
        ), True
    alone = replace(context, comm=SINGLE_PROCESS, verbose=False, seconds={})
    return partial(_searched, X, with_statistics(X, metric), alone), False


def _squared(distances: Tensor) -> Tensor:
    """Return the squares of each group's distances (m, g, g), in a unit in which they cannot overflow."""
    return distances.div_(nonzero(distances.nan_to_num(posinf=0).amax(dim=(1, 2), keepdim=True))).square_()


def _nearest(distances: Tensor, k: int) -> Tensor:
    """Return each member's k nearest others, shape (m, g, k), and make their distances infinite."""
    distances.diagonal(dim1=1, dim2=2).fill_(math.inf)
    nearest = []
    for _ in range(k):  # for so few, this is quicker than `topk`
        found, places = distances.min(dim=2, keepdim=True)
        distances.scatter_(2, places, math.inf)
        nearest.append(torch.where(found.isfinite(), places, -1))
    return torch.cat(nearest, dim=2)


def _closest_pairs(distances: Tensor, pairs: int) -> Tensor:
    """Pair each member with those that follow it, and return the partners, (m, g, pairs), of the closest pairs."""
    m, size, _ = distances.shape
    ring = indices(range(size), distances.device).repeat(2)
    partners = torch.stack([ring[step : step + size] for step in range(1, pairs + 1)], dim=1)
    gaps, count = distances.gather(2, partners.expand(m, -1, -1)), size * pairs * CLOSE_PAIRS // PAIRS
    limit = gaps.flatten(1).topk(count + 1, largest=False, sorted=False).values.amax(dim=1)
    return torch.where(gaps < limit[:, None, None], partners, -1)


def _batched(X: Matrix, metric: Metric, scaling: Scaling | None, context: Context, groups: Tensor) -> Tensor:
    """Dense samples under a builtin metric. In the widest floats, a product needs no centre and ignores TF32."""
    members, wide = X.take(groups.flatten()), widest_float(context.device)
    if scaling is None:
        points = directions(members, metric, context.device, wide).source.to(wide).to(context.device)
    else:
        points = scaling.read(members, slice(None), context.device, wide)
    points = points.view(*groups.shape, -1)
    if metric.power != 2:
        return _squared(pairwise_norms(points, points, metric.power))
    products = points @ points.transpose(1, 2)
    squares = products.diagonal(dim1=1, dim2=2).clone()
    return products.mul_(-2).add_(squares[:, None, :]).add_(squares[:, :, None])


def _searched(X: Matrix, metric: Metric, context: Context, groups: Tensor) -> Tensor:
    """Sparse samples, and any other metric: the neighbour search knows them all, one group at a time."""
    size = groups.shape[1]
    found = [find_neighbors(X.take(group), size - 1, metric, "exact", context) for group in groups]
    lengths, places = torch.stack([each.distances for each in found]), [each.indices for each in found]
    own = indices(range(size), context.device)[:, None]  # an absent neighbour's index means nothing
    distances = lengths.new_full((*groups.shape, size), math.inf)
    distances.scatter_(2, torch.where(lengths.isfinite(), torch.stack(places).long(), own), lengths)
    return distances if metric.is_squared else _squared(distances)


def _given(X: Matrix, context: Context, groups: Tensor) -> Tensor:
    """A dense matrix of distances, in which zero, NaN and infinity may all stand for an absent one."""
    index = groups.to(X.home) if isinstance(X.source, Tensor) else groups.cpu().numpy()
    blocks = Matrix(X.source[index[:, :, None], index[:, None, :]].reshape(-1, groups.shape[1]))
    given = blocks.read(slice(None), context.device).view(*groups.shape, -1)
    given = torch.where(given > 0, given, math.inf).to(widest_float(context.device)).to(context.device)
    return _squared(given.minimum(given.transpose(1, 2)))
