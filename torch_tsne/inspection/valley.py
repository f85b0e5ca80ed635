"""Whether the density falls between two groups of points, along the line that parts them best."""

from typing import NamedTuple

import numpy as np

COMPONENTS = 50
FOLDS = 4
SHRINKAGE = 0.1  # of the covariance, towards a sphere
WINDOW = 0.25  # of the distance between the two means, or of what that would be in one uniform piece
# A valley is this much lower than the peaks on both sides, by so many standard errors.
DEPTH, STANDARD_ERRORS = 0.75, 3.3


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
    """Return each point's place on the linear discriminant of other points, with the groups' means at ±0.5."""
    folds = np.empty(len(points), np.int64)
    folds[np.lexsort((np.random.default_rng(0).random(len(points)), is_second))] = (
        np.arange(len(points)) % FOLDS
    )
    places = np.empty(len(points))
    for fold in range(FOLDS):
        known, sides = points[folds != fold], is_second[folds != fold]
        means = np.stack([known[~sides].mean(axis=0), known[sides].mean(axis=0)])
        offsets = known - means[sides.astype(np.int64)]
        scatter = offsets.T @ offsets
        ridge = SHRINKAGE * np.trace(scatter) / len(scatter) or 1
        axis = np.linalg.solve(scatter + ridge * np.eye(len(scatter)), means[1] - means[0])
        gap = (means[1] - means[0]) @ axis
        places[folds == fold] = (points[folds == fold] - means.mean(axis=0)) @ axis / (gap or 1)
    return places


def find_valley(places: np.ndarray, is_second: np.ndarray, weights: np.ndarray) -> Valley:
    """Slide a window along the line, and judge its most significant low between the two groups' means.

    A point's weight is the number of samples that it stands for.
    """
    spread = min(places[side].std() for side in (is_second, ~is_second))
    width = WINDOW * max(1, 12**0.5 * spread)
    centres = np.linspace(-1.5, 1.5, 121) * width / WINDOW
    inside = np.abs(places - centres[:, None]) <= width / 2
    counts, variances = inside @ weights, inside @ weights**2
    between = np.flatnonzero(np.abs(centres) <= 0.5)
    left, right = (
        np.array([np.argmax(counts[: at + 1]) for at in between]),
        np.array([at + np.argmax(counts[at:]) for at in between]),
    )
    peaks = np.where(counts[left] < counts[right], left, right)
    errors = np.sqrt(DEPTH**2 * variances[peaks] + variances[between])
    scores = (DEPTH * counts[peaks] - counts[between]) / np.where(errors > 0, errors, np.inf)
    ratios = np.where(counts[peaks] > 0, counts[between] / counts[peaks].clip(min=1), 1)
    if scores.max() > STANDARD_ERRORS:
        best = np.where(scores > STANDARD_ERRORS, ratios, np.inf).argmin()
        return Valley("separate", ratios[best], centres[between[best]])
    # Even an empty valley would not be significant beside so low a peak.
    is_few = (counts[peaks] ** 2 <= STANDARD_ERRORS**2 * variances[peaks]).all()
    return Valley("too few" if is_few else "joined", ratios.min())
