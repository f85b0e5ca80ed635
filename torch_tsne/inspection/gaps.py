"""Whether the gap between two clusters is in the features, judged at their border in the neighbour graph."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components, dijkstra

from torch_tsne.core.constraints import check_parameters
from torch_tsne.inputs.batches import concatenated
from torch_tsne.inputs.distances import entry_rows, with_entries
from torch_tsne.inspection.centres import centre_distances
from torch_tsne.inspection.columns import read_clusters
from torch_tsne.inspection.valley import Valley, classical_scaling, discriminant, find_valley
from torch_tsne.quality.distances import TIE, MetricName, PairwiseDistances
from torch_tsne.utils.isolation import isolate_torch_state

NEIGHBORS = 30
HOPS = 3  # the depth of the border on each side
WIDE_SHARE = 0.25  # of a cluster: where the border holds less, as on a surface, one so wide is tested too
MOST_POINTS = 600  # of each side of a border; more are sampled
PATH_LANDMARKS = 24
FEWEST_SAMPLES = 10
SMALLEST_PIECE = 0.25  # of a cluster's largest connected piece

TOO_FEW = Valley("too few", np.nan)


def separation(X: Any, clusters: Any, metric: MetricName = "euclidean") -> dict[str, np.ndarray]:
    """Return whether each cluster is parted from its closest neighbour in the features, and not only on a map.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The features, as `fit` takes them, and not the map. Copies of a sample count once.
    clusters : array-like of shape (n_samples,)
        Each sample's cluster, as a number or text. −1, None and NaN are in none. Keep such samples in X: those
        that lie between two clusters fill the valley, and leaving them out would make one.
    metric : str or callable, default="euclidean"
        The distance in X, as in `TorchTSNE`.

    Returns
    -------
    dict of arrays
        A row for each cluster `a`, and the cluster `b` with which it shares most links between nearest neighbours.
        `valley` is the density between them over the lower of their own. `verdict` is "separate" if that is low
        beyond chance, "joined" if no such valley was found, and "too few", with NaN, if the samples cannot tell.
    """
    check_parameters(metric=metric)
    X = concatenated(X, verbose=False)
    with isolate_torch_state():
        samples = PairwiseDistances.of(X, metric)
        labels, codes = read_clusters(clusters, len(samples))
        table = NeighborGraph.of(samples).separation(codes)
    return {**table, "a": labels[table["a"]], "b": labels[table["b"]]}


@dataclass(frozen=True)
class NeighborGraph:
    """The links between nearest neighbours, which serve any number of clusterings. Copies are one node."""

    samples: PairwiseDistances
    rows: np.ndarray  # each node's sample
    links: sp.csr_array  # their lengths, in both directions

    @classmethod
    def of(
        cls, samples: PairwiseDistances, nearest: tuple[np.ndarray, np.ndarray] | None = None
    ) -> "NeighborGraph":
        """`nearest` replaces the search: each sample's distances to its nearest others, and their rows, (n, k)."""
        rows = np.arange(len(samples))
        lengths, others = nearest or samples.search(NEIGHBORS)
        copies = _graph(lengths, others, lengths <= TIE**2 * samples.metric.is_angular)
        if copies.nnz:
            rows = np.sort(np.unique(connected_components(copies, directed=False)[1], return_index=True)[1])
            if len(rows) == 1:
                return cls(samples, rows, sp.csr_array((1, 1)))
            lengths, others = samples.among(torch.from_numpy(rows)).search(NEIGHBORS)
        lengths, others = lengths[:, :NEIGHBORS], others[:, :NEIGHBORS]
        links = _graph(lengths, others, np.isfinite(lengths))
        return cls(samples, rows, links.maximum(links.T))

    def separation(self, codes: np.ndarray) -> dict[str, np.ndarray]:
        """Return the table of `separation` for clusters 0 to c − 1 and −1 for none. Empty clusters get no row."""
        a, count = np.unique(codes[codes >= 0]), codes.max() + 1
        given = codes[self.rows]
        nodes = self._without_fragments(self._extended(given, count), count)
        own, extended = _members(self._without_fragments(given, count), count), _members(nodes, count)

        @cache
        def judge(one: int, other: int) -> Valley:
            valley = self._judge(own[one], own[other])[0]
            may_be_filled = valley.verdict != "joined" and (given < 0).any()
            return self._judge(extended[one], extended[other])[0] if may_be_filled else valley

        b = self._partners(codes, nodes)[a]
        verdicts, ratios, _ = zip(*map(judge, np.minimum(a, b), np.maximum(a, b)), strict=True)
        return {"a": a, "b": b, "verdict": np.array(verdicts), "valley": np.array(ratios, dtype=float)}

    def _extended(self, codes: np.ndarray, count: int) -> np.ndarray:
        """Give each cluster the nodes of none that are nearest to it, as far as the first valley.

        Otherwise, whatever a selection or a clustering leaves out of one dense piece would look like a gap.
        """
        if (codes >= 0).all():
            return codes
        outer = _members(np.where(codes < 0, _spread(self.links, codes), -1), count)
        codes = codes.copy()
        for code, own in enumerate(_members(codes, count)):
            valley, sides = self._judge(own, outer[code])
            if valley.verdict == "separate":
                outer[code] = outer[code][_spread(self.links[outer[code]][:, outer[code]], sides) == 0]
            codes[outer[code]] = code
        return codes

    def _without_fragments(self, codes: np.ndarray, count: int) -> np.ndarray:
        """Leave out the small pieces of each cluster, such as mislabelled samples deep inside another."""
        within = with_entries(self.links, codes[entry_rows(self.links)] == codes[self.links.indices])
        pieces = connected_components(within, directed=False)[1]
        sizes, largest = np.bincount(pieces)[pieces], np.zeros(count + 1)
        np.maximum.at(largest, codes, sizes)
        return np.where(sizes < SMALLEST_PIECE * largest[codes], -1, codes)

    def _partners(self, codes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the cluster with which each shares most links or, if it has none, the one with the nearest centre."""
        count, a, b = codes.max() + 1, nodes[entry_rows(self.links)], nodes[self.links.indices]
        across = (a != b) & (a >= 0) & (b >= 0)
        shared = sp.csr_array((np.ones(across.sum()), (a[across], b[across])), shape=(count, count))
        partners, is_alone = np.ravel(shared.argmax(axis=1)), np.diff(shared.indptr) == 0
        if is_alone.any():
            lengths = np.nan_to_num(centre_distances(self.samples, codes), nan=np.inf)
            np.fill_diagonal(lengths, np.inf)
            partners[is_alone] = lengths[is_alone].argmin(axis=1)
        return partners

    def _judge(self, first: np.ndarray, second: np.ndarray) -> tuple[Valley, np.ndarray]:
        """Return the verdict on two sets of nodes, and for the second's 0 before the valley, 1 beyond, or −1 if unseen."""
        beyond = np.full(len(second), -1)
        if min(len(first), len(second)) < FEWEST_SAMPLES:
            return TOO_FEW, beyond
        nodes, split = np.concatenate([first, second]), len(first)
        links, is_second = self.links[nodes][:, nodes], np.arange(len(nodes)) >= split
        across = links[:split, split:].tocoo()
        degree = min(NEIGHBORS, self.links.nnz / len(self.rows))  # a caller's graph may have fewer
        if across.nnz <= degree**2 / 64:  # an eighth of the links that a cut through a curve severs
            return Valley("separate", 0.0), beyond
        touching = np.union1d(across.row, split + across.col)
        hops = 1 + dijkstra(links, indices=touching, min_only=True, unweighted=True)
        wide = min(np.quantile(hops[side], WIDE_SHARE, method="lower") for side in (is_second, ~is_second))
        for depth in (HOPS, wide) if HOPS < wide < np.inf else (HOPS,):
            border = np.flatnonzero(hops <= depth)
            # Where they meet in several places, as two halves of a ring do, judge the longest border.
            pieces = connected_components(links[border][:, border], directed=False)[1]
            border = border[pieces == np.bincount(pieces[hops[border] == 1]).argmax()]
            sizes = np.bincount(is_second[border], minlength=2)
            if sizes.min() < FEWEST_SAMPLES:
                return TOO_FEW, beyond
            random = np.random.default_rng(0)
            chosen = np.concatenate(
                [
                    random.permutation(side)[:MOST_POINTS]
                    for side in np.split(np.arange(len(border)), sizes[:1])
                ]
            )
            points, sides = nodes[border[chosen]], is_second[border[chosen]]
            lengths = self._distances(points) if depth == HOPS else None
            if lengths is None:  # paths also straighten a wide border that bends
                landmarks = random.choice(chosen, PATH_LANDMARKS)
                lengths = dijkstra(links[border][:, border], indices=landmarks)[:, chosen].T
            places = discriminant(classical_scaling(lengths), sides)
            valley = find_valley(places, sides, np.maximum(1, sizes / MOST_POINTS)[sides.astype(np.int64)])
            if valley.verdict == "separate":
                beyond[border[chosen[sides]] - split] = places[sides] > valley.place
                break
        return valley, beyond

    def _distances(self, nodes: np.ndarray) -> np.ndarray | None:
        """Return all distances among some nodes, or None if the metric does not give them all."""
        if self.samples.metric.is_precomputed and self.samples.matrix.is_sparse:
            return None
        order = np.argsort(nodes)
        some = self.samples.among(torch.from_numpy(self.rows[nodes[order]]))
        lengths = some.to_all(torch.arange(len(nodes), device=some.context.device)).cpu().numpy()
        np.fill_diagonal(lengths, 0)
        return lengths[np.argsort(order)] if np.isfinite(lengths).all() else None


def _graph(lengths: np.ndarray, others: np.ndarray, kept: np.ndarray) -> sp.csr_array:
    """Return the kept links as a matrix. A length of zero becomes a tiny one, which SciPy does not drop."""
    values = lengths[kept].astype(np.float64).clip(min=np.finfo(np.float64).tiny)
    places = np.nonzero(kept)[0].astype(np.int32), others[kept].astype(np.int32)
    return sp.csr_array((values, places), shape=(len(kept), len(kept)))


def _spread(links: sp.csr_array, codes: np.ndarray) -> np.ndarray:
    """Return for each node the code of the nearest that has one, by the shortest path, or −1 if there is no path."""
    nearest = dijkstra(links, indices=np.flatnonzero(codes >= 0), min_only=True, return_predecessors=True)[2]
    return np.where(nearest >= 0, codes[nearest.clip(min=0)], -1)


def _members(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the nodes of each cluster."""
    ends = np.cumsum(np.bincount(codes + 1, minlength=count + 1))
    return np.split(np.argsort(codes, kind="stable"), ends)[1:-1]
