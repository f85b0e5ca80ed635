"""Neighbours among dense points that are equally far, chosen without regard to their position.

A search keeps the first of equal candidates, so it meets the points in a scrambled order. A sample that is equally
far from very many, such as one that shares no feature with any other, would still get the same ones as all its like,
and rounding would choose them. It draws its own at random instead. Any pattern in that choice would show in the
embedding: samples that each took the next few would be drawn as a ring.
"""

import torch
from torch import Tensor

from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.partition import by_distance
from torch_tsne.neighbors.shards import Shards
from torch_tsne.neighbors.ties import PRIORITY_BITS, keys_of_values, random_priorities
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU, indices, take_rows, zero_padded

ROUNDINGS = 16  # distances within this many units in the last place are equal
DRAWS = 4  # for each neighbour
FEW = 64  # points that stand for all


def scrambled(n: int, device: torch.device) -> Tensor:
    """Return the numbers up to n in an order that looks random, and is always the same."""
    return torch.randperm(n, generator=torch.Generator(CPU).manual_seed(n), device=CPU).to(device)


def tied_rows(distances: Tensor, points: Shards) -> Tensor:
    """Return the rows whose farther half of neighbours is one tie."""
    k = distances.shape[1]
    is_tied = distances[:, k // 2] >= distances[:, -1] - _slack(distances, points)[:, 0]
    return (is_tied & (2 < k < len(points) - 1)).nonzero()[:, 0]


def spread_ties(
    found: Nearest, queries: Shards, own: Tensor | None, points: Shards, power: float, kernels: Kernels
) -> None:
    """Choose again, in place, for the tied rows. Row i belongs to a new sample, queries[i], or to points[own[i]]."""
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
        measured = points.measure(asking, drawn.to(points.device), power, kernels)
        names = torch.cat([measured.indices, found.indices[rows]], dim=1)
        distances, edge = (
            torch.cat([measured.distances, found.distances[rows]], 1),
            found.distances[rows, -1:],
        )
        distances = torch.where((distances - edge).abs() <= slack[rows], edge, distances)
        if own is not None:
            distances.masked_fill_(names == numbers[:, None], torch.inf)
        distances, names = _drawn_first(
            Nearest(distances, names), random_priorities(keys, names.cpu(), n), len(turns)
        )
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
