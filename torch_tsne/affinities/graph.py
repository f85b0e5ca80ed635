"""What every kind of affinity ends as."""

from dataclasses import dataclass

from torch_tsne.core.order import Order
from torch_tsne.distributed.communicator import Communicator
from torch_tsne.kernels.layouts import SparseRows


@dataclass(frozen=True, eq=False)
class Graph:
    """Symmetric weights between n samples, which sum to 1."""

    share: SparseRows  # this rank's rows, which count in `order`, as their columns do
    n: int
    order: Order
    comm: Communicator
    conditional_entropy: float  # Σi H(p(·|i)), which plain SNE's loss needs
