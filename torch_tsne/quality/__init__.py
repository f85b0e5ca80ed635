"""How faithful an embedding is. Each score is at most 1, and is computed on the device, in blocks.

All take `sample`, a number of samples to score in place of all, and `device`, as in `TorchTSNE`. Those samples are
drawn at random with a fixed seed, so two embeddings of the same X are scored on the same ones. Pass the
fit's `metric`, if it was not Euclidean.
"""

from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from torch_tsne.core.constraints import check_parameters
from torch_tsne.core.context import make_context
from torch_tsne.core.metrics import Metric
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.validation import as_input, as_matrix, like_input
from torch_tsne.quality.distances import MetricName, PairwiseDistances, matches
from torch_tsne.utils.isolation import isolate_torch_state
from torch_tsne.utils.memory import in_blocks, require
from torch_tsne.utils.tensors import CPU, indices, take_rows, widest_float

__all__ = ["label_accuracy", "neighbor_recall", "shepard_correlation", "trustworthiness"]


def _prepare(
    X: Any, Y: Any, k: int, metric: MetricName, sample: int | None, device: Any
) -> tuple[PairwiseDistances, PairwiseDistances, Tensor]:
    """Return the features, the embedding, and the samples to score in ascending order."""
    check_parameters(k=k, metric=metric, sample=sample, device=device)
    matrix, embedded = as_input(X, Metric(metric)), as_matrix(Y, "Y")
    context = make_context(X if isinstance(X, Tensor) else Y, device)
    on_map = PairwiseDistances(embedded, Metric(), context)
    return PairwiseDistances(matrix, Metric(metric), context), on_map, _scored(on_map, len(matrix), k, sample)


def _scored(Y: PairwiseDistances, count: int, k: int, sample: int | None) -> Tensor:
    if count != len(Y):
        raise ValueError(
            f"Y has {len(Y)} samples, and what it is compared with has {count}. They must be the same samples."
        )
    if k >= count:
        raise ValueError(f"k must be less than the number of samples, {count}. Got {k}.")
    return Y.context.shuffled("quality", count, sample or count).sort().values


def _check_per_sample(per_sample: Any) -> None:
    if not isinstance(per_sample, (bool, np.bool_)):
        raise ValueError(f"per_sample must be True or False. Got {per_sample!r}.")


def _check_complete(X: PairwiseDistances, score: str) -> None:
    if X.metric.is_precomputed and X.matrix.is_sparse:
        raise ValueError(
            f"{score} ranks all distances, and X is a sparse graph. Pass the features or a dense matrix of "
            "distances, or use neighbor_recall."
        )


def _shares(counts: Tensor, neighbors: Tensor, rows: Tensor, n: int) -> Tensor:
    """Return the counts as shares of each row's neighbours, with NaN for the others of the n samples."""
    shares = counts.to(widest_float(rows.device)) / (neighbors != rows[:, None]).sum(dim=1)
    return shares.new_full((n,), torch.nan).scatter_(0, rows, shares)


@overload
def neighbor_recall(
    X: Any,
    Y: Any,
    k: int = ...,
    *,
    metric: MetricName = ...,
    sample: int | None = ...,
    per_sample: Literal[False] = ...,
    device: Any = ...,
) -> float: ...
@overload
def neighbor_recall(
    X: Any,
    Y: Any,
    k: int = ...,
    *,
    metric: MetricName = ...,
    sample: int | None = ...,
    per_sample: bool,
    device: Any = ...,
) -> Any: ...
def neighbor_recall(
    X: Any,
    Y: Any,
    k: int = 10,
    *,
    metric: MetricName = "euclidean",
    sample: int | None = None,
    per_sample: bool = False,
    device: Any = "auto",
) -> Any:
    """Return the share of each sample's k nearest neighbours in X that are also its k nearest in the embedding Y.

    Where several samples tie for the k-th place in X, as copies do, any of them counts.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The features, as `fit` takes them.
    Y : array or tensor of shape (n_samples, n_components)
        Their embedding.
    k : int, default=10
        The number of neighbours.
    metric : str or callable, default="euclidean"
        The distance in X, as in `TorchTSNE`.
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
    _check_per_sample(per_sample)
    X = concatenated(X, verbose=False)
    with isolate_torch_state():
        features, embedding, rows = _prepare(X, Y, k, metric, sample, device)
        true = features.nearest(rows, k + 1)
        kept = features.kept(rows, true, embedding.nearest(rows, k).indices).sum(dim=1)
        shares = _shares(kept, true.indices[:, :k], rows, len(features))
        return like_input(shares, X) if per_sample else float(shares.cpu().double().nanmean())


def trustworthiness(
    X: Any,
    Y: Any,
    k: int = 5,
    *,
    metric: MetricName = "euclidean",
    sample: int | None = None,
    device: Any = "auto",
) -> float:
    """Return 1 less a penalty for each of a sample's k nearest in the embedding Y, by how far past k it ranks in X.

    This is Venna and Kaski's measure, as in scikit-learn, but samples that tie in X share the best of their ranks.
    It compares each scored sample with all samples.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The features, as `fit` takes them.
    Y : array or tensor of shape (n_samples, n_components)
        Their embedding.
    k : int, default=5
        The number of neighbours.
    metric : str or callable, default="euclidean"
        The distance in X, as in `TorchTSNE`.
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
        features, embedding, rows = _prepare(X, Y, k, metric, sample, device)
        _check_complete(features, "trustworthiness")
        n = len(features)
        if 2 * k >= n:
            raise ValueError(f"k must be less than half the number of samples, {n}. Got {k}.")
        near = embedding.nearest(rows, k).indices

        def penalty(start: int, stop: int) -> int:
            distances = features.to_all(rows[start:stop]).scatter_(1, rows[start:stop, None], torch.inf)
            limits = features.below(distances.gather(1, near[start:stop]))
            ranks = 1 + (distances[:, None, :] < limits[:, :, None]).sum(dim=2)
            return int((ranks - k).clamp(min=0).sum())

        total = sum(in_blocks(range(len(rows)), n * (48 + 9 * k), rows.device, penalty))
        return 1 - 2 * total / (len(rows) * k * (2 * n - 3 * k - 1))


def shepard_correlation(
    X: Any, Y: Any, *, metric: MetricName = "euclidean", sample: int | None = 2000, device: Any = "auto"
) -> float:
    """Return Spearman's correlation between the distances in X and those in the embedding Y.

    It scores the layout as a whole: 1 if farther in X is always farther in Y, and near 0 if the clusters lie at random.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The features, as `fit` takes them.
    Y : array or tensor of shape (n_samples, n_components)
        Their embedding.
    metric : str or callable, default="euclidean"
        The distance in X, as in `TorchTSNE`.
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
        features, embedding, rows = _prepare(X, Y, 1, metric, sample, device)
        _check_complete(features, "shepard_correlation")
        if sample is not None and sample < 3:
            raise ValueError(f"sample must be at least 3, for there to be distances to rank. Got {sample}.")
        what = f"Ranking the distances among {len(rows):,} samples"
        require(32 * len(rows) ** 2, rows.device, what, "Pass sample=2000, which is precise to about 0.01.")
        a, b = (_centred_ranks(_pair_distances(each.among(rows))) for each in (features, embedding))
        return float(((a * b).sum() / (a.square().sum() * b.square().sum()).sqrt()).clamp(-1, 1))


def _centred_ranks(values: Tensor) -> Tensor:
    """Return the ranks, scaled to lie between −½ and ½. Equal values share their mean rank."""
    _, places, counts = values.unique(return_inverse=True, return_counts=True)
    doubled = 2 * counts.cumsum(0) - counts - len(values)
    return take_rows(doubled.to(widest_float(values.device)) / (2 * len(values)), places)


def _pair_distances(samples: PairwiseDistances) -> Tensor:
    """Return a number that grows with the distance for each pair of samples i < j."""
    rows = indices(range(len(samples)), samples.context.device)

    def block(start: int, stop: int) -> Tensor:
        return samples.to_all(rows[start:stop])[rows[start:stop, None] < rows]

    return torch.cat(in_blocks(range(len(rows)), 48 * len(rows), rows.device, block))


def label_accuracy(
    Y: Any,
    labels: Any,
    k: int = 10,
    *,
    metric: MetricName = "euclidean",
    sample: int | None = None,
    per_sample: bool = False,
    device: Any = "auto",
) -> Any:
    """Return the share of samples whose label wins the vote of their k nearest others in the embedding Y.

    A tied vote goes to the label that sorts first.

    Parameters
    ----------
    Y : array or tensor of shape (n_samples, n_components)
        The embedding, or the features themselves.
    labels : array-like of shape (n_samples,)
        Each sample's class.
    k : int, default=10
        The number of neighbours.
    metric : str or callable, default="euclidean"
        The distance in Y, as in `TorchTSNE`.
    sample : int or None, default=None
        Score only this many samples, drawn with a fixed seed, each against all the others.
    per_sample : bool, default=False
        Return for each sample the share of its neighbours that have its label. A low one marks a doubtful label.
    device : "auto", str or torch.device, default="auto"
        As in `TorchTSNE`.

    Returns
    -------
    float, or array of shape (n_samples,)
        The array is a tensor if Y is one, and holds NaN for the samples that `sample` left out.
    """
    check_parameters(k=k, metric=metric, sample=sample, device=device)
    _check_per_sample(per_sample)
    with isolate_torch_state():
        names = np.asarray(labels.detach().cpu().tolist() if isinstance(labels, Tensor) else labels)
        if names.ndim != 1:
            raise ValueError(f"labels must be 1-D, one for each sample, and has shape {names.shape}.")
        matrix = as_matrix(Y, "Y") if metric == "euclidean" else as_input(Y, Metric(metric))
        samples = PairwiseDistances(matrix, Metric(metric), make_context(Y, device))
        rows = _scored(samples, len(names), k, sample)
        _, inverse = np.unique(names.astype(str) if names.dtype == object else names, return_inverse=True)
        codes = torch.as_tensor(inverse, dtype=torch.int64, device=CPU).to(rows.device)
        near, own = samples.nearest(rows, k).indices, take_rows(codes, rows)
        votes = take_rows(codes, near).masked_fill(near == rows[:, None], -1)  # a graph may link fewer than k
        if per_sample:
            return like_input(_shares((votes == own[:, None]).sum(dim=1), near, rows, len(names)), Y)
        support = (matches(votes, votes) * len(codes) - votes).masked_fill(votes < 0, 0)
        winner = votes.gather(1, support.argmax(dim=1, keepdim=True))
        return int((winner[:, 0] == own).sum()) / len(winner)
