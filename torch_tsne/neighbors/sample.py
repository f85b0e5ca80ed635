"""A few points with their true neighbours, by which the approximate search is tuned and judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tsne.calibration import calibrate
from torch_tsne.core import Context, Metric
from torch_tsne.kernels.layouts import Nearest
from torch_tsne.neighbors.cells import one_cell
from torch_tsne.neighbors.shards import Shards
from torch_tsne.utils.tensors import indices

SIZE = 256  # the mean recall is then known to about 0.003
SPARE = 64  # candidates beyond half as many again as k, so that rounding loses none of the k
DRAWS = 24
FEWEST_EXACT = 15  # distances of each point, as `novelty` reads so many
TIE = 1e-5  # distances that differ by less than this share are equal


@dataclass(frozen=True)
class Sample:
    rows: Tensor  # (m,)
    truth: Nearest  # (m, k)
    p: Tensor  # (m, k) the exact p(j|i)
    near: int  # neighbours that need exact distances

    @classmethod
    def of(
        cls, points: Shards, k: int, perplexities: Sequence[float], metric: Metric, context: Context
    ) -> "Sample":
        """Without perplexities, P is that of k / 3, and all k distances are to be exact."""
        n, rows = len(points), context.shuffled("recall", len(points), SIZE)
        queries = points.take(rows)
        found = one_cell(points, queries).search_all(queries, min(n - 1, k + k // 2 + SPARE), rows)
        truth = Nearest(*(part[:, :k].contiguous() for part in found))
        distances = truth.distances / truth.distances[:, -1:].clamp(min=torch.finfo(points.dtype).tiny)
        p = calibrate(distances ** (1 + metric.is_squared), perplexities or [max(1, k / 3)], ascending=True).p
        return cls(rows, truth, p, min(k, max(FEWEST_EXACT, round(max(perplexities, default=k)))))

    def draws(self) -> Tensor:
        """Return DRAWS true neighbours of each point that stand for equal shares of its p(j|i)."""
        (m, k), device = self.p.shape, self.p.device
        levels = (indices(range(m * DRAWS), device).view(DRAWS, -1).T + 0.5) / (m * DRAWS)
        # A float sum along an axis is not repeatable on every device.
        below = self.p.cpu().cumsum(1).to(device)
        places = torch.searchsorted(below, levels.to(below.dtype).contiguous())
        return self.truth.indices.gather(1, places.clamp(max=k - 1)).long()

    def recalls(self, found: Nearest) -> Tensor:
        """Return for each point the shares of its neighbours and of its p(j|i) that were found, shape (m, 2).

        A neighbour also counts as found if another one at the same distance was.
        """
        true, distances = self.truth.distances, found.distances.contiguous()
        low, high = (true * (1 - TIE)).contiguous(), (true * (1 + TIE)).contiguous()
        wanted, held = (
            torch.searchsorted(each, high, right=True) - torch.searchsorted(each, low)
            for each in (true, distances)
        )
        names, true_names = found.indices.contiguous().sort(dim=1).values, self.truth.indices
        is_listed = torch.searchsorted(names, true_names, right=True) > torch.searchsorted(names, true_names)
        share = (held / wanted).clamp(max=1).to(self.p.dtype).masked_fill_(is_listed, 1)
        return torch.stack([share.mean(dim=1), 1 - ((1 - share) * self.p).sum(dim=1)], dim=1)
