"""The Barnes-Hut tree, built a level at a time in tensors of fixed shape, and its walk."""

import math

import torch
from torch import Tensor

from torch_tsne.kernels import similarity
from torch_tsne.kernels.layouts import BRANCHES, GROUP, Field, Tree, halvings, node_factors, tree_levels
from torch_tsne.kernels.plain.blocks import differentiable_blocks
from torch_tsne.utils.tensors import indices, nonzero, sum_runs, take_rows, zero_padded

EXPECTED_VISITS = 256  # nodes of one level that a group meets for each axis; it only sizes the blocks


def _runs(values: Tensor, size: int) -> Tensor:
    """Return the rows in runs of that size, shape (runs, size, ...), with the last run filled with zeros."""
    if missing := -len(values) % size:
        values = zero_padded(values, 0, missing, dim=0)
    return values.view(-1, size, *values.shape[1:])


def _tree_order(y: Tensor) -> Tensor:
    """Return an order in which each run of 2^k points lies together.

    Each run is halved across its long direction, which is one step of power iteration from its farthest point. On
    sentences in 5-D, a walk then takes little over half the time that it does after halving across the widest axis.
    """
    (n, d), order, ones = y.shape, indices(range(len(y)), y.device), y.new_ones(len(y), 1)
    for size in halvings(n):
        points, real = _runs(take_rows(y, order), size), _runs(ones, size)
        offsets = (points - points.sum(dim=1, keepdim=True) / real.sum(dim=1, keepdim=True)) * real
        most, farthest = offsets.square().sum(dim=2, keepdim=True).max(dim=1, keepdim=True)
        probe = offsets.gather(1, farthest.expand(-1, 1, d)) / nonzero(most)
        direction = ((offsets * probe).sum(dim=2, keepdim=True) * offsets).sum(dim=1, keepdim=True)
        along = (offsets * direction).sum(dim=2).nan_to_num()
        places = along.masked_fill(real[..., 0] == 0, math.inf).argsort(dim=1, stable=True)
        order = _runs(order, size).gather(1, places).flatten()[:n]
    return order


def build_tree(y: Tensor, angle: float, core: float, order: Tensor | None = None) -> tuple[Tree, Tensor]:
    """Return the tree of the points, and its order of them. Any `order` will do, but a poor one makes walks long.

    A node is taken whole once distance² + core² ≥ radius² + (side / angle)², where the side is that of a cube of the
    node's variance. Gradients reach `Tree.y` only: the nodes are held fixed.
    """
    n, d = y.shape
    order = _tree_order(y.detach()) if order is None else order
    points = take_rows(y, order)
    held = points.detach()
    zeros = held.new_zeros(n)
    sums, norms, radii = [torch.cat([held, held.new_ones(n, 1)], dim=1)], [zeros], [zeros]
    for level in range(1, len(tree_levels(n)) - 1):
        sums.append(_runs(sums[-1], BRANCHES).sum(dim=1))
        centres, size = sums[-1][:, None, :d] / sums[-1][:, None, d:], BRANCHES**level
        distances = torch.linalg.vector_norm(_runs(held, size) - centres, dim=2)
        distances.view(-1)[n:].zero_()
        norms.append(torch.linalg.vector_norm(distances, dim=1))
        radii.append(distances.amax(dim=1))
    totals, mass = torch.cat(sums).split([d, 1], dim=1)
    variance, (to_reach, to_blur) = torch.cat(norms).square() / mass[:, 0], node_factors(angle, d)
    if angle:
        reach = torch.cat(radii).square() + to_reach * variance - core**2
    else:
        reach = torch.cat([zeros, held.new_full((len(mass) - n,), math.inf)])
    return Tree(points, totals / mass, mass[:, 0].contiguous(), reach, to_blur * variance), order


def walk(tree: Tree, rows: range, dof: float) -> Field:
    """Return the Field of the other points, with far nodes taken whole, in the order of the leaves.

    The walks go down together, with a read-back per level: the number of open nodes depends on the data.
    """
    y, (n, d), starts = tree.y, tree.y.shape, tree_levels(len(tree.y))

    def block(start: int, stop: int) -> Tensor:
        group, branches = (torch.arange(count, device=y.device) for count in (stop - start, BRANCHES))
        first = rows.start + (start + group) * GROUP
        members = (first[:, None] + torch.arange(GROUP, device=y.device)).clamp(max=rows.stop - 1)
        points, total = take_rows(y, members), y.new_zeros(len(group), GROUP, d + 1)
        parent = torch.zeros_like(group)
        for level in reversed(range(len(starts) - 1)):
            size, count = BRANCHES**level, starts[level + 1] - starts[level]
            child = parent[:, None] * BRANCHES + branches
            node, low = starts[level] + child.clamp(max=count - 1), size * child[..., None]
            # The shapes are (pairs of a group and an open node, BRANCHES, GROUP).
            offset = take_rows(points, group)[:, None] - take_rows(tree.centres, node)[:, :, None]
            s, member = offset.square().sum(dim=3), take_rows(members, group)[:, None]
            own = (member >= low) & (member < low + size)
            near = (s.detach() * ~own).amin(dim=2) < take_rows(tree.reach, node)
            opens, taken = near & (child < count), (~near & (child < count))[..., None]
            s = s + take_rows(tree.blur, node)[..., None]
            w = similarity.weight(s, dof) * (take_rows(tree.mass, node)[..., None] * taken)
            push = ((w * similarity.slope(s, dof)).detach()[..., None] * offset.detach()).sum(dim=1)
            z = (w - (own & taken).to(w.dtype)).sum(dim=1)
            total = total + sum_runs(torch.cat([push, z[..., None]], dim=2), group, len(total), count)
            if level:
                pair, branch = opens.nonzero().unbind(dim=1)
                group, parent = group[pair], child[pair, branch]
        return total

    groups = range(-(-len(rows) // GROUP))
    group_bytes = min(n, EXPECTED_VISITS * d) * GROUP * d * y.element_size()
    total = torch.cat(differentiable_blocks(groups, group_bytes, y, block)).flatten(0, 1)[: len(rows)]
    return Field(total[:, :-1].detach().contiguous(), total[:, -1])
