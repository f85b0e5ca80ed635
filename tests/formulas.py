"""The method written out densely in float64, to compare with. None of it uses the code under test."""

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import entr, softmax

from tests.samples import to_numpy


def conditional_p(distances, perplexity, k=None):
    """Return p(j|i) over each row's k nearest others, by one root search a row."""
    squares = np.asarray(distances, np.float64) ** 2
    np.fill_diagonal(squares, np.inf)
    p = np.zeros_like(squares)
    for i, row in enumerate(squares):
        near = np.argsort(row)[: k or len(row) - 1]
        gaps = (row[near] - row[near[0]]) / np.median(row[near])

        def excess(log_beta, gaps=gaps):
            return entr(softmax(-np.exp(log_beta) * gaps)).sum() - np.log(perplexity)

        p[i, near] = softmax(-np.exp(brentq(excess, -30, 30)) * gaps)
    return p


def joint_p(distances, perplexity, k=None):
    p = conditional_p(distances, perplexity, k)
    return (p + p.T) / (2 * len(p))


def kl_and_gradient(p, Y, variant="tsne", dof=1.0):
    """Return the KL and its gradient. For "sne", p is conditional, and otherwise joint."""
    p, Y = (to_numpy(each).astype(np.float64) for each in (p, Y))
    offsets = Y[:, None] - Y
    s = (offsets**2).sum(axis=2)
    log_w = -dof * np.log1p(s / dof) if variant == "tsne" else -s
    np.fill_diagonal(log_w, -np.inf)
    axes = 1 if variant == "sne" else (0, 1)
    log_q = log_w - torch.from_numpy(log_w).logsumexp(axes, keepdim=True).numpy()
    mismatch = p - np.exp(log_q)
    springs = {
        "tsne": 4 * mismatch / (1 + s / dof),
        "symmetric_sne": 4 * mismatch,
        "sne": 2 * (mismatch + mismatch.T),
    }
    kl = (p[p > 0] * (np.log(p[p > 0]) - log_q[p > 0])).sum()
    return kl, (springs[variant][..., None] * offsets).sum(axis=1)


def relative_error(found, expected):
    found, expected = (to_numpy(each).astype(np.float64) for each in (found, expected))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
