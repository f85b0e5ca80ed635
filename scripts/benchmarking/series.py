"""Series of features to be mapped one after another: plain training, and three with a planted event.

A map that never moves would be the steadiest, so steadiness is always reported beside what the maps show of these.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import pdist, squareform
from sklearn.neighbors import NearestNeighbors
from torch import nn

from scripts.benchmarking.scoring import KEPT, truth_of

STEPS = 10  # after the first features of each series
MERGE_FROM, MERGE_SEEN = (
    5,
    7,
)  # the first epoch with the two classes as one, and the one by which a map should show it
SLIDE_SEEN = 8  # the step at which the sliding class's place is read, four fifths of the way
HIDDEN, FEATURES, BATCH = 256, 64, 64


class Series(NamedTuple):
    """Each holds the features, or their maps, at every step: shape (STEPS + 1, samples, columns)."""

    training: np.ndarray  # before the first epoch, and after each
    slide: np.ndarray  # from the trained features, one class moves onto the one farthest from it
    merge: np.ndarray  # the same training, in which those two classes become one
    fade: np.ndarray  # the trained features turn into noise


def planted(X: np.ndarray, labels: np.ndarray) -> tuple[Series, tuple[int, int]]:
    """Train a small network on X and its labels, which count from 0. Return the series and their pair of classes."""
    if labels.max() < 2:
        raise ValueError(f"A series needs at least three classes, and the labels have {labels.max() + 1}.")
    training = _trained(X, [labels] * STEPS)
    last, shares = training[-1], np.linspace(0, 1, STEPS + 1, dtype=np.float32)[:, None, None]
    centres = _centres(last, labels)
    a, b = divmod(int(squareform(pdist(centres)).argmax()), len(centres))
    merged = [
        labels if epoch < MERGE_FROM else np.where(labels == a, b, labels) for epoch in range(1, STEPS + 1)
    ]
    noise = (
        np.random.default_rng(0).normal(last.mean(axis=0), last.std(axis=0), last.shape).astype(np.float32)
    )
    slide = last + shares * np.outer(labels == a, centres[b] - centres[a])
    return Series(training, slide, _trained(X, merged), (1 - shares) * last + shares * noise), (a, b)


def events(series: Series, labels: np.ndarray, pair: tuple[int, int]) -> dict[str, float]:
    """Return what maps, or the features themselves, show of the three events."""

    def gap(points: np.ndarray) -> float:
        distances = pdist(_centres(points, labels))
        return float(squareform(distances)[pair] / np.median(distances))

    nearest = NearestNeighbors(n_neighbors=KEPT).fit(series.fade[-1]).kneighbors(return_distance=False)
    return {
        "slide_gap": gap(series.slide[SLIDE_SEEN]),
        "merge_fall": 1 - gap(series.merge[MERGE_SEEN]) / gap(series.merge[MERGE_FROM - 1]),
        "noise_purity": float((labels[nearest] == labels[:, None]).mean()),
    }


def steadiness(features: np.ndarray, maps: np.ndarray) -> dict[str, float]:
    """Return how far the median point moves in a step, in radii, and how true the maps are.

    The untrained network's map, which has little to do with the next, counts only towards the usual move.
    """
    centred = maps - maps.mean(axis=1, keepdims=True)
    shown = centred / np.sqrt(centred.var(axis=1).sum(axis=1))[:, None, None]
    moves = np.median(np.linalg.norm(np.diff(shown, axis=0), axis=2), axis=1)
    scores = [truth_of(X, with_kl=False).score(Y) for X, Y in zip(features[1:], maps[1:], strict=True)]
    means = {key: float(np.mean([each[key] for each in scores])) for key in ("r10", "layout")}
    return {"move": float(np.median(moves)), "largest_move": float(moves[1:].max()), **means}


def _centres(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.stack([points[labels == each].mean(axis=0) for each in range(labels.max() + 1)])


def _trained(X: np.ndarray, labels_by_epoch: list[np.ndarray]) -> np.ndarray:
    """Return a seeded classifier's last hidden layer, before the first epoch and after each."""
    rows, epochs = (
        torch.from_numpy((X - X.mean(axis=0)) / X.std()),
        torch.from_numpy(np.stack(labels_by_epoch)),
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        body = nn.Sequential(nn.Linear(X.shape[1], HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, FEATURES), nn.ReLU())
        model = nn.Sequential(body, nn.Linear(FEATURES, int(epochs.max()) + 1))
        optimizer, features = torch.optim.Adam(model.parameters()), [body(rows).detach()]
        for labels in epochs:
            for batch in torch.randperm(len(rows)).split(BATCH):
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(rows[batch]), labels[batch]).backward()
                optimizer.step()
            features.append(body(rows).detach())
    return torch.stack(features).numpy()
