"""Barnes-Hut repulsion, on a tree that is built anew at each iteration."""

import math

from torch import Tensor

from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.objective.repulsion import Repelled, Repulsion

# w is smooth on this scale, so a cell much smaller is taken whole at any distance. That bounds the work
# on duplicates.
CORE = 0.05


class BarnesHut(Repulsion):
    def __init__(self, kernels: Kernels, comm: Communicator, dof: float, angle: float) -> None:
        super().__init__(kernels, comm, dof)
        self.angle = angle

    def __call__(self, y: Tensor) -> Repelled:
        kernels = self.kernels_for(y)
        tree, order = kernels.build_tree(y, self.angle, CORE * math.sqrt(min(1.0, self.dof)))
        rows = self.comm.share(len(y))
        field = kernels.walk(tree, rows, self.dof)
        # Each pair is in Z twice, but with the cells fixed autograd sees only one end move.
        if y.requires_grad:
            field = field._replace(z=2 * field.z - field.z.detach())
        return self.totalled(field, rows, y, order)
