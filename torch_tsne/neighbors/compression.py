"""Fewer features for the scan, where a sample shows that they keep the neighbours.

Points are projected on their leading principal axes. What that drops is mostly a point's own noise, which adds to all
of its distances, so a candidate gets half of its squared residual back in one more feature. A query has 0 there.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.neighbors.sample import Sample
from torch_tsne.neighbors.shards import Shards
from torch_tsne.pca import signed
from torch_tsne.utils.memory import in_blocks
from torch_tsne.utils.parallel import in_parallel_blocks
from torch_tsne.utils.tensors import widest_float, zero_padded

WIDTHS = (64, 96, 128, 192, 256)
LEAST_GAIN = 2  # in width; with less, projecting costs more than it saves
TRAINING_POINTS = 2048
TRIAL_POINTS = 24
# A projection's blur is the spread that it adds to squared distances, as a share of the way from a point's last
# neighbour to its nearest third. More candidates make up for it: with 1 + (blur / DOUBLING_BLUR)² times as many,
# pixels, a ResNet's features and sentences all lose under 1% of P.
DOUBLING_BLUR = 0.5
MOST_BLUR = 0.5
# Up to which the farther neighbours keep the scan's distances, at no cost in r10.
MOST_BLUR_OF_ESTIMATES = 0.3
LEAST_GAIN_OF_ESTIMATES = 4  # in width; with less, as on sentences, the wider scan costs what they save
# What one feature of one candidate costs in the scan, as a share of its cost in the exact ranking, and how many points
# are scanned for each neighbour where the blur is MOST_BLUR: the data that blurs most also clusters least.
SCAN_COST, SCANNED = 0.08, 60


@dataclass(frozen=True)
class Compression:
    mean: Tensor  # (d,)
    axes: Tensor  # (d, width), the last all zero
    surplus: float  # candidates for each neighbour
    near: int | None  # neighbours that get exact distances, if not all

    def of_points(self, points: Shards) -> Tensor:
        """Return the points as candidates. Of points that several processes share out, return this one's."""
        own = range(len(points)) if points.own is None else points.own
        result = self.axes.new_empty(len(own), self.axes.shape[1])

        def block(start: int, stop: int) -> None:
            centred = points.take(slice(own.start + start, own.start + stop)) - self.mean
            scores = result[start:stop] = centred @ self.axes
            whole, kept = (torch.linalg.vector_norm(each, dim=1) for each in (centred, scores))
            result[start:stop, -1] = ((whole - kept).clamp_(min=0) * (whole + kept) / 2).sqrt_()

        in_parallel_blocks(range(len(own)), 2 * points.point_bytes, points.device, block)
        return result

    def of_queries(self, queries: Tensor) -> Tensor:
        """Return new queries. The product is in the widest floats, so that a query's batch does not show in it."""
        wide = widest_float(queries.device)
        mean, axes = self.mean.to(wide), self.axes.to(wide)

        def block(start: int, stop: int) -> Tensor:
            return ((queries[start:stop] - mean) @ axes).to(queries.dtype)

        return torch.cat(in_parallel_blocks(range(len(queries)), 16 * len(axes), queries.device, block))


def as_queries(candidates: Tensor) -> Tensor:
    """Return compressed points as they ask for their own neighbours."""
    return zero_padded(candidates[:, :-1], 0, 1)


def _leading_axes(centred: Tensor, count: int) -> Tensor:
    """Return (d, count) orthonormal axes, by one round of subspace iteration from the points themselves."""
    scores = _product(centred, centred[:count].T)
    basis = torch.linalg.qr(_product(centred.T, scores).cpu()).Q.to(centred.device)
    scores = _product(centred, basis)
    turn = torch.linalg.eigh((scores.T @ scores).cpu()).eigenvectors.flip(1)
    return signed(_product(basis, turn.to(centred.device)))


def _product(a: Tensor, b: Tensor) -> Tensor:
    return torch.cat(in_parallel_blocks(range(len(a)), 1 << 14, a.device, lambda i, j: a[i:j] @ b))


def _blur(points: Shards, sample: Sample, mean: Tensor, axes: Tensor, widths: list[int]) -> list[float]:
    """Return what MOST_BLUR limits, for each width, from a few points' true neighbours."""
    rows, (distances, names) = sample.rows[:TRIAL_POINTS], (part[:TRIAL_POINTS] for part in sample.truth)
    own, true = (points.take(rows) - mean)[:, None] @ axes, distances.square()

    def block(start: int, stop: int) -> Tensor:
        candidates = points.take(names.flatten()[start:stop]).sub_(mean)
        lengths = torch.linalg.vector_norm(candidates, dim=1, keepdim=True)
        return torch.cat([_product(candidates, axes), lengths], dim=1)

    both = torch.cat(in_blocks(range(names.numel()), points.point_bytes, points.device, block))
    scores, squares = both[:, :-1].view(*names.shape, -1), both[:, -1].view(names.shape).square()
    margin = (true[:, -1] - true[:, true.shape[1] // 3]).clamp(min=torch.finfo(true.dtype).tiny)
    spreads = []
    for width in widths:
        kept = scores[..., : width - 1]
        keys = (kept - own[..., : width - 1]).square().sum(dim=2) + (squares - kept.square().sum(dim=2)) / 2
        spreads.append((((keys - true) / margin[:, None]).clamp(-1e3, 1e3).std(dim=1)).clamp(max=1).mean())
    return torch.stack(spreads).tolist()


def choose_compression(points: Shards, sample: Sample, context: Context) -> Compression | None:
    """Return the projection that makes the search cheapest, or None if none both pays and keeps the neighbours."""
    (n, d), k = points.shape, sample.p.shape[1]
    widths = [each for each in WIDTHS if each * LEAST_GAIN <= d]
    if not widths or n < 3 * TRAINING_POINTS or k < 8:
        return None
    training = points.take(context.shuffled("axes", n, TRAINING_POINTS))
    mean = training.mean(dim=0)
    training -= mean
    training /= torch.maximum(training.amax(), -training.amin()).clamp(min=torch.finfo(mean.dtype).tiny)
    axes = context.agreed(_leading_axes(training, widths[-1]))
    blurs = context.agreed(_blur(points, sample, mean, axes, widths))
    narrow = [blur for w, blur in zip(widths, blurs, strict=True) if w * LEAST_GAIN_OF_ESTIMATES <= d]
    near = sample.near if min(narrow, default=1) <= MOST_BLUR_OF_ESTIMATES else k
    most = MOST_BLUR if near == k else MOST_BLUR_OF_ESTIMATES
    options = [
        (w, 1 + (blur / DOUBLING_BLUR) ** 2) for w, blur in zip(widths, blurs, strict=True) if blur <= most
    ]
    scanned = SCAN_COST * min(n / k, SCANNED * max(0.25, blurs[0] / MOST_BLUR))
    costs = {(width, surplus): scanned * width + d * surplus * (near / k) for width, surplus in options}
    costs[d, 1.0] = scanned * d + d
    width, surplus = min(costs, key=costs.__getitem__)
    if width == d:
        return None
    axes[:, width - 1] = 0
    return Compression(mean, axes[:, :width].contiguous(), surplus, None if near == k else near)
