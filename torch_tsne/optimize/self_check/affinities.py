"""How far a sample of the neighbours, and of P's rows, is from the CPU's."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.calibration import calibrate
from torch_tsne.core import Context, Matrix, Metric
from torch_tsne.core.scaling import times_power_of_two
from torch_tsne.kernels import Kernels
from torch_tsne.neighbors import Neighbors
from torch_tsne.neighbors.index import NEIGHBORS, Index
from torch_tsne.optimize.self_check.sampling import SAMPLES, TOLERANCE, drawn, entries_of, fetched
from torch_tsne.utils.tensors import CPU, nonzero, spaced

MOST_VALUES = 1 << 22  # of X, or of the neighbours' distances, that the CPU works on


def search_error(
    X: Matrix, neighbors: Neighbors, named: Callable[[Tensor], Tensor], metric: Metric, context: Context
) -> float:
    """Return the usual error in a sample's distances, or the share of them that is far from the nearest."""
    share, k = context.comm.share(len(X)), min(neighbors.indices.shape[1], NEIGHBORS)  # farther: estimates
    rows = drawn(len(share), SAMPLES, "search", context)
    if not len(rows):
        return 0.0
    width = X.source.nnz // len(X) if X.is_sparse else X.shape[1]
    most = min(2048, max(64, MOST_VALUES // max(1, width)))
    rows = rows[: max(4, most // k)]
    listed = fetched(neighbors.indices, rows)[:, :k].long()
    if not 0 <= listed.min() <= listed.max() < len(X):
        return math.inf
    found = fetched(neighbors.distances, rows)[:, :k].double()
    own = rows + share.start
    wanted = torch.cat([own, listed.flatten(), drawn(len(X), most, "others", context)]).unique()
    part, queries = (_on_cpu(X, named(each)) for each in (wanted, own))
    truth = Index(part, metric).query(queries, len(part), "exact", Context(CPU, torch.float64, Kernels()))
    ascending = times_power_of_two(truth.distances.double(), neighbors.exponent - truth.exponent)
    expected = ascending.gather(1, truth.indices.argsort(dim=1)).gather(1, torch.searchsorted(wanted, listed))
    # Distances between near duplicates are rounding, so the unit is also that of the usual distance.
    unit = expected.amax(dim=1) + ascending[:, len(part) // 2] / 10
    if metric.is_angular:
        unit += math.ldexp(1e-3, neighbors.exponent)
    wrong = (found - expected).abs().amax(dim=1) / nonzero(unit)
    # An approximate search misses some neighbours. It does not miss half of the nearest third.
    third = -(-k // 3)
    missed = (expected[:, :third] > (ascending[:, third] + TOLERANCE * unit)[:, None]).double().mean(dim=1)
    return float(torch.maximum(wrong, missed * (missed > 0.5)).median())


def _on_cpu(X: Matrix, rows: Tensor) -> Matrix:
    return Matrix(fetched(X.source, rows) if isinstance(X.source, Tensor) else X.take(rows).source)


def affinity_error(
    P: Graph, neighbors: Neighbors, k: int, perplexities: tuple[float, ...], context: Context
) -> float:
    """Return the largest share of a sampled row of P that is not (p(j|i) + p(i|j)) / 2n."""
    comm, share = context.comm, P.share.rows
    sample = drawn(neighbors.n, SAMPLES, "P", context).sort().values
    is_own = (sample >= share.start) & (sample < share.stop)
    entries = entries_of(P, sample[is_own] - share.start)
    listed = fetched(neighbors.indices, sample[is_own] - share.start)[:, :k].flatten().long()
    others = torch.cat(comm.all_gather(torch.cat([listed, *(columns for columns, _ in entries)]))).unique()
    others = others[(others >= 0) & (others < neighbors.n)]
    chosen = torch.cat([sample, others[spaced(len(others), max(64, MOST_VALUES // (8 * k)))]]).unique()

    def dense(columns: Tensor, values: Tensor, among: Tensor) -> Tensor:
        """Return rows of entries with only their columns `among`."""
        place = torch.searchsorted(among, columns.contiguous()).clamp(max=len(among) - 1)
        return values.new_zeros(len(values), len(among)).scatter_add_(
            1, place, values * (among[place] == columns)
        )

    held = (chosen >= share.start) & (chosen < share.stop)
    distances, columns = (
        fetched(part, chosen[held] - share.start)[:, :k] for part in (neighbors.distances, neighbors.indices)
    )
    p, columns = calibrate(distances.double(), perplexities).p, columns.long()
    found, expected = p.new_zeros(2, len(sample), len(chosen))
    expected[:, held] = dense(columns, p, sample).T
    of_sample = torch.searchsorted(chosen[held], sample[is_own])
    expected[is_own] += dense(columns[of_sample], p[of_sample], chosen)
    for row, (named, values) in zip(is_own.nonzero()[:, 0], entries, strict=True):
        found[row] = dense(named[None], values[None], chosen)[0]
    connected = int(neighbors.distances[:, 0].cpu().isfinite().sum())
    found, expected = torch.stack(comm.all_gather(torch.stack([found, expected]))).sum(dim=0)
    errors = (2 * sum(comm.all_gather(connected)) * found - expected).abs().sum(dim=1)
    return float((errors / expected.sum(dim=1).clamp(min=0.1)).max())
