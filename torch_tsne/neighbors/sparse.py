"""Distances from sparse rows, of which only small blocks are ever dense."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.core.scaling import Scaling
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.neighbors.blocks import Advance, collect
from torch_tsne.neighbors.ties import smallest
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import PIECES_PER_BLOCK
from torch_tsne.utils.tensors import add_rows, max_of_runs, nonzero, pairwise_norms, sparse_product, take_rows

NOISE = 64  # a difference of sums that is within this many roundings of zero is zero
QUERIES_BY_SUBTRACTION = 16  # more would widen the block of columns that is made dense


def _dense(rows: SparseRows, slots: Tensor, width: int) -> Tensor:
    """Return the rows with entry e moved to column slots[e]. The last column is scratch."""
    dense = rows.values.new_zeros(len(rows.rows), width + 1)
    dense[rows.entry_rows(), slots] = rows.values
    return dense


def _row_totals(rows: SparseRows, values: Tensor) -> Tensor:
    return add_rows(values.new_zeros(len(rows.rows)), rows.entry_rows(), values)


def _flushed(difference: Tensor, size: Tensor | float) -> Tensor:
    return torch.where(difference > NOISE * torch.finfo(difference.dtype).eps * size, difference, 0)


def _offsets(matrix: Matrix) -> sp.csr_array | None:
    """Return one row with the offsets of full columns, such as times, which would swamp a product; or None."""
    csr = matrix.source
    columns, counts = np.unique(csr.indices, return_counts=True)
    columns = columns[counts == len(matrix)]
    if not len(columns):
        return None
    values = csr.data[np.isin(csr.indices, columns)].reshape(len(matrix), -1)
    origin = Scaling.of(Matrix(values)).origin.numpy()
    return sp.csr_array((origin, columns, [0, len(columns)]), (1, csr.shape[1])) if origin.any() else None


class SparseSpace:
    """Sparse rows on the device, under a builtin metric."""

    def __init__(self, matrix: Matrix, metric: Metric, context: Context) -> None:
        self.metric, self.device, self.width = metric, context.device, matrix.shape[1]
        self.origin = None if metric.is_angular else _offsets(matrix)
        self.scale = Scaling.of(self._moved(matrix)).exponent
        self.exponent = 0 if metric.is_angular else self.scale
        self.points = self.encode(matrix)
        self.moments = self._moments(self.points)
        self.columns, self.column_of_entry = self.points.columns.unique(return_inverse=True)

    def encode(self, matrix: Matrix) -> SparseRows:
        """Return rows as points of this space."""
        return self._moved(matrix).sparse_rows(self.device, 2.0**self.scale)

    def _moved(self, matrix: Matrix) -> Matrix:
        return matrix if self.origin is None else Matrix(matrix.source - self.origin[[0] * len(matrix)])

    def _moments(self, rows: SparseRows) -> tuple[Tensor, Tensor]:
        """Return each row's squared length and its part along (1, …, 1), which only correlation removes."""
        squares = _row_totals(rows, rows.values.square())
        along = _row_totals(rows, rows.values) * ((self.metric.builtin == "correlation") / self.width**0.5)
        return _flushed(squares - along.square(), squares), along

    def nearest(self, matrix: Matrix | None, rows: range, k: int, advance: Advance) -> Nearest:
        """Return the nearest points by the metric's norm, as `PointSpace` would."""
        queries = self.points if matrix is None else self.encode(matrix)

        def find(start: int, stop: int) -> Nearest:
            block = queries.section(start, stop)
            return smallest(
                self.norms(block), k, start if matrix is None else None, lambda: self._on_host(block)
            )

        row_bytes = 16 * len(self.points.rows) + 2048 * len(queries.values) // len(queries.rows)
        # Every block reads all the points, so they keep their full size when they share the cores.
        row_bytes //= PIECES_PER_BLOCK if self.device.type == "cpu" else 1
        return collect(rows, k, row_bytes, self.points.values, find, advance)

    def _on_host(self, rows: SparseRows) -> sp.csr_array:
        parts = tuple(part.cpu().numpy() for part in (rows.values, rows.columns, rows.starts))
        return sp.csr_array(parts, shape=(len(rows.rows), self.width))

    def norms(self, queries: SparseRows) -> Tensor:
        """Return the norms between the queries and all points."""
        m = len(queries.rows)
        if self.metric.power != 2 and m > QUERIES_BY_SUBTRACTION:
            return torch.cat([self.norms(queries.section(*half)) for half in ((0, m // 2), (m // 2, m))])
        # Only the columns that these queries use are made dense. The points' other entries share one more.
        used, own_slots = queries.columns.unique(return_inverse=True)
        dense = _dense(queries, own_slots, len(used))
        place = torch.searchsorted(used, self.columns)
        is_used = take_rows(torch.cat([used, used.new_full((1,), -1)]), place) == self.columns
        slots = take_rows(torch.where(is_used, place, len(used)), self.column_of_entry)
        return (
            self._by_product(queries, dense, slots)
            if self.metric.power == 2
            else self._by_subtraction(dense, slots)
        )

    def _by_product(self, queries: SparseRows, dense: Tensor, slots: Tensor) -> Tensor:
        (squares, along), (own_squares, own_along) = self.moments, self._moments(queries)
        dots = (
            sparse_product(self.points.starts, slots, self.points.values, dense.T).T
            - own_along[:, None] * along
        )
        if not self.metric.is_angular:
            size = own_squares[:, None] + squares
            return _flushed(size - 2 * dots, size).sqrt()
        lengths = own_squares.sqrt()[:, None] * squares.sqrt()
        cosines = torch.where(
            lengths > 0, dots / nonzero(lengths), (own_squares[:, None] == squares).to(dots.dtype)
        )
        return _flushed(2 - 2 * cosines, 2.0).sqrt()

    def _by_subtraction(self, dense: Tensor, slots: Tensor) -> Tensor:
        width = dense.shape[1] - 1

        def block(start: int, stop: int) -> Tensor:
            rows = self.points.section(start, stop)
            own = slots[int(self.points.starts[start]) :][: len(rows.values)]
            points, outside = _dense(rows, own, width), rows.values.abs() * (own == width)
            if self.metric.power == 1:
                points[:, -1] = _row_totals(rows, outside)
            else:
                points[:, -1] = max_of_runs(outside, rows.entry_rows(), len(points))
            return pairwise_norms(dense, points, self.metric.power)

        return torch.cat(in_blocks(self.points.rows, 16 * (width + 1), self.device, block), dim=1)
