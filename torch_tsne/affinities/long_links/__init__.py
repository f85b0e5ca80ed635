"""The matrix that attracts in a fit: (1 − w) P + w L, where the long links L reach beyond the nearest neighbours.

P ends at a few dozen neighbours, so nothing in it holds a sheet together, or says where a cluster belongs. L is
symmetric and sums to 1, as P does, so the loss is still a KL divergence. It has four parts, from near to far:

- an equal weight on every entry of P, which strengthens the outer neighbours;
- the ends of short random walks among the neighbours;
- each sample's nearest in a random group of samples: a thin sample of the nearest few percent of all;
- the closer ones among random pairs, which help to place the clusters.

Each costs a fixed amount for a sample, however many there are.
"""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.affinities.joint import NEIGHBORS_PER_PERPLEXITY
from torch_tsne.affinities.long_links.groups import group_links
from torch_tsne.affinities.long_links.matrices import symmetric, thinned
from torch_tsne.affinities.long_links.walks import walk_ends
from torch_tsne.core import Context
from torch_tsne.core.params import TSNEParams
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Space

AUTO_WEIGHT = 0.175  # measured together with its division among the kinds of links
FEWEST_TO_THIN = 90  # neighbours; with fewer, each counts for more, and the limit stays where it is for these
# Past so many samples, crowding limits the recall more than thinning does, so that rises, by up to this factor.
CROWDED, MOST_THINNING = 15_000, 1.6
# With fewer, P itself reaches much of the data. The full weight then adds little to the layout, and costs up to .09 of
# the recall of 10 neighbours, on 100 to 400 samples. Below the least share of it, the layout suffers.
SAMPLES_PER_NEIGHBOR, LEAST_SHARE = 6, 0.5


@dataclass(frozen=True)
class Links:
    """L's weight w, and how it is divided. A part that is 0, or finds no links, leaves its share to the others."""

    weight: float
    # Measured together on images, text, single-cell counts, nested clusters, surfaces and curves, by the recall of 10
    # and of 100 neighbours, the correlation of distances, and the number of false islands. With less on the outer
    # neighbours, classes that touch cross each other; with more on the far links, some are cut in two.
    outer: float = 0.09
    walks: float = 0.035
    # Ordinary data is as well off with more walks. But no walk leaves a group of near-duplicates, and only these
    # links lay such groups beside their neighbours.
    near: float = 0.015
    far: float = 0.035
    # Entries below this share of a row's mean entry are thinned, which leaves half of P and costs no recall.
    thin_below: float = 0.72
    least_share: float = 1.0  # of the weight, which falls in proportion below SAMPLES_PER_NEIGHBOR
    seed: int | None = None  # in place of the fit's

    def seeded(self, context: Context) -> Context:
        return context if self.seed is None else replace(context, seed=self.seed)


def links_for(params: TSNEParams, is_graph: bool) -> Links | None:
    """Return a fit's links. A graph holds only each sample's neighbours, and nothing on distant pairs."""
    if not isinstance(params.global_weight, str):
        links = Links(float(params.global_weight))
    elif params.method == "exact" or params.variant != "tsne" or is_graph:
        return None
    else:
        # A lasting exaggeration or a lighter tail pulls the ends of long links together, and their classes with them.
        # Dividing by the first power alone still costs .03 of the recall of 10 neighbours, at an exaggeration of 2.
        pull = max(1.0, params.exaggeration) * max(1.0, params.dof)
        links = Links(AUTO_WEIGHT / pull**2, least_share=LEAST_SHARE)
    if params.warm_start and not isinstance(params.random_state, Integral):
        links = replace(links, seed=0)  # new links at each refit would move the embedding
    if is_graph:
        links = replace(links, near=0.0, far=0.0)
    if params.method == "exact":  # a dense P has no outer neighbours, and is to be used whole
        links = replace(links, outer=0.0, thin_below=0.0)
    return links if links.weight else None


class Table(NamedTuple):
    """One kind of link."""

    ends: Tensor  # (n, k); −1 is no link
    share: float


def walk_table(neighbors: Neighbors, perplexity: float, links: Links, context: Context) -> Table:
    """Return the links to the ends of walks."""
    with replace(context, verbose=False).stage("long links", neighbors.n):
        return Table(walk_ends(neighbors, _reach(perplexity), links.seeded(context)), links.walks)


def group_tables(space: Space, links: Links, context: Context) -> list[Table]:
    """Return the near and the far links within random groups."""
    if not (links.near or links.far):
        return []
    with context.stage("long links", len(space.samples)) as bar:
        near, far = group_links(*space, links.seeded(context), bar.update)
        bar.update(len(space.samples) - bar.n)
    return [Table(near, links.near), Table(far, links.far)]


def mixed(
    P: Graph, tables: list[Table] | None, perplexity: float, links: Links | None, context: Context
) -> Graph:
    """Return (1 − w) P + w L, where L has the tables' links and the outer neighbours."""
    if links is None or tables is None:
        return P
    n, k = P.n, _reach(perplexity)
    with replace(context, verbose=False).stage("long links", n):
        counts = [int((table.ends >= 0).sum()) for table in tables]
        total = links.outer + sum(table.share for table, count in zip(tables, counts, strict=True) if count)
        if not total:
            return P
        weight = links.weight * min(1.0, max(links.least_share, n / (SAMPLES_PER_NEIGHBOR * k)))
        weights = [
            weight * table.share / total / max(1, count) for table, count in zip(tables, counts, strict=True)
        ]
        L = symmetric([table.ends for table in tables], weights, P.share.rows, context)
        floor = weight * links.outer / total / P.count_entries()
        limit = (
            links.thin_below * min(MOST_THINNING, max(1.0, n / CROWDED) ** 0.5) / max(k, FEWEST_TO_THIN) / n
        )
        kept = thinned(P, 1 - weight, floor, limit, links.seeded(context))
        return replace(P, share=context.kernels.add(kept, L))


def _reach(perplexity: float) -> int:
    return max(1, int(NEIGHBORS_PER_PERPLEXITY * perplexity))
