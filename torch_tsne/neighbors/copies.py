"""Samples that have nothing but their own copies for neighbours, as empty texts and failed extractions do."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.inputs.distances import ROUNDING, entry_rows, with_entries
from torch_tsne.kernels.partition import by_distance
from torch_tsne.utils.tensors import take_rows, zero_padded
from torch_tsne.utils.warnings import warn

if TYPE_CHECKING:
    from torch_tsne.neighbors import Neighbors

USUAL = 0.9  # the quantile of the neighbours' distances beside which a distance may be rounding
SOME, MANY = 20, 100  # copies that are worth a warning if they are a tenth of all samples, and in any case
NEAR_COPY = 1e-3  # of the usual length to the last neighbour: for `novelty`, nearer samples are copies
LINKS = 8  # neighbours of each sample, which are enough to join it to all of its copies


def _rounding(reaches: np.ndarray, share: float = ROUNDING) -> float:
    """Return the largest distance that stands for zero, given how far each sample's neighbours reach."""
    finite = reaches[np.isfinite(reaches)]
    return share * float(np.quantile(finite, USUAL)) if len(finite) else 0.0


def warn_if_all_equal(X: Matrix, context: Context) -> None:
    """This then stands for the warning of copies."""
    if X.rows_are_equal:
        context.announced.add(__name__)
        warn("All samples of X are equal, so the embedding means nothing. Have the features collapsed?")


def _ends(neighbors: "Neighbors", count: int, context: Context) -> np.ndarray:
    """Return every sample's distances to its `count`-th neighbour and to its last, shape (2, n)."""
    ends = torch.stack([neighbors.distances[:, :count][:, -1], neighbors.distances[:, -1]], dim=1)
    return neighbors.for_all(ends, context).cpu().numpy().T


def warn_of_copies(neighbors: "Neighbors", perplexity: float, context: Context) -> None:
    """Warn if many samples have copies enough to fill their perplexity."""
    near, far = _ends(neighbors, copies := max(1, int(perplexity)), context)
    rows = np.flatnonzero(near <= _rounding(far))
    # The fit of a subsample comes after that of all samples has spoken.
    if len(rows) >= min(MANY, max(SOME, len(near) / 10)) and __name__ not in context.announced:
        context.announced.add(__name__)
        warn(
            f"{len(rows):,} of {len(near):,} samples each have {copies} or more copies in X, the first at row "
            f"{rows[0]}. Copies are drawn as a dot or a disc, within which places mean nothing, and they can crowd "
            "out other samples' neighbours. If they stand for missing data, such as empty texts, drop them."
        )


def copy_groups(neighbors: "Neighbors", metric: Metric, context: Context) -> Tensor | None:
    """Return a number for each sample, on the CPU, which it shares with its copies alone; or None if there are none."""
    nearest, farthest = _ends(neighbors, 1, context)
    limit = _rounding(farthest, NEAR_COPY ** (2 if metric.is_squared else 1))
    if not (nearest <= limit).any():
        return None
    found = neighbors.gathered(LINKS, context)
    rows, columns = np.nonzero(found.distances.numpy() <= limit)
    return torch.from_numpy(_components(rows, found.indices.numpy()[rows, columns], found.n)).int()


def _components(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    # Unlike the array classes, this narrows its indices to int32, which older versions of csgraph require.
    links = sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(n, n))
    return connected_components(links, directed=False)[1]


def without_copies(found: "Neighbors", groups: Tensor | None, own: Tensor | None, k: int) -> "Neighbors":
    """Return each row's first k that are not copies of an earlier one or of `own[row]`. The rest are infinite."""
    kinds = found.indices if groups is None else take_rows(groups, found.indices)
    ascending, places = kinds.sort(dim=1, stable=True)
    is_copy = zero_padded(ascending[:, 1:] == ascending[:, :-1], 1, 0)
    is_copy = is_copy.scatter(1, places, is_copy)
    if own is not None:
        is_copy |= kinds == (own if groups is None else groups[own])[:, None]
    distances, names = by_distance(found.distances.masked_fill(is_copy, torch.inf), found.indices)
    return replace(found, distances=distances[:, :k], indices=names[:, :k])


def with_copies_drawn(graph: sp.csr_array) -> sp.csr_array:
    """Return a caller's graph, in which each sample that lists only its copies lists as many, drawn from all of them.

    Other searches give all copies the same few. Those that nobody lists then move as one, until rounding parts them
    into clumps.
    """
    lengths, (least, largest) = np.diff(graph.indptr), np.full((2, graph.shape[0]), np.inf)
    if not len(filled := np.flatnonzero(lengths)):
        return graph
    least[filled], largest[filled] = (
        each.reduceat(graph.data, graph.indptr[filled]) for each in (np.minimum, np.maximum)
    )
    is_copy = (largest <= _rounding(largest)) & (least == largest)
    if not is_copy.any():
        return graph
    is_drawn, rng = np.repeat(is_copy, lengths), np.random.default_rng(0)
    among = with_entries(graph, is_drawn)
    rows = entry_rows(among)
    group = _components(rows, among.indices, graph.shape[0])
    members, sizes = np.lexsort((rng.random(len(group)), group)), np.bincount(group)
    first, size = (sizes.cumsum() - sizes)[group[rows]], sizes[group[rows]]
    # The others in a sample's group are cut into one span for each of its entries, so that none is drawn twice.
    entry = np.arange(among.nnz) - among.indptr[rows]
    low, high = ((entry + end) * (size - 1) // lengths[rows] for end in (0, 1))
    place = np.argsort(members)[rows] - first + 1 + rng.integers(low, high)
    columns = graph.indices.copy()
    columns[is_drawn] = members[first + place % size]
    return sp.csr_array((graph.data, columns, graph.indptr), shape=graph.shape)
