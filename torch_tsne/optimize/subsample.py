"""The default start of a large fit: the embedding of a random subsample, at the moment when it opens out.

Forces travel one neighbour in an iteration. Among a million samples, a cluster that PCA lays across another would need
very many iterations to gather, and tears instead. Among fewer samples it gathers quickly, and each iteration is cheap.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_tsne.affinities import affinities_of, neighbors_needed
from torch_tsne.affinities.long_links import with_long_links
from torch_tsne.calibration import feasible_perplexities
from torch_tsne.core.context import Context
from torch_tsne.core.global_weight import resolve_weight
from torch_tsne.core.matrix import Matrix
from torch_tsne.core.metrics import Metric
from torch_tsne.core.params import TSNEParams
from torch_tsne.embedding import TSNEEmbedding
from torch_tsne.initialization import initial_embedding
from torch_tsne.neighbors import Neighbors, find_neighbors, neighbors_of_new_rows
from torch_tsne.optimize.callbacks import Callbacks
from torch_tsne.optimize.loop import optimize
from torch_tsne.optimize.schedule import LARGE, make_schedule
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import indices, inverse_permutation, take_rows

# Classes that touch, as MNIST's fours and nines do, cross each other more often with fewer samples or less time.
SUBSAMPLE = 30_000
SLOWDOWN = 3  # of the subsample's early exaggeration
MOST_HOPS = 8  # among the neighbours, from a sample to one of the subsample; the rest search for theirs
JITTER = 1e-3  # parts the samples that start at one place


def starts_from_subsample(X: Matrix, params: TSNEParams) -> bool:
    """Return whether a cold fit of X starts so. Where the distances are slow to compute, it would not pay."""
    is_default = (
        isinstance(params.init, str) and params.init == "pca" and params.early_exaggeration_iter == "auto"
    )
    is_quick = bool(params.metric.builtin) and not X.is_sparse
    is_linked = params.variant == "tsne" and resolve_weight(params, X) > 0
    return len(X) > LARGE and is_default and is_quick and is_linked


def subsample_start(X: Matrix, neighbors: Neighbors, params: TSNEParams, context: Context) -> Tensor:
    """Return coordinates for all of X, in the caller's order: each sample lies on a near one of the subsample."""
    with context.stage("start", len(X)) as bar:
        quiet = replace(context, verbose=False, seconds={})
        if neighbors.sketch is not None:
            X, params = neighbors.sketch, replace(params, metric=Metric())
        chosen = context.shuffled("subsample", len(X), SUBSAMPLE)
        subsample = X.take(chosen)
        y, hosts = _opening(subsample, params, quiet), _hosts(chosen, neighbors, context)
        if len(lost := (hosts < 0).nonzero()[:, 0]):  # no path leads from their cluster to the subsample
            found = neighbors_of_new_rows(subsample, X.take(lost), 1, params.metric, quiet, params.neighbors)
            hosts.index_put_((lost,), found.indices[:, 0])
        bar.update(len(X))
        return take_rows(y, hosts) + JITTER * context.normal("start", len(X), params.n_components)


def _opening(X: Matrix, params: TSNEParams, context: Context) -> Tensor:
    """Return the coordinates of a slow fit of X, stopped where it would open out."""
    params = replace(params, max_iter=None, learning_rate="auto", callbacks=())
    k = neighbors_needed(params, len(X))
    perplexities = feasible_perplexities(params.perplexity, len(X), warn=False)
    neighbors = find_neighbors(X, k, params.metric, params.neighbors, context, perplexities)
    P = affinities_of(neighbors, k, perplexities, context)
    mixture = with_long_links(P, neighbors, X, max(perplexities), params, context)
    module = TSNEEmbedding.for_fit(P, initial_embedding(X, P, params, context), params)
    schedule = make_schedule(params, len(X), has_long_links=True)
    slow = replace(schedule, early_steps=round(SLOWDOWN * schedule.early_steps))
    optimize(
        module, mixture, replace(slow, steps=slow.opening), context, Callbacks(None, params, context.comm)
    )
    return module.coordinates.detach()


def _hosts(chosen: Tensor, neighbors: Neighbors, context: Context) -> Tensor:
    """Return, for each sample, the place in `chosen` that its neighbours lead to soonest, or −1 for none."""
    n, device, order = neighbors.n, context.device, neighbors.order
    hosts = torch.full((n,), -1, dtype=torch.int32, device=device)
    hosts.index_put_((chosen,), indices(range(len(chosen)), device).int())
    hosts = hosts if order is None else take_rows(hosts, order)
    for _ in range(MOST_HOPS):
        last, hosts = hosts, context.comm.all_gather_rows(_one_hop(hosts, neighbors, context))
        if not ((hosts < 0).any() & (hosts != last).any()):
            break
    return hosts if order is None else take_rows(hosts, inverse_permutation(order))


def _one_hop(hosts: Tensor, neighbors: Neighbors, context: Context) -> Tensor:
    """Return this rank's share of the hosts. A sample without one takes that of its nearest neighbour with one."""
    share = context.comm.share(neighbors.n)
    own = hosts[share.start : share.stop].clone()
    waiting = (own < 0).nonzero()[:, 0]

    def block(start: int, stop: int) -> None:
        rows = waiting[start:stop]
        is_present = take_rows(neighbors.distances, rows).isfinite()
        offers = take_rows(hosts, take_rows(neighbors.indices, rows) * is_present).masked_fill_(
            ~is_present, -1
        )
        first = (offers >= 0).to(torch.uint8).argmax(dim=1, keepdim=True)
        own.index_put_((rows,), offers.gather(1, first)[:, 0])

    in_blocks(range(len(waiting)), 24 * neighbors.indices.shape[1], context.device, block)
    return own
