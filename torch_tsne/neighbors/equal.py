"""Neighbours among dense points that are equally far, chosen without regard to their position.

A search keeps the first of equal candidates, so it meets the points in a scrambled order. A sample that is equally
far from very many, such as one that shares no feature with any other, would still get the same ones as all its like,
and rounding would choose them. It draws its own by lot instead. Any pattern in that choice would show in the
embedding: samples that each took the next few would be drawn as a ring.
"""

import torch
from torch import Tensor

from torch_tsne.kernels import Kernels
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.partition import by_distance
from torch_tsne.neighbors.shards import Points, point_bytes, ranked, taken
from torch_tsne.neighbors.ties import LOT_BITS, keys_of_values, lots
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.tensors import CPU, indices, inverse_permutation, take_rows

ROUNDINGS = 16  # distances within this many units in the last place are equal
DRAWS = 4  # for each neighbour
GLANCE = 64  # points that stand for all


def scrambled(n: int, device: torch.device) -> Tensor:
    """Return the numbers up to n in an order that looks random, and is always the same."""
    return torch.randperm(n, generator=torch.Generator(CPU).manual_seed(n), device=CPU).to(device)


def spread_ties(
    found: Nearest, queries: Points, own: Tensor | None, points: Points, power: float, kernels: Kernels,
    order: Tensor | None = None,
) -> None:  # fmt: skip
    """Choose again, in place, for the rows whose farther half of neighbours is one tie.

    Row i belongs to a new sample, queries[i], or to points[own[i]]. If `order` is given, indices count in it.
    """
    (n, _), k, tolerance = points.shape, found.indices.shape[1], ROUNDINGS * torch.finfo(points.dtype).eps
    slack = tolerance * (found.distances[:, -1:] + _are_directions(points, tolerance))
    level = (found.distances[:, k // 2] >= found.distances[:, -1] - slack[:, 0]).nonzero()[:, 0]
    if not len(level) or not 2 < k < n - 1:
        return
    renamed = None if order is None else inverse_permutation(order).int()
    turns = indices(range(DRAWS * k), points.device)

    def block(start: int, stop: int) -> None:
        rows = level[start:stop]
        numbers = rows if own is None else take_rows(own, rows)
        asking = taken(queries, numbers)
        keys = keys_of_values(asking) if own is None else numbers.cpu().numpy()
        drawn = ranked(
            kernels,
            asking,
            points,
            (lots(keys, turns.expand(len(rows), -1), len(turns)) * n) >> LOT_BITS,
            power,
        )
        known = found.indices[rows] if order is None else take_rows(order, found.indices[rows]).int()
        names = torch.cat([drawn.indices, known], dim=1)
        distances, edge = torch.cat([drawn.distances, found.distances[rows]], 1), found.distances[rows, -1:]
        distances = torch.where((distances - edge).abs() <= slack[rows], edge, distances)
        if own is not None:
            distances.masked_fill_(names == numbers[:, None], torch.inf)
        distances, names = _drawn_first(Nearest(distances, names), lots(keys, names, n), len(turns))
        found.distances[rows] = distances[:, :k]
        found.indices[rows] = names[:, :k] if renamed is None else take_rows(renamed, names[:, :k])

    in_blocks(range(len(level)), 96 * (k + len(turns)) + 4 * point_bytes(points), points.device, block)


def _are_directions(points: Points, tolerance: float) -> Tensor:
    """Return whether the points have length 1. Dividing by its length moves a point by a rounding of that size."""
    return (
        (torch.linalg.vector_norm(taken(points, slice(0, min(GLANCE, len(points)))), dim=1) - 1).abs()
        < tolerance
    ).all()


def _drawn_first(candidates: Nearest, their_lots: Tensor, drawn: int) -> Nearest:
    """Sort by distance, and ties by lot, with the first `drawn` columns before the rest. Repeats go to the end."""
    sorted_lots, columns = their_lots.sort(dim=1, stable=True)
    distances, names = (part.gather(1, columns) for part in candidates)
    distances[:, 1:].masked_fill_(sorted_lots[:, 1:] == sorted_lots[:, :-1], torch.inf)
    turn = (columns >= drawn).to(torch.uint8).argsort(dim=1, stable=True)
    return by_distance(distances.gather(1, turn), names.gather(1, turn))
