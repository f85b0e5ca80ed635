"""How unlike the fitted samples a new one is: the radius of its neighbourhood, over the radii of those neighbours.

A radius is the mean distance to the nearest fitted samples. Copies of a sample count once, or they would make it 0.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.core.scaling import times_power_of_two
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.copies import copy_groups, without_copies
from torch_tsne.neighbors.index import NEIGHBORS, Index, Neighborhoods, neighbors_to_keep
from torch_tsne.utils.memory import CPU_BLOCK_BYTES, in_blocks
from torch_tsne.utils.tensors import CPU, indices, spaced, take_rows, widest_float
from torch_tsne.utils.warnings import warn

FLOOR = 0.1  # of the usual radius, added to each, or a very tight cluster would make all around it novel
# The median novelty of m ordinary samples of images, texts, cells and Gaussians stayed under USUAL + CHANCE / √m.
USUAL, CHANCE = 1.4, 3.0
JUDGED = 256  # samples of a batch
WIDER = (64, 256, 1024)  # neighbours that are asked for in turn, while too many of them are copies
Query = Callable[[Matrix, int], Neighbors]


def radii_of(neighbors: Neighbors, metric: Metric, count: int = NEIGHBORS) -> Tensor:
    """Return each row's mean length to so many of its nearest, in the widest floats. Infinite for none."""
    lengths, power = neighbors.distances[:, :count], 2 if metric.is_squared else 1
    present = lengths.isfinite()
    means = (lengths.where(present, 0) ** (1 / power)).sum(dim=1) / present.sum(dim=1)
    means = means.nan_to_num(math.inf, math.inf)
    whole, part = divmod(-neighbors.exponent, power)
    return times_power_of_two(means.to(widest_float(means.device)), whole) * 2 ** (part / power)


def neighborhoods_of(index: Index, neighbors: Neighbors, context: Context) -> Neighborhoods:
    """Return what a model keeps of its fit's neighbours. Too few tell no radii, nor do those of a caller's graph."""
    metric, k, wanted = index.metric, neighbors.indices.shape[1], neighbors_to_keep.get()
    is_searched, groups = not isinstance(index.known, Matrix), copy_groups(neighbors, metric, context)
    if groups is not None and groups.max() < NEIGHBORS:  # a few values that recur: any other one is novel
        groups = None
    nearest = neighbors.gathered(wanted, context) if wanted and is_searched else None
    radii = neighbors.for_all(radii_of(neighbors, metric), context).cpu().double()
    if not metric.is_precomputed and not (is_searched and k >= min(NEIGHBORS, neighbors.n - 1)):
        radii.fill_(math.nan)
    elif groups is not None:
        found = neighbors.gathered(k if metric.is_precomputed else NEIGHBORS, context)
        has_copies = take_rows(groups.bincount() > 1, groups)
        rows = take_rows(has_copies, found.indices).any(dim=1).nonzero()[:, 0]
        distinct = without_copies(found.part(rows), groups, rows, NEIGHBORS)
        # Where too few are left, `novelty` searches for more. Precomputed distances cannot be searched again.
        is_enough = distinct.distances[:, -1].isfinite() | metric.is_precomputed
        radii[rows] = radii_of(distinct, metric).where(is_enough, math.nan)
    return Neighborhoods(radii, groups, nearest)


def novelty(X: Matrix, index: Index, mode: str, context: Context, found: Neighbors | None = None) -> Tensor:
    """Return the novelty of X's samples, on the CPU. `found` has their nearest in the index, if those are known."""
    if (radii := index.neighborhoods.radii) is None:
        raise ValueError(
            "novelty needs the distances among the fitted samples, and a model that version 0.2 or older fitted "
            'with metric="precomputed" has none. Fit it again.'
        )
    queries, residuals = (X, None) if index.projection is None else index.projection.split(X, context)
    query = partial(index.query, mode=mode, context=context)
    found = (found or query(queries, NEIGHBORS)).part(slice(None), NEIGHBORS)
    nearest = _distinct(found, queries, None, index, query)
    some = indices(range(found.n)[spaced(found.n, JUDGED)], CPU)
    wanted = torch.cat([some, nearest.indices.flatten()])
    if index.rows is not None and len(rows := wanted[radii[wanted].isnan()].unique()):
        fitted = index.rows.take(rows)
        theirs = _distinct(query(fitted, NEIGHBORS + 1).part(slice(None)), fitted, rows, index, query)
        radii[rows] = radii_of(theirs, index.metric)
    own, sampled, around = radii_of(nearest, index.metric), radii[some], take_rows(radii, nearest.indices)
    usual = float(sampled[(sampled > 0) & sampled.isfinite()].median().nan_to_num())
    is_known = around.isfinite() & nearest.distances.isfinite()
    around = around.where(is_known, math.nan).nanmean(dim=1).nan_to_num(usual)
    is_common = found.distances.amax(dim=1) == 0  # one more of many copies
    ratio = ((own + FLOOR * usual) / (around + FLOOR * usual)).masked_fill_(is_common, 1)
    if residuals is None or index.rows is None or index.residuals is None:
        return ratio
    return ratio * _residual_factor(queries, residuals, index.rows, index.residuals, nearest.indices.long())


def warn_if_novel(
    X: Matrix, index: Index, mode: str, context: Context, found: Neighbors | None = None
) -> None:
    """Warn if most of a batch is like nothing that was fitted."""
    if index.neighborhoods.radii is None:
        return
    some, quiet = spaced(len(X), JUDGED), replace(context, verbose=False)
    scores = novelty(Matrix(X.source[some]), index, mode, quiet, found and found.part(some))
    if (usual := float(scores.median())) > USUAL + CHANCE / math.sqrt(len(scores)):
        warn(
            f"Most of these samples are like none that was fitted: their median novelty is "
            f"{usual:.3g}, where about 1 is usual. Their places may mislead. Were they normalised and extracted as "
            "the fitted ones were? `novelty` scores each."
        )


def _distinct(found: Neighbors, queries: Matrix, own: Tensor | None, index: Index, query: Query) -> Neighbors:
    """Return the queries' NEIGHBORS nearest distinct samples, on the CPU. With `own`, they are those fitted ones."""
    groups = index.neighborhoods.groups
    nearest = without_copies(found, groups, own, NEIGHBORS)
    for k in WIDER if groups is not None else ():
        short = nearest.distances[:, -1].isinf().nonzero()[:, 0]
        for rows in short.split(CPU_BLOCK_BYTES // (48 * k)) if len(short) else ():
            more = query(queries.take(rows), k).part(slice(None))
            more = without_copies(more, groups, None if own is None else own[rows], NEIGHBORS)
            nearest.distances[rows], nearest.indices[rows] = more.distances, more.indices
    return nearest


def _residual_factor(queries: Matrix, own: Tensor, rows: Matrix, theirs: Tensor, nearest: Tensor) -> Tensor:
    """Return how much farther what the PCA drops puts each query from its neighbours, than one of their own kind.

    Two residuals are taken to be orthogonal, so their squares add to a squared distance on the components.
    """

    def block(start: int, stop: int) -> Tensor:
        names = nearest[start:stop]
        others = rows.take(names.flatten()).read(slice(None), CPU).double().view(*names.shape, -1)
        kept = (others - queries.read(slice(start, stop), CPU)[:, None]).square().sum(dim=2).mean(dim=1)
        usual = theirs[names].square().mean(dim=1)
        return ((kept + own[start:stop].square() + usual) / (kept + 2 * usual)).sqrt().nan_to_num(1, math.inf)

    return torch.cat(in_blocks(range(len(queries)), 24 * NEIGHBORS * queries.shape[1], CPU, block))
