"""Neighbours from distances that the caller has computed: all of them, or a graph of the near ones."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torch_tsne.inputs import Matrix
from torch_tsne.job import Job
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.memory import in_blocks
from torch_tsne.neighbors.exact import Advance, collect, smallest
from torch_tsne.tensors import CPU, indices, take_rows, widest_float

ROUNDING = 1e-5  # of the largest distance: negatives and asymmetry below this are noise


def check_distances(matrix: Matrix, between_own_rows: bool) -> None:
    """Raise for what cannot be distances, and warn once of what will be ignored."""
    if between_own_rows and matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f'metric="precomputed" needs a square matrix of distances, and X has shape {matrix.shape}.'
        )
    if matrix.is_sparse:
        least, largest = (float(bound(matrix.source.data, initial=0)) for bound in (np.min, np.max))
    else:
        least, largest = float(matrix.bounds[0].min()), float(matrix.bounds[1].max())
    noise = ROUNDING * largest
    if least < -noise:
        below = matrix.source < -noise
        rows, columns = torch.nonzero(below, as_tuple=True) if isinstance(below, Tensor) else below.nonzero()
        raise ValueError(
            f"Negative values in data: X has {len(rows)} negative distance(s), the first at row {int(rows[0])}, "
            f"column {int(columns[0])}. If X holds similarities, turn them into distances first."
        )
    if between_own_rows:
        oddities = {
            "a non-zero diagonal, which is ignored": float(matrix.source.diagonal().max()) > noise,
            "asymmetric distances; each row is used as given": not matrix.is_sparse
            and _asymmetry(matrix) > noise,
        }
        if found := [oddity for oddity, is_there in oddities.items() if is_there]:
            warnings.warn(f"The precomputed matrix has {', and '.join(found)}.", stacklevel=2)


def _asymmetry(matrix: Matrix) -> float:
    def block(start: int, stop: int) -> float:
        rows, columns = (
            each.read(slice(start, stop), matrix.home) for each in (matrix, Matrix(matrix.source.T))
        )
        return float((rows - columns).abs().max())

    return max(in_blocks(range(len(matrix)), 32 * len(matrix), matrix.home, block))


def nearest_given(
    matrix: Matrix, rows: range, k: int, are_points: bool, job: Job, advance: Advance
) -> Nearest:
    """Return the k smallest distances in each of the rows."""
    like = torch.empty(
        0, dtype=min(matrix.dtype, widest_float(job.device), key=lambda t: t.itemsize), device=job.device
    )
    if not matrix.is_sparse:

        def find(start: int, stop: int) -> Nearest:
            block = matrix.read(slice(start, stop), job.device).clamp(min=0)
            return smallest(block, k, start if are_points else None)

        return collect(rows, k, 24 * matrix.shape[1], like, find, advance)

    graph = matrix.sparse_rows(job.device)

    def find_in_graph(start: int, stop: int) -> Nearest:
        part = graph.section(start, stop)
        row = part.entry_rows()
        is_self = (part.columns == row + start) & are_points
        # Sorted by row and, within a row, by distance, with self entries last.
        distances, by_distance = part.values.clamp(min=0).masked_fill(is_self, torch.inf).sort(stable=True)
        by_row = take_rows(row, by_distance).argsort(stable=True)
        firsts = take_rows(by_row, part.starts[:-1, None] + indices(range(k), job.device))
        return Nearest(take_rows(distances, firsts), take_rows(part.columns, take_rows(by_distance, firsts)))

    return collect(rows, k, 64 * len(graph.values) // len(matrix), like, find_in_graph, advance)


def stored_neighbors(graph: Matrix, are_points: bool) -> Tensor:
    """Return how many neighbours each row of a sparse graph has, itself apart."""
    rows = graph.sparse_rows(CPU)
    row = rows.entry_rows()
    return torch.bincount(row[(rows.columns != row) | (not are_points)], minlength=len(graph))


def check_graph(graph: Matrix, k: int, are_points: bool) -> None:
    """Raise unless every row of a sparse graph has k neighbours."""
    fewest, row = stored_neighbors(graph, are_points).min(dim=0)
    if fewest < k:
        raise ValueError(
            f"Each row of the neighbour graph needs {k} neighbours, and row {int(row)} has {int(fewest)}. "
            "Store more neighbours, or lower the perplexity."
        )
