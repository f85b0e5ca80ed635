"""The Barnes-Hut walk."""

import torch
from torch import Tensor

from torch_tsne import tail
from torch_tsne.kernels.layouts import GROUP, Field, Tree
from torch_tsne.kernels.plain.blocks import differentiable_blocks
from torch_tsne.tensors import add_rows, take_rows

EXPECTED_VISITS = 512  # nodes that a group meets, roughly; it only sizes the blocks


def walk(tree: Tree, rows: range, dof: float) -> Field:
    """Return the Field of the other points, with far nodes taken whole, in the order of the leaves.

    The walks advance together, with a read-back per round: their number depends on the data.
    """
    y, d = tree.y, tree.y.shape[1]

    def block(start: int, stop: int) -> Tensor:
        group = torch.arange(stop - start, device=y.device)
        first = rows.start + (start + group) * GROUP
        members = (first[:, None] + torch.arange(GROUP, device=y.device)).clamp(max=rows.stop - 1)
        points, total = take_rows(y, members), y.new_zeros(len(group), GROUP, d + 1)
        node, limit = torch.zeros_like(group), torch.full_like(group, len(tree.skip))
        while len(group):
            offset = take_rows(points, group) - tree.centres[node, None]
            s = offset.square().sum(dim=2)
            holds = (tree.first[node] <= members[group, -1]) & (tree.end[node] > first[group])
            opens = s.detach().amin(dim=1) * ~holds < tree.reach[node]
            own = (members[group] >= tree.first[node, None]) & (members[group] < tree.end[node, None])
            others = (tree.end[node] - tree.first[node])[:, None] - own.long()
            w = tail.weight(s, dof) * (others * ~opens[:, None])
            push = (w * tail.slope(s, dof))[..., None] * offset
            total = add_rows(total, group, torch.cat([push.detach(), w[..., None]], dim=2))
            # Go on to each node's next sibling and, where it was opened, to its first child.
            skip = tree.skip[node]
            group, node, limit = (
                torch.cat(pair) for pair in ((group, group), (skip, tree.child[node]), (limit, skip * opens))
            )
            alive = (node < limit).nonzero()[:, 0]
            group, node, limit = group[alive], node[alive], limit[alive]
        return total

    groups = range(-(-len(rows) // GROUP))
    parts = differentiable_blocks(groups, EXPECTED_VISITS * GROUP * y.element_size() * 2, y, block)
    total = torch.cat(parts).flatten(0, 1)[: len(rows)]
    return Field(total[:, :-1].detach().contiguous(), total[:, -1])
