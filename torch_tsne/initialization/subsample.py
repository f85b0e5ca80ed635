"""The default start of a large fit: the embedding of a random subsample, at the moment when it starts to expand.

Forces travel one neighbour in an iteration. Among a million samples, a cluster that PCA lays across another would need
very many iterations to gather, and tears instead. Among fewer samples it gathers quickly, and each iteration is cheap.
"""

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.neighbors.index import Index, Space
from torch_tsne.utils.tensors import indices, take_rows

# Classes that touch, as MNIST's fours and nines do, cross each other more often with fewer samples or less time.
SIZE = 30_000
SLOWDOWN = 3  # of the subsample's early exaggeration
JITTER = 1e-3  # parts the samples that start at one place


def numbered(chosen: Tensor, n: int) -> Tensor:
    """Return each of n samples' place in `chosen`, or −1."""
    places = torch.full((n,), -1, dtype=torch.int32, device=chosen.device)
    return places.index_put_((chosen,), indices(range(len(chosen)), chosen.device).int())


def on_hosts(y: Tensor, hosts: Tensor, space: Space, subsample: Index, mode: str, context: Context) -> Tensor:
    """Return coordinates for all samples, each on its host among the subsample's y, or else on the nearest."""
    if len(lost := (hosts < 0).nonzero()[:, 0]):  # no path leads from their cluster to the subsample
        hosts.index_put_((lost,), subsample.query(space.samples.take(lost), 1, mode, context).indices[:, 0])
    return take_rows(y, hosts) + JITTER * context.normal("start", len(hosts), y.shape[1])
