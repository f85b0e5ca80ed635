"""How faithful an embedding is. Each score is at most 1. Distances are computed on the device, in blocks."""

from typing import Any

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from torch_tsne.core.constraints import check_parameters
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.validation import like_input
from torch_tsne.quality.distances import MetricName, PairwiseDistances, matches, measuring
from torch_tsne.utils.memory import in_blocks, require
from torch_tsne.utils.tensors import CPU, indices, take_rows, widest_float

__all__ = ["label_accuracy", "neighbor_recall", "shepard_correlation", "trustworthiness"]

NEEDS_ALL_DISTANCES = "X is a sparse graph. Pass the features or all distances, or use neighbor_recall."


def _scored(samples: PairwiseDistances, k: int, sample: int | None, per_sample: Any = False) -> Tensor:
    """Check the arguments, and return the samples to score in ascending order."""
    check_parameters(k=k, sample=sample)
    if not isinstance(per_sample, (bool, np.bool_)):
        raise ValueError(f"per_sample must be True or False. Got {per_sample!r}.")
    if k >= len(samples):
        raise ValueError(f"k must be less than the number of samples, {len(samples)}. Got {k}.")
    return samples.context.shuffled("quality", len(samples), sample or len(samples)).sort().values


def _shares(counts: Tensor, neighbors: Tensor, rows: Tensor, n: int) -> Tensor:
    """Return the counts as shares of each row's neighbours, with NaN for the others of the n samples."""
    shares = counts.to(widest_float(rows.device)) / (neighbors != rows[:, None]).sum(dim=1)
    return shares.new_full((n,), torch.nan).scatter_(0, rows, shares)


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
        Score only this many samples, each against all the others. They are the same ones in every call.
    per_sample : bool, default=False
        Return each sample's own share in place of the mean. A low one marks a point whose place is not to be trusted.
    device : "auto", str or torch.device, default="auto"
        As in `TorchTSNE`.

    Returns
    -------
    float, or array of shape (n_samples,)
        The array is a tensor if X is one, and holds NaN for the samples that `sample` left out.
    """
    X = concatenated(X, verbose=False)
    with measuring(metric, device, X=X, Y=Y) as (features, embedding):
        rows = _scored(features, k, sample, per_sample)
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
    X, Y, k, metric, sample, device
        As in `neighbor_recall`, but k is 5 by default.

    Returns
    -------
    float
    """
    with measuring(metric, device, X=X, Y=Y) as (features, embedding):
        rows, n = _scored(features, k, sample), len(features)
        if features.is_graph:
            raise ValueError(NEEDS_ALL_DISTANCES)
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
    X, Y, metric, device
        As in `neighbor_recall`.
    sample : int or None, default=2000
        Use all pairs among this many samples. None takes all samples, at a cost that is quadratic in their number.

    Returns
    -------
    float
        From −1 to 1, or NaN if all distances in X or in Y are equal.
    """
    with measuring(metric, device, X=X, Y=Y) as (features, embedding):
        rows = _scored(features, 1, sample)
        if features.is_graph:
            raise ValueError(NEEDS_ALL_DISTANCES)
        if sample is not None and sample < 3:
            raise ValueError(f"sample must be at least 3, for there to be distances to rank. Got {sample}.")
        what = f"Ranking the distances among {len(rows):,} samples"
        require(32 * len(rows) ** 2, CPU, what, "Pass sample=2000, which is precise to about 0.01.")
        ranks = [rankdata(_pair_distances(each.among(rows))) for each in (features, embedding)]
        return float(np.corrcoef(*ranks)[0, 1]) if all(map(np.ptp, ranks)) else np.nan


def _pair_distances(samples: PairwiseDistances) -> np.ndarray:
    """Return a number that grows with the distance for each pair of samples i < j."""
    rows = indices(range(len(samples)), samples.context.device)

    def block(start: int, stop: int) -> Tensor:
        return samples.to_all(rows[start:stop])[rows[start:stop, None] < rows].cpu()

    return torch.cat(in_blocks(range(len(rows)), 48 * len(rows), rows.device, block)).numpy()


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
    k, metric, sample, device
        As in `neighbor_recall`, but the metric is that of Y.
    per_sample : bool, default=False
        Return for each sample the share of its neighbours that have its label. A low one marks a doubtful label.

    Returns
    -------
    float, or array of shape (n_samples,)
        The array is a tensor if Y is one, and holds NaN for the samples that `sample` left out.
    """
    names = np.asarray(labels.tolist() if isinstance(labels, Tensor) else labels)
    with measuring(metric, device, **{"Y" if metric == "euclidean" else "X": Y}) as (samples,):
        if names.shape != (len(samples),):
            raise ValueError(
                f"labels must be 1-D, one for each of {len(samples)} samples. Got {names.shape}."
            )
        rows = _scored(samples, k, sample, per_sample)
        _, inverse = np.unique(names.astype(str) if names.dtype == object else names, return_inverse=True)
        codes = torch.as_tensor(inverse, dtype=torch.int64, device=CPU).to(rows.device)
        near, own = samples.nearest(rows, k).indices, take_rows(codes, rows)
        votes = take_rows(codes, near).masked_fill(near == rows[:, None], -1)  # a graph may link fewer than k
        if per_sample:
            return like_input(_shares((votes == own[:, None]).sum(dim=1), near, rows, len(names)), Y)
        support = (matches(votes, votes) * len(codes) - votes).masked_fill(votes < 0, 0)
        winner = votes.gather(1, support.argmax(dim=1, keepdim=True))
        return int((winner[:, 0] == own).sum()) / len(winner)
