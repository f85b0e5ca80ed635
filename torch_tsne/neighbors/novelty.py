"""How unlike the fitted samples a new one is: the radius of its neighbourhood, over the radii of those neighbours.

A radius is the mean distance to the nearest fitted samples. Copies of a sample count once, or they would make it 0.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.scaling import times_power_of_two
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.copies import copy_groups, without_copies
from torch_tsne.neighbors.index import NEIGHBORS, Index, Neighborhoods, neighbors_to_keep
from torch_tsne.utils.memory import CPU_BLOCK_BYTES, in_blocks
from torch_tsne.utils.tensors import CPU, nonzero, spaced, take_rows, widest_float
from torch_tsne.utils.warnings import warn

FLOOR = (
    0.1  # of the usual radius, added to each, so that a very tight cluster does not make all around it novel
)
# The median novelty of m ordinary samples of images, texts, cells and Gaussians stayed under USUAL + CHANCE / √m.
USUAL, CHANCE = 1.4, 3.0
JUDGED = 256  # samples of a batch
WIDER = (64, 256, 1024)  # neighbours that are asked for in turn, while too many of them are copies


def radii_of(neighbors: Neighbors, metric: Metric, count: int = NEIGHBORS) -> Tensor:
    """Return each row's mean length to so many of its nearest, in the widest floats. Infinite for none."""
    lengths, power = neighbors.distances[:, :count], 2 if metric.is_squared else 1
    present = lengths.isfinite()
    counts = present.sum(dim=1)
    means = torch.where(
        counts > 0, (lengths.where(present, 0) ** (1 / power)).sum(dim=1) / nonzero(counts), math.inf
    )
    whole, part = divmod(-neighbors.exponent, power)
    return times_power_of_two(means.to(widest_float(means.device)), whole) * 2 ** (part / power)


def neighborhoods_of(index: Index, neighbors: Neighbors, context: Context) -> Neighborhoods:
    """Return what a model keeps of its fit's neighbours. Too few tell no radii, nor do those of a caller's graph."""
    metric, k, wanted = index.metric, neighbors.indices.shape[1], neighbors_to_keep.get()
    is_searched, groups = not isinstance(index.known, Matrix), copy_groups(neighbors, metric, context)
    if groups is not None and groups.max() < NEIGHBORS:  # a few values that recur: any other one is novel
        groups = None
    nearest = neighbors.gathered(wanted, context).first(wanted, CPU) if wanted and is_searched else None
    if not metric.is_precomputed and not (is_searched and k >= min(NEIGHBORS, neighbors.n - 1)):
        return Neighborhoods(None, groups, nearest)
    radii = neighbors.for_all(radii_of(neighbors, metric), context).cpu()
    if groups is not None:
        found = neighbors.gathered(k if metric.is_precomputed else NEIGHBORS, context).first(k, CPU)
        has_copies = take_rows(groups.bincount() > 1, groups)
        rows = take_rows(has_copies, found.indices).any(dim=1).nonzero()[:, 0]
        distinct = without_copies(found.of_rows(rows), groups, rows, NEIGHBORS)
        # Where too few are left, `novelty` searches for more. Precomputed distances cannot be searched again.
        is_enough = distinct.distances[:, -1].isfinite() | metric.is_precomputed
        radii[rows] = radii_of(distinct, metric).where(is_enough, math.nan).to(radii.dtype)
    return Neighborhoods(radii, groups, nearest)


def novelty(X: Matrix, index: Index, mode: str, context: Context, found: Neighbors | None = None) -> Tensor:
    """Return the novelty of X's samples, on the CPU. `found` has their nearest in the index, if those are known."""
    if index.rows is None and index.neighborhoods.radii is None:
        raise ValueError(
            "novelty needs the distances among the fitted samples, and a model that version 0.2 or older fitted "
            'with metric="precomputed" has none. Fit it again.'
        )
    queries, residuals = (X, None) if index.projection is None else index.projection.split(X, context)
    found = found or index.query(queries, NEIGHBORS, mode, context)
    nearest = _distinct(found, queries, None, index, mode, context)
    own = radii_of(nearest, index.metric)
    some = torch.arange(found.n, device=CPU)[spaced(found.n, JUDGED)]
    radii = _fitted_radii(torch.cat([some, nearest.indices.flatten()]), index, found.n, mode, context)
    usual, around = radii[: len(some)], radii[len(some) :].view_as(nearest.indices)
    usual = float(usual[(usual > 0) & usual.isfinite()].median().nan_to_num())
    is_known = around.isfinite() & nearest.distances.isfinite()
    around = around.where(is_known, math.nan).nanmean(dim=1).nan_to_num(usual)
    is_common = found.distances[:, :NEIGHBORS].amax(dim=1).cpu() == 0  # one more of many copies
    ratio = ((own + FLOOR * usual) / (around + FLOOR * usual)).masked_fill_(is_common | (own == 0), 1)
    if residuals is None or index.residuals is None:
        return ratio
    return ratio * _residual_factor(queries, residuals, nearest.indices, index)


def warn_if_novel(
    X: Matrix, index: Index, mode: str, context: Context, found: Neighbors | None = None
) -> None:
    """Warn if most of a batch is like nothing that was fitted."""
    if index.rows is None and index.neighborhoods.radii is None:
        return
    some, quiet = spaced(len(X), JUDGED), replace(context, verbose=False)
    scores = novelty(Matrix(X.source[some]), index, mode, quiet, found and found.of_rows(some))
    if (usual := float(scores.median())) > USUAL + CHANCE / math.sqrt(len(scores)):
        warn(
            f"Most of these samples are like none that was fitted: their median novelty is "
            f"{usual:.3g}, where about 1 is usual. Their places may mislead. Were they normalised and extracted as "
            "the fitted ones were? `novelty` scores each."
        )


def _distinct(
    found: Neighbors, queries: Matrix, own: Tensor | None, index: Index, mode: str, context: Context
) -> Neighbors:
    """Return the queries' NEIGHBORS nearest distinct samples, on the CPU. With `own`, they are those fitted ones."""
    groups = index.neighborhoods.groups
    nearest = without_copies(found.first(NEIGHBORS + 1, CPU), groups, own, NEIGHBORS)

    def widen(short: Tensor, k: int) -> None:
        more = index.query(queries.take(short), k, mode, replace(context, verbose=False))
        more = without_copies(more.first(k, CPU), groups, None if own is None else own[short], NEIGHBORS)
        nearest.distances[short], nearest.indices[short] = more.distances, more.indices

    for k in WIDER if groups is not None else ():
        if len(short := nearest.distances[:, -1].isinf().nonzero()[:, 0]):
            for part in short.split(CPU_BLOCK_BYTES // (48 * k)):
                widen(part, k)
    return nearest


def _fitted_radii(rows: Tensor, index: Index, n: int, mode: str, context: Context) -> Tensor:
    """Return the radii of some fitted samples. Those that the fit did not tell are searched for once, and kept."""
    stored = index.neighborhoods.radii
    radii = index.cached(
        "radii",
        mode,
        context,
        lambda: (
            torch.full((n,), math.nan, device=CPU).double() if stored is None else stored.double().clone()
        ),
    )
    if index.rows is not None and len(unknown := rows[radii[rows].isnan()].unique()):
        queries = index.rows.take(unknown)
        found = index.query(queries, NEIGHBORS + 1, mode, context)
        radii[unknown] = radii_of(
            _distinct(found, queries, unknown, index, mode, context), index.metric
        ).double()
    return radii[rows]


def _residual_factor(queries: Matrix, residuals: Tensor, nearest: Tensor, index: Index) -> Tensor:
    """Return how much farther what the PCA drops puts each query from its neighbours, than one of their own kind.

    Two residuals are taken to be orthogonal, so their squares add to a squared distance on the components.
    """
    rows, fitted = index.rows, index.residuals
    assert rows is not None
    assert fitted is not None

    def block(start: int, stop: int) -> Tensor:
        names = nearest[start:stop].long()
        others = rows.take(names.flatten()).read(slice(None), CPU).double().view(*names.shape, -1)
        kept = (others - queries.read(slice(start, stop), CPU)[:, None]).square().sum(dim=2).mean(dim=1)
        own, theirs = (
            residuals[start:stop].square(),
            fitted[names].square().mean(dim=1),
        )
        return ((kept + own + theirs) / (kept + 2 * theirs)).sqrt().nan_to_num(1, math.inf)

    return torch.cat(in_blocks(range(len(queries)), 24 * NEIGHBORS * queries.shape[1], CPU, block))
