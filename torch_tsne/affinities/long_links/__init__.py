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
from numbers import Integral

from torch_tsne.affinities import NEIGHBORS_PER_PERPLEXITY, Affinities
from torch_tsne.affinities.long_links.groups import group_links
from torch_tsne.affinities.long_links.matrices import renumbered, symmetric, thinned
from torch_tsne.affinities.long_links.walks import walk_ends
from torch_tsne.core.context import Context
from torch_tsne.core.global_weight import is_graph, resolve_weight
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.params import TSNEParams
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.neighbors import Neighbors


@dataclass(frozen=True)
class Shares:
    """How L's weight is divided. Parts that an input cannot give leave theirs to the others."""

    outer: float
    walks: float
    near: float
    far: float


# Measured together on images, text, single-cell counts, nested clusters, surfaces and curves, by the recall of 10
# and of 100 neighbours, the correlation of distances, and the number of false islands. With less on the outer
# neighbours, classes that touch cross each other; with more on the far links, some are cut in two.
SHARES = Shares(outer=0.09, walks=0.03, near=0.015, far=0.04)
# Entries below this share of a row's mean entry are thinned, which leaves half of P and costs no recall.
THIN_BELOW = 0.72
FEWEST_TO_THIN = 90  # neighbours; with fewer, each counts for more, and the limit stays where it is for these


def with_long_links(
    P: Affinities, neighbors: Neighbors, X: Matrix, perplexity: float, params: TSNEParams, context: Context
) -> SparseRows | None:
    """Return this rank's share of (1 − w) P + w L, in P's order, or None if w is 0. X is what was searched."""
    if not (weight := resolve_weight(params, X)):
        return None
    n, k = len(P), max(1, int(NEIGHBORS_PER_PERPLEXITY * perplexity))
    is_dense = params.method == "exact"  # P then has no outer neighbours, and is to be used whole
    with context.stage("long links", n) as bar:
        context = _steady(params, context)
        tables = [(walk_ends(neighbors, k, context), SHARES.walks)]
        if not is_graph(X, params):
            space = (X, params.metric) if neighbors.sketch is None else (neighbors.sketch, Metric())
            near, far = group_links(*space, context, bar.update)
            tables += [(renumbered(near, P._order), SHARES.near), (renumbered(far, P._order), SHARES.far)]
        counts = [int((table >= 0).sum()) for table, _ in tables]
        outer = 0.0 if is_dense else SHARES.outer
        total = outer + sum(share for (_, share), count in zip(tables, counts, strict=True) if count)
        if not total:
            return None
        weights = [
            weight * share / total / max(1, count) for (_, share), count in zip(tables, counts, strict=True)
        ]
        links = symmetric([table for table, _ in tables], weights, context)
        floor = weight * outer / total / sum(context.comm.all_gather(len(P._rows.values)))
        limit = 0.0 if is_dense else THIN_BELOW / max(k, FEWEST_TO_THIN) / n
        mixture = context.kernels.add(thinned(P, 1 - weight, floor, limit, context), links)
        bar.update(n - bar.n)
        return mixture


def _steady(params: TSNEParams, context: Context) -> Context:
    """Return a context that draws the same links at each warm refit, as new ones would move the embedding."""
    draws_anew = not isinstance(params.random_state, Integral)
    return replace(context, seed=0) if params.warm_start and draws_anew else context
