"""Samples that have nothing but their own copies for neighbours, as empty texts and failed extractions do."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.core.matrix import Matrix
from torch_tsne.inputs.distances import ROUNDING, entry_rows, with_entries
from torch_tsne.utils.warnings import warn

USUAL = 0.9  # the quantile of the neighbours' distances beside which a distance may be rounding
SOME, MANY = 20, 100  # copies that are worth a warning if they are a tenth of all samples, and in any case


def _rounding(reaches: np.ndarray) -> float:
    """Return the largest distance that stands for zero, given how far each sample's neighbours reach."""
    finite = reaches[np.isfinite(reaches)]
    return ROUNDING * float(np.quantile(finite, USUAL)) if len(finite) else 0.0


def warn_if_all_equal(X: Matrix, context: Context) -> None:
    """This then stands for the warning of copies."""
    if X.rows_are_equal:
        context.announced.add(__name__)
        warn("All samples of X are equal, so the embedding means nothing. Have the features collapsed?")


def reaches_of(distances: Tensor, perplexity: float) -> Tensor:
    """Return each sample's distances to the neighbour that fills its perplexity and to its last, shape (m, 2)."""
    return torch.stack([distances[:, : max(1, int(perplexity))][:, -1], distances[:, -1]], dim=1)


def warn_of_copies(reaches: Tensor, perplexity: float, context: Context) -> None:
    """Warn if many samples have copies enough to fill their perplexity."""
    (near, far), copies = reaches.cpu().numpy().T, max(1, int(perplexity))
    rows = np.flatnonzero(near <= _rounding(far))
    # The fit of a subsample comes after that of all samples has spoken.
    if len(rows) >= min(MANY, max(SOME, len(near) / 10)) and __name__ not in context.announced:
        context.announced.add(__name__)
        warn(
            f"{len(rows):,} of {len(near):,} samples each have {copies} or more copies in X, the first at row "
            f"{rows[0]}. Copies are drawn as a dot or a disc, within which places mean nothing, and they can crowd "
            "out other samples' neighbours. If they stand for missing data, such as empty texts, drop them."
        )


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
    # Unlike the array classes, this narrows its indices to int32, which older versions of csgraph require.
    links = sp.csr_matrix((np.ones(among.nnz), among.indices, among.indptr), shape=graph.shape)
    group = connected_components(links, directed=False)[1]
    members, sizes = np.lexsort((rng.random(len(group)), group)), np.bincount(group)
    rows = entry_rows(among)
    first, size = (sizes.cumsum() - sizes)[group[rows]], sizes[group[rows]]
    # The others in a sample's group are cut into one span for each of its entries, so that none is drawn twice.
    entry = np.arange(among.nnz) - among.indptr[rows]
    low, high = ((entry + end) * (size - 1) // lengths[rows] for end in (0, 1))
    place = np.argsort(members)[rows] - first + 1 + rng.integers(low, high)
    columns = graph.indices.copy()
    columns[is_drawn] = members[first + place % size]
    return sp.csr_array((graph.data, columns, graph.indptr), shape=graph.shape)
