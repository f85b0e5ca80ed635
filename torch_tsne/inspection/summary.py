"""What the page shows of one step's features. It is small, so a `Timeline` keeps it in their place."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from sklearn.cluster import HDBSCAN

from torch_tsne.core.context import make_context
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.estimator import TorchTSNE
from torch_tsne.inputs.validation import as_input, as_matrix
from torch_tsne.inspection.centres import centre_distances, ranked_changes
from torch_tsne.inspection.gaps import NEIGHBORS, NeighborGraph
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Index
from torch_tsne.quality.distances import PairwiseDistances, padded_neighbors

LISTED_NEIGHBORS = 10  # the default of quality.neighbor_recall, so that the two agree
LISTED_CHANGES = 5
MAX_CLASSES = 1_000  # between which changes are measured
MAX_TESTED_CLASSES = 100  # each verdict takes about 40 ms
MAX_TESTED_SAMPLES = 200_000  # the graph behind the verdicts takes 2 kB a sample
CLUSTERED_POINTS = 3_000  # HDBSCAN takes quadratic time, so it sees no more of a map
SMALLEST_CLUSTER = 25  # of those points, or a fiftieth of them if that is more

Rows = list[
    dict[str, Any]
]  # of a table of `inspection`, in which `a` and `b` name a class by its first sample


@dataclass(frozen=True)
class Summary:
    """Each dict is keyed by `partition_key`, so it still fits once the classes have other names."""

    neighbors: np.ndarray  # (n, k), nearest first. A sample itself stands for one that it lacks
    distances: np.ndarray  # (n, k)
    kept: np.ndarray  # (n,), whose bit j says that the map kept the j-th neighbour
    spread: float | None = None  # the root mean square distance from the features' mean
    restarted: bool = False
    clusters: np.ndarray | None = None  # (n,), as found on the map
    verdicts: dict[bytes, Rows] = field(default_factory=dict)
    changes: dict[bytes, Rows] = field(default_factory=dict)  # since the step before
    centres: dict[bytes, np.ndarray] = field(default_factory=dict)  # which only the next step needs


@dataclass(frozen=True, eq=False)
class Features:
    """Features with their one search. `table` and `names` are the columns that explain a selection."""

    samples: PairwiseDistances
    index: Index
    table: Matrix | None = None
    names: Sequence[Any] | None = None
    restarted: bool = False

    @classmethod
    def of_fit(
        cls, tsne: TorchTSNE, X: Any, table: Any = None, names: Sequence[Any] | None = None
    ) -> "Features":
        """Return X as the fit saw it. One that ran in `keeping_neighbors(NEIGHBORS)` saves the search."""
        index, context = tsne._index, make_context(X, tsne.device, tsne.dtype, tsne.backend, tsne.n_jobs)
        matrix = as_input(X, index.metric) if index.rows is None else index.rows
        table = None if table is None or index.rows is None else as_matrix(table, finite=False)
        samples = PairwiseDistances(matrix, index.metric, context)
        return cls(samples, replace(index, rows=matrix), table, names, tsne.report_.restarted)

    def summary(
        self, points: np.ndarray, groupings: list[np.ndarray], before: Summary | None, spare: int = 0
    ) -> Summary:
        """Return the answers for a map, and for classes given as codes from 0, or −1 for none.

        The first grouping gets changes and verdicts. Further ones, and last the clusters on the map, get verdicts as
        long as they have no more than `spare` classes together.
        """
        groupings = [_in_order_of_rows(codes) for codes in groupings]
        groupings = [codes for codes in groupings if 2 <= codes.max() + 1 <= min(MAX_CLASSES, len(codes) / 2)]
        clusters = _clusters_on(points) if spare or not groupings else None
        summary = Summary(*self._listed, self._kept(points), self._spread, self.restarted, clusters)
        for codes in groupings[:1]:
            key = partition_key(codes)
            summary.centres[key] = centre_distances(self.samples, codes)
            if before is not None and key in before.centres:
                table = ranked_changes(before.centres[key], summary.centres[key])
                summary.changes[key] = _rows(
                    {name: each[:LISTED_CHANGES] for name, each in table.items()}, codes
                )
        allowed = MAX_TESTED_CLASSES if len(points) <= MAX_TESTED_SAMPLES else 0
        for codes in [*groupings[:1], *([] if clusters is None else [clusters]), *groupings[1:]]:
            if (count := int(codes.max()) + 1) <= allowed:
                summary.verdicts[partition_key(codes)] = _rows(
                    self._graph.separation(codes.astype(int)), codes
                )
                allowed = min(allowed - count, spare)
        return summary

    @cached_property
    def _found(self) -> Neighbors:
        k = NEIGHBORS if len(self.samples) <= MAX_TESTED_SAMPLES else LISTED_NEIGHBORS + 1
        return self.index.nearest(k, self.samples.context)

    @cached_property
    def _nearest(self) -> Nearest:
        """The neighbours to list, and one more, which tells whether the last is tied."""
        found, count = self._found, min(LISTED_NEIGHBORS + 1, len(self.samples))
        rows = torch.arange(found.n, device=found.indices.device)
        return padded_neighbors(found.distances[:, :count], found.indices[:, :count], rows, count)

    @cached_property
    def _listed(self) -> tuple[np.ndarray, np.ndarray]:
        lengths, others = (each[:, :-1].cpu().numpy() for each in self._nearest)
        return others.astype(np.int32), np.ldexp(lengths.astype(np.float64), -self._found.exponent)

    @cached_property
    def _graph(self) -> NeighborGraph:
        return NeighborGraph.of(
            self.samples, (self._found.distances.cpu().numpy(), self._found.indices.cpu().numpy())
        )

    @cached_property
    def _spread(self) -> float | None:
        if self.samples.metric.is_precomputed or self.samples.metric.allows_nan:
            return None
        euclidean = PairwiseDistances(self.samples.matrix, Metric(), self.samples.context)
        return float(centre_distances(euclidean, np.zeros(len(euclidean), int))[0, 0])

    def _kept(self, points: np.ndarray) -> np.ndarray:
        (n, k), device = self._listed[0].shape, self.samples.context.device
        points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
        _, on_map = KDTree(points).query(points, k + 1)
        is_self = on_map == np.arange(n)[:, None]
        is_self[~is_self.any(axis=1), -1] = True  # among many equal points a sample may not find itself
        on_map = torch.from_numpy(on_map[~is_self].reshape(n, k)).to(device)
        kept = self.samples.kept(torch.arange(n, device=device), self._nearest, on_map)
        return (kept.cpu().numpy() @ 2 ** np.arange(k)).astype(np.uint16)


def partition_key(codes: np.ndarray) -> bytes:
    """Return the same key for any codes that put the same samples together."""
    return hashlib.sha256(_in_order_of_rows(codes).tobytes()).digest()


def _in_order_of_rows(codes: np.ndarray) -> np.ndarray:
    """Return the classes numbered from 0 as they first occur. −1 stays."""
    known, numbered = codes >= 0, np.full(len(codes), -1)
    _, first, places = np.unique(codes[known], return_index=True, return_inverse=True)
    numbered[known] = first.argsort().argsort()[places]
    return numbered


def _rows(table: dict[str, np.ndarray], codes: np.ndarray) -> Rows:
    """Return a table row by row, with each pair of classes once and None for NaN."""
    first = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
    table = table | {
        "a": first[np.minimum(table["a"], table["b"])],
        "b": first[np.maximum(table["a"], table["b"])],
    }
    cells = zip(
        *(np.where(each == each, each, np.array(None)).tolist() for each in table.values()), strict=True
    )
    return [dict(zip(table, row, strict=True)) for row in dict.fromkeys(cells)]


def _clusters_on(points: np.ndarray) -> np.ndarray | None:
    """Return the clusters that a reader would see, with every point in one, or None if there are fewer than two."""
    if len(points) < 2 * SMALLEST_CLUSTER:
        return None
    some = np.random.default_rng(0).permutation(points)[:CLUSTERED_POINTS]
    found = HDBSCAN(max(SMALLEST_CLUSTER, len(some) // 50), min_samples=10, copy=True).fit_predict(some)
    if found.max() < 1:
        return None
    return _in_order_of_rows(found[found >= 0][KDTree(some[found >= 0]).query(points)[1]]).astype(np.int8)
