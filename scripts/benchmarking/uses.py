"""The scores of an embedding for clustering, as guided by labels, and as a picture of density."""

import numpy as np
from sklearn.cluster import HDBSCAN
from sklearn.metrics import adjusted_mutual_info_score
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from scripts.benchmarking.scoring import SAMPLE, label_accuracy

CLUSTER_SHARES = (1 / 400, 1 / 200, 1 / 100)  # of the samples, for HDBSCAN's smallest cluster
RADIUS_NEIGHBORS = 30


def clustering(Y: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Return the mean and the least agreement of HDBSCAN's clusters with the labels. Noise joins the nearest one."""
    agreements = []
    for share in CLUSTER_SHARES:
        clusters = HDBSCAN(max(10, int(share * len(Y))), min_samples=10, copy=True).fit(Y).labels_
        if (is_core := clusters >= 0).any():
            clusters = KNeighborsClassifier(1).fit(Y[is_core], clusters[is_core]).predict(Y)
        agreements.append(adjusted_mutual_info_score(labels, clusters))
    return {"ami": float(np.mean(agreements)), "least_ami": float(min(agreements))}


def guidance(
    Y: np.ndarray, given: np.ndarray, placed: np.ndarray, placed_labels: np.ndarray
) -> dict[str, float]:
    """Return how often the nearest labelled points vote for a labelled sample's label, and for a new sample's."""
    Y, given = Y[given >= 0], given[given >= 0]
    folds = [label_accuracy(Y[rest], given[rest], Y[fold], given[fold]) for rest, fold in KFold(5).split(Y)]
    return {
        "own_accuracy": float(np.mean(folds)),
        "label_accuracy": label_accuracy(Y, given, placed, placed_labels),
    }


def log_radii(points: np.ndarray) -> np.ndarray:
    """Return the logarithm of some samples' mean distance to their nearest others."""
    rows, k = (
        np.random.default_rng(0).permutation(len(points))[:SAMPLE],
        min(RADIUS_NEIGHBORS, len(points) - 1),
    )
    radii = NearestNeighbors().fit(points).kneighbors(points[rows], k + 1)[0].sum(axis=1) / k
    return np.log(radii.clip(min=radii[radii > 0].min()))
