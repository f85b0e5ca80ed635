"""Exact repulsion, in any dimension."""

from torch import Tensor

from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.similarity import GAUSSIAN
from torch_tsne.objective.repulsion import Repelled, Repulsion, padded
from torch_tsne.utils.tensors import precise_sum


class AllPairs(Repulsion):
    def __call__(self, y: Tensor) -> Repelled:
        rows = self.comm.share(len(y))
        return self.totalled(self.kernels_for(y).all_pairs(y, rows, self.dof), rows, y)


class GaussianPairs(Repulsion):
    """All pairs under a Gaussian, normalised in logarithms: `by_row` for SNE, as a whole for symmetric SNE."""

    def __init__(self, kernels: Kernels, comm: Communicator, by_row: bool) -> None:
        super().__init__(kernels, comm, GAUSSIAN)
        self.by_row = by_row

    def __call__(self, y: Tensor) -> Repelled:
        n, rows = len(y), self.comm.share(len(y))
        own_sums = self.kernels_for(y).log_row_sums(y, rows)
        log_sums = self.comm.all_reduce(padded(own_sums[:, None], rows, n))[:, 0]
        shift = precise_sum(log_sums) if self.by_row else log_sums.logsumexp(dim=0)
        divisors = (log_sums if self.by_row else shift.expand(n)).detach().contiguous()
        force = self.fused.all_pairs(y.detach(), rows, GAUSSIAN, divisors).force
        return Repelled(padded(force, rows, n), y.new_ones(()), shift)
