"""A backend's kernels against the plain ones, on small made-up inputs, for tests and `torch-tsne doctor`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import chain, product

import torch
from torch import Tensor

from torch_tsne.kernels.layouts import SUBCELLS, Field, Grid, Lattice, Mesh, Nearest, SparseRows, Tree
from torch_tsne.kernels.partition import Partition, by_distance
from torch_tsne.kernels.plain import Kernels
from torch_tsne.kernels.similarity import GAUSSIAN
from torch_tsne.utils.tensors import CPU

# The largest error that rounding explains, as a share of a result's largest value.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11}
ROUNDED_TOLERANCE = 0.02  # of distances from products of bytes or of half-precision floats
WIDTH = 5.0  # points lie within this of the origin on each axis; grids and lattices cover less


@dataclass(frozen=True)
class Case:
    """The inputs for one run of a kernel. They are the same on every device."""

    n: int
    d: int = 2
    dtype: torch.dtype = torch.float32
    dof: float = 1.0
    share: range | None = None  # the rows that results are wanted for, if not all
    hub: int = 0  # entries in the middle row of P, if more than the others have
    outlier: float | None = None  # a first coordinate for the middle point
    device: torch.device = CPU

    @property
    def rows(self) -> range:
        return range(self.n) if self.share is None else self.share

    def uniform(self, *shape: int, seed: int) -> Tensor:
        """Return numbers from −1 to 1."""
        generator = torch.Generator(CPU).manual_seed(seed)
        numbers = torch.rand(shape, generator=generator, dtype=self.dtype, device=CPU)
        return (2 * numbers - 1).to(self.device)

    def integers(self, values: Iterable[int]) -> Tensor:
        return torch.tensor(list(values), dtype=torch.int64, device=self.device)

    def points(self) -> Tensor:
        """Return an embedding whose first and last points coincide."""
        y = WIDTH * self.uniform(self.n, self.d, seed=0)
        y[-1] = y[0]
        if self.outlier is not None:
            y[self.n // 2, 0] = self.outlier
        return y

    def matrix(self) -> SparseRows:
        """Return rows of 0 to 150 entries, and the hub's."""
        lengths = [max((37 * row) % 151, self.hub * (row == self.n // 2)) for row in self.rows]
        starts = self.integers([0, *lengths]).cumsum(0)
        columns, values = (self.uniform(sum(lengths), seed=seed).abs() for seed in (5, 6))
        return SparseRows(starts, (columns * self.n).int().clamp(max=self.n - 1), values, self.rows.start)

    def grid(self) -> Grid:
        return Grid(self.uniform(self.d, seed=2) / 4 - WIDTH, 0.7, (15, 16, 12)[: self.d])

    def lattice(self) -> Lattice:
        cutoff, shape = 2.1, (*(4, 3)[: self.d - 1], 4 * SUBCELLS)
        strides = [math.prod(shape[axis + 1 :]) for axis in range(self.d - 1)]
        strips = sorted(sum(steps) for steps in product(*((-stride, 0, stride) for stride in strides)))
        origin = self.uniform(self.d, seed=2) - 4
        density = self.integers([1] * (self.d - 1) + [SUBCELLS]).to(self.dtype) / cutoff
        return Lattice(origin, density, shape, self.integers(strips), cutoff)

    def tree(self) -> Tree:
        tree, _ = Kernels.build_tree(self.points().cpu(), 0.9, 0.05)
        return Tree(*(part.to(self.device) for part in tree))


def _attraction(kernels: Kernels, case: Case) -> Iterable[Tensor | None]:
    P, y = case.matrix(), case.points()
    return *kernels.attraction(P, y, case.dof, True), kernels.attraction(P, y, case.dof, False)[0]


def _all_pairs(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    y = case.points()
    log_sums = Kernels.log_row_sums(y, range(case.n)) if case.dof == GAUSSIAN else None
    return kernels.all_pairs(y, case.rows, case.dof, log_sums)


def _log_row_sums(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    return [kernels.log_row_sums(scale * case.points(), case.rows) for scale in (1, 100)]  # exp underflows


def _spread(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    return [kernels.spread(case.points()[case.rows.start : case.rows.stop], case.grid())]


def _read(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    grid = case.grid()
    padded = case.uniform(*(2 * length + 1 for length in grid.shape[::-1]), seed=3)
    potential = padded.permute(*range(case.d)[::-1])[(slice(1, None, 2),) * case.d]
    return kernels.read(case.points()[case.rows.start : case.rows.stop], grid, potential)


def _near_field(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    lattice = case.lattice()
    return kernels.near_field(kernels.sort_into_cells(case.points(), lattice), lattice, case.rows, case.dof)


def _add_fields(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    far, near = (
        Field(case.uniform(case.n, case.d, seed=s), case.uniform(case.n, seed=s + 1)) for s in (8, 10)
    )
    order = case.integers([*range(1, case.n, 2), *range(0, case.n, 2)])
    return *kernels.add_fields(far, (near, order), 2.5, 1e-30), *kernels.add_fields(far, None, -2.5, 0.25)


def _sort_into_cells(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    order, y, *cells = kernels.sort_into_cells(case.points(), case.lattice())
    return order, y.nan_to_num(), *cells


def _convolver(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    shape = (16, 10, 12)[: case.d]
    convolve = kernels.convolver(case.uniform(*(length + 1 for length in shape), seed=1))
    return [convolve(case.uniform(*shape, seed=2))]


def _grid_repulsion(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    """The second call on a grid finds what the first has left."""
    y, grid, lattice = case.points(), case.grid(), case.lattice()
    convolve = kernels.convolver(case.uniform(*(length + 1 for length in grid.shape), seed=1).abs())
    whole = Mesh(grid, convolve, (kernels.sort_into_cells(y, lattice), lattice), case.dof, 2.5, 1e-30)
    far = whole._replace(near=None, offset=-1e9, least=0.25)
    return *kernels.grid_repulsion(whole, y), *kernels.grid_repulsion(far, y / 2)


def _build_tree(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    """Backends may choose different orders. A tree that is opened everywhere gives the exact field in any."""
    tree, order = kernels.build_tree(case.points(), 0.0, 0.05)
    field = Kernels.walk(Tree(*(part.cpu() for part in tree)), range(case.n), case.dof)
    nodes, _ = kernels.build_tree(case.points(), 0.9, 0.05, case.integers(reversed(range(case.n))))
    return *(part[order.cpu().argsort()] for part in field), *nodes._replace(reach=nodes.reach[case.n :])


def _take(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    return [kernels.take(case.points(), case.integers(reversed(case.rows)))]


def _put(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    return [kernels.put(case.points()[: len(case.rows)], case.integers(reversed(case.rows)), case.n)]


def _transpose(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    result = kernels.transpose(case.matrix(), case.n)
    return result.starts, result.columns, result.values


def _add(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    def multiples(step: int) -> SparseRows:
        rows = [range(0, row % 40, step) for row in case.rows]
        starts, columns = case.integers([0, *map(len, rows)]).cumsum(0), case.integers(chain(*rows)).int()
        return SparseRows(starts, columns, case.uniform(len(columns), seed=step), case.rows.start)

    result = kernels.add(multiples(2), multiples(3))
    return result.starts, result.columns, result.values


def _walk(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    return kernels.walk(case.tree(), case.rows, case.dof)


def _update(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    y = case.points()
    gradient, mobility, velocity, gains = case.uniform(4, case.n, case.d, seed=4)
    gains = gains**4  # some start under the least gain, and some steps pass the longest
    kernels.update(y, gradient, mobility.abs(), velocity, gains, 23.1, 0.9)
    return y, velocity, gains


def _partition(case: Case) -> tuple[Partition, Tensor]:
    """Return points in cells of which one is empty and one is most, and the queries' own points.

    They have 37 features, or in 3-D 36: a kernel may load a multiple of four in another way.
    """
    points = case.uniform(case.n, 36 if case.d == 3 else 37, seed=7) + 100  # here a bare product is wrong
    starts = torch.tensor([0, 1, 1, max(1, case.n // 8), case.n], device=CPU)
    members = case.integers(reversed(range(case.n)))
    centres = points.new_full((4, points.shape[1]), 100)
    return Partition(points, members, starts, centres), case.integers(case.rows)


def _named(nearest: Nearest, points: Tensor, own: Tensor, power: float = 2) -> list[Tensor]:
    """Return the distances, and those to the points that are named, which a tie does not change. None is −1."""
    distances, names, points, own = (each.cpu() for each in (*nearest, points, own))
    true = (points[names.long().clamp(0, len(points) - 1)] - points[own, None]).norm(power, dim=2)
    return [distances.nan_to_num(posinf=-1), true.masked_fill(names < 0, -1)]


def _scan_cells(kernels: Kernels, case: Case, may_round: bool = False) -> Iterable[Tensor]:
    partition, own = _partition(case)
    if not len(own):
        return []
    probes = case.integers(cell for row in case.rows for cell in ((3, 1, 0), (1, -1, 2), (2, 3, -1))[row % 3])
    found = kernels.scanner(partition, 2, may_round)(partition.points[own], probes.view(-1, 3), 9, own)
    return _named(found, partition.points, own)


def _rounded_scan(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    return _scan_cells(kernels, case, may_round=True)


def _searcher(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    (points, *_), own = _partition(case)
    for power in (1, 2, math.inf) if len(own) else ():
        found = kernels.searcher(points, power)(points[own], min(9, case.n - 1), own)
        yield from _named(found, points, own, power)


def _rank(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    (points, *_), own = _partition(case)
    if not len(own):
        return []
    candidates = case.integers((row + 3 * k) % (case.n + 1) - 1 for row in case.rows for k in range(7))
    return _named(kernels.rank(points[own], points, candidates.view(-1, 7), 2), points, own)


def _accept(kernels: Kernels, case: Case) -> Iterable[Tensor]:
    """Each point has five neighbours and three reverse neighbours, of which the first is one of those."""
    distances, names = case.uniform(case.n, 7, seed=9).abs(), case.integers(range(7)).int().repeat(case.n, 1)
    starts = case.integers(range(0, 3 * case.n + 1, 3))
    reverse = SparseRows(starts, names[:, 4:].flatten(), distances[:, 4:].flatten())
    return kernels.accept(by_distance(distances[:, :5], names[:, :5]), reverse)


GRID_RUNS = _spread, _convolver, _read, _sort_into_cells, _near_field, _add_fields, _grid_repulsion
TREE_RUNS = _build_tree, _walk
SEARCH_RUNS = _searcher, _scan_cells, _rounded_scan, _rank, _accept
OTHER_RUNS = _transpose, _add, _take, _put, _attraction, _all_pairs, _log_row_sums, _update
RUNS: dict[str, Callable[[Kernels, Case], Iterable]] = {
    run.__name__[1:]: run for run in (*SEARCH_RUNS, *OTHER_RUNS, *GRID_RUNS, *TREE_RUNS)
}


def kernels_for(case: Case) -> list[str]:
    """Return the kernels that take the case. A grid has up to three axes, and neither it nor a tree a Gaussian."""
    unfit = (*GRID_RUNS, *TREE_RUNS) if case.dof == GAUSSIAN else GRID_RUNS if case.d > 3 else ()
    return [name for name, run in RUNS.items() if run not in unfit]


def tolerance(name: str, case: Case) -> float:
    """Return the largest error that rounding explains in a kernel."""
    return ROUNDED_TOLERANCE if name == "rounded_scan" else TOLERANCE[case.dtype]


def relative_error(found: Tensor, expected: Tensor) -> float:
    """Return the largest difference over the largest expected value; infinity if shapes or types differ."""
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return math.inf
    if not expected.numel():
        return 0.0
    difference = (found.cpu() - expected.cpu()).abs().nan_to_num(math.inf, math.inf).max()
    return float(difference) / (float(expected.abs().max()) or 1.0)


def kernel_error(kernels: Kernels, name: str, case: Case) -> float:
    """Return how far a kernel on the case's device is from plain torch on the CPU."""
    found, expected = RUNS[name](kernels, case), RUNS[name](Kernels(), replace(case, device=CPU))
    return max((relative_error(*pair) for pair in zip(found, expected, strict=True)), default=0.0)
