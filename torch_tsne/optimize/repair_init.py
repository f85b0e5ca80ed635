"""Repairing a given init from which the descent could not reach a good embedding.

t-SNE's pull weakens with distance, so points that start hundreds of units from their neighbours never arrive.
"""

import math

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.initialization import shrunk
from torch_tsne.objective import Objective
from torch_tsne.optimize.stopping import measure_kl

BULK = 0.9  # the share of the points that sets a start's radius
REACH = 10.0  # on the digits, a random start of this radius still untangles
WIDEST = 5.0  # times √n: a finished embedding's radius is about half of that
FEWEST_SAMPLES = 400  # below this many, embeddings get no narrower
OUTLIER = 10.0  # radii from the centre


def repaired(y: Tensor, kl: Objective, context: Context) -> Tensor:
    """Move far outliers in. Shrink a wide start, unless it has a finished size and fits P better as it is."""
    centre = _quantile(y, 0.5)
    radii = torch.linalg.vector_norm(y - centre, dim=1, keepdim=True)
    radius = float(_quantile(radii, BULK))
    limit = max(OUTLIER * radius, REACH)
    y = torch.where(radii > limit, centre + (y - centre) * (limit / radii), y)
    if radius <= REACH:
        return y
    small = shrunk(y - centre, context)
    fits_better = measure_kl(kl, y, 0) <= measure_kl(kl, small, 0)
    return y if fits_better and radius <= WIDEST * math.sqrt(max(len(y), FEWEST_SAMPLES)) else small


def _quantile(values: Tensor, share: float) -> Tensor:
    return values.sort(dim=0).values[int(share * (len(values) - 1))]
