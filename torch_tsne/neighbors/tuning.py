"""Trying an index on a sample of points, and widening it until it finds enough, before it serves them all."""

from torch_tsne.core.context import Context
from torch_tsne.neighbors.compression import choose_compression
from torch_tsne.neighbors.inverted_file import InvertedFile
from torch_tsne.neighbors.routing import MOST_MISS
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.tensors import take_rows

# Where each point also gets its reverse neighbours, those that found it, a share m of P that the scan missed ends as
# about m ** SYMMETRY on images and sentences. Among hubs, as in word vectors, they recover less, which a trial shows.
SYMMETRY = 1.25
TOLERATED_MISS = 0.038  # of P's mass, in a trial
# The miss falls with a power of the cells scanned: 0.9 on sentences, and 1.6 on word vectors.
FALL = 1.5
MOST_WIDENING = 2.5  # at once
STALLED = 0.85  # if widening leaves this share of the miss, the projection is at fault


def tuned_index(
    points: Shards, sample: Sample, power: float, context: Context, is_symmetric: bool
) -> InvertedFile:
    """Return an index that misses no more of the sample's p(j|i) than is tolerated, if any does."""
    compression = choose_compression(points, sample, context) if power == 2 else None
    while True:
        index = InvertedFile(points, sample, power, compression, context, SYMMETRY if is_symmetric else 1.0)
        if _widen_until_enough(index, sample, context, is_symmetric) or compression is None:
            return index
        del index
        compression = None


def _widen_until_enough(index: InvertedFile, sample: Sample, context: Context, is_symmetric: bool) -> bool:
    """Return whether that succeeded."""
    last = 1 / STALLED
    while (miss := context.agreed(_miss(index, sample, is_symmetric))) > TOLERATED_MISS:
        if index.scans_all or (index.compression is not None and miss > STALLED * last):
            return False
        index.widen(min(MOST_WIDENING, (miss / MOST_MISS) ** (1 / FALL)))
        last = miss
    return True


def _miss(index: InvertedFile, sample: Sample, is_symmetric: bool) -> float:
    """Return the share of the sample's p(j|i) that the search will miss, or more than that if it is tolerated."""
    k = sample.p.shape[1]
    found = index.search(index.points.take(sample.rows), k, sample.rows)
    miss = 1 - float(sample.recalls(found)[:, 1].mean())
    if miss <= TOLERATED_MISS or not is_symmetric:
        return miss
    draws = sample.draws()
    rows, places = (draws[:, :, None] != found.indices[:, None]).all(dim=2).nonzero().unbind(dim=1)
    if not len(rows):
        return miss
    missed = take_rows(draws.flatten(), rows * draws.shape[1] + places)
    theirs = index.search(index.points.take(missed), k, missed).indices
    return miss * float((theirs != take_rows(sample.rows, rows)[:, None]).all(dim=1).float().mean())
