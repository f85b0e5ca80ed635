"""What the page shows of one step's features. It is small, so a `Timeline` keeps it in their place."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from sklearn.cluster import HDBSCAN

from torch_tsne.core import Metric
from torch_tsne.core.context import Context, make_context
from torch_tsne.estimator import TorchTSNE
from torch_tsne.inputs.validation import as_input
from torch_tsne.inspection.centres import centre_distances, ranked_changes
from torch_tsne.inspection.gaps import NEIGHBORS, NeighborGraph
from torch_tsne.neighbors.index import Index
from torch_tsne.quality.distances import PairwiseDistances, padded_neighbors

LISTED_NEIGHBORS = 10  # the default of quality.neighbor_recall, so that the two agree
LISTED_CHANGES = 5
MAX_CLASSES = 1_000  # between which changes are measured
MAX_TESTED_CLASSES = 100  # each verdict takes about 40 ms
MAX_TESTED_SAMPLES = 200_000  # the graph behind the verdicts takes about 2 kB a sample
CLUSTERED_POINTS = 3_000  # HDBSCAN takes quadratic time, so it sees no more of a map
SMALLEST_CLUSTER = 25  # of those points, or a fiftieth of them if that is more


@dataclass
class Summary:
    """A grouping has each sample's class in `codes`, and may have the tables of `verdicts` and `changes`."""

    neighbors: np.ndarray  # (n, k), nearest first. A sample itself stands for one that it lacks
    distances: np.ndarray  # (n, k), in units of 2^−exponent
    kept: np.ndarray  # (n,), whose bit j says that the map kept the j-th neighbour
    exponent: int = 0
    spread: float | None = None  # the root mean square distance from the features' mean
    restarted: bool = False
    groupings: list[dict[str, Any]] = field(default_factory=list)
    centres: np.ndarray | None = None  # the first grouping's distances, which only the next step needs


class Features:
    """Features with their one search. `table` holds the columns that explain a selection, and `names` theirs."""

    def __init__(self, index: Index, context: Context, table: Any = None, names: Any = None) -> None:
        assert index.rows is not None
        self.samples, n = PairwiseDistances(index.rows, index.metric, context), len(index.rows)
        self.table, self.names, self.restarted = None if index.metric.is_precomputed else table, names, False
        k = min(LISTED_NEIGHBORS + 1, n)  # the last tells whether the one before it is tied
        found = index.nearest(NEIGHBORS if n <= MAX_TESTED_SAMPLES else k, context)
        self.rows, self.exponent = torch.arange(n, device=context.device), found.exponent
        self.nearest = padded_neighbors(found.distances[:, :k], found.indices[:, :k], self.rows, k)
        links = found.distances.cpu().numpy(), found.indices.cpu().numpy()
        self.graph = NeighborGraph.of(self.samples, links) if n <= MAX_TESTED_SAMPLES else None

    @classmethod
    def of_fit(cls, tsne: TorchTSNE, X: Any, table: Any = None, names: Any = None) -> "Features":
        """Return X as the fit saw it. One that ran in `keeping_neighbors(NEIGHBORS)` saves the search."""
        index, context = tsne._index, make_context(X, tsne.device, tsne.dtype, tsne.backend, tsne.n_jobs)
        index = replace(index, rows=as_input(X, index.metric)) if index.rows is None else index
        features = cls(index, context, table, names)
        features.restarted = tsne.report_.restarted
        return features

    def summary(self, points: np.ndarray, classes: list[np.ndarray], before: Any, spare: int = 0) -> Summary:
        """Return the answers for a map, and for groupings given as codes from 0, with −1 for none.

        The first grouping gets verdicts, and its changes since the Summary `before`. The clusters on the map and
        further groupings get verdicts while they have no more than `spare` classes together.
        """
        lengths, others = (each[:, :-1].contiguous().cpu().numpy() for each in self.nearest)
        summary = Summary(others.astype(np.int32), lengths, self._kept(points), self.exponent)
        summary.spread, summary.restarted = self._spread(), self.restarted
        groupings = [each for codes in classes for each in _grouping(codes)]
        if groupings:
            first, summary.centres = groupings[0], centre_distances(self.samples, groupings[0]["codes"])
            is_comparable = before is not None and before.centres is not None
            if is_comparable and np.array_equal(before.groupings[0]["codes"], first["codes"]):
                changes = ranked_changes(before.centres, summary.centres)
                first["changes"] = {name: each[:LISTED_CHANGES].copy() for name, each in changes.items()}
        if spare or not groupings:
            groupings[1:1] = [each | {"isOnMap": True} for each in _grouping(_clusters_on(points))]
        allowed = MAX_TESTED_CLASSES
        for each in groupings:
            if self.graph is not None and (count := each["codes"].max() + 1) <= allowed:
                each["verdicts"] = self.graph.separation(each["codes"].astype(int))
                allowed = min(allowed - count, spare)
        return replace(summary, groupings=groupings)

    def _spread(self) -> float | None:
        if self.samples.metric.is_precomputed or self.samples.metric.allows_nan:
            return None
        euclidean = PairwiseDistances(self.samples.matrix, Metric(), self.samples.context)
        return float(centre_distances(euclidean, np.zeros(len(euclidean), int))[0, 0])

    def _kept(self, points: np.ndarray) -> np.ndarray:
        n, k = len(points), self.nearest.indices.shape[1] - 1
        points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
        _, on_map = KDTree(points).query(points, k + 1)
        is_self = on_map == np.arange(n)[:, None]
        is_self[~is_self.any(axis=1), -1] = True  # among many equal points a sample may not find itself
        on_map = torch.from_numpy(on_map[~is_self].reshape(n, k)).to(self.rows.device)
        kept = self.samples.kept(self.rows, self.nearest, on_map).cpu().numpy()
        return (kept @ 2 ** np.arange(k)).astype(np.uint16)


def _grouping(codes: np.ndarray) -> list[dict[str, Any]]:
    """Return a grouping without empty classes, or none if there are too few or too many to compare."""
    codes = np.unique(codes, return_inverse=True)[1] - (codes.min() < 0)
    return [{"codes": codes.astype(np.int16)}] if 1 <= codes.max() < min(MAX_CLASSES, len(codes) // 2) else []


def _clusters_on(points: np.ndarray) -> np.ndarray:
    """Return the clusters that a reader would see, with every point in one."""
    some = np.random.default_rng(0).permutation(points)[:CLUSTERED_POINTS]
    found = np.zeros(len(some), int)
    if len(some) >= 2 * SMALLEST_CLUSTER:
        found = HDBSCAN(max(SMALLEST_CLUSTER, len(some) // 50), min_samples=10, copy=True).fit_predict(some)
    is_member = found >= min(found.max(), 0)  # all, if all are noise
    return found[is_member][KDTree(some[is_member]).query(points)[1]]
