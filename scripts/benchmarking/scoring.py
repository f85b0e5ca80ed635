"""The quality of a map, computed with no code from torch_tsne."""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist
from scipy.special import entr, softmax
from scipy.stats import spearmanr
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors, kneighbors_graph

PERPLEXITY = 30
KEPT = 10  # the neighbours that label accuracy looks at
SCALES = (10, 100)
ISLAND_NEIGHBORS = 15
SAMPLE = 2000
MOST_WORK_FOR_KL = 1e12  # samples² · features: the KL needs every sample's exact neighbours
MOST_ROWS_FOR_KL = 100_000


@dataclass(frozen=True)
class Truth:
    """What the embeddings of one input are held against."""

    rows: np.ndarray  # a seeded sample
    nearest: np.ndarray  # (rows, at most 100)
    distances: np.ndarray  # between all pairs of `rows`
    P: sparse.coo_matrix | None  # over the exact 90 neighbours; None where that is too much work

    def score(self, Y: np.ndarray) -> dict[str, float]:
        """Return the figures that docs/performance.md defines."""
        Y = np.asarray(Y, dtype=np.float64)
        on_map = _others(Y, self.rows, self.nearest.shape[1], "kd_tree")[1]
        scores = {
            f"r{k}": float((self.nearest[:, :k, None] == on_map[:, None, :k]).any(axis=2).mean())
            for k in SCALES
            if k <= on_map.shape[1]
        }
        scores["layout"] = float(spearmanr(self.distances, pdist(Y[self.rows])).statistic)
        graph = kneighbors_graph(Y, min(ISLAND_NEIGHBORS, len(Y) - 1))
        scores["islands"] = int(connected_components(graph, directed=False, return_labels=False))
        if self.P is not None:
            p, squares = self.P.data, np.square(Y[self.P.row] - Y[self.P.col]).sum(axis=1)
            log_z = np.log(_sum_of_weights(np.ascontiguousarray(Y.T)))
            scores["kl"] = float(p @ np.log1p(squares) + log_z - entr(p).sum())
        return scores


def has_kl(X: np.ndarray) -> bool:
    """Return whether X is small enough for an exact KL."""
    return len(X) <= MOST_ROWS_FOR_KL and len(X) * X.size <= MOST_WORK_FOR_KL


def truth_of(X: np.ndarray, with_kl: bool = True) -> Truth:
    """Search X exactly."""
    n, centred = len(X), X - X.mean(axis=0, dtype=np.float64)
    rows = np.random.default_rng(0).permutation(n)[:SAMPLE]
    nearest = _others(centred, rows, min(n - 1, max(SCALES)), "brute")[1]
    return Truth(rows, nearest, pdist(centred[rows]), _joint(centred) if with_kl and has_kl(X) else None)


def _joint(X: np.ndarray) -> sparse.coo_matrix:
    n, k = len(X), min(len(X) - 1, 3 * PERPLEXITY)
    distances, nearest = _others(X, np.arange(n), k, "brute")
    entries = _conditional(distances**2).ravel(), (np.arange(n).repeat(k), nearest.ravel())
    C = sparse.csr_matrix(entries, shape=(n, n))
    return ((C + C.T) / (2 * n)).tocoo()


def label_accuracy(Y: np.ndarray, labels: np.ndarray, placed: np.ndarray, placed_labels: np.ndarray) -> float:
    """Return the share of placed points whose nearest fitted points vote for their label."""
    voters = KNeighborsClassifier(min(KEPT, len(Y))).fit(Y, labels.astype(str))
    return float(voters.score(placed, placed_labels.astype(str)))


def _others(points: np.ndarray, rows: np.ndarray, k: int, algorithm: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and indices of those rows' k nearest other points."""
    distances, nearest = NearestNeighbors(algorithm=algorithm).fit(points).kneighbors(points[rows], k + 1)
    dropped = nearest == rows[:, None]
    dropped[:, -1] |= ~dropped.any(axis=1)  # among many duplicates, a row may not find itself
    return distances[~dropped].reshape(-1, k), nearest[~dropped].reshape(-1, k)


def _conditional(squares: np.ndarray) -> np.ndarray:
    """Return p(j|i), settling each row's log₂ β by steps of halving length."""
    gaps = squares - squares.min(axis=1, keepdims=True)
    gaps /= gaps.max(axis=1, keepdims=True) + np.finfo(float).tiny
    log_beta = np.zeros((len(gaps), 1))
    for step in 32 * 0.5 ** np.arange(30):
        p = softmax(-np.exp2(log_beta) * gaps, axis=1)
        log_beta += step * np.sign(entr(p).sum(axis=1, keepdims=True) - np.log(PERPLEXITY))
    return p


@numba.njit(fastmath=True, error_model="numpy")
def _sum_of_weights(axes: np.ndarray) -> float:
    """Return Z over all pairs, for coordinates of shape (dimensions, n)."""
    half, inverses = 0.0, np.empty(axes.shape[1])
    for i in range(axes.shape[1]):
        inverses[:i] = 1.0
        for a in range(len(axes)):
            axis, own = axes[a], axes[a, i]
            for j in range(i):
                inverses[j] += (own - axis[j]) ** 2
        for j in range(i):
            half += 1 / inverses[j]
    return 2 * half
