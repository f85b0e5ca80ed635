"""The data that kernels take and return."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Consecutive sorted points that share one list of near cells, or one walk down the tree. On the CPU they fill the
# lanes of one SIMD value.
GROUP = 16
BRANCH_BITS = 2
BRANCHES = 1 << BRANCH_BITS  # children of a node of the tree
FILLED_AXES = 8  # about as many as an embedding spreads over, measured on sentences in 50-D
SUBCELLS = 4  # cells per cutoff along a lattice's last axis: thin cells waste fewer pairs

# The optimiser's rule for gains, and its longest step in units of the embedding.
GAIN_STEP = 0.2
GAIN_DECAY = 0.8
MIN_GAIN = 0.01
MAX_STEP = 5.0


class Field(NamedTuple):
    """The repulsion on m points: force_i = Σj w g (yi − yj), shape (m, d), and z_i = Σj w, shape (m,)."""

    force: Tensor
    z: Tensor


class Nearest(NamedTuple):
    """Each query's k nearest points, nearest first: distances and int32 indices, both (m, k)."""

    distances: Tensor
    indices: Tensor


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Consecutive rows of a sparse matrix, in CSR form."""

    starts: Tensor  # (m + 1,) int64, from 0
    columns: Tensor  # (entries,) int32
    values: Tensor  # (entries,)
    first: int = 0  # the matrix row that these begin at
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)  # a backend's own

    @property
    def rows(self) -> range:
        return range(self.first, self.first + len(self.starts) - 1)

    def entry_rows(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return the row, counted from `first`, of each entry from start to stop."""
        entries = torch.arange(start, len(self.values) if stop is None else stop, device=self.starts.device)
        return torch.searchsorted(self.starts, entries, right=True) - 1

    def section(self, start: int, stop: int) -> "SparseRows":
        """Return the rows from start to stop, counted from `first`."""
        starts = self.starts[start : stop + 1]
        entries = slice(int(starts[0]), int(starts[-1]))
        return SparseRows(starts - starts[0], self.columns[entries], self.values[entries], self.first + start)


@dataclass(frozen=True, eq=False)
class Grid:
    """An FFT grid whose node k lies at origin + k · spacing.

    A point's position in nodes is clamped to [1, length − 2] on each axis, so that its four taps exist
    wherever it lies; along a clamped axis its force is zero.
    """

    origin: Tensor  # (d,)
    spacing: float
    shape: tuple[int, ...]
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)  # a backend's own


@dataclass(frozen=True, eq=False)
class Lattice:
    """Cells in row-major order, one cutoff wide but SUBCELLS times thinner along the last axis.

    Points outside belong to the nearest cell. All that is within the cutoff of a point in cell c lies in
    the cells c + strip − SUBCELLS to c + strip + SUBCELLS, over the `strips`.
    """

    origin: Tensor  # (d,)
    density: Tensor  # (d,) cells per unit of the embedding
    shape: tuple[int, ...]
    strips: Tensor  # int64, ascending
    cutoff: float
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)  # for one set of Cells

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Cells(NamedTuple):
    """Points in a stable order by their cell of a lattice."""

    order: Tensor  # (n,) int64: the point at each sorted place
    y: Tensor  # (n, d), sorted
    cell: Tensor  # (n,) int64, sorted
    starts: Tensor  # (cells + 1,) int64


class Mesh(NamedTuple):
    """What stays the same in an FFT repulsion from one iteration to the next."""

    grid: Grid
    convolve: Callable[[Tensor], Tensor]
    near: tuple[Cells, Lattice] | None
    dof: float
    offset: float  # added to each point's z
    least: float  # of Z


class Tree(NamedTuple):
    """A tree whose shape depends only on the number of points. Its levels are laid end to end, from `tree_levels`.

    Level 0 holds the points. Node k of any other has the children BRANCHES · k and on, so it holds a run of points.
    A group of points takes a node whole if its squared distance from the node's centre is at least
    `reach`. That distance is the least over the group, or 0 if the node holds one of the group.
    """

    y: Tensor  # (n, d), in the order of the leaves
    centres: Tensor  # (nodes, d)
    mass: Tensor  # (nodes,) the number of points
    reach: Tensor  # (nodes,) at most 0 for leaves
    blur: Tensor  # (nodes,) added to the squared distance of a node that is taken whole


def tree_levels(n: int) -> list[int]:
    """Return where each level of a tree starts among its nodes, and where the last, of at most BRANCHES, ends."""
    starts = [0, n]
    while n > BRANCHES:
        n = -(-n // BRANCHES)
        starts.append(starts[-1] + n)
    return starts


def halvings(n: int) -> list[int]:
    """Return the lengths of the runs of points that are cut in half to order them for a tree, longest first."""
    return [1 << bit for bit in range((n - 1).bit_length(), BRANCH_BITS, -1)]


def node_factors(angle: float, d: int) -> tuple[float, float]:
    """Return what a node's variance is multiplied by in its reach, and in its blur.

    A cube of side a has the variance d a² / 12, and up to 3-D it is taken whole from a / angle on. Above, the errors
    of more nodes cancel, and less will do: on MNIST in 5-D, angle 0.5 keeps the recall of all pairs, and their layout
    within 0.01. Spread evenly over d axes, a variance changes a distant w as does adding 1 − 4 / d of it to the
    squared distance.
    """
    to_reach = (12 / d if d <= 3 else 1.0) / angle**2 if angle else math.inf
    return to_reach, max(0.0, 1 - 4 / min(d, FILLED_AXES))
