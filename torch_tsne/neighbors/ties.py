"""The smallest distances of each sample, with ties broken in a pseudo-random order of the sample's own.

Left to `topk`, ties go by position, and all samples that are equally far from everything pick the same neighbours.
Here the order depends on a key for the sample and on the candidate's index, so it is the same in any block, batch or
process. A fitted sample's key comes from its index, so that duplicates differ. A new sample's comes from its values.

Any pattern in the choice would show in the embedding: samples that each took the next few would be drawn as a ring.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.partition import by_distance
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU, indices, take_rows, zero_padded

PRIORITY_BITS = 31  # the product of two such numbers fits an int64
MASK = 2**PRIORITY_BITS - 1
Keys = Callable[[np.ndarray], np.ndarray]  # from some rows of a block of distances to their samples' keys
ROUNDINGS = 16  # distances within this many units in the last place are equal
DRAWS = 4  # for each neighbour
FEW = 64  # points that stand for all


def scrambled(n: int, device: torch.device) -> Tensor:
    """Return the numbers up to n in an order that looks random, and is always the same."""
    return torch.randperm(n, generator=torch.Generator(CPU).manual_seed(n), device=CPU).to(device)


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """Return 31-bit integers that look random, and that differ wherever the lowest 31 bits of the numbers do."""
    numbers = (numbers.astype(np.int64) + 1) & MASK
    for odd in (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B):
        numbers = (numbers * odd) & MASK
        numbers ^= numbers >> 15
    return numbers


def keys_of_values(samples: Any) -> np.ndarray:
    """Return a key for each row of an array, a tensor or a sparse matrix, which depends on its values alone."""
    rows = sp.csr_array(samples.cpu().numpy() if isinstance(samples, Tensor) else samples)
    with np.errstate(over="ignore"):
        bits = rows.data.astype(np.float32).view(np.int32)
    terms = _hashed(bits ^ _hashed(rows.indices)) * (bits != 0)
    return np.diff(np.concatenate([[0], terms.cumsum()])[rows.indptr])


def smallest(distances: Tensor, k: int, first_own: int | None, new_samples: Callable[[], Any]) -> Nearest:
    """Return the k smallest of each row of distances (m, n).

    With `first_own`, row i belongs to sample first_own + i, and leaves that column out. Without, the rows belong to
    `new_samples()`.
    """
    (m, n), device = distances.shape, distances.device
    if first_own is None:
        return smallest_among(distances, None, k, n, lambda rows: keys_of_values(new_samples())[rows])
    own = indices(range(first_own, first_own + m), device)
    others = distances.scatter(1, own[:, None], torch.inf)
    return smallest_among(others, None, k, n, lambda rows: rows + first_own)


def smallest_among(distances: Tensor, columns: Tensor | None, k: int, n: int, keys: Keys) -> Nearest:
    """Return the k smallest of each row. `columns`, if given, says which of the n samples each distance leads to.

    An infinite distance is no neighbour. It gets the nearest one's index, so that every index can be looked up.
    """

    def least(rows: Tensor | slice, count: int) -> tuple[Tensor, Tensor]:
        values, places = distances[rows].topk(min(count, distances.shape[1]), dim=1, largest=False)
        return values, places if columns is None else columns[rows].gather(1, places).long()

    values, found = least(slice(None), k + 1)
    tied = ((values[:, 1:] == values[:, :-1]) & values[:, 1:].isfinite()).any(dim=1).nonzero()[:, 0]
    values, found = values[:, :k], found[:, :k]
    if len(tied):
        edge = values[tied].nan_to_num(posinf=0).amax(dim=1, keepdim=True)
        rivals, names = least(tied, max(k, int((distances[tied] <= edge).sum(dim=1).max())))
        drawn = random_priorities(keys(tied.cpu().numpy()), names, n).float()
        # All that are nearer than the edge stay, and the lowest priorities among those on it fill the other places.
        kept = drawn.masked_fill(rivals < edge, -1).masked_fill_(rivals > edge, torch.inf)
        kept = kept.topk(k, dim=1, largest=False, sorted=False).indices
        kept = kept.gather(1, drawn.gather(1, kept).argsort(dim=1, stable=True))
        found[tied] = names.gather(1, kept.gather(1, rivals.gather(1, kept).argsort(dim=1, stable=True)))
    return Nearest(values, torch.where(values.isinf(), found[:, :1], found).int())


def random_priorities(keys: np.ndarray, candidates: Tensor, n: int) -> Tensor:
    """Return a pseudo-random integer for each of the candidates (m, c), out of n, of the samples with these keys.

    A sample's priorities are equal only where its candidates are.
    """
    if candidates.numel() < n and candidates.device.type == "cpu":
        hashes = torch.from_numpy(_hashed(candidates.numpy()))
    else:
        hashes = take_rows(torch.from_numpy(_hashed(np.arange(n))).to(candidates.device), candidates)
    odd = torch.from_numpy(_hashed(_hashed(keys)) | 1).to(candidates.device)
    return (hashes * odd[:, None]) & MASK


def tied_rows(distances: Tensor, points: Shards) -> Tensor:
    """Return the rows whose farther half of neighbours is one tie."""
    k = distances.shape[1]
    is_tied = distances[:, k // 2] >= distances[:, -1] - _slack(distances, points)[:, 0]
    return (is_tied & (2 < k < len(points) - 1)).nonzero()[:, 0]


def spread_ties(found: Nearest, queries: Shards, own: Tensor | None, points: Shards) -> None:
    """Draw again, in place, for the tied rows of a search among points, which gives all of them the same few.

    Row i belongs to a new sample, queries[i], or to points[own[i]].
    """
    if not len(tied := tied_rows(found.distances, points)):
        return
    n, k, slack = len(points), found.indices.shape[1], _slack(found.distances, points)
    turns = indices(range(DRAWS * k), CPU)

    def block(start: int, stop: int) -> None:
        rows = tied[start:stop]
        numbers = rows if own is None else take_rows(own, rows)
        asking = queries.take(numbers)
        keys = keys_of_values(asking) if own is None else numbers.cpu().numpy()
        # Some accelerators can neither shift nor sort such large integers, so the CPU draws.
        drawn = (random_priorities(keys, turns.expand(len(rows), -1), len(turns)) * n) >> PRIORITY_BITS
        measured = points.measure(asking, drawn.to(points.device))
        distances, names = (
            torch.cat([new, old[rows]], dim=1) for new, old in zip(measured, found, strict=True)
        )
        edge = distances[:, -1:]
        distances = torch.where((distances - edge).abs() <= slack[rows], edge, distances)
        if own is not None:
            distances.masked_fill_(names == numbers[:, None], torch.inf)
        priorities = random_priorities(keys, names.cpu(), n)
        distances, names = _drawn_first(Nearest(distances, names), priorities, len(turns))
        found.distances[rows], found.indices[rows] = distances[:, :k], names[:, :k]

    in_blocks(range(len(tied)), 96 * (k + len(turns)) + 4 * points.point_bytes, points.device, block)


def _slack(distances: Tensor, points: Shards) -> Tensor:
    """Return how far from each row's last distance rounding may put an equal one, shape (m, 1)."""
    tolerance = ROUNDINGS * torch.finfo(points.dtype).eps
    # Dividing by its length moves a point by a rounding of that size.
    are_directions = ((torch.linalg.vector_norm(points.take(slice(FEW)), dim=1) - 1).abs() < tolerance).all()
    return tolerance * (distances[:, -1:] + are_directions)


def _drawn_first(candidates: Nearest, priorities: Tensor, drawn: int) -> Nearest:
    """Sort by distance, and ties at random, with the first `drawn` columns before the rest. Repeats go to the end."""
    ascending, columns = priorities.sort(dim=1, stable=True)
    is_repeat = zero_padded(ascending[:, 1:] == ascending[:, :-1], 1, 0)
    turn = (columns >= drawn).to(torch.uint8).argsort(dim=1, stable=True)
    columns, is_repeat = (each.gather(1, turn).to(candidates.indices.device) for each in (columns, is_repeat))
    distances, names = (part.gather(1, columns) for part in candidates)
    return by_distance(distances.masked_fill_(is_repeat, torch.inf), names)
