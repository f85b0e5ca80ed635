"""Between points and a grid, by cubic B-splines, and the near field that a coarse grid leaves out.

The points run along each tensor's last axis, which is the one that torch vectorises.
"""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.kernels import similarity
from torch_tsne.kernels.layouts import GROUP, SUBCELLS, Cells, Field, Grid, Lattice
from torch_tsne.kernels.plain.blocks import differentiable_blocks, field_in_blocks
from torch_tsne.kernels.plain.pairs import squared_length
from torch_tsne.utils.pieces import ceil_divide
from torch_tsne.utils.tensors import sum_fractions, sum_runs, take_rows, zero_padded

TILE = 16  # candidates that a group meets at once
# Six times the spline of each of the four taps, as coefficients of t³, t², t and 1.
SPLINE = ((-1, 3, -3, 1), (3, -6, 3, 0), (-3, 0, 3, 0), (1, 4, 1, 0))


class _Stencil(NamedTuple):
    """What a grid's taps need on the device, uploaded once."""

    last: Tensor  # (d, 1) the greatest position on each axis
    strides: Tensor  # (d, 1)
    offsets: Tensor  # (4^d, 1) of the taps, from the node at or before a point
    spline: Tensor  # (4, 4, 1), by power and tap
    slope: Tensor  # (3, 4, 1), its derivative in the embedding's units


def _stencil(grid: Grid, y: Tensor) -> _Stencil:
    if "stencil" not in grid.cache:
        strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(len(grid.shape))]
        offsets = [sum(taps) for taps in product(*([-step, 0, step, 2 * step] for step in strides))]
        spline = [[each / 6 for each in row] for row in SPLINE]
        slope = [[each * (3 - power) / grid.spacing for each in spline[power]] for power in range(3)]
        parts = (
            y.new_tensor([length - 2 for length in grid.shape]),
            *(y.new_tensor(each, dtype=torch.int64) for each in (strides, offsets)),
            *(y.new_tensor(each) for each in (spline, slope)),
        )
        grid.cache["stencil"] = _Stencil(*(part[..., None] for part in parts))
    return grid.cache["stencil"]


def _locate(y: Tensor, grid: Grid, stencil: _Stencil) -> tuple[Tensor, Tensor, Tensor]:
    """Return the points' nodes (4^d, m), their place t between two nodes (d, 1, m), and where they are not clamped."""
    free = (y.T.contiguous() - grid.origin[:, None]) / grid.spacing
    position = torch.minimum(free.nan_to_num(1.0).clamp(min=1), stencil.last)
    node = torch.minimum(position.detach().floor(), stencil.last - 1)
    nodes = (node.long() * stencil.strides).sum(dim=0) + stencil.offsets
    return nodes, (position - node)[:, None], position == free


def _polynomial(coefficients: Tensor, t: Tensor) -> Tensor:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = (value * t).add_(coefficient)
    return value


def _tap_bytes(y: Tensor) -> int:
    return 4 ** y.shape[1] * 24


def spread(y: Tensor, grid: Grid) -> Tensor:
    """Return the tensor, of shape grid.shape, that holds one unit of charge for each point."""
    stencil = _stencil(grid, y)

    def block(start: int, stop: int) -> Tensor:
        nodes, t, _ = _locate(y[start:stop], grid, stencil)
        charges, *others = _polynomial(stencil.spline, t)
        for spline in others:
            charges = (charges[:, None] * spline).flatten(0, 1)
        return sum_fractions(charges.flatten(), nodes.flatten(), math.prod(grid.shape), stop - start)

    # Each block fills a grid of its own, so on the CPU they are four times as long as the caches would have them.
    row_bytes = _tap_bytes(y) // (4 if y.device.type == "cpu" else 1)
    first, *others = differentiable_blocks(range(len(y)), row_bytes, y, block)
    return sum(others, first).view(grid.shape)


def read(y: Tensor, grid: Grid, potential: Tensor) -> Field:
    """Return the potential (of shape grid.shape, any strides) at each point as z, and −½ its gradient."""
    flat, stencil, d = potential.reshape(-1), _stencil(grid, y), y.shape[1]

    def block(start: int, stop: int) -> Field:
        nodes, t, is_free = _locate(y[start:stop], grid, stencil)
        splines, slopes = _polynomial(stencil.spline, t), _polynomial(stencil.slope, t.detach())
        z, rises = take_rows(flat, nodes).view(*[4] * d, stop - start), list[Tensor]()
        for axis in reversed(range(d)):
            with torch.no_grad():
                earlier = [(each * splines[axis]).sum(dim=-2) for each in rises]
                rises = [(z * slopes[axis]).sum(dim=-2), *earlier]
            z = (z * splines[axis]).sum(dim=-2)
        return Field((torch.stack(rises) * is_free * -0.5).T.contiguous(), z)

    return field_in_blocks(range(len(y)), _tap_bytes(y), y, block)


def sort_into_cells(y: Tensor, lattice: Lattice) -> Cells:
    """Return the points sorted by their cell."""
    position = ((y.detach() - lattice.origin) * lattice.density).nan_to_num(0.0)
    cell = position[:, 0].clamp(0, lattice.shape[0] - 1).int()
    for axis, length in list(enumerate(lattice.shape))[1:]:
        cell = position[:, axis].clamp(0, length - 1).int().add_(cell, alpha=length)
    cell, order = cell.sort(stable=True)
    cell = cell.long()
    starts = torch.searchsorted(cell, torch.arange(lattice.size + 1, device=y.device))
    return Cells(order, take_rows(y, order), cell, starts)


def _candidates(cells: Cells, lattice: Lattice, rows: range) -> tuple[Tensor, Tensor]:
    """Return where each group's runs of candidates begin and end, shape (groups, strips), with no overlap."""
    first = torch.arange(rows.start, rows.stop, GROUP, device=cells.y.device)
    last = (first + GROUP).clamp(max=rows.stop) - 1
    low = cells.starts[(cells.cell[first, None] + lattice.strips - SUBCELLS).clamp(0, lattice.size)]
    high = cells.starts[(cells.cell[last, None] + lattice.strips + SUBCELLS + 1).clamp(0, lattice.size)]
    return torch.maximum(low, torch.cat([low[:, :1], high[:, :-1]], dim=1)), high


class _Tiles(NamedTuple):
    """Each tile pairs a group of points with up to TILE consecutive candidates."""

    group: Tensor  # (tiles,) ascending
    low: Tensor  # (tiles,) the first candidate
    high: Tensor  # (tiles,) where the candidates' run ends
    longest: int  # the most tiles of one group


def _tiles(cells: Cells, lattice: Lattice, rows: range) -> _Tiles:
    low, high = _candidates(cells, lattice, rows)
    counts = ceil_divide(high - low, TILE)
    ends = counts.flatten().cumsum(0)
    count, longest = torch.stack([ends[-1], counts.sum(dim=1).max()]).tolist()
    tile = torch.arange(count, device=low.device)
    run = torch.searchsorted(ends, tile, right=True)
    group = torch.searchsorted(ends.view_as(counts)[:, -1].contiguous(), tile, right=True)
    first = low.flatten()[run] + (tile - ends[run] + counts.flatten()[run]) * TILE
    return _Tiles(group, first, high.flatten()[run], longest)


def near_field(cells: Cells, lattice: Lattice, rows: range, dof: float) -> Field:
    """Return the Field of w − smooth_weight from the other points within the cutoff, in sorted order."""
    y, device, limit = cells.y, cells.y.device, lattice.cutoff**2
    if not rows:
        return Field(y[:0], y[:0, 0])
    if "tiles" not in lattice.cache:  # one read-back per `adapt`, not one per iteration
        lattice.cache["tiles"] = _tiles(cells, lattice, rows)
    tiles, (c0, c1, c2, c3) = lattice.cache["tiles"], similarity.taylor(limit, dof)
    axes = zero_padded(y.T, 0, GROUP + TILE).contiguous()

    def block(start: int, stop: int) -> Tensor:
        i = rows.start + tiles.group[start:stop] * GROUP + torch.arange(GROUP, device=device)[:, None]
        j = tiles.low[start:stop] + torch.arange(TILE, device=device)[:, None, None]
        offsets = [take_rows(axis, i) - take_rows(axis, j) for axis in axes]  # each (TILE, GROUP, tiles)
        s = squared_length(offsets).clamp(max=limit)
        v, w = limit - s, similarity.weight(s, dof)
        # On a CPU, `where` costs as much as twenty products.
        counts = v.detach().sign().mul_((i != j) & (j < tiles.high[start:stop]))
        z = ((w - (((c3 * v).add_(c2) * v).add_(c1) * v).add_(c0)) * counts).sum(dim=0)
        with torch.no_grad():
            push = w * (w if dof == 1 else similarity.slope(s, dof))
            push.sub_((3 * c3 * v).add_(2 * c2).mul_(v).add_(c1)).mul_(counts)
            force = [(push * along).sum(dim=0) for along in offsets]
        return torch.stack([*force, z]).permute(2, 1, 0)

    tile_bytes = GROUP * TILE * 10 * y.element_size()
    parts = torch.cat(differentiable_blocks(range(len(tiles.group)), tile_bytes, y, block))
    total = sum_runs(parts, tiles.group, -(-len(rows) // GROUP), tiles.longest).flatten(0, 1)[: len(rows)]
    return Field(total[:, :-1].detach().contiguous(), total[:, -1])
