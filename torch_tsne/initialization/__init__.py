"""Where the points start."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.core import Context, Matrix
from torch_tsne.initialization.spectral import spectral_coordinates
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.pca import principal_scores
from torch_tsne.utils.tensors import widest_float, zero_padded

SPREAD = 1e-4  # the standard deviation of a start's first axis
JITTER = 0.01  # noise, as a share of that: it parts duplicates and fills axes that PCA cannot
BEND = 0.01  # likewise; smoothed over its neighbours, the jitter is far less
# The PCA start that the next component scales, measured on rolled sheets, curves and images by their tears.
MOST_RESIDUAL = 0.2  # the standard deviation of the component after the depth, as a share of the first's
WIDE_SPREAD, WIDE_BEND = 2.0, 0.1
DEPTH_SCALE = 0.2  # in the logarithm of the scale, for a depth of one standard deviation of the first axis
MOST_DEPTH, MOST_RADIUS = 2.5, 5.0  # in that unit; an outlier that starts farther off would not arrive
MAX_COORDINATE = 1e12  # squared distances must fit float32 with a wide margin


@dataclass(frozen=True, eq=False)
class Start:
    method: str  # "given", "random", "spectral", "pca", or "scaled": PCA, scaled by its next component if that helps
    dimensions: int
    given: Tensor | None = None


def initial_embedding(features: Matrix, start: Start, context: Context) -> Tensor:
    """Return the initial coordinates, by any method but the spectral one."""
    if start.given is not None:
        return start.given
    if start.method == "random":
        return random_start(len(features), start.dimensions, context)
    if start.method == "scaled":
        return _scaled_start(features, start.dimensions, context)
    return _bent(pca_start(features, start.dimensions, context), BEND)


def spectral_start(P: Graph, dimensions: int, context: Context) -> Tensor:
    """Return the leading eigenvectors of P's Laplacian."""
    return shrunk(spectral_coordinates(P, dimensions, context), context)


def _scaled_start(features: Matrix, dimensions: int, context: Context) -> Tensor:
    """Return the principal components, scaled by the next one, the depth, if those hold nearly all of the data.

    Other data keeps a tiny start, whose growth sorts out the clusters that PCA lays on each other.
    """
    y = pca_start(features, dimensions + 2, context)
    if float(_deviation(y[:, -1])) > MOST_RESIDUAL * SPREAD:
        return _bent(y[:, :dimensions].clone(), BEND)
    return _scaled_by_depth(y[:, :dimensions], y[:, dimensions, None] / SPREAD, context)


def _scaled_by_depth(y: Tensor, depth: Tensor, context: Context) -> Tensor:
    """Return y scaled by its depth, at a size at which the repulsion already keeps it from collapsing.

    Seen flat, a rolled sheet or a tube is a curve, and each part of it would unfold to a side of its own, with a tear
    at every twist. Depth sets all parts off to the same side. Early exaggeration would wipe that out of a tiny start.
    """
    scales = torch.exp(DEPTH_SCALE * depth.clamp(-MOST_DEPTH, MOST_DEPTH))
    y = _bent(shrunk(y * scales, context), WIDE_BEND) / SPREAD
    return WIDE_SPREAD * y / (torch.linalg.vector_norm(y, dim=1, keepdim=True) / MOST_RADIUS).clamp(min=1)


def _bent(y: Tensor, bend: float) -> Tensor:
    """Bend a start slightly. A straight line would buckle wherever the jitter says, and tear in the tight folds."""
    y[:, 1:2] += bend * SPREAD * ((y[:, :1] / SPREAD).clamp(-2, 2).square() - 1)
    return y


def random_start(n: int, dimensions: int, context: Context) -> Tensor:
    """Return Gaussian noise."""
    return SPREAD * context.normal("start", n, dimensions)


def pca_start(matrix: Matrix, dimensions: int, context: Context) -> Tensor:
    """Return the first principal components."""
    scores = principal_scores(matrix, dimensions, context, "start")
    return shrunk(zero_padded(scores, 0, dimensions - scores.shape[1]), context)


def shrunk(y: Tensor, context: Context) -> Tensor:
    """Return coordinates brought down to the size of a start."""
    y = y / y.abs().max().clamp(min=torch.finfo(y.dtype).tiny)
    y = y * (SPREAD / _deviation(y[:, 0]).clamp(min=1e-6))
    return y + JITTER * random_start(len(y), y.shape[1], context)


def _deviation(values: Tensor) -> Tensor:
    return values.to(widest_float(values.device)).std(correction=0).to(values.dtype)


def given_start(
    init: Any, n: int, dimensions: int | None, device: torch.device, dtype: torch.dtype | None
) -> Tensor:
    """Return a checked copy of the caller's coordinates."""
    matrix = as_matrix(init, "init")
    if matrix.shape != (n, dimensions or matrix.shape[1]):
        raise ValueError(
            f"init must have shape ({n}, {dimensions or 'any'}), one row for each sample, and has {matrix.shape}."
        )
    start = matrix.read(slice(None), device)
    if (largest := float(start.abs().max())) > MAX_COORDINATE:
        raise ValueError(
            f"init has a coordinate of {largest:.3g}, and the limit is {MAX_COORDINATE:g}. Scale it down."
        )
    return start.to(dtype or start.dtype, copy=True).to(device)
