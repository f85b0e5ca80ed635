"""Barnes-Hut repulsion. The tree comes from sorted Morton codes, in tensors of fixed shape."""

import math

import torch
from torch import Tensor

from torch_tsne.forces.base import Repelled, Repulsion
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Tree
from torch_tsne.team import Team
from torch_tsne.tensors import indices, nonzero, take_rows

FIXED_POINT_BITS = 30  # centres of mass are summed as integers, which is exact and the same on every device
KEY_LEVELS = 64
# w is smooth on this scale, so a cell much smaller is taken whole at any distance. That bounds the work
# on duplicates.
CORE = 0.05


def _morton(cells: Tensor, depth: int) -> Tensor:
    """Interleave the low `depth` bits of each row of cells (n, d)."""
    d = cells.shape[1]
    for run in (16, 8, 4, 2, 1) if d > 1 else ():
        mask = sum(1 << (bit // run * run * d + bit % run) for bit in range(depth))
        cells = (cells | (cells << (run * (d - 1)))) & mask
    return (cells << indices(range(d), cells.device)).sum(dim=1)


def build_tree(y: Tensor, angle: float, core: float) -> tuple[Tree, Tensor]:
    """Return the 2^d-tree of the points, with chains of single children skipped, and its order of the points.

    Two neighbours in Morton order part at one cell, and every branching cell is found so. Some are found more
    than once; a walk passes over the repeats. Gradients reach `Tree.y` only: the cells are held fixed.
    """
    (n, d), device = y.shape, y.device
    depth = min(FIXED_POINT_BITS, 60 // d)
    held = y.detach().nan_to_num(0.0)
    low = held.amin(dim=0)
    width = nonzero((held - low).max())
    fixed = ((held - low) / width * 2.0**FIXED_POINT_BITS).long().clamp_(0, 2**FIXED_POINT_BITS - 1)
    codes, order = _morton(fixed >> (FIXED_POINT_BITS - depth), depth).sort(stable=True)
    points = take_rows(y, order)

    levels = torch.ones((), dtype=torch.int64, device=device) << indices(range(0, d * depth, d), device)
    height = torch.searchsorted(levels, codes[1:] ^ codes[:-1], right=True)
    prefix = codes[1:] >> (d * height)
    first, end = (torch.searchsorted(codes, bound << (d * height)) for bound in (prefix, prefix + 1))
    # One running sum through all axes in turn: on CUDA, a sum down each column would take one thread.
    sums = torch.nn.functional.pad(take_rows(fixed, order).T.flatten().cumsum(0), (1, 0))
    sums = sums.unfold(0, n + 1, n).T.contiguous()
    means = (take_rows(sums, end) - take_rows(sums, first)).to(y.dtype) / (end - first)[:, None]
    size = width * torch.exp2((height - depth).to(y.dtype))
    reach = (size / angle).square() - core**2 if angle else torch.full_like(size, math.inf)

    leaves = indices(range(n), device)
    keys = torch.cat([first * KEY_LEVELS + (depth - height), leaves * KEY_LEVELS + (KEY_LEVELS - 1)])
    keys, place = keys.sort(stable=True)
    centres = take_rows(torch.cat([low + means * (width / 2.0**FIXED_POINT_BITS), points.detach()]), place)
    reach, end = (
        take_rows(torch.cat([reach, reach.new_zeros(n)]), place),
        take_rows(torch.cat([end, leaves + 1]), place),
    )
    child, skip = torch.searchsorted(keys, keys, right=True), torch.searchsorted(keys, end * KEY_LEVELS)
    return Tree(points, centres, reach, keys // KEY_LEVELS, end, child, skip), order


class BarnesHut(Repulsion):
    def __init__(self, kernels: Kernels, team: Team, dof: float, angle: float) -> None:
        super().__init__(kernels, team, dof)
        self.angle = angle

    def __call__(self, y: Tensor) -> Repelled:
        tree, order = build_tree(y, self.angle, CORE * math.sqrt(min(1.0, self.dof)))
        rows = self.team.share(len(y))
        field = self.kernels_for(y).walk(tree, rows, self.dof)
        if (
            y.requires_grad
        ):  # each pair is in Z twice, but with the cells fixed autograd sees only one end move
            field = field._replace(z=2 * field.z - field.z.detach())
        return self.totalled(field, rows, y, order)
