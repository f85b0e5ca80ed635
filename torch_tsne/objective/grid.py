"""Choosing an FFT grid for an embedding: its box, its spacing, and how much to leave to the near field.

A fine grid resolves w alone. A coarser one carries a smoothed w, and pairs within a cutoff add the rest
directly. Both reach the same accuracy, so the choice is by cost. All of this runs on the host, on a sample.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from torch_tsne.kernels.costs import Costs
from torch_tsne.kernels.layouts import GROUP
from torch_tsne.utils.tensors import spaced

# On finished embeddings of MNIST, the force's relative error is under 2% with the first and under 1% with the second.
FINE_SPACING = 0.45
CUTOFF_IN_SPACINGS = 2.5
LENGTHS = sorted(factor << shift for factor in (4, 5, 6) for shift in range(1, 21))  # FFT-friendly
FEWEST_NODES = (256, 40, 20)  # along the longest axis, in 1-D, 2-D and 3-D: fewer would save no time
# An accelerator makes a plan for each shape of FFT, which takes longer than many iterations, and small FFTs cost
# it only their launches. So its grids are cubes whose sides are powers of two, from these on.
FEWEST_PLANNED_NODES = (4096, 128, 32)
MOST_NODES = 1 << 22
CACHED_NODES = 1 << 18  # past this, an FFT leaves the caches and costs more for each node
OUTLIER_SHARE = 0.002  # at most this share of the points may be left outside, on each side
PROBES = 48  # points of the sample whose surroundings stand for all


@dataclass(frozen=True)
class Box:
    low: tuple[float, ...]
    high: tuple[float, ...]

    @property
    def sides(self) -> list[float]:
        return [high - low for low, high in zip(self.low, self.high, strict=True)]

    def widened(self, margins: list[float]) -> "Box":
        low = tuple(low - margin for low, margin in zip(self.low, margins, strict=True))
        return Box(low, tuple(high + margin for high, margin in zip(self.high, margins, strict=True)))

    def contains(self, other: "Box") -> bool:
        return all(a <= b for a, b in zip(self.low + other.high, other.low + self.high, strict=True))


@dataclass(frozen=True)
class GridLayout:
    box: Box  # where the points may be; the grid has a node to spare on each side
    spacing: float
    shape: tuple[int, ...]
    cutoff: float  # 0 for no near field


def bulk_of(sample: np.ndarray, low: np.ndarray, high: np.ndarray) -> Box:
    """Return the points' bounds, drawn in where a few outliers lie far beyond all the others."""
    rank, ordered = int(OUTLIER_SHARE * len(sample)), np.sort(sample.T)
    inner_low, inner_high = ordered[:, rank], ordered[:, -1 - rank]
    slack = (inner_high - inner_low).max() + 10
    return Box(
        tuple(np.maximum(low, inner_low - slack).tolist()),
        tuple(np.minimum(high, inner_high + slack).tolist()),
    )


def _layout(box: Box, length: int, fine: float, cube: bool) -> GridLayout:
    sides = box.sides
    spacing = float(
        np.float32(max(sides) / (length - 3.01))
    )  # so that every backend works with the same number
    shape = tuple(length if cube else LENGTHS[bisect_left(LENGTHS, side / spacing + 3)] for side in sides)
    covered = box.widened(
        [((each - 3) * spacing - side) / 2 for each, side in zip(shape, sides, strict=True)]
    )
    return GridLayout(covered, spacing, shape, 0.0 if spacing <= fine else CUTOFF_IN_SPACINGS * spacing)


def _layouts(box: Box, dof: float, few_shapes: bool) -> list[GridLayout]:
    """Return ever finer layouts, up to the first that needs no near field."""
    fewest = (FEWEST_PLANNED_NODES if few_shapes else FEWEST_NODES)[len(box.low) - 1]
    layouts: list[GridLayout] = []
    for length in LENGTHS[LENGTHS.index(fewest) :]:
        if few_shapes and length.bit_count() > 1:
            continue
        layout = _layout(box, length, FINE_SPACING * math.sqrt(min(1.0, dof)), few_shapes)
        if layouts and math.prod(layout.shape) > MOST_NODES:
            break
        layouts.append(layout)
        if not layout.cutoff:
            break
    return layouts


def choose_layout(box: Box, sample: np.ndarray, n: int, dof: float, costs: Costs) -> GridLayout:
    """Return the cheapest layout for n points in the box that are spread like the sample."""
    d, layouts = len(box.low), _layouts(box, dof, costs.few_fft_shapes)
    if len(layouts) == 1:
        return layouts[0]
    probes, axes = sample[spaced(len(sample), PROBES)], np.ascontiguousarray(sample.T)
    gaps = np.abs(np.subtract(probes.T[:, :, None], axes[:, None, :], order="C")).max(axis=0)

    def cost(layout: GridLayout) -> float:
        nodes = 2**d * math.prod(layout.shape)
        far = nodes * max(1.0, nodes / CACHED_NODES) ** 0.25
        if not layout.cutoff:
            return far
        # A group meets the points of three strips each way, and about as many as itself in each strip.
        within = np.count_nonzero(gaps < 1.4 * layout.cutoff) / len(probes)
        candidates = max(0, within - 1) * n / len(sample) + GROUP * 3 ** (d - 1)
        return far + costs.near_launches + n * (costs.near_point + costs.near_pair * candidates)

    return min(layouts, key=cost)
