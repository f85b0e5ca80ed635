"""Trying an index on a sample of points, and widening it until it finds enough, before it serves them all."""

from torch_tsne.core.context import Context
from torch_tsne.neighbors.compression import choose_compression
from torch_tsne.neighbors.inverted_file import InvertedFile
from torch_tsne.neighbors.routing import MOST_MISS
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Points, taken
from torch_tsne.utils.tensors import take_rows

# Where each point is also offered to the neighbours that it found, a share m of P that the scan missed ends as about
# m ** SYMMETRY on images and sentences. Among hubs, as in word vectors, the offers recover less, which a trial shows.
SYMMETRY = 1.25
TOLERATED_MISS = 0.038  # of P's mass, in a trial
# The miss falls with a power of the cells scanned: 0.9 on sentences, and 1.6 on word vectors.
FALL = 1.5
MOST_WIDENING = 2.5  # at once
STALLED = 0.85  # if widening leaves this share of the miss, the projection is at fault


def tried_index(
    points: Points, sample: Sample, power: float, context: Context, has_offers: bool
) -> InvertedFile:
    """Return an index that misses no more of the sample's p(j|i) than is tolerated, if any does."""
    compression = choose_compression(points, sample, context) if power == 2 else None
    while True:
        index = InvertedFile(points, sample, power, compression, context, SYMMETRY if has_offers else 1.0)
        if _widen_until_enough(index, sample, context, has_offers) or compression is None:
            return index
        del index
        compression = None


def _widen_until_enough(index: InvertedFile, sample: Sample, context: Context, has_offers: bool) -> bool:
    """Return whether that succeeded."""
    last = 1 / STALLED
    while (miss := context.comm.all_gather(_miss(index, sample, has_offers))[0]) > TOLERATED_MISS:
        if index.scans_all or (index.compression is not None and miss > STALLED * last):
            return False
        index.widen(min(MOST_WIDENING, (miss / MOST_MISS) ** (1 / FALL)))
        last = miss
    return True


def _miss(index: InvertedFile, sample: Sample, has_offers: bool) -> float:
    """Return the share of the sample's p(j|i) that the search will miss, or more than that if it is tolerated."""
    k = sample.p.shape[1]
    found = index.search(taken(index.points, sample.rows), k, sample.rows)
    miss = 1 - float(sample.recalls(found)[:, 1].mean())
    if miss <= TOLERATED_MISS or not has_offers:
        return miss
    draws = sample.draws()
    rows, places = (draws[:, :, None] != found.indices[:, None]).all(dim=2).nonzero().unbind(dim=1)
    if not len(rows):
        return miss
    missed = take_rows(draws.flatten(), rows * draws.shape[1] + places)
    theirs = index.search(taken(index.points, missed), k, missed).indices
    return miss * float((theirs != take_rows(sample.rows, rows)[:, None]).all(dim=1).float().mean())
