"""Barnes-Hut repulsion, in any dimension."""

import math

from torch import Tensor

from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.costs import costs_of
from torch_tsne.kernels.layouts import BRANCHES, GROUP, Tree
from torch_tsne.objective.repulsion import Repelled, Repulsion
from torch_tsne.utils.tensors import pairwise_norms, spaced

# w is smooth on this scale, so a node smaller than the angle's share of it is taken whole at any distance. That bounds
# the work on duplicates. Up to 3-D, twice this gives errors over 1.5% on an embedding that is 5 units wide.
CORE = 0.5
# Above 3-D, walks are longest while the embedding expands. This halves their time on 100,000 sentences in 5-D.
WIDE_CORE = 1.5
SAMPLED_GROUPS, SAMPLED_NODES = 8, 128


def _walk_length(tree: Tree) -> float:
    """Return about how many nodes a point meets on its walk."""
    n, d = tree.y.shape
    groups = tree.y[: n - n % GROUP].view(-1, GROUP, d)[spaced(n // GROUP, SAMPLED_GROUPS)]
    centres, reach = (part[n:][spaced(len(part) - n, SAMPLED_NODES)] for part in (tree.centres, tree.reach))
    nearest = pairwise_norms(groups.flatten(0, 1), centres, 2).view(len(groups), GROUP, -1).amin(dim=1)
    return float((nearest.square() < reach).float().mean()) * BRANCHES * (len(tree.reach) - n)


class BarnesHut(Repulsion):
    def __init__(self, kernels: Kernels, comm: Communicator, dof: float, angle: float) -> None:
        super().__init__(kernels, comm, dof)
        self.angle, self.skips_pairs = angle, True
        self.order: Tensor | None = None

    def _tree(self, y: Tensor) -> Tree:
        core = (CORE if y.shape[1] <= 3 else WIDE_CORE) * self.angle * math.sqrt(min(1.0, self.dof))
        tree, self.order = self.kernels_for(y).build_tree(y, self.angle, core, self.order)
        return tree

    def adapt(self, y: Tensor, moving: bool, rescaled: float = 1.0) -> None:
        """Have the points ordered anew. Nodes are measured at every call, so an old order costs only time.

        Where the points fill many dimensions, a walk opens nearly every node, and all pairs are quicker.
        """
        self.order, costs = None, costs_of(self.fused, y.device)
        if y.shape[1] > 3 and len(y) > costs.all_pairs_rows[-1]:
            self.skips_pairs = costs.tree_node * _walk_length(self._tree(y.detach())) < len(y)

    def __call__(self, y: Tensor) -> Repelled:
        kernels, tree = self.kernels_for(y), self._tree(y)
        # Ranks share whole groups, so that each walk is that of a single process.
        groups = self.comm.share(-(-len(y) // GROUP))
        rows = range(len(y))[GROUP * groups.start : GROUP * groups.stop]
        if not self.skips_pairs:
            return self.totalled(kernels.all_pairs(tree.y, rows, self.dof), rows, y, self.order)
        field = kernels.walk(tree, rows, self.dof)
        # Each pair is in Z twice, but with the cells fixed autograd sees only one end move.
        if y.requires_grad:
            field = field._replace(z=2 * field.z - field.z.detach())
        return self.totalled(field, rows, y, self.order)
