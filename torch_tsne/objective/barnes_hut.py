"""Barnes-Hut repulsion, in any dimension."""

import math

from torch import Tensor

from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import GROUP
from torch_tsne.objective.repulsion import Repelled, Repulsion

# w is smooth on this scale, so a node smaller than the angle's share of it is taken whole at any distance. That bounds
# the work on duplicates. Up to 3-D, twice this gives errors over 1.5% on an embedding that is 5 units wide.
CORE = 0.5
# Above 3-D, walks are longest while the embedding expands. This halves their time on 100,000 sentences in 5-D.
WIDE_CORE = 1.5


class BarnesHut(Repulsion):
    def __init__(self, kernels: Kernels, comm: Communicator, dof: float, angle: float) -> None:
        super().__init__(kernels, comm, dof)
        self.angle = angle
        self.order: Tensor | None = None

    def adapt(self, y: Tensor, moving: bool, rescaled: float = 1.0) -> None:
        """Have the points ordered anew. Nodes are measured at every call, so an old order costs only time."""
        self.order = None

    def __call__(self, y: Tensor) -> Repelled:
        kernels, scale = self.kernels_for(y), CORE if y.shape[1] <= 3 else WIDE_CORE
        core = scale * self.angle * math.sqrt(min(1.0, self.dof))
        tree, self.order = kernels.build_tree(y, self.angle, core, self.order)
        # Ranks share whole groups, so that each walk is that of a single process.
        groups = self.comm.share(-(-len(y) // GROUP))
        rows = range(len(y))[GROUP * groups.start : GROUP * groups.stop]
        field = kernels.walk(tree, rows, self.dof)
        # Each pair is in Z twice, but with the cells fixed autograd sees only one end move.
        if y.requires_grad:
            field = field._replace(z=2 * field.z - field.z.detach())
        return self.totalled(field, rows, y, self.order)
