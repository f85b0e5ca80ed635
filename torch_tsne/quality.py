"""How faithful an embedding is. Each score is at most 1, and is computed on the device, in blocks.

All take `sample`, a number of samples to score in place of all, and `device`, as in `TorchTSNE`. Those samples are
drawn at random with a fixed seed, so two embeddings of the same X are scored on the same ones. Distances are
Euclidean.
"""

from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import Context, make_context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.validation import as_matrix, like_input
from torch_tsne.neighbors import neighbors_of_new_rows
from torch_tsne.neighbors.dense import PointSpace
from torch_tsne.neighbors.sparse import SparseSpace
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import in_blocks, require
from torch_tsne.utils.tensors import CPU, indices, take_rows, widest_float

__all__ = ["label_accuracy", "neighbor_recall", "shepard_correlation", "trustworthiness"]


def _prepare(
    Y: Any, other: Any, count: int, k: int, sample: int | None, device: Any
) -> tuple[Matrix, Tensor, Context]:
    """Return the embedding, the samples to score in ascending order, and where to score them."""
    check_parameters(k=k, sample=sample, device=device)
    embedded = as_matrix(Y, "Y")
    if count != len(embedded):
        raise ValueError(
            f"Y has {len(embedded)} samples, and what it is compared with has {count}. They must be the same samples."
        )
    if k >= count:
        raise ValueError(f"k must be less than the number of samples, {count}. Got {k}.")
    context = make_context(other if isinstance(other, Tensor) else Y, device)
    return embedded, context.shuffled("quality", count, sample or count).sort().values, context


def _subset(matrix: Matrix, rows: Tensor) -> Matrix:
    return matrix if len(rows) == len(matrix) else matrix.take(rows)


def _nearest_others(matrix: Matrix, rows: Tensor, k: int, context: Context) -> Tensor:
    found = neighbors_of_new_rows(matrix, _subset(matrix, rows), k + 1, Metric(), context).indices.long()
    return found.gather(1, (found == rows[:, None]).int().argsort(dim=1, stable=True)[:, :k])


def _matches(a: Tensor, b: Tensor) -> Tensor:
    """Return, for each entry of a (m, k), how often it occurs in the same row of b."""

    def block(start: int, stop: int) -> Tensor:
        return (a[start:stop, :, None] == b[start:stop, None, :]).sum(dim=2)

    return torch.cat(in_blocks(range(len(a)), 9 * a.shape[1] ** 2, a.device, block))


@overload
def neighbor_recall(
    X: Any,
    Y: Any,
    k: int = ...,
    *,
    sample: int | None = ...,
    per_sample: Literal[False] = ...,
    device: Any = ...,
) -> float: ...
@overload
def neighbor_recall(
    X: Any, Y: Any, k: int = ..., *, sample: int | None = ..., per_sample: bool, device: Any = ...
) -> Any: ...
def neighbor_recall(
    X: Any, Y: Any, k: int = 10, *, sample: int | None = None, per_sample: bool = False, device: Any = "auto"
) -> Any:
    """Return the share of each sample's k nearest neighbours in X that are also its k nearest in the embedding Y.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The features, as `fit` takes them.
    Y : array or tensor of shape (n_samples, n_components)
        Their embedding.
    k : int, default=10
        The number of neighbours.
    sample : int or None, default=None
        Score only this many samples, drawn with a fixed seed, each against all the others.
    per_sample : bool, default=False
        Return each sample's own share in place of the mean. A low one marks a point whose place is not to be trusted.
    device : "auto", str or torch.device, default="auto"
        As in `TorchTSNE`.

    Returns
    -------
    float, or array of shape (n_samples,)
        The array is a tensor if X is one, and holds NaN for the samples that `sample` left out.
    """
    if not isinstance(per_sample, (bool, np.bool_)):
        raise ValueError(f"per_sample must be True or False. Got {per_sample!r}.")
    X = concatenated(X, verbose=False)
    with isolate_torch_state():
        matrix = as_matrix(X)
        embedded, rows, context = _prepare(Y, X, len(matrix), k, sample, device)
        kept = _matches(
            _nearest_others(matrix, rows, k, context), _nearest_others(embedded, rows, k, context)
        )
        if not per_sample:
            return int(kept.sum()) / kept.numel()
        shares = kept.sum(dim=1).to(widest_float(context.device)) / k
        return like_input(shares.new_full((len(matrix),), torch.nan).index_copy_(0, rows, shares), X)


def trustworthiness(X: Any, Y: Any, k: int = 5, *, sample: int | None = None, device: Any = "auto") -> float:
    """Return 1 less a penalty for each of a sample's k nearest in the embedding Y, by how far past k it ranks in X.

    This is Venna and Kaski's measure, as in scikit-learn. It compares each scored sample with all samples.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The features, as `fit` takes them.
    Y : array or tensor of shape (n_samples, n_components)
        Their embedding.
    k : int, default=5
        The number of neighbours.
    sample : int or None, default=None
        Score only this many samples, drawn with a fixed seed, each against all the others.
    device : "auto", str or torch.device, default="auto"
        As in `TorchTSNE`.

    Returns
    -------
    float
    """
    X = concatenated(X, verbose=False)
    with isolate_torch_state():
        matrix = as_matrix(X)
        n = len(matrix)
        embedded, rows, context = _prepare(Y, X, n, k, sample, device)
        if 2 * k >= n:
            raise ValueError(f"k must be less than half the number of samples, {n}. Got {k}.")
        near, distances_from = _nearest_others(embedded, rows, k, context), _distances(matrix, rows, context)

        def penalty(start: int, stop: int) -> int:
            distances = distances_from(start, stop).scatter_(1, rows[start:stop, None], torch.inf)
            ranks = 1 + (distances[:, None, :] < distances.gather(1, near[start:stop])[:, :, None]).sum(dim=2)
            return int((ranks - k).clamp(min=0).sum())

        total = sum(in_blocks(range(len(rows)), n * (16 + 9 * k), context.device, penalty))
        return 1 - 2 * total / (len(rows) * k * (2 * n - 3 * k - 1))


def shepard_correlation(X: Any, Y: Any, *, sample: int | None = 2000, device: Any = "auto") -> float:
    """Return Spearman's correlation between the distances in X and those in the embedding Y.

    It scores the layout as a whole: 1 if farther in X is always farther in Y, and near 0 if the clusters lie at random.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The features, as `fit` takes them.
    Y : array or tensor of shape (n_samples, n_components)
        Their embedding.
    sample : int or None, default=2000
        Use all pairs among this many samples. None takes all samples, at a cost that is quadratic in their number.
    device : "auto", str or torch.device, default="auto"
        As in `TorchTSNE`.

    Returns
    -------
    float
        From −1 to 1, or NaN if all distances in X or in Y are equal.
    """
    X = concatenated(X, verbose=False)
    with isolate_torch_state():
        matrix = as_matrix(X)
        embedded, rows, context = _prepare(Y, X, len(matrix), 1, sample, device)
        if sample is not None and sample < 3:
            raise ValueError(f"sample must be at least 3, for there to be distances to rank. Got {sample}.")
        what = f"Ranking the distances among {len(rows):,} samples"
        require(
            32 * len(rows) ** 2, context.device, what, "Pass sample=2000, which is precise to about 0.01."
        )
        a, b = (_centred_ranks(_pair_distances(_subset(each, rows), context)) for each in (matrix, embedded))
        return float(((a * b).sum() / (a.square().sum() * b.square().sum()).sqrt()).clamp(-1, 1))


def _centred_ranks(values: Tensor) -> Tensor:
    """Return the ranks, scaled to lie between −½ and ½. Equal values share their mean rank."""
    _, places, counts = values.unique(return_inverse=True, return_counts=True)
    doubled = 2 * counts.cumsum(0) - counts - len(values)
    return take_rows(doubled.to(widest_float(values.device)) / (2 * len(values)), places)


def _pair_distances(matrix: Matrix, context: Context) -> Tensor:
    """Return a number that grows with the distance for each pair of samples i < j."""
    rows = indices(range(len(matrix)), context.device)
    distances_from = _distances(matrix, rows, context)

    def block(start: int, stop: int) -> Tensor:
        return distances_from(start, stop)[rows[start:stop, None] < rows]

    return torch.cat(in_blocks(range(len(rows)), 40 * len(rows), context.device, block))


def _distances(matrix: Matrix, rows: Tensor, context: Context) -> Callable[[int, int], Tensor]:
    """Return the function from a block of `rows` to its distances, or their squares, to all samples."""
    if matrix.is_sparse:
        space = SparseSpace(matrix, Metric(), context)
        queries = space.encode(_subset(matrix, rows))
        return lambda start, stop: space.norms(queries.section(start, stop))
    points = PointSpace(matrix, Metric(), context).points.to(widest_float(context.device))
    squares = points.square().sum(dim=1)

    def from_block(start: int, stop: int) -> Tensor:
        own = rows[start:stop]
        products = torch.addmm(squares, take_rows(points, own), points.T, alpha=-2)
        return products.add_(take_rows(squares, own)[:, None])

    return from_block


def label_accuracy(
    Y: Any, labels: Any, k: int = 10, *, sample: int | None = None, device: Any = "auto"
) -> float:
    """Return the share of samples whose label wins the vote of their k nearest others in the embedding Y.

    A tied vote goes to the label that sorts first.

    Parameters
    ----------
    Y : array or tensor of shape (n_samples, n_components)
        The embedding.
    labels : array-like of shape (n_samples,)
        Each sample's class.
    k : int, default=10
        The number of neighbours.
    sample : int or None, default=None
        Score only this many samples, drawn with a fixed seed, each against all the others.
    device : "auto", str or torch.device, default="auto"
        As in `TorchTSNE`.

    Returns
    -------
    float
    """
    with isolate_torch_state():
        names = np.asarray(labels.detach().cpu().tolist() if isinstance(labels, Tensor) else labels)
        if names.ndim != 1:
            raise ValueError(f"labels must be 1-D, one for each sample, and has shape {names.shape}.")
        embedded, rows, context = _prepare(Y, None, len(names), k, sample, device)
        _, inverse = np.unique(names.astype(str) if names.dtype == object else names, return_inverse=True)
        codes = torch.as_tensor(inverse, dtype=torch.int64, device=CPU).to(context.device)
        votes = take_rows(codes, _nearest_others(embedded, rows, k, context))
        winner = votes.gather(1, (_matches(votes, votes) * len(codes) - votes).argmax(dim=1, keepdim=True))
        return int((winner[:, 0] == take_rows(codes, rows)).sum()) / len(winner)
