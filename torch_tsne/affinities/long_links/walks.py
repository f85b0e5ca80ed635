"""Links to a little beyond the neighbours, by random walks among them. They follow the data, whatever its metric."""

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.neighbors import Neighbors
from torch_tsne.utils.tensors import CPU, indices, take_rows

WALKS = 3  # from each sample
HOPS = 6  # on a surface, they end among the nearest thousand samples
EXITS = 12  # neighbours of each sample that walks may take: ranks exchange only these


def walk_ends(neighbors: Neighbors, k: int, context: Context) -> Tensor:
    """Return where walks among the first k neighbours end, shape (n, WALKS), or −1 for one that came home."""
    n, k = neighbors.n, min(k, neighbors.indices.shape[1])
    ranks = indices(range(k - 1, -1, -max(1, k // EXITS))[:EXITS], context.device)
    own = indices(context.comm.share(n), context.device).int()[:, None]
    exits = torch.where(neighbors.distances[:, ranks].isfinite(), neighbors.indices[:, ranks], own)
    exits = context.comm.all_gather_rows(exits).flatten()
    generator, home = context.generator("walks"), indices(range(n), context.device)[:, None]
    places = home.expand(n, WALKS)
    for _ in range(HOPS):
        choices = torch.randint(len(ranks), (n, WALKS), generator=generator, device=CPU).to(context.device)
        places = take_rows(exits, places.long() * len(ranks) + neighbors.order.inward(choices))
    return torch.where(places == home, -1, places)
