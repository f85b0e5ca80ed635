"""Whether the density falls between two groups of points, along the line that parts them best."""

from typing import NamedTuple

import numpy as np

COMPONENTS = 50
FOLDS = 4
# Of the typical variance, added in all directions. With much less, the discriminant bends along a curved surface.
SHRINKAGE = 0.1
WINDOW = 0.25  # of the distance between the two means, or of what that would be in one uniform piece
# A valley lies below this share of the peaks on both sides, by so many standard errors. Chosen on 20 shapes without
# clusters, and on Gaussians 4 standard deviations apart.
DEPTH, STANDARD_ERRORS = 0.85, 3.3
PARTED = 0.5  # the least difference between the groups' shares beyond a valley: one that cuts through both is not theirs


class Valley(NamedTuple):
    verdict: str
    ratio: float  # of the density in the valley to that at the lower peak
    place: float = 0.0  # on the line


def classical_scaling(lengths: np.ndarray) -> np.ndarray:
    """Return at most COMPONENTS coordinates for m points, given their distances to some of them, (m, landmarks)."""
    products = np.square(lengths / (lengths.max() or 1), dtype=np.float64)
    products -= products.mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    basis = np.random.default_rng(0).normal(size=(products.shape[1], COMPONENTS + 10))
    basis = np.linalg.qr(products @ np.linalg.qr(products.T @ (products @ basis))[0])[0]
    reduced = basis.T @ products
    values, vectors = np.linalg.eigh(reduced @ reduced.T)
    return basis @ vectors[:, -COMPONENTS:] * values[-COMPONENTS:].clip(min=0) ** 0.25


def discriminant(points: np.ndarray, is_second: np.ndarray) -> np.ndarray:
    """Return each point's place on the linear discriminant of other points, with the groups' means at ±0.5.

    The points come group by group, and in random order within each.
    """
    places, folds = np.empty(len(points)), np.arange(len(points)) % FOLDS
    for fold in range(FOLDS):
        known, sides = points[folds != fold], is_second[folds != fold]
        means = np.stack([known[~sides].mean(axis=0), known[sides].mean(axis=0)])
        offsets = known - means[sides.astype(np.int64)]
        scatter = offsets.T @ offsets
        ridge = SHRINKAGE * np.square(scatter).sum() / np.trace(scatter) if scatter.any() else 1
        axis = np.linalg.solve(scatter + ridge * np.eye(len(scatter)), means[1] - means[0])
        gap = (means[1] - means[0]) @ axis
        places[folds == fold] = (points[folds == fold] - means.mean(axis=0)) @ axis / (gap or 1)
    return places


def find_valley(places: np.ndarray, is_second: np.ndarray, weights: np.ndarray) -> Valley:
    """Slide a window along the line, and judge its lows between the two groups' means.

    A point's weight is the number of samples that it stands for.
    """
    unit = max(1, 12**0.5 * min(places[is_second].std(), places[~is_second].std()))
    centres = unit * np.arange(-60, 61) / 40
    inside = np.abs(places - centres[:, None]) <= unit * WINDOW / 2
    counts, variances = inside @ weights, inside @ weights**2
    lows = np.flatnonzero(np.abs(centres) <= 0.5)
    left, right = np.array([(counts[: at + 1].argmax(), at + counts[at:].argmax()) for at in lows]).T
    peaks = np.where(counts[left] < counts[right], left, right)
    errors = np.sqrt(DEPTH**2 * variances[peaks] + variances[lows])
    is_valley = DEPTH * counts[peaks] - counts[lows] > STANDARD_ERRORS * errors
    beyond = places > centres[lows, None]
    is_valley &= beyond[:, is_second].mean(axis=1) - beyond[:, ~is_second].mean(axis=1) > PARTED
    ratios = counts[lows] / counts[peaks].clip(min=1)
    if is_valley.any():
        best = np.where(is_valley, ratios, np.inf).argmin()
        return Valley("separate", ratios[best], centres[lows[best]])
    if (
        counts[peaks] ** 2 <= STANDARD_ERRORS**2 * variances[peaks]
    ).all():  # even an empty valley would not count
        return Valley("too few", np.nan)
    # The lowest of many windows is low by chance, so report the middle third of the way against its ends.
    middle, *ends = (
        np.interp(at + np.linspace(-1, 1, 9) / 6, centres, counts).mean() for at in (0, -0.5, 0.5)
    )
    return Valley("joined", min(1, middle / max(1, min(ends))))
