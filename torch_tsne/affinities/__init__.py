"""P: from each sample's neighbours to the joint probabilities."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne import legacy
from torch_tsne.calibration import calibrate, feasible_perplexities, listed
from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import Context, make_context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.params import TSNEParams
from torch_tsne.core.scaling import times_power_of_two
from torch_tsne.core.threads import resolve_threads
from torch_tsne.distributed.communicator import SINGLE_PROCESS, Communicator
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.validation import as_input
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.neighbors import Neighbors, find_neighbors
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import require
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import indices, inverse_permutation, take_rows, widest_float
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
    _affinity_recall: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.renamed(state))

    def __len__(self) -> int:
        return len(self.sigmas)

    def __repr__(self) -> str:
        return f"Affinities(n={len(self)}, entries={len(self._rows.values)}, device='{self.sigmas.device}')"

    def _entries(self) -> tuple[Tensor, Tensor]:
        rows, columns = self._rows.entry_rows() + self._rows.first, self._rows.columns.long()
        if self._order is None:
            return rows, columns
        return take_rows(self._order, rows), take_rows(self._order, columns)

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


def neighbors_needed(params: TSNEParams, n: int) -> int:
    """Return how many neighbours a fit gives each of n samples."""
    perplexities = feasible_perplexities(params.perplexity, n, warn=False)
    return neighbor_count(perplexities, n, None if params.method == "exact" else "auto")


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


def require_room(
    matrix: Matrix, metric: Metric, k: int, context: Context, reduced_to: int | None = None
) -> None:
    """Refuse a job whose search or symmetrisation cannot fit in memory."""
    n, d = matrix.shape
    columns = min(d, reduced_to) if reduced_to else 0 if matrix.is_sparse or metric.is_precomputed else d
    if matrix.is_sparse and metric.is_precomputed:
        k = min(k, int(np.diff(matrix.source.indptr).max()))
    item = context.dtype.itemsize
    entries = math.ceil(n / context.comm.size) * k
    points = 4 * n * columns * item  # scaled, sorted, and packed twice
    # At the peak: the neighbours, C, Cᵀ, and their sum with up to twice the entries.
    # Plain torch, which does this on accelerators, also holds a sort's buffers and the sum's blocks.
    copies = 4.6 if context.device.type == "cpu" else 7
    need = max(points + entries * (4 + item), int(entries * copies * (4 + item)))
    what = f"P of {n:,} samples with {k:,} neighbours each"
    advice = "Lower the perplexity, set pca_components, or embed a subset."
    if k == n - 1:
        what = f"A dense P of {n:,} samples"
        advice = (
            'Keep only near neighbours: use method="auto" (or n_neighbors="auto") and a moderate perplexity.'
        )
    with context.comm.shared_errors():
        require(need, context.device, what, advice)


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
        starts = torch.nn.functional.pad(present.sum(dim=1).cumsum(0), (1, 0))
        columns, values = columns[present.flatten()], values[present.flatten()]
    return SparseRows(starts, columns, values, context.comm.share(neighbors.n).start), facts


def affinities_of(
    neighbors: Neighbors, k: int, perplexities: Sequence[float], context: Context
) -> Affinities:
    """Return P = C + Cᵀ, where C = p(j|i) / 2n over each sample's first k neighbours."""
    n, share, kernels = neighbors.n, context.comm.share(neighbors.n), context.kernels
    with context.stage("affinities", len(share)) as bar:
        conditional, facts = _conditional(neighbors, k, perplexities, context, bar.update)
        transposed = kernels.transpose(conditional, n)
        del conditional
        # Transposing twice sorts each row's columns, as adding needs.
        conditional = kernels.transpose(transposed, n).section(share.start, share.stop)
        joint = reduce(kernels.add, context.comm.all_to_all(transposed), conditional)
        facts = context.comm.all_gather_rows(facts)
        if neighbors.order is not None:
            facts = take_rows(facts, inverse_permutation(neighbors.order))
        sigmas, reached = (part.squeeze(1).to(context.dtype) for part in facts[:, :-1].chunk(2, dim=1))
        entropy = float(facts[:, -1].sum())
        return Affinities(
            sigmas,
            reached,
            neighbors.recall,
            joint,
            neighbors.order,
            entropy,
            context.comm,
            neighbors.affinity_recall,
        )


def joint_probabilities(
    X: Any,
    perplexity: float | Sequence[float] = 30.0,
    *,
    n_neighbors: int | str | None = "auto",
    metric: str | Callable[..., float] = "euclidean",
    metric_params: dict[str, Any] | None = None,
    neighbors: str = "auto",
    device: str | torch.device = "auto",
    backend: str = "auto",
    dtype: str | torch.dtype | None = None,
    random_state: int | np.random.RandomState | None = 0,
    verbose: int = 0,
    n_jobs: int | None = None,
) -> Affinities:
    """Compute t-SNE's joint probabilities P.

    Parameters
    ----------
    X : array, tensor, DataFrame or sparse matrix of shape (n_samples, n_features)
        Or a loader of such batches.
    perplexity : float or sequence of floats
        Several give a multiscale P: the mean of each one's conditional probabilities.
    n_neighbors : int, "auto" or None
        "auto" is three times the perplexity, and None means all other samples.
    dtype : "float32", "float64" or None
        None follows X.
    metric, metric_params, neighbors, device, backend, random_state, verbose, n_jobs
        As in `TorchTSNE`. The seed matters only to the approximate search.

    Returns
    -------
    Affinities
        With `to_dense()`, `to_scipy()`, `sigmas` and `perplexities`, all in the order of X's samples.
    """
    check_parameters(
        perplexity=perplexity, n_neighbors=n_neighbors, metric=metric, metric_params=metric_params,
        neighbors=neighbors, device=device, backend=backend, dtype="float32" if dtype is None else dtype,
        random_state=random_state, verbose=verbose, n_jobs=n_jobs,
    )  # fmt: skip
    X = concatenated(X, bool(verbose))
    with isolate_torch_state(threads=resolve_threads(n_jobs)):
        measure = Metric(metric, metric_params)
        matrix = as_input(X, measure)
        context = make_context(X, device, dtype or "float32", backend, n_jobs, random_state, verbose)
        if dtype is None and matrix.dtype == widest_float(context.device):
            context = replace(context, dtype=matrix.dtype)
        perplexities = feasible_perplexities(perplexity, len(matrix))
        k = neighbor_count(perplexities, len(matrix), n_neighbors)
        require_room(matrix, measure, k, context)
        found = find_neighbors(matrix, k, measure, neighbors, context, perplexities)
        return affinities_of(found, k, reachable_perplexities(perplexities, found, context), context)
