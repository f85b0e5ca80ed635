"""The leading eigenvectors of P's normalised Laplacian, for each connected piece of P on its own.

On a graph in pieces, the leading eigenvectors of the whole only tell the pieces apart, and say nothing of their
shapes. So every piece gets its own, all in the same passes over P, and the pieces are set side by side.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_tsne.affinities.graph import Graph
from torch_tsne.core import Context
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.utils.tensors import (
    CPU,
    add_rows,
    inverse_permutation,
    nonzero,
    sparse_product,
    take_rows,
    zero_padded,
)

SPARE_VECTORS = 5  # beyond those wanted: convergence follows the gap to the last of them
DEGREE = 12  # of the filter between two orthogonalisations; float32 holds the range of its gains
MOST_ROUNDS = 30  # a line of 5,000 samples, whose gaps are near 1e-5, takes about 20
TOLERANCE = 0.05  # of a vector's residual, as a share of its gap to the last spare vector
HIGHEST_CUT = 0.25  # the filter damps all above this at least, so that its gains stay within 3,000
FILL = 0.2  # the largest piece's standard deviation, as a share of the distance between pieces


@dataclass(frozen=True)
class _Pieces:
    """The connected pieces of a graph, numbered from the largest down."""

    label: Tensor  # (n,) on the device
    sizes: Tensor  # (pieces,) on the CPU

    def total(self, values: Tensor) -> Tensor:
        """Return each piece's sum of values (n, k)."""
        return add_rows(values.new_zeros(len(self.sizes), values.shape[1]), self.label, values)

    def spread(self, values: Tensor) -> Tensor:
        """Return for each sample its piece's row of values."""
        return take_rows(values, self.label)

    def products(self, a: Tensor, b: Tensor) -> Tensor:
        """Return each piece's aᵀb, shape (pieces, k, k), on the CPU, where the small decompositions run."""
        return torch.stack([self.total(column[:, None] * b) for column in a.T], dim=1).cpu().double()

    def combine(self, vectors: Tensor, matrices: Tensor) -> Tensor:
        """Return vectors (n, k), each row times its piece's matrix."""
        rows = matrices.to(vectors.dtype).to(vectors.device).unbind(dim=1)
        terms = (column[:, None] * self.spread(row) for column, row in zip(vectors.T, rows, strict=True))
        return sum(terms, torch.zeros_like(vectors))


def _find_pieces(P: SparseRows, n: int, context: Context) -> _Pieces:
    """Each rank joins the samples that its rows link, and then all join what any of them has joined."""
    starts = np.pad(P.starts.cpu().numpy(), (P.rows.start, n - P.rows.stop), "edge")
    # Unlike the array classes, these narrow their indices to int32, which older versions of csgraph require.
    entries = (P.values > 0).cpu().numpy(), P.columns.cpu().numpy().copy(), starts
    graph = sp.csr_matrix(entries, shape=(n, n))
    graph.eliminate_zeros()
    # One process has the whole of a symmetric graph, whose strong components need no transpose.
    labels = connected_components(graph, connection="strong" if context.comm.size == 1 else "weak")[1]
    firsts = np.unique(labels, return_index=True)[1][labels]
    firsts = context.comm.all_gather_rows(torch.from_numpy(firsts).to(context.device)).cpu().numpy()
    joins = sp.coo_matrix((np.ones(len(firsts)), (np.arange(len(firsts)) % n, firsts)), shape=(n, n))
    labels = connected_components(joins, directed=False)[1]
    sizes, by_size = torch.from_numpy(np.bincount(labels)).sort(descending=True, stable=True)
    return _Pieces(inverse_permutation(by_size)[torch.from_numpy(labels).long()].to(context.device), sizes)


class _Laplacian:
    """I − D⁻¹P, whose eigenvectors are D^−½ times the normalised Laplacian's, and orthogonal under D."""

    def __init__(self, P: SparseRows, n: int, context: Context) -> None:
        self.parts, self.comm = (P.starts, P.columns.long(), P.values), context.comm
        self.degrees = self._times_p(P.values.new_ones(n, 1))

    def _times_p(self, vectors: Tensor) -> Tensor:
        is_empty = len(self.parts[0]) == 1
        return self.comm.all_gather_rows(vectors[:0] if is_empty else sparse_product(*self.parts, vectors))

    def __call__(self, vectors: Tensor) -> Tensor:
        return vectors - self._times_p(vectors).div_(nonzero(self.degrees))


def _filtered(laplacian: _Laplacian, vectors: Tensor, cut: Tensor) -> Tensor:
    """Apply the Chebyshev polynomial that stays within ±1 on the eigenvalues from `cut` to 2, and soars below."""
    centre, radius = 1 + cut / 2, 1 - cut / 2
    before, now = vectors, (centre * vectors - laplacian(vectors)) / radius
    for _ in range(DEGREE - 1):
        before, now = now, 2 * (centre * now - laplacian(now)) / radius - before
    return now


def _ritz_pairs(
    laplacian: _Laplacian, vectors: Tensor, pieces: _Pieces, context: Context
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the best eigenvectors in the vectors' span, constants apart, with their values and residuals' norms.

    The last two have shape (pieces, k). A piece too small for k vectors has zero vectors, of value 2, at the end.
    """
    weights = laplacian.degrees / pieces.spread(nonzero(pieces.total(laplacian.degrees)))
    vectors = vectors - pieces.spread(pieces.total(weights * vectors))
    images, weighted = laplacian(vectors), weights * vectors
    variances, axes = torch.linalg.eigh(pieces.products(weighted, vectors))
    is_spanned = variances > 1e-5 * variances[:, -1:].clamp(min=1e-3)
    basis = axes * torch.where(is_spanned, variances.abs().rsqrt(), 0)[:, None, :]
    small = basis.mT @ pieces.products(weighted, images) @ basis + torch.diag_embed(2.0 * ~is_spanned)
    values, turn = torch.linalg.eigh(small)
    values, turn = (
        context.comm.broadcast(each.to(vectors.dtype).to(context.device)) for each in (values, basis @ turn)
    )
    vectors = pieces.combine(vectors, turn)
    residuals = pieces.combine(images, turn) - pieces.spread(values) * vectors
    return vectors, values, pieces.total(weights * residuals.square()).sqrt()


def _eigenvectors(P: Graph, pieces: _Pieces, dimensions: int, context: Context) -> Tensor:
    """Return each piece's leading eigenvectors, of unit variance, by filtered subspace iteration."""
    n, laplacian = P.n, _Laplacian(P.share, P.n, context)
    vectors = context.normal("spectral", n, dimensions + SPARE_VECTORS)
    cut = vectors.new_full((n, 1), HIGHEST_CUT)
    with context.stage("start", MOST_ROUNDS, "pass") as bar:
        for _ in range(MOST_ROUNDS):
            vectors = _filtered(laplacian, vectors, cut)
            vectors, values, residuals = _ritz_pairs(laplacian, vectors, pieces, context)
            last = values[:, -1:].clamp(1e-6, HIGHEST_CUT)
            gaps = (values[:, -1:] - values).clamp(min=1e-5)
            unsettled = (residuals > TOLERANCE * gaps)[:, :dimensions].any(dim=1)
            bar.update()
            if context.comm.all(pieces.sizes[unsettled.cpu()].sum().item() <= n // 100):
                break
            cut = pieces.spread(last)
        bar.total = bar.n
    vectors = vectors[:, :dimensions]
    signs = torch.where(pieces.total(vectors**3) < 0, -1, 1)  # which no seed changes
    return vectors * pieces.spread(signs)


def _lattice(count: int, dimensions: int) -> Tensor:
    """Return the `count` points of the integer lattice that are nearest the origin, using at most three axes."""
    axes = min(dimensions, 3)
    reach = math.ceil(count ** (1 / axes) / 2)
    points = torch.tensor(list(itertools.product(range(-reach, reach + 1), repeat=axes)), device=CPU)
    nearest = (points - 0.25).square().sum(dim=1).argsort(stable=True)[:count]
    return zero_padded(points[nearest], 0, dimensions - axes)


def spectral_coordinates(P: Graph, dimensions: int, context: Context) -> Tensor:
    """Return centred coordinates of shape (n, dimensions)."""
    pieces = _find_pieces(P.share, P.n, context)
    y = _eigenvectors(P, pieces, dimensions, context)
    scales = FILL * (pieces.sizes / pieces.sizes[0])[:, None] ** (1 / dimensions)
    places, scales = (each.to(y.dtype).to(y.device) for each in (_lattice(len(scales), dimensions), scales))
    y = y * pieces.spread(scales) + pieces.spread(places)
    return y - y.mean(dim=0)
