"""Whether the density falls between two clusters of points, along the line that parts them best."""

import numpy as np
import torch
from scipy.spatial import KDTree

COMPONENTS, FOLDS = 50, 4
# Of the typical variance, added in all directions. With much less, the discriminant bends along a curved surface.
SHRINKAGE = 0.1
WINDOW = 0.25  # of the distance between the two means, or of what that would be in one uniform piece
# A valley lies below this share of the peaks on both sides, by so many standard errors. Chosen on 20 shapes without
# clusters, and on Gaussians 4 standard deviations apart.
DEPTH, STANDARD_ERRORS = 0.85, 3.3
PARTED = 0.5  # the least difference between the clusters' shares beyond a valley, or it cuts through both
# Seen along the line, in so many components, a point lies among the clusters if their share of its nearest is half
# the usual one, or if it is within BEND of the line's length from one. Chosen on pairs and halves of digits.
SEEN_COMPONENTS, MATCHES, BEND = 10, 20, 0.2
NEITHER = 2  # the group of a point in no cluster; the clusters are groups 0 and 1

Verdict = tuple[str, float]  # with the valley
TOO_FEW = "too few", np.nan


def judge_points(lengths: np.ndarray, groups: np.ndarray, weights: np.ndarray, may_bend: bool) -> Verdict:
    """Judge m points by their distances to some of them, (m, landmarks). Each stands for its weight in samples."""
    products = torch.from_numpy(lengths / (lengths.max() or 1)).float().square_()
    products -= products.mean(dim=0)
    products -= products.mean(dim=1, keepdim=True)
    basis = torch.from_numpy(np.random.default_rng(0).normal(size=(len(products), COMPONENTS))).float()
    for _ in range(2):  # classical scaling, by subspace iteration
        basis = torch.linalg.qr(products @ torch.linalg.qr(products.T @ basis).Q).Q
    axes, values, _ = torch.linalg.svd(basis.T @ products, full_matrices=False)
    points = (basis @ axes * values.sqrt()).double().numpy()
    if (groups == NEITHER).any() and not may_bend:  # on a surface, whatever lies between is in line
        weights = weights * _are_in_line(points[:, :SEEN_COMPONENTS], groups, weights)
    return _find_valley(_discriminant(points, groups), groups, weights)


def _are_in_line(points: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return whether each point lies among the clusters' own, when seen along the line between their means.

    What a selection left out of one dense piece does, and fills the valley. Another group off to the side does not.
    """
    axis = points[groups == 1].mean(axis=0) - points[groups == 0].mean(axis=0)
    seen, is_own = points - np.outer(points @ axis, axis) / (axis @ axis or 1), groups != NEITHER
    near = KDTree(seen).query(seen, MATCHES + 1)[1][:, 1:]
    shares = (weights * is_own)[near].sum(axis=1) / weights[near].sum(axis=1)
    is_close = KDTree(seen[is_own]).query(seen)[0] <= BEND * np.linalg.norm(axis)
    return is_close | (shares >= np.median(shares[is_own]) / 2)


def _discriminant(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each point's place on the linear discriminant of other points, with the clusters' means at ±0.5."""
    places, folds = np.empty(len(points)), np.random.default_rng(0).permutation(len(points)) % FOLDS
    for fold in range(FOLDS):
        first, second = (points[(folds != fold) & (groups == group)] for group in (0, 1))
        start, end = first.mean(axis=0), second.mean(axis=0)
        offsets = np.concatenate([first - start, second - end])
        scatter = offsets.T @ offsets
        ridge = SHRINKAGE * np.square(scatter).sum() / np.trace(scatter) if scatter.any() else 1
        axis = np.linalg.solve(scatter + ridge * np.eye(len(scatter)), end - start)
        axis /= (end - start) @ axis or 1
        places[folds == fold] = (points[folds == fold] - (start + end) / 2) @ axis
    return places


def _find_valley(places: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> Verdict:
    """Slide a window along the line, and judge its lows between the clusters' means."""
    first, second = places[groups == 0], places[groups == 1]
    unit = max(1, 12**0.5 * min(first.std(), second.std()))
    centres = unit * np.arange(-60, 61) / 40
    inside = np.abs(places - centres[:, None]) <= unit * WINDOW / 2
    counts, variances = inside @ weights, inside @ weights**2
    lows = np.flatnonzero(np.abs(centres) <= 0.5)
    left, right = np.array([(counts[: at + 1].argmax(), at + counts[at:].argmax()) for at in lows]).T
    peaks = np.where(counts[left] < counts[right], left, right)
    errors = np.sqrt(DEPTH**2 * variances[peaks] + variances[lows])
    parted = (second > centres[lows, None]).mean(axis=1) - (first > centres[lows, None]).mean(axis=1)
    is_valley = (DEPTH * counts[peaks] - counts[lows] > STANDARD_ERRORS * errors) & (parted > PARTED)
    if is_valley.any():
        return "separate", (counts[lows[is_valley]] / counts[peaks[is_valley]]).min()
    if (counts[peaks] ** 2 <= STANDARD_ERRORS**2 * variances[peaks]).all():
        return TOO_FEW  # for even an empty valley to count
    # The lowest of many windows is low by chance, so report the middle third of the way against its ends.
    third = np.linspace(-1, 1, 9) / 6
    middle, *ends = (np.interp(at + third, centres, counts).mean() for at in (0, -0.5, 0.5))
    return "joined", min(1, middle / max(1, min(ends)))
