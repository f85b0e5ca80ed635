"""Links to a little beyond the neighbours, by random walks among them. They follow the data, whatever its metric."""

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.neighbors import Neighbors
from torch_tsne.utils.tensors import CPU, indices, take_rows

WALKS = 3  # from each sample
HOPS = 6  # on a surface, they end among the nearest thousand samples
EXITS = 12  # neighbours of each sample that walks may take: ranks exchange only these


def exits_of(neighbors: Neighbors, k: int, context: Context) -> Tensor:
    """Return at most EXITS of each sample's first k neighbours, evenly spaced. An absent one becomes the sample."""
    k = min(k, neighbors.indices.shape[1])
    columns = indices(range(k - 1, -1, -max(1, k // EXITS))[:EXITS], context.device)
    own = indices(context.comm.share(neighbors.n), context.device).int()[:, None]
    exits = torch.where(neighbors.distances[:, columns].isfinite(), neighbors.indices[:, columns], own)
    return context.comm.all_gather_rows(exits)


def walk_ends(neighbors: Neighbors, k: int, context: Context) -> Tensor:
    """Return where walks among the first k neighbours end, shape (n, WALKS), or −1 for one that came home."""
    exits = exits_of(neighbors, k, context)
    n, width = exits.shape

    def draw(source: torch.Generator) -> Tensor:
        return torch.randint(width, (n, HOPS * WALKS), generator=source, dtype=torch.uint8, device=CPU)

    home = indices(range(n), context.device)[:, None]
    places = home.expand(n, WALKS)
    for choices in context.per_sample("walks", draw).split(WALKS, dim=1):
        places = take_rows(exits.flatten(), places.long() * width + choices)
    return torch.where(places == home, -1, places)
