"""The batched bisection that gives every row its perplexity."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tsne.tensors import nonzero

# Halvings of a bracket on log β before the last, linear step, whose error is about the bracket's square.
HALVINGS = {torch.float32: 13, torch.float64: 22}
FLAT, SHARP = (
    0.003,
    60.0,
)  # β · gap at which a row is as good as uniform, and its next neighbour as good as gone
NEGLIGIBLE = 1e-20  # smaller probabilities become zero, or they would end as slow subnormal numbers


class Calibrated(NamedTuple):
    p: Tensor  # (m, k) p(j|i), averaged over the scales
    sigmas: Tensor  # (m, scales), in the unit of the distances
    perplexities: Tensor  # (m, scales), as reached


def feasible_perplexities(
    perplexity: float | Sequence[float], n: int, warn: bool = True
) -> tuple[float, ...]:
    """Return the perplexities, with any that n rows cannot reach lowered to a third of the other rows."""
    asked = tuple(torch.as_tensor(perplexity, dtype=torch.float64, device="cpu").reshape(-1).tolist())
    feasible = tuple(each if each < n - 1 else max(1.0, (n - 1) / 3) for each in asked)
    if warn and feasible != asked:
        shown = [", ".join(f"{each:g}" for each in values) for values in (asked, feasible)]
        warnings.warn(
            f"perplexity {shown[0]} is too large for {n} rows, and was lowered to {shown[1]}.", stacklevel=3
        )
    return feasible


def _entropy(gaps: Tensor, log_beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's entropy, its weights exp(−β · gap), and their sum."""
    logits = (gaps * -log_beta.exp()).clamp_(min=-SHARP)
    weights = logits.exp()
    total = weights.sum(dim=1, keepdim=True)
    return total.log() - logits.mul_(weights).sum(dim=1, keepdim=True) / total, weights, total


def _bisect(gaps: Tensor, perplexity: float) -> Tensor:
    """Return log β, shape (m, 1), for gaps (m, k) between each squared distance and its row's least."""
    widest = nonzero(gaps.amax(dim=1, keepdim=True))
    low = math.log(FLAT) - widest.log()
    width = math.log(SHARP) - torch.where(gaps > 0, gaps, widest).amin(dim=1, keepdim=True).log() - low
    above, below = torch.ones_like(low), -torch.ones_like(low)  # the excess entropy at the bracket's ends
    for _ in range(HALVINGS[gaps.dtype]):
        width = width / 2
        middle = low + width
        excess = _entropy(gaps, middle)[0] - math.log(perplexity)
        too_flat = excess > 0
        low = torch.where(too_flat, middle, low)
        above, below = torch.where(too_flat, excess, above), torch.where(too_flat, below, excess)
    return low + width * above / (above - below)


def calibrate(distances: Tensor, perplexities: Sequence[float]) -> Calibrated:
    """Return p(j|i) ∝ exp(−distance² / 2σi²) over each row of distances (m, k)."""
    least, greatest = distances.amin(dim=1, keepdim=True), distances.amax(dim=1, keepdim=True)
    excess = distances - least
    # In this unit, the smallest gap and the largest are equally far from 1, whatever the input's scale.
    unit = nonzero(
        torch.where(excess > 0, excess, greatest).amin(dim=1, keepdim=True).sqrt() * greatest.sqrt()
    )
    gaps = ((excess / unit) * (distances / unit + least / unit)).clamp_(max=1e30)
    gaps = torch.where(excess > 0, gaps.clamp(min=1e-30), 0)
    p, sigmas, reached = torch.zeros_like(gaps), [], []
    for perplexity in perplexities:
        log_beta = _bisect(gaps, perplexity)
        entropy, weights, total = _entropy(gaps, log_beta)
        p += weights / (total * len(perplexities))
        sigmas.append(unit * (-log_beta / 2).exp() / math.sqrt(2))
        reached.append(entropy.exp())
    return Calibrated(p.masked_fill_(p < NEGLIGIBLE, 0), torch.cat(sigmas, dim=1), torch.cat(reached, dim=1))
