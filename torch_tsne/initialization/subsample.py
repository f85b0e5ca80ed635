"""The default start of a large fit: the embedding of a random subsample, at the moment when it opens out.

Forces travel one neighbour in an iteration. Among a million samples, a cluster that PCA lays across another would need
very many iterations to gather, and tears instead. Among fewer samples it gathers quickly, and each iteration is cheap.
"""

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import Index, Space
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import indices, take_rows

# Classes that touch, as MNIST's fours and nines do, cross each other more often with fewer samples or less time.
SIZE = 30_000
SLOWDOWN = 3  # of the subsample's early exaggeration
MOST_HOPS = 8  # among the neighbours, from a sample to one of the subsample; the rest search for theirs
JITTER = 1e-3  # parts the samples that start at one place


def hosts(
    chosen: Tensor, space: Space, neighbors: Neighbors, subsample: Index, mode: str, context: Context
) -> Tensor:
    """Return, for each sample, the place in `chosen` that its neighbours lead to soonest, or else the nearest."""
    found = torch.full((neighbors.n,), -1, dtype=torch.int32, device=context.device)
    found = neighbors.order.inward(
        found.index_put_((chosen,), indices(range(len(chosen)), context.device).int())
    )
    for _ in range(MOST_HOPS):
        last, found = found, context.comm.all_gather_rows(_one_hop(found, neighbors, context))
        if not ((found < 0).any() & (found != last).any()):
            break
    found = neighbors.order.outward(found)
    if len(lost := (found < 0).nonzero()[:, 0]):  # no path leads from their cluster to the subsample
        found.index_put_((lost,), subsample.query(space.samples.take(lost), 1, mode, context).indices[:, 0])
    return found


def jittered(y: Tensor, hosts: Tensor, context: Context) -> Tensor:
    """Return coordinates for all samples, each on its host among the subsample's y."""
    return take_rows(y, hosts) + JITTER * context.normal("start", len(hosts), y.shape[1])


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
