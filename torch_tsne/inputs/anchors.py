"""A caller's anchors."""

from typing import Any

import torch
from torch import Tensor

from torch_tsne.core.context import Context
from torch_tsne.inputs.validation import as_matrix

MAX_COORDINATE = 1e12  # squared distances must fit float32
RESOLUTION = 0.1  # neighbours in an embedding are some five times as far apart


def read_anchors(anchors: Any, n: int, own: int, dimensions: int, context: Context) -> Tensor:
    """Return the anchors of all n samples, or of so many `own` ones."""
    matrix = as_matrix(anchors, "anchors", min_rows=0, allow_nan=True)
    if matrix.shape not in ((n, dimensions), (own, dimensions)):
        raise ValueError(
            f"anchors must have shape ({own}, {dimensions}), one row for each sample, and has {matrix.shape}. "
            "A row of NaN leaves its sample free."
        )
    places = matrix.read(slice(None), context.device).to(context.dtype, copy=True).to(context.device)
    is_free = places.isnan()
    if len(partial := (is_free.any(dim=1) & ~is_free.all(dim=1)).nonzero()):
        raise ValueError(
            f"Row {int(partial[0])} of anchors is partly NaN. Give all of a sample's coordinates, or only NaN to "
            "leave it free."
        )
    return places


def check_range(places: Tensor, holds_size: bool) -> None:
    """Refuse anchors among which floats lie too far apart to tell neighbours, or whose squares would overflow."""
    given = places[~places[:, 0].isnan()]
    largest, centre = float(given.abs().max()), float(given.mean(dim=0).abs().max())
    if (
        largest > MAX_COORDINATE
        or (largest if holds_size else centre) * torch.finfo(given.dtype).eps > RESOLUTION
    ):
        raise ValueError(
            f"anchors has a coordinate of {largest:.3g}, which is too far out for an embedding in "
            f"{places.dtype}. Scale them down, or subtract their mean."
        )
