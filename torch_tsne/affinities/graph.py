"""What every kind of affinity ends as. Each rank holds some of its rows, so its totals are collective."""

from dataclasses import dataclass, replace
from functools import reduce

from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.utils.tensors import nonzero, precise_sum


@dataclass(frozen=True, eq=False)
class Graph:
    """Symmetric weights between n samples, which sum to 1."""

    share: SparseRows  # this rank's rows
    n: int
    comm: Communicator
    conditional_entropy: float  # Σi H(p(·|i)), which plain SNE's loss needs

    def count_entries(self) -> int:
        return sum(self.comm.all_gather(len(self.share.values)))

    def with_weights(self, values: Tensor) -> "Graph":
        """Return the graph with these values in place of its own. They are scaled, in place, to sum to 1."""
        values /= nonzero(self.comm.all_reduce(precise_sum(values)))
        return replace(self, share=replace(self.share, values=values))


class Symmetrizer:
    """Makes C + Cᵀ from this rank's rows of C, in two steps, between which the caller can free C."""

    def __init__(self, C: SparseRows, n: int, context: Context) -> None:
        self.n, self.rows, self.context, self._transposed = (
            n,
            C.rows,
            context,
            context.kernels.transpose(C, n),
        )

    def total(self) -> SparseRows:
        """Return this rank's rows of the sum. It can be called once."""
        kernels = self.context.kernels
        # Transposing twice sorts each row's columns, as adding needs.
        own = kernels.transpose(self._transposed, self.n).section(self.rows.start, self.rows.stop)
        parts = self.context.comm.all_to_all(self._transposed)
        del self._transposed
        transposed = reduce(kernels.add, parts)
        del parts
        return kernels.add(own, transposed)
