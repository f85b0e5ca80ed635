"""P: from each sample's neighbours to the joint probabilities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne import legacy
from torch_tsne.affinities.graph import Graph, Symmetrizer
from torch_tsne.calibration import calibrate, listed
from torch_tsne.core import Context
from torch_tsne.core.order import Order
from torch_tsne.core.scaling import times_power_of_two
from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.neighbors import Neighbors
from torch_tsne.utils.memory import require
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import indices, widest_float, zero_padded
from torch_tsne.utils.warnings import warn

NEIGHBORS_PER_PERPLEXITY = 3
LOWERED_SHARE = 2 / 3


@dataclass(frozen=True, eq=False, repr=False)
class Affinities:
    """The joint probabilities P of n samples. Made by `joint_probabilities`.

    Attributes
    ----------
    sigmas, perplexities : Tensor of shape (n_samples,), or (n_samples, scales) for several perplexities
        Each sample's Gaussian bandwidth, and the perplexity that it reached.
    neighbor_recall : float
        The share of the true neighbours that the search found, measured on a subset of the samples.
    """

    sigmas: Tensor
    perplexities: Tensor
    neighbor_recall: float
    _rows: SparseRows  # this rank's share of P, with rows and columns counted in `_order`
    _order: Tensor | None
    _conditional_entropy: float  # Σi H(p(·|i)), which plain SNE's loss needs
    _comm: Communicator = field(default=SINGLE_PROCESS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.renamed(state))

    def __len__(self) -> int:
        return len(self.sigmas)

    def __repr__(self) -> str:
        return f"Affinities(n={len(self)}, entries={len(self._rows.values)}, device='{self.sigmas.device}')"

    def _entries(self) -> tuple[Tensor, Tensor]:
        order, rows = order_of(self), self._rows
        return order.rows_at(rows.entry_rows() + rows.first), order.rows_at(rows.columns.long())

    def to_dense(self) -> Tensor:
        """Return P as an (n, n) tensor on its device. In a distributed fit, only this rank's share is filled."""
        values, n = self._rows.values, len(self)
        require(
            n * n * values.element_size(), values.device, f"A dense P of {n:,} samples", "Use to_scipy()."
        )
        return values.new_zeros(n, n).index_put_(self._entries(), values)

    def to_scipy(self) -> sp.csr_matrix:
        """Return P as a SciPy CSR matrix. In a distributed fit, only this rank's share is filled."""
        entries = tuple(part.cpu().numpy() for part in self._entries())
        return sp.csr_matrix((self._rows.values.cpu().numpy(), entries), shape=(len(self), len(self)))


def neighbor_count(perplexities: Sequence[float], n: int, n_neighbors: int | str | None) -> int:
    """Return how many neighbours each of n samples gets."""
    if n_neighbors is None:
        return n - 1
    if n_neighbors == "auto":
        return min(n - 1, max(1, int(NEIGHBORS_PER_PERPLEXITY * max(perplexities))))
    if min(int(n_neighbors), n - 1) < max(perplexities):
        raise ValueError(
            f"n_neighbors={n_neighbors} cannot reach perplexity {max(perplexities):g}. Use at least that many."
        )
    return min(int(n_neighbors), n - 1)


def graph_of(P: Affinities) -> Graph:
    return Graph(P._rows, len(P), P._comm, P._conditional_entropy)


def order_of(P: Affinities) -> Order:
    return Order(P._order)


def reachable_perplexities(
    perplexities: tuple[float, ...], neighbors: Neighbors, context: Context
) -> tuple[float, ...]:
    """Return the perplexities, lowered if most samples have too few neighbours for them, as in a caller's graph."""
    distances, n = neighbors.distances, neighbors.n
    if context.comm.all(distances.shape[1] >= max(perplexities) and not _has_absent(distances)):
        return perplexities
    counts = context.comm.all_gather_rows(distances.isfinite().sum(dim=1)).cpu()
    if not counts.any():
        raise ValueError(
            "No sample has a neighbour: every distance between two samples is absent or infinite."
        )
    usual = int(counts[counts > 0].median())
    reachable = tuple(each if each <= usual else max(1.0, LOWERED_SHARE * usual) for each in perplexities)
    if reachable != perplexities:
        warn(
            f"perplexity {listed(perplexities)} cannot be reached with {usual} neighbours for each sample, and was "
            f"lowered to {listed(reachable)}. Give more neighbours, ideally three times the perplexity."
        )
    elif short := int(((counts > 0) & (counts < max(perplexities))).sum()):
        warn(
            f"{short:,} of {n:,} samples have too few neighbours for perplexity {max(perplexities):g}. Theirs was "
            "lowered to the number that they have."
        )
    if len(alone := (counts == 0).nonzero()):
        warn(
            f"{len(alone):,} of {n:,} samples have no neighbour, the first at row {int(alone[0])}. Their places "
            "in the embedding may mean nothing."
        )
    return reachable


def _has_absent(distances: Tensor) -> bool:
    return bool(distances[:, -1].isinf().any())


def _conditional(
    neighbors: Neighbors,
    k: int,
    perplexities: Sequence[float],
    context: Context,
    advance: Callable[[int], object],
) -> tuple[SparseRows, Tensor]:
    """Return p(j|i) / 2n, and for each sample its sigmas, its perplexities and its entropy."""
    m, scales, k = len(neighbors.distances), len(perplexities), min(k, neighbors.distances.shape[1])
    has_absent, connected = _has_absent(neighbors.distances[:, :k]), neighbors.n
    if context.comm.any(has_absent):  # P must still sum to 1
        connected = sum(context.comm.all_gather(int(neighbors.distances[:, 0].isfinite().sum())))
    values = torch.empty(m, k, dtype=context.dtype, device=context.device)
    facts = values.new_empty(m, 2 * scales + 1, dtype=widest_float(context.device))

    def block(start: int, stop: int) -> None:
        distances = neighbors.distances[start:stop, :k]
        distances = distances.to(torch.promote_types(distances.dtype, context.dtype))
        p, sigmas, reached = calibrate(distances, perplexities, ascending=True)
        values[start:stop] = p / (2 * connected)
        entropy = reached.clamp(min=1).log() if scales == 1 else -torch.xlogy(p, p).sum(dim=1, keepdim=True)
        sigmas = times_power_of_two(sigmas.to(facts.dtype), -neighbors.exponent)
        facts[start:stop] = torch.cat([sigmas, reached.to(facts.dtype), entropy.to(facts.dtype)], dim=1)

    in_parallel_blocks(range(m), 5 * k * values.element_size(), context.device, block, advance)
    starts, columns = indices(range(0, (m + 1) * k, k), context.device), neighbors.indices[:, :k].reshape(-1)
    values = values.view(-1)
    if has_absent:
        present = neighbors.distances[:, :k].isfinite()
        starts = zero_padded(present.sum(dim=1).cumsum(0), 1, 0)
        columns, values = columns[present.flatten()], values[present.flatten()]
    return SparseRows(starts, columns, values, context.comm.share(neighbors.n).start), facts


class Conditional:
    """C = p(j|i) / 2n over each sample's first k neighbours.

    It keeps nothing of the neighbours. A caller that lets them go before `joint` lowers the peak by their size.
    """

    def __init__(self, neighbors: Neighbors, k: int, perplexities: Sequence[float], context: Context) -> None:
        self.n, self.order, self.recall = neighbors.n, neighbors.order, neighbors.recall
        self.context = context
        with context.stage("affinities", len(neighbors.distances)) as bar:
            conditional, facts = _conditional(neighbors, k, perplexities, context, bar.update)
            self._sum = Symmetrizer(conditional, self.n, context)
            facts = self.order.outward(context.comm.all_gather_rows(facts))
            self.sigmas, self.reached = (
                part.squeeze(1).to(context.dtype) for part in facts[:, :-1].chunk(2, dim=1)
            )
            self.entropy = float(facts[:, -1].sum())

    def joint(self) -> Affinities:
        """Return P = C + Cᵀ, which uses C up."""
        with replace(self.context, verbose=False).stage("affinities", self.n):
            joint = self._sum.total()
        return Affinities(
            self.sigmas, self.reached, self.recall, joint, self.order.rows, self.entropy, self.context.comm
        )
