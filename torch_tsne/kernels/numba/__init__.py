"""The CPU backend: each method lays out its arrays and runs a fused loop on them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tsne.kernels.backend import Backend
from torch_tsne.kernels.layouts import (
    BRANCH_BITS,
    GROUP,
    Cells,
    Field,
    Grid,
    Lattice,
    Nearest,
    SparseRows,
    Tree,
    halvings,
    node_factors,
    tree_levels,
)
from torch_tsne.kernels.numba import mesh, pairs, ranking
from torch_tsne.kernels.numba import rows as moves
from torch_tsne.kernels.numba import tree as trees
from torch_tsne.kernels.numba.attraction import WIDTH, attraction
from torch_tsne.kernels.numba.convolution import HartleyConvolution, can_transform
from torch_tsne.kernels.numba.replay import Function, Replayed
from torch_tsne.kernels.numba.search import TiledScan
from torch_tsne.kernels.partition import Partition, Scan
from torch_tsne.kernels.plain.convolution import Convolution
from torch_tsne.kernels.plain.search import Search, scan_of_all
from torch_tsne.kernels.similarity import GAUSSIAN, taylor
from torch_tsne.utils.tensors import CPU

MAX_AXES = 64  # a kernel is unrolled over the embedding's axes; beyond this many, plain torch runs
POINTS_PER_MESH = 4096  # spreading is split over private meshes, whose number must not follow the threads
MAX_MESHES = 4
ENTRIES_PER_CURSOR = 10


def _axes(y: Tensor) -> tuple[int, ...]:
    return (0,) * y.shape[1]


def _dof(dof: float) -> float | None:
    return None if dof == 1 else float(dof)


def _pair_work(y: Tensor, dof: float) -> int:
    """Return what a pair costs against the cheapest kind. In float64, exp and log are not vectorised."""
    return 1 if dof == 1 else 4 if y.dtype == torch.float32 else 60


def _csr(matrix: SparseRows) -> tuple[Any, Any, Any]:
    return matrix.starts.numpy(), matrix.columns.numpy(), matrix.values.numpy()


def _three_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (1,) * (3 - len(shape)) + shape


def _frame(grid: Grid) -> tuple[Any, ...]:
    if "frame" not in grid.cache:
        origin = grid.origin.numpy()
        frame = np.append(origin, 1 / grid.spacing).astype(origin.dtype)
        grid.cache["frame"] = grid.shape, frame, mesh.SPLINE.astype(origin.dtype)
    return grid.cache["frame"]


class NumbaKernels(Backend):
    """Fused, vectorised CPU kernels. Results are the same bits on any number of threads.

    Any loop may fail to compile, so only a kernel's last loop may change its arguments, and a scan or a convolution
    compiles its loops when it is made.
    """

    name = "numba"

    def __init__(self, threads: int, on_failure: Callable[[Exception], object] | None = None) -> None:
        super().__init__(on_failure)
        self.threads = threads

    def searcher(self, points: Tensor, power: float) -> Search:
        # In the order given, sorted points would each be nearer than the last, and all enter the shortlists.
        mixed = torch.randperm(len(points), generator=torch.Generator(CPU).manual_seed(0), device=CPU)
        return scan_of_all(self.scanner, points, mixed, power)

    def scanner(self, partition: Partition, power: float, may_round: bool) -> Scan:
        return TiledScan(self.threads, partition, power, may_round)

    def rank(self, queries: Tensor, points: Tensor, candidates: Tensor, power: float) -> Nearest:
        return ranking.rank(self.threads, queries, points, candidates, power)

    def accept(self, nearest: Nearest, reverse: SparseRows) -> Nearest:
        m, k = nearest.indices.shape
        ranking.accept(self.threads, m, k * k / 4, *_csr(reverse), *(part.numpy() for part in nearest))
        return nearest

    def _counting_sort(self, keys: Any, size: int, bounds: Any) -> tuple[Tensor, Any]:
        """Return where each key's run starts, and where each part of the keys, between two `bounds`, joins it."""
        parts = len(bounds) - 1
        cursors, starts = np.zeros((parts, size), np.int64), np.zeros(size + 1, np.int64)
        moves.count(self.threads, parts, 2 * len(keys) / parts, keys, bounds, cursors)
        moves.accumulate(1, size, parts, cursors, starts)
        return torch.from_numpy(starts), cursors

    def transpose(self, matrix: SparseRows, width: int) -> SparseRows:
        csr, entries = _csr(matrix), len(matrix.values)
        # Each part has a cursor for every column, so there are no more parts than the entries pay for.
        parts = max(1, min(4 * self.threads, entries // (ENTRIES_PER_CURSOR * max(1, width))))
        bounds = np.arange(parts + 1, dtype=np.int64) * len(matrix.rows) // parts
        starts, cursors = self._counting_sort(csr[1], width, csr[0][bounds])
        result = SparseRows(starts, torch.empty_like(matrix.columns), torch.empty_like(matrix.values))
        arguments = *csr, matrix.first, bounds, cursors, *_csr(result)[1:]
        moves.place_entries(self.threads, parts, 20 * entries / parts, *arguments)
        return result

    def add(self, a: SparseRows, b: SparseRows) -> SparseRows:
        m = len(a.rows)
        work = 10 * (len(a.values) + len(b.values)) / max(1, m)
        lengths = SparseRows(torch.zeros_like(a.starts), a.columns[:0], a.values[:0])
        moves.merge(self.threads, m, work, _csr(a), _csr(b), *_csr(lengths))
        starts = lengths.starts.cumsum(0)
        entries = int(starts[-1])
        result = SparseRows(starts, a.columns.new_empty(entries), a.values.new_empty(entries), a.first)
        if len(result.values):
            moves.merge(self.threads, m, work, _csr(a), _csr(b), *_csr(result))
        return result

    def _move(self, values: Tensor, index: Tensor, scatter: bool, n: int) -> Tensor:
        rows, places = values.numpy(), index.numpy()
        target = (np.empty if len(places) == n else np.zeros)((n, rows.shape[1]), rows.dtype)
        moves.move(self.threads, len(places), 4, rows, places, _axes(values), scatter, target)
        return torch.from_numpy(target)

    def take(self, values: Tensor, index: Tensor) -> Tensor:
        return self._move(values, index, False, index.shape[0])

    def put(self, values: Tensor, index: Tensor, n: int) -> Tensor:
        return self._move(values, index, True, n)

    def attraction(
        self, P: SparseRows, y: Tensor, dof: float, with_energy: bool
    ) -> tuple[Tensor, Tensor | None]:
        if y.shape[1] > MAX_AXES or P.values.shape[0] < WIDTH:
            return super().attraction(P, y, dof, with_energy)
        if "csr" not in P.cache:
            P.cache["csr"] = _csr(P)
        csr, points = P.cache["csr"], y.numpy()
        m, d = len(csr[0]) - 1, points.shape[1]
        results = np.empty((m, d), points.dtype), np.empty(m if with_energy else 0, points.dtype)
        points = np.concatenate([points, points[:1]]) if d == 3 else points
        attraction(self.threads, m, len(csr[1]) / m, *csr, P.first, points, _axes(y), _dof(dof), *results)
        return torch.from_numpy(results[0]), torch.from_numpy(results[1]) if with_energy else None

    def _field(self, loop: Any, y: Tensor, rows: range, work: float, dof: float, *arguments: Any) -> Field:
        field = Field(y.new_empty(len(rows), y.shape[1]), y.new_empty(len(rows)))
        common, outputs = (rows.start, y.numpy(), _axes(y), _dof(dof)), (field.force.numpy(), field.z.numpy())
        loop(self.threads, len(rows), work * _pair_work(y, dof), *common, *arguments, *outputs, least=GROUP)
        return field

    def all_pairs(self, y: Tensor, rows: range, dof: float, log_sums: Tensor | None = None) -> Field:
        if y.shape[1] > MAX_AXES:
            return super().all_pairs(y, rows, dof, log_sums)
        sums = None if log_sums is None else log_sums.contiguous().numpy()
        return self._field(pairs.all_pairs, y, rows, y.numel() / 2, dof, sums)

    def log_row_sums(self, y: Tensor, rows: range) -> Tensor:
        if y.shape[1] > MAX_AXES:
            return super().log_row_sums(y, rows)
        result = y.new_empty(len(rows))
        arguments = rows.start, y.numpy(), _axes(y), result.numpy()
        work = y.numel() * _pair_work(y, GAUSSIAN)
        pairs.log_row_sums(self.threads, len(rows), work, *arguments, least=GROUP)
        return result

    def spread(self, y: Tensor, grid: Grid) -> Tensor:
        parts = max(1, min(MAX_MESHES, len(y) // POINTS_PER_MESH, 2 + 4 * len(y) // math.prod(grid.shape)))
        meshes = y.new_empty(parts, *_three_axes(grid.shape))
        mesh.spread(self.threads, parts, 20 * len(y) / parts, y.numpy(), *_frame(grid), meshes.numpy())
        if parts > 1:
            flat = meshes.numpy().reshape(parts, -1)
            mesh.add_meshes(self.threads, flat.shape[1], parts / 4, flat, least=GROUP)
        return meshes[0].view(grid.shape)

    def convolver(self, kernel: Tensor) -> Convolution:
        if not can_transform(kernel):
            return super().convolver(kernel)
        return HartleyConvolution(self.threads, kernel)

    def read(self, y: Tensor, grid: Grid, potential: Tensor) -> Field:
        force, z = torch.empty_like(y), y.new_empty(len(y))
        nodes = potential.contiguous().view(_three_axes(grid.shape)).numpy()
        mesh.read(self.threads, len(y), 20, y.numpy(), *_frame(grid), nodes, force.numpy(), z.numpy())
        return Field(force, z)

    def add_fields(
        self, far: Field, near: tuple[Field, Tensor] | None, offset: float, least: float
    ) -> tuple[Tensor, Tensor]:
        force, z, runs = torch.empty_like(far.force), far.z.new_empty(1), -(-len(far.z) // mesh.RUN)
        other, order = (far, np.empty(0, np.int64)) if near is None else (near[0], near[1].numpy())
        fields, sums = tuple((each.force.numpy(), each.z.numpy()) for each in (far, other)), np.empty(runs)
        arguments = fields, order, _axes(force), offset, force.numpy(), sums
        mesh.add_fields(self.threads, runs, 4 * mesh.RUN, *arguments)
        mesh.add_up(1, 1, runs, sums, least, z.numpy())
        return force, z[0]

    def repeated(self, function: Function, like: Tensor) -> Function:
        replayed = Replayed(function)
        # Only loops are replayed. Torch convolves in 1-D, and takes over from a kernel that has failed.
        return lambda y: function(y) if like.shape[1] == 1 or self.failed else replayed(y)

    def sort_into_cells(self, y: Tensor, lattice: Lattice) -> Cells:
        n = len(y)
        unsorted, cell, order = np.empty(n, np.int32), np.empty(n, np.int64), np.empty(n, np.int64)
        frame = lattice.shape, lattice.origin.numpy(), lattice.density.numpy()
        mesh.find_cells(self.threads, n, 4, y.numpy(), *frame, unsorted)
        starts, cursors = self._counting_sort(unsorted, lattice.size, np.array([0, n], np.int64))
        moves.place_points(1, n, 4, unsorted, cursors[0], order, cell)
        index = torch.from_numpy(order)
        return Cells(index, self.take(y, index), torch.from_numpy(cell), starts)

    def near_field(self, cells: Cells, lattice: Lattice, rows: range, dof: float) -> Field:
        limit = lattice.cutoff**2
        unit = math.ldexp(1, -math.frexp(1 + limit)[1])
        constants = np.array([limit, *taylor(limit, dof), unit], cells.y.numpy().dtype)
        layout = cells.cell.numpy(), cells.starts.numpy(), lattice.strips.numpy()
        return self._field(pairs.near_field, cells.y, rows, 300, dof, *layout, constants)

    def _tree_order(self, y: Tensor) -> Tensor:
        (n, d), points = y.shape, y.numpy()
        order, keys = np.arange(n, dtype=np.int64), np.empty(n, np.int64)
        for size in halvings(n):
            runs = -(-n // size)
            vectors = np.empty((runs, 3, d), points.dtype)
            trees.halve(self.threads, runs, size * (20 + d), points, _axes(y), size, vectors, keys, order)
        return torch.from_numpy(order)

    def build_tree(
        self, y: Tensor, angle: float, core: float, order: Tensor | None = None
    ) -> tuple[Tree, Tensor]:
        if y.shape[1] > MAX_AXES:
            return super().build_tree(y, angle, core, order)
        (n, d), points, starts = y.shape, y.numpy(), tree_levels(len(y))
        order = self._tree_order(y) if order is None else order
        nodes = np.empty((starts[-1], d), points.dtype), *np.zeros((3, starts[-1]), points.dtype)
        moves.move(self.threads, n, 4, points, order.numpy(), _axes(y), False, nodes[0])
        nodes[1][:n] = 1
        for level in range(1, len(starts) - 1):
            below, base, end = starts[level - 1 : level + 2]
            size = 1 << BRANCH_BITS * level
            layout, rule = (n, size, below, base), (*node_factors(angle, d), core**2)
            trees.measure(self.threads, end - base, size * d, _axes(y), *layout, *rule, *nodes)
        return Tree(*map(torch.from_numpy, (nodes[0][:n], *nodes))), order

    def walk(self, tree: Tree, rows: range, dof: float) -> Field:
        n, d = tree.y.shape
        if d > MAX_AXES:
            return super().walk(tree, rows, dof)
        nodes = [part.numpy() for part in tree[1:]]
        work = d * (n if nodes[2][-1] == math.inf else 300)  # at angle 0 a walk meets every leaf
        return self._field(trees.walk, tree.y, rows, work, dof, *nodes, np.array(tree_levels(n), np.int64))

    def update(
        self,
        y: Tensor,
        gradient: Tensor,
        mobility: Tensor,
        velocity: Tensor,
        gains: Tensor,
        rate: float,
        momentum: float,
    ) -> None:
        flat_y, *state = (tensor.numpy().reshape(-1) for tensor in (y, gradient, mobility, velocity, gains))
        arguments = flat_y, _axes(y), *state, float(rate), float(momentum)
        moves.update(self.threads, y.shape[0], 4, *arguments, least=GROUP)
