"""Nearest points: a matrix product proposes candidates, and subtraction ranks them."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torch_tsne.kernels.layouts import Nearest
from torch_tsne.kernels.partition import Partition, Scan, by_distance
from torch_tsne.kernels.plain.blocks import joined
from torch_tsne.kernels.plain.products import add_product, product_bits, split
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import CPU, pairwise_norms, spaced, take_rows

SPARE = 16  # candidates beyond k, as a margin for the product's rounding
SAFETY = 4  # the margin must be this many times the largest rounding error seen in the row
TIE = 32  # squared distances within this many roundings of each other are tied, and either may be taken
RECENTRINGS = 4  # tries with a nearer centre, before uncertain rows are searched by subtraction alone


class Search(Protocol):
    def __call__(self, queries: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        """Return each query's k nearest points. `own`, shape (m,), is a point that each query must not find."""


Scanner = Callable[[Partition, float, bool], Scan]


def scan_of_all(scanner: Scanner, points: Tensor, order: Tensor, power: float) -> Search:
    """Return the search that subtracts, by scanning one cell that holds all points in that order."""
    whole = Partition(points.contiguous(), order, torch.tensor([0, len(points)], device=CPU), points[:1])
    scan = scanner(whole, power, False)
    return lambda queries, k, own=None: scan(queries, order.new_zeros(len(queries), 1), k, own)


class ProductSearch:
    """A `Search` among points (n, d) in the `power`-norm: 1, 2 or infinity.

    Where no product serves, it subtracts: by a backend's `scanner`, if it has one.
    """

    def __init__(self, points: Tensor, power: float, scanner: Scanner | None = None) -> None:
        self.points, self.power, self.scanner = points, power, scanner
        ascending = points[spaced(len(points), 255)].T.contiguous().sort(dim=1).values
        self.centre = ascending[:, ascending.shape[1] // 2]

    def __call__(self, queries: Tensor, k: int, own: Tensor | None = None) -> Nearest:
        skip = queries.new_full((len(queries),), -1, dtype=torch.int64) if own is None else own
        n, d = self.points.shape
        row_bytes = (n + 2 * min(k + SPARE, n) * d) * queries.element_size()

        def block(start: int, stop: int) -> Nearest:
            return self._nearest(queries[start:stop], k, skip[start:stop])

        return joined(in_parallel_blocks(range(len(queries)), row_bytes, queries.device, block))

    @cached_property
    def _bits(self) -> int:
        return product_bits(self.points)

    @cached_property
    def _scan(self) -> Search | None:
        order = torch.arange(len(self.points), device=self.points.device)
        return None if self.scanner is None else scan_of_all(self.scanner, self.points, order, self.power)

    def _squares(self, queries: Tensor, centre: Tensor) -> Tensor:
        """Return the squared distances to all points, by a product of offsets from the centre."""
        queries, points = queries - centre, self.points - centre
        squares = queries.square().sum(dim=1, keepdim=True) + points.square().sum(dim=1)
        return add_product(squares, split(-2 * queries, self._bits), split(points, self._bits))

    def _nearest(self, queries: Tensor, k: int, own: Tensor, attempt: int = 0) -> Nearest:
        n = len(self.points)
        by_product = self.power == 2 and attempt <= RECENTRINGS and k + SPARE < n
        if not by_product and self._scan is not None:
            return self._scan(queries, k, own)
        if by_product:
            scores = self._squares(queries, queries[0] if attempt else self.centre)
        else:
            scores = pairwise_norms(queries, self.points, self.power)
        scores.masked_fill_(own[:, None] == torch.arange(n, device=own.device), torch.inf)
        scores, candidates = scores.topk(k + SPARE if by_product else k, dim=1, largest=False)
        if not by_product:
            return Nearest(scores, candidates.int())
        distances = torch.linalg.vector_norm(take_rows(self.points, candidates) - queries[:, None], dim=2)
        found = Nearest(*(part[:, :k] for part in by_distance(distances, candidates)))
        farthest = found.distances[:, -1].square()
        error = (scores - distances.square()).abs().amax(dim=1)
        margin = scores[:, -1] - farthest * (1 - TIE * torch.finfo(scores.dtype).eps)
        uncertain = ((margin < SAFETY * error) & (farthest > 0)).nonzero()[:, 0]
        if len(uncertain):
            again = self._nearest(queries[uncertain], k, own[uncertain], attempt + 1)
            found.distances[uncertain], found.indices[uncertain] = again
        return found
