"""The exact and the approximate search, and the order of rows after each."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import NearestNeighbors

from tests.formulas import kl_and_gradient, relative_error
from tests.samples import assert_good_map, make_blobs, make_noise, to_numpy
from torch_tsne import TorchTSNE, TSNEEmbedding, joint_probabilities
from torch_tsne.core.context import make_context
from torch_tsne.core.metrics import Metric
from torch_tsne.inputs.validation import as_matrix
from torch_tsne.neighbors import find_neighbors

on_each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])


def search(X, k, mode, device="cpu", backend="auto", metric="euclidean"):
    """Return distances and indices in the caller's order, and the search's own result."""
    found = find_neighbors(as_matrix(X), k, Metric(metric), mode, make_context(X, device, backend=backend))
    order = to_numpy(found.order.rows_at(torch.arange(len(X))))
    distances = to_numpy(found.distances).astype(np.float64) * 2.0**-found.exponent
    return distances[order.argsort()], order[to_numpy(found.indices)][order.argsort()], found


def truth(X, k, metric="euclidean"):
    return NearestNeighbors(n_neighbors=k, metric=metric).fit(X.astype(np.float64)).kneighbors()


def recall(indices, expected):
    return (indices[:, :, None] == expected[:, None]).any(axis=2).mean()


@on_each_backend
@pytest.mark.parametrize(("n", "d", "k"), [(2, 1, 1), (33, 3, 32), (301, 17, 40)])
def test_the_exact_search_is_scikit_learns(device, backend, n, d, k, small_blocks):
    X = make_noise(n, d).astype(np.float32)
    distances, indices, found = search(X, k, "exact", device, backend)
    expected = truth(X, k)
    assert_allclose(distances, expected[0], rtol=1e-5)
    assert_array_equal(indices, expected[1])
    assert found.recall == 1


@on_each_backend
@pytest.mark.parametrize("mode", ["exact", "approximate"])
def test_duplicates_find_each_other_and_never_themselves(device, backend, mode):
    X = np.tile(make_blobs(5)[0], (200, 1))
    distances, indices, _ = search(X, 30, mode, device, backend)
    rows = np.arange(1000)[:, None]
    assert not distances.any()
    assert ((indices % 5 == rows % 5) & (indices != rows)).all()
    assert (np.diff(np.sort(indices), axis=1) > 0).all()


INPUTS = {
    "clusters": lambda: make_blobs(4000, 12, clusters=20)[0],
    "noise": lambda: make_noise(4000, 6).astype(np.float32),
    "wide noise": lambda: make_noise(2000, 40).astype(np.float32),
    "heavy tails": lambda: (make_noise(4000, 5) / make_noise(4000, 1, seed=1)).astype(np.float32),
}


@pytest.mark.parametrize(
    ("kind", "backend", "metric"),
    [
        *[(kind, "auto", "euclidean") for kind in INPUTS],
        ("noise", "torch", "euclidean"),
        ("noise", "auto", "cosine"),
        ("noise", "auto", "manhattan"),
    ],
)
def test_the_approximate_search_finds_nearly_all_and_knows_how_many(device, kind, backend, metric):
    X = INPUTS[kind]()
    distances, indices, found = search(X, 20, "approximate", device, backend, metric)
    measured = recall(indices, truth(X, 20, metric)[1])
    assert measured >= 0.95
    assert found.recall == pytest.approx(measured, abs=0.015)
    assert (np.diff(distances, axis=1) >= 0).all()


@pytest.mark.parametrize(("n", "k"), [(2, 1), (5, 4), (300, 299), (700, 400)])
def test_the_approximate_search_serves_few_rows_and_many_neighbours(n, k):
    X = make_noise(n, 3).astype(np.float32)
    assert recall(search(X, k, "approximate")[1], truth(X, k)[1]) >= 0.95


def test_rows_are_in_the_callers_order_everywhere_after_an_approximate_search(device):
    X, labels = make_blobs(1200, 6, clusters=6)
    X *= 1 + labels[:, None]
    start, seen = 1e-2 * make_noise(1200, 2).astype(np.float32), []
    options = {"perplexity": 10, "neighbors": "approximate", "device": device, "random_state": 0}
    estimator = TorchTSNE(**options, init=start, max_iter=150, callbacks=seen.append).fit(X)
    P, exact = estimator.affinities_, joint_probabilities(X, 10, neighbors="exact")
    assert not torch.equal(P._order, P._order.sort().values)
    assert relative_error(P.to_dense(), exact.to_dense()) < 0.1
    assert_array_equal(P.to_scipy().toarray(), to_numpy(P.to_dense()))
    assert relative_error(P.sigmas, exact.sigmas) < 0.05
    assert_good_map(estimator.embedding_, labels)
    assert_array_equal(seen[-1].embedding, estimator.embedding_)
    assert_array_equal(to_numpy(estimator.module_.coordinates), estimator.embedding_)
    assert_array_equal(estimator.transform(X[:50]), estimator.embedding_[:50])
    for gradient in "analytic", "autograd":
        module = TSNEEmbedding(P, start, gradient=gradient, method="exact")
        module().backward()
        assert relative_error(module.coordinates.grad, kl_and_gradient(P.to_dense(), start)[1]) < 1e-3
