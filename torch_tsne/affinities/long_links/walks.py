"""Walks among the neighbours, to a little beyond them. They follow the data, whatever its metric."""

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.neighbors import Neighbors
from torch_tsne.utils.tensors import CPU, indices, take_rows

WALKS = 3  # from each sample
HOPS = 6  # on a surface, they end among the nearest thousand samples
EXITS = 12  # neighbours of each sample that walks may take: ranks exchange only these
MOST_HOPS, LABEL_NEIGHBORS = 16, 36  # from a sample to one with a label, and among how many neighbours


def exits_of(neighbors: Neighbors, k: int, context: Context) -> Tensor:
    """Return at most EXITS of each sample's first k neighbours, nearest first. An absent one becomes the sample."""
    k = min(k, neighbors.indices.shape[1])
    columns = indices(range(k - 1, -1, -max(1, k // EXITS))[:EXITS][::-1], context.device)
    own = indices(context.comm.share(neighbors.n), context.device).int()[:, None]
    exits = torch.where(neighbors.distances[:, columns].isfinite(), neighbors.indices[:, columns], own)
    return context.comm.all_gather_rows(exits)


def spread_labels(labels: Tensor, neighbors: Neighbors, context: Context) -> Tensor:
    """Replace each label of −1 by the one that the sample's neighbours lead to soonest, if they do."""
    exits = exits_of(neighbors, LABEL_NEIGHBORS, context)
    for _ in range(MOST_HOPS):
        waiting = (labels < 0).nonzero()[:, 0]
        theirs = take_rows(labels, take_rows(exits, waiting))
        if not (is_known := theirs >= 0).any():
            break
        first = is_known.to(torch.uint8).argmax(dim=1, keepdim=True)
        labels = labels.index_put((waiting,), theirs.gather(1, first)[:, 0])
    return labels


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
