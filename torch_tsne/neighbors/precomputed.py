"""Neighbours from distances that the caller has computed: all of them, or a graph of the near ones."""

import numpy as np
import scipy.sparse as sp
import torch

from torch_tsne.core import Context, Matrix
from torch_tsne.inputs.distances import checked_dense, checked_graph
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.blocks import Advance, collect
from torch_tsne.neighbors.copies import with_copies_drawn
from torch_tsne.neighbors.ties import keys_of_values, smallest, smallest_among
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import indices, take_rows, widest_float


def nearest_given(
    matrix: Matrix, rows: range, k: int, are_own: bool, context: Context, advance: Advance
) -> Nearest:
    """Return the k smallest distances in each of the rows, or fewer if no row of a graph has so many.

    `are_own` says that the rows are the samples of the columns, and not new ones. An absent distance is infinite.
    """
    if are_own and matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f'metric="precomputed" needs a square matrix of distances, and X has shape {matrix.shape}. Turn a list '
            "of pairs into a sparse matrix first, and pass neighbours as fit(X, knn_graph=(indices, distances))."
        )
    dtype = min(matrix.dtype, widest_float(context.device), key=lambda kind: kind.itemsize)
    like = torch.empty(0, dtype=dtype, device=context.device)
    if matrix.is_sparse:
        graph = checked_graph(matrix, are_own)
        found = _nearest_in_graph(
            with_copies_drawn(graph) if are_own else graph, rows, k, are_own, like, advance
        )
    else:
        distances = checked_dense(matrix, are_own)

        def find(start: int, stop: int) -> Nearest:
            block = distances.read(slice(start, stop), context.device).clamp(min=0)
            return smallest(block, k, start if are_own else None, lambda: block)

        found = collect(rows, k, 48 * matrix.shape[1], like, find, advance)
    return found if are_own else placeable(found)


def placeable(found: Nearest) -> Nearest:
    """Return the neighbours of new samples, or raise if one has none."""
    if len(alone := found.distances[:, 0].isinf().nonzero()):
        raise ValueError(
            f"{len(alone)} new sample(s) have no finite distance to a fitted one, the first at row {int(alone[0])}. "
            "They cannot be placed: give each at least one neighbour, or drop them."
        )
    return found


def _nearest_in_graph(
    graph: sp.csr_array, rows: range, k: int, are_own: bool, like: torch.Tensor, advance: Advance
) -> Nearest:
    """Rows of about the same length are padded and sorted together, so that a hub costs only its own entries."""
    lengths, n, device = np.diff(graph.indptr), graph.shape[1], like.device
    k = min(k, max(1, int(lengths.max())))
    found = Nearest(like.new_full((len(rows), k), torch.inf), like.new_zeros(len(rows), k, dtype=torch.int32))
    values = torch.from_numpy(graph.data.clip(min=0)).to(like.dtype).to(device)
    columns = torch.from_numpy(graph.indices.astype(np.int32)).to(device)

    def select(group: np.ndarray) -> None:
        width = int(lengths[group].max(initial=k))

        def block(start: int, stop: int) -> None:
            chosen = group[start:stop]
            first, end = (
                torch.from_numpy(graph.indptr[chosen + step]).to(device)[:, None] for step in (0, 1)
            )
            entries = first + indices(range(width), device)
            is_past, entries = entries >= end, entries.clamp(max=len(values) - 1)
            places = torch.from_numpy(chosen - rows.start).to(device)
            found.distances[places], found.indices[places] = smallest_among(
                take_rows(values, entries).masked_fill_(is_past, torch.inf),
                take_rows(columns, entries),
                k,
                n,
                lambda tied: chosen[tied] if are_own else keys_of_values(graph[chosen[tied]]),
            )

        in_parallel_blocks(range(len(group)), 32 * width, device, block, advance)

    bit_lengths = np.frexp(lengths[rows.start : rows.stop])[1]
    for bits in np.unique(bit_lengths[bit_lengths > 0]):
        select(rows.start + np.flatnonzero(bit_lengths == bits))
    advance(int((bit_lengths == 0).sum()))
    return found
