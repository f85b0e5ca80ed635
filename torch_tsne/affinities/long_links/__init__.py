"""The matrix that attracts in a fit: (1 − w) P + w L, where the long links L reach beyond the nearest neighbours.

P ends at a few dozen neighbours, so nothing in it holds a sheet together, or says where a cluster belongs. L is
symmetric and sums to 1, as P does, so the loss is still a KL divergence. It has four parts, from near to far:

- an equal weight on every entry of P, which strengthens the outer neighbours;
- the ends of short random walks among the neighbours;
- each sample's nearest in a random group of samples: a thin sample of the nearest few percent of all;
- the closer ones among random pairs, which place the clusters.

Each costs a fixed amount for a sample, however many there are.
"""

from dataclasses import dataclass, replace

from torch_tsne.affinities.graph import Graph
from torch_tsne.affinities.joint import NEIGHBORS_PER_PERPLEXITY
from torch_tsne.affinities.long_links.groups import group_links
from torch_tsne.affinities.long_links.matrices import symmetric, thinned
from torch_tsne.affinities.long_links.walks import walk_ends
from torch_tsne.core.context import Context
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Space

FEWEST_TO_THIN = 90  # neighbours; with fewer, each counts for more, and the limit stays where it is for these


@dataclass(frozen=True)
class Links:
    """L's weight w, and how it is divided. A part that is 0, or finds no links, leaves its share to the others."""

    weight: float
    # Measured together on images, text, single-cell counts, nested clusters, surfaces and curves, by the recall of 10
    # and of 100 neighbours, the correlation of distances, and the number of false islands. With less on the outer
    # neighbours, classes that touch cross each other; with more on the far links, some are cut in two.
    outer: float = 0.09
    walks: float = 0.03
    near: float = 0.015
    far: float = 0.04
    # Entries below this share of a row's mean entry are thinned, which leaves half of P and costs no recall.
    thin_below: float = 0.72
    seed: int | None = None  # in place of the fit's


def with_long_links(
    P: Graph, neighbors: Neighbors, space: Space, perplexity: float, links: Links | None, context: Context
) -> Graph:
    """Return (1 − w) P + w L."""
    if links is None:
        return P
    n, k = P.n, max(1, int(NEIGHBORS_PER_PERPLEXITY * perplexity))
    with context.stage("long links", n) as bar:
        context = context if links.seed is None else replace(context, seed=links.seed)
        tables, shares = [walk_ends(neighbors, k, context)], [links.walks]
        if links.near or links.far:
            tables += map(P.order.renumbered, group_links(*space, context, bar.update))
            shares += links.near, links.far
        counts = [int((table >= 0).sum()) for table in tables]
        total = links.outer + sum(share for share, count in zip(shares, counts, strict=True) if count)
        if not total:
            return P
        weights = [
            links.weight * share / total / max(1, count) for share, count in zip(shares, counts, strict=True)
        ]
        L = symmetric(tables, weights, context)
        floor = links.weight * links.outer / total / sum(context.comm.all_gather(len(P.share.values)))
        limit = links.thin_below / max(k, FEWEST_TO_THIN) / n
        mixture = context.kernels.add(thinned(P, 1 - links.weight, floor, limit, context), L)
        bar.update(n - bar.n)
        return replace(P, share=mixture)
