"""A caller's anchors."""

from typing import Any

import torch
from torch import Tensor

from torch_tsne.core import Context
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
    if len(partial := (places.isnan().any(dim=1) & ~places.isnan().all(dim=1)).nonzero()):
        raise ValueError(
            f"Row {int(partial[0])} of anchors is partly NaN. Give all of a sample's coordinates, or only NaN to "
            "leave it free."
        )
    return places


def check_range(places: Tensor, holds_size: bool) -> None:
    """Refuse anchors among which floats lie too far apart to tell neighbours, or whose squares would overflow."""
    largest, centre = float(places.nan_to_num().abs().max()), float(places.cpu().nanmean(dim=0).abs().max())
    spacing = (largest if holds_size else centre) * torch.finfo(places.dtype).eps
    if largest > MAX_COORDINATE or spacing > RESOLUTION:
        raise ValueError(
            f"anchors has a coordinate of {largest:.3g}, which is too far out for an embedding in "
            f"{places.dtype}. Scale them down, or subtract their mean."
        )
