"""The least memory in which a fit runs, stage by stage, and refusing a fit for which that is not free.

The constants follow the peaks of private memory in fits of 4,000 to 400,000 samples, at perplexities from 5 to 100.
"""

from typing import NamedTuple

import numpy as np

from torch_tsne.core import Context, Matrix
from torch_tsne.core.keeping import COPY_ADVICE
from torch_tsne.neighbors.budget import search_bytes
from torch_tsne.neighbors.index import SearchPlan
from torch_tsne.utils.memory import require, working_bytes
from torch_tsne.utils.tensors import CPU

# In units of a rank's lists of neighbours. P is 1.2 to 1.8 of those, and 1 if it is dense.
P_SIZE, DENSE_P_SIZE, BUILT_P = 1.8, 1.0, 1.4
# Held beside P at its peak: always, among ranks, and in plain torch.
TRANSPOSES, EXCHANGE, SORTS = 2.0, 0.5, 3.0
THINNED_P = 0.8
PADDED = 2.75  # times a graph's size, with the copy that plain torch pulls along
# Bytes for each sample, in float32.
LINKS, TABLES, PER_DIMENSION = 150, 200, 280  # the last is the optimiser's state and the grid
SLACK = 0.7  # of a small need, in place of `working_bytes`
FOREIGN_COPIES = 4  # of dense samples, under a metric of scikit-learn's


class FitSize(NamedTuple):
    has_links: bool
    dimensions: int
    subsample: int  # its size, or 0


class _Need(NamedTuple):
    size: float
    what: str
    advice: str


def require_memory(
    X: Matrix,
    search: SearchPlan,
    context: Context,
    descent: FitSize | None = None,
    graph: Matrix | None = None,
) -> None:
    """Refuse to compute P, and with `descent` to fit, if some stage cannot. A caller's graph replaces the search."""
    (n, d), k, item, ranks = X.shape, search.n_neighbors, context.dtype.itemsize, context.comm.size
    given = X if search.metric.is_precomputed else graph
    if given is not None and given.is_sparse:
        k = min(k, int(np.diff(given.source.indptr).max()))
    lists, is_dense = -(-n // ranks) * k * (4 + item), k == n - 1
    width = min(d, search.pca_components or d)
    reduced = n // X.comm.size * width * X.dtype.itemsize if search.pca_components else 0
    is_copied = descent and not (reduced or search.metric.is_precomputed or X.own.file is not None)
    copy, is_cpu = X.own.nbytes if is_copied else 0, context.device.type == "cpu"

    peak = (DENSE_P_SIZE if is_dense else P_SIZE) + TRANSPOSES + EXCHANGE * (ranks > 1)
    peak += SORTS * (context.kernels.name != "numba")
    what = f"P of {n:,} samples with {k:,} neighbours each"
    advice = "Lower the perplexity, or embed a subset."
    if is_dense:
        what = f"A dense P of {n:,} samples"
        advice = (
            'Keep only near neighbours: use method="auto" (or n_neighbors="auto") and a moderate perplexity.'
        )
    needs = [_Need(peak * lists + n * TABLES, what, advice)]
    if given is None and (reduced or not X.is_sparse):
        size = _search_size(None if reduced else X, (n, width), search, context)
        if descent and descent.subsample:
            taken = width * (item if reduced else X.source.dtype.itemsize)
            size = max(size, lists + n * TABLES + descent.subsample * (peak * lists / n + taken))
        what = f"The search among {n:,} samples of {width:,} features"
        needs.append(_Need(size, what, "Set pca_components, or embed a subset."))
    if descent:
        graphs = lists * ((DENSE_P_SIZE if is_dense else BUILT_P) + THINNED_P * descent.has_links)
        graphs += n // ranks * LINKS * descent.has_links
        size = graphs * (PADDED if context.kernels.name == "torch" else 1)
        size += n * PER_DIMENSION * max(2, descent.dimensions) * item / 4
        need = _Need(size + copy * is_cpu, f"An embedding of {n:,} samples", needs[0].advice)
        if is_cpu and copy > size and not X.is_sparse:
            need = _Need(need.size, f"{need.what}, with the model's copy of X,", COPY_ADVICE)
        needs.append(need)
    size, what, advice = max(needs)
    size += reduced + min(working_bytes(), SLACK * size)
    with context.comm.shared_errors():
        require(int(size), context.device, what, advice)
        if not is_cpu and X.home == CPU:
            require(copy, CPU, "The model's copy of X", COPY_ADVICE)


def _search_size(X: Matrix | None, shape: tuple[int, int], search: SearchPlan, context: Context) -> float:
    if not search.metric.builtin:
        return FOREIGN_COPIES * shape[0] * shape[1] * context.dtype.itemsize * (context.device.type == "cpu")
    need = search_bytes(shape, search.n_neighbors, search.metric, search.mode, context, X)
    return need.lists + need.least
