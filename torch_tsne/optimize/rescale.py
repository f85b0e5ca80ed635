"""Moves of a whole embedding, in place, which single points make too slowly or not at all."""

import math

import torch
from torch import Tensor

from torch_tsne.core import Context
from torch_tsne.initialization import SPREAD
from torch_tsne.utils.tensors import widest_float

COLLAPSED = SPREAD / 100  # a standard deviation below which exaggeration has crushed an axis
LEAST_TO_ENLARGE = 1e-20


def undo_collapse(y: Tensor, step: int, context: Context) -> None:
    """Undo the crushing of a centred embedding, which exaggeration does to data without strong clusters.

    One that has shrunk below a start's size is enlarged, which keeps its layout. A lost axis gets noise.
    """
    wide = y.to(widest_float(y.device))
    variances = torch.linalg.eigvalsh((wide.T @ wide).cpu() / len(y)).clamp(min=0)
    narrowest, widest = math.sqrt(variances[0]), math.sqrt(variances[-1])
    factor = SPREAD / widest if LEAST_TO_ENLARGE < widest < SPREAD else 1.0
    y *= factor
    if factor * narrowest < COLLAPSED and len(y) > y.shape[1]:
        y += COLLAPSED * context.normal(f"lost axis {step}", *y.shape)


def rescaling_factor(slope: float, rate: float, limits: tuple[float, float]) -> float:
    """Return a gradient step in the logarithm of a centred embedding's size, in which the loss has that slope.

    The KL is least at a width of some 4√n. A point's own rate must suit the stiff springs to its neighbours, and at
    that rate the growth takes thousands of iterations, the more the larger n is.
    """
    return math.exp(max(limits[0], min(limits[1], -rate * slope)))
