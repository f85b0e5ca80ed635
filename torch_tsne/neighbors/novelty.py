"""How unlike the fitted samples a new one is: the radius of its neighbourhood, over the radii of those neighbours."""

import math

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.scaling import times_power_of_two
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Index
from torch_tsne.utils.tensors import indices, nonzero, spaced, take_rows, widest_float
from torch_tsne.utils.warnings import warn

NEIGHBORS = 15
FLOOR = 0.1  # of the usual radius, added to each: among copies they are all 0
# The median novelty of m ordinary samples of images, texts, cells and Gaussians stayed under USUAL + CHANCE / √m.
USUAL, CHANCE = 1.4, 3.0
JUDGED = 256  # samples of a batch


def radii_of(neighbors: Neighbors, metric: Metric, first: int = 0, count: int = NEIGHBORS) -> Tensor:
    """Return each row's mean length to its nearest from the `first` on, in the widest floats. Infinite for none."""
    lengths = neighbors.distances[:, first : first + count]
    power = 2 if metric.is_squared else 1
    present = lengths.isfinite()
    counts = present.sum(dim=1)
    means = torch.where(
        counts > 0, (lengths.where(present, 0) ** (1 / power)).sum(dim=1) / nonzero(counts), math.inf
    )
    whole, part = divmod(-neighbors.exponent, power)
    return times_power_of_two(means.to(widest_float(means.device)), whole) * 2 ** (part / power)


def has_radii(index: Index, neighbors: Neighbors) -> bool:
    """Return whether a fit's neighbours tell its samples' radii: too few do not, nor do those of a caller's graph."""
    is_short = neighbors.indices.shape[1] < min(NEIGHBORS, neighbors.n - 1)
    return index.metric.is_precomputed or not (is_short or isinstance(index.known, Matrix))


def novelty_of(neighbors: Neighbors, index: Index, mode: str, context: Context) -> Tensor:
    """Return the novelty of the samples that have these neighbours in the index."""
    own, present = radii_of(neighbors, index.metric), neighbors.distances[:, :NEIGHBORS].isfinite()
    nearest = neighbors.indices[:, :NEIGHBORS].long() * present
    some = indices(range(neighbors.n)[spaced(neighbors.n, JUDGED)], context.device)
    if index.radii is not None:
        radii = index.radii.to(own.dtype).to(context.device)
    elif index.rows is not None:  # the fit's neighbours did not tell
        wanted = torch.cat([nearest.flatten(), some]).cpu().unique()
        theirs = index.query(index.rows.take(wanted), min(NEIGHBORS + 1, neighbors.n), mode, context)
        found = radii_of(theirs, index.metric, first=1)
        radii = own.new_zeros(neighbors.n).index_put_((wanted.to(context.device),), found)
    else:
        raise ValueError(
            "novelty needs the distances among the fitted samples, and a model that version 0.2 or older fitted "
            'with metric="precomputed" has none. Fit it again.'
        )
    radii = radii.nan_to_num(posinf=0)
    around, usual = (take_rows(radii, nearest) * present).sum(dim=1), take_rows(radii, some).cpu()
    if not usual.any():  # every fitted sample is one of many copies
        return torch.where(own > 0, math.inf, 1.0).to(own.dtype)
    floor = FLOOR * float(usual[usual > 0].median())
    return (own + floor) / (around / nonzero(present.sum(dim=1)) + floor)


def warn_if_novel(neighbors: Neighbors, index: Index, mode: str, context: Context) -> None:
    """Warn if most of a batch is like nothing that was fitted."""
    if index.radii is None and index.rows is None:
        return
    some = spaced(len(neighbors.indices), JUDGED)
    judged = Neighbors(neighbors.distances[some], neighbors.indices[some], neighbors.exponent, neighbors.n)
    usual = float(novelty_of(judged, index, mode, context).cpu().median())
    if usual > USUAL + CHANCE / math.sqrt(len(judged.indices)):
        warn(
            f"Most of these samples are like none that was fitted: their median novelty is "
            f"{usual:.3g}, where about 1 is usual. Their places may mislead. Were they normalised and extracted as "
            "the fitted ones were? `novelty` scores each."
        )
