"""Whether the gap between two clusters is in the features, judged at their border in the neighbour graph."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components, dijkstra

from torch_tsne.core import Metric
from torch_tsne.inputs.distances import entry_rows, with_entries
from torch_tsne.inspection.centres import centre_distances
from torch_tsne.inspection.columns import read_clusters
from torch_tsne.inspection.valley import NEITHER, TOO_FEW, Verdict, judge_points
from torch_tsne.quality.distances import TIE, MetricName, PairwiseDistances, measuring
from torch_tsne.utils.parallel import in_parallel

NEIGHBORS = 30
HOPS = 3  # the depth of the border on each side
WIDE_SHARE = 0.25  # of a cluster: where the border holds less, as on a surface, one so wide is tested too
FEWEST_POINTS, MOST_POINTS = 10, 500  # on each side of a border; more are sampled
LANDMARKS, PATH_LANDMARKS = 500, 24  # of those points, from which distances or paths are measured
SMALLEST_PIECE = 0.25  # of a cluster's largest. Smaller ones, such as mislabelled samples, are left out
# Laid out by these, even a uniform cube gets a valley. They find the border, and the features lay it out.
BENDING_METRICS = "manhattan", "l1", "cityblock", "chebyshev", "minkowski", "canberra", "braycurtis"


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
    with measuring(metric, X=X) as (samples,):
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
    def of(cls, samples: PairwiseDistances, nearest: Any = None) -> "NeighborGraph":
        """`nearest` replaces the search: each sample's distances to its nearest others, and their rows, (n, k)."""
        links = _links(samples, nearest)
        copies = with_entries(links, links.data <= max(1e-300, TIE**2 * samples.metric.is_angular))
        rows = np.sort(np.unique(connected_components(copies)[1], return_index=True)[1])
        if 1 < len(rows) < len(samples):
            links = _links(samples.among(torch.from_numpy(rows)))
        return cls(samples, rows, links.maximum(links.T)[: len(rows), : len(rows)])

    def separation(self, codes: np.ndarray) -> dict[str, np.ndarray]:
        """Return the table of `separation` for clusters 0 to c − 1, and −1 for none."""
        own, a = codes[self.rows], np.arange(codes.max() + 1)
        regions = self._regions(own)
        b = self._partners(codes, regions)
        pairs, places = np.unique(np.sort(np.c_[a, b]), axis=0, return_inverse=True)
        is_thread_safe = self.samples.context.device.type == "cpu" and not callable(self.samples.metric.name)
        run: Any = in_parallel if is_thread_safe else map
        found = run(lambda pair: self._judge(regions == pair[0], regions == pair[1], own < 0), list(pairs))
        verdicts, valleys = (np.array(each)[places.ravel()] for each in zip(*found, strict=True))
        return {"a": a, "b": b, "verdict": verdicts, "valley": valleys.astype(float)}

    def _regions(self, own: np.ndarray) -> np.ndarray:
        """Return each node's cluster or, if it has none, the nearest. Small pieces of such a region get −1."""
        links, sources = self.links, np.flatnonzero(own >= 0)
        nearest = dijkstra(links, indices=sources, min_only=True, return_predecessors=True)[2]
        codes = np.where(nearest >= 0, own[nearest.clip(min=0)], -1)
        within = with_entries(links, codes[entry_rows(links)] == codes[links.indices])
        pieces = connected_components(within)[1]
        sizes, largest = np.bincount(pieces)[pieces], np.zeros(codes.max() + 2)
        np.maximum.at(largest, codes, sizes)
        return np.where(sizes < SMALLEST_PIECE * largest[codes], -1, codes)

    def _partners(self, codes: np.ndarray, regions: np.ndarray) -> np.ndarray:
        """Return the cluster with which each shares most links or, if it has none, that with the nearest centre."""
        count, a, b = codes.max() + 1, regions[entry_rows(self.links)], regions[self.links.indices]
        across = (a != b) & (a >= 0) & (b >= 0)
        shared = sp.csr_array((np.ones(across.sum()), (a[across], b[across])), shape=(count, count))
        partners, is_alone = np.ravel(shared.argmax(axis=1)), np.diff(shared.indptr) == 0
        if is_alone.any():
            lengths = centre_distances(self.samples, codes) + np.diag(np.full(count, np.inf))
            partners[is_alone] = lengths[is_alone].argmin(axis=1)
        return partners

    def _judge(self, first: np.ndarray, second: np.ndarray, is_in_none: np.ndarray) -> Verdict:
        """Return the verdict on two regions. Each argument is a mask of the nodes."""
        nodes = np.flatnonzero(first | second)
        links, groups = self.links[nodes][:, nodes], np.where(is_in_none[nodes], NEITHER, second[nodes])
        sides = [np.flatnonzero(groups == group) for group in (0, 1)]
        if min(map(len, sides)) < FEWEST_POINTS:
            return TOO_FEW
        degree = min(NEIGHBORS, self.links.nnz / len(self.rows))  # a caller's graph may have fewer
        if links[first[nodes]][:, second[nodes]].nnz <= degree**2 / 64:  # an eighth of a cut through a curve
            return "separate", 0.0
        hops = np.maximum(*(dijkstra(links, indices=side, min_only=True, unweighted=True) for side in sides))
        nearest = hops[sides[0]].min()  # more than 1 if nodes of no cluster lie between them
        narrow = nearest - 1 + HOPS
        wide = min(np.quantile(hops[side], WIDE_SHARE, method="lower") for side in sides)
        may_bend = narrow > HOPS + 1 or np.quantile(hops, 0.9, method="lower") > HOPS + 1  # as on a surface
        for depth in (narrow, wide) if narrow < wide < np.inf else (narrow,):
            border = np.flatnonzero(hops <= depth)
            # Where they meet in several places, as two halves of a ring do, judge the longest border.
            pieces = connected_components(links[border][:, border])[1]
            border = border[pieces == np.bincount(pieces[hops[border] == nearest]).argmax()]
            verdict = self._judge_border(nodes[border], groups[border], may_bend)
            if verdict[0] == "separate":
                break
        return verdict

    def _judge_border(self, nodes: np.ndarray, groups: np.ndarray, may_bend: bool) -> Verdict:
        """Judge a sample of the nodes. If their border may bend, the lengths of paths straighten it."""
        sizes, random = np.bincount(groups, minlength=2), np.random.default_rng(0)
        if sizes[:2].min() < FEWEST_POINTS:
            return TOO_FEW
        weights = np.maximum(1, sizes / MOST_POINTS)[groups]
        chosen, lengths = np.flatnonzero(random.random(len(nodes)) * weights < 1), np.array(np.inf)
        marks = random.permutation(len(chosen))[:LANDMARKS]
        if not (may_bend or self.samples.is_graph):
            some = self.samples.among(torch.from_numpy(self.rows[nodes[chosen]]))
            some = replace(some, metric=Metric()) if some.metric.name in BENDING_METRICS else some
            lengths = some.from_rows(marks)
        if np.isinf(lengths).any():
            lengths = dijkstra(self.links[nodes][:, nodes], indices=chosen[marks[:PATH_LANDMARKS]])[:, chosen]
        return judge_points(lengths.T, groups[chosen], weights[chosen], may_bend)


def _links(samples: PairwiseDistances, nearest: Any = None) -> sp.csr_array:
    """Return the lengths to each sample's neighbours. Zeros become tiny, or SciPy would drop them."""
    if nearest is None:
        found = samples.index.nearest(NEIGHBORS, samples.context)
        nearest = found.distances.cpu().numpy(), found.indices.cpu().numpy()
    lengths, others = (each[:, :NEIGHBORS] for each in nearest)
    kept = np.isfinite(lengths)
    places = np.nonzero(kept)[0].astype(np.int32), others[kept].astype(np.int32)
    return sp.csr_array((lengths[kept].astype(np.float64).clip(min=1e-300), places), shape=(len(kept),) * 2)
