"""Samples that tie must not be drawn with a shape that the data does not have."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

from tests.samples import assert_good_map, make_blobs, make_noise, small_subsample
from torch_tsne import TorchTSNE, joint_probabilities

COPIES = 300
X, LABELS = make_blobs(700)
X[:COPIES], LABELS[:COPIES] = 0, 4
DISTANCES = cdist(X, X)
GRAPH = kneighbors_graph(X, 15, mode="distance")
MULTIPLES = np.vstack([np.linspace(0.5, 2, COPIES)[:, None] * make_noise(1, 10, 5), X[COPIES:]]).astype("f4")
ROUTES = {
    "exact search": (X, {}),
    "approximate": (X, {"neighbors": "approximate"}),
    "plain torch": (X, {"backend": "torch", "metric": "manhattan"}),
    "multiples": (MULTIPLES, {"metric": "cosine"}),
    "sparse": (sp.csr_array(X), {"metric": "cosine"}),
    "scikit-learn": (X, {"metric": "canberra"}),
    "callable": (np.arange(700)[:, None], {"metric": lambda a, b: DISTANCES[int(a[0]), int(b[0])]}),
    "precomputed": (DISTANCES, {"metric": "precomputed"}),
    "graph": (GRAPH, {"metric": "precomputed"}),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*copies")


def tsne(**options):
    return TorchTSNE(perplexity=5, random_state=0, **options)


def assert_a_disc(points):
    """Assert that the points fill a round shape evenly, as no curve, ring or set of clumps does."""
    centred = points - points.mean(axis=0)
    narrow, wide = np.linalg.svd(centred, compute_uv=False)[::-1]
    radii = np.linalg.norm(centred, axis=1)
    gaps = cKDTree(points).query(points, [6])[0]
    assert narrow > 0.75 * wide
    assert np.quantile(radii, 0.1) < 0.45 * np.quantile(radii, 0.9)  # a third, in an even disc
    assert np.median(gaps) > 0.7 * np.median(radii) * (10 / len(points)) ** 0.5  # 1, in an even disc


@pytest.mark.parametrize("route", ROUTES)
def test_copies_form_one_disc_beside_the_other_samples(route):
    data, options = ROUTES[route]
    Y = tsne(**options).fit_transform(data)
    assert_a_disc(Y[:COPIES])
    assert_good_map(Y, LABELS)


def test_so_they_do_with_a_callers_neighbours_or_from_a_subsample_and_a_new_copy_joins_them():
    with small_subsample(400):
        for model in tsne().fit(X), tsne().fit(X, knn_graph=GRAPH):
            assert_a_disc(model.embedding_[:COPIES])
            assert cdist(model.transform(X[:1]), model.embedding_).argmin() < COPIES


@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_samples_that_are_all_equally_far_apart_form_no_ring(search):
    assert_a_disc(tsne(neighbors=search).fit_transform(np.eye(300)))


@pytest.mark.parametrize("route", ["exact search", "approximate", "graph"])
def test_each_copy_has_distinct_other_copies_for_neighbours(route):
    data, options = ROUTES[route]
    found = joint_probabilities(data, 5, **options)
    P = found.to_scipy()
    assert P.has_canonical_format
    assert not P.diagonal().any()
    np.testing.assert_allclose(found.perplexities[:COPIES].cpu(), 15, rtol=1e-3)
    assert np.diff(P[:COPIES, :COPIES].indptr).min() >= 15
    assert P[:COPIES].sum(axis=1).max() < 2 / 700  # none is a hub


@pytest.mark.parametrize("route", ["approximate", "multiples", "sparse", "precomputed", "graph"])
def test_one_warning_counts_the_copies(route):
    data, options = ROUTES[route]
    with small_subsample(400), pytest.warns(UserWarning, match="300 of 700 samples .* row 0") as caught:
        tsne(max_iter=1, **options).fit(data)
    assert sum("copies" in str(each.message) for each in caught) == 1


def test_a_few_copies_get_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tsne(max_iter=1).fit(X[COPIES - 20 :])
        tsne(max_iter=1).fit(X[COPIES:].repeat(3, axis=0))
