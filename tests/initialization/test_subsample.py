"""The start of a large fit, with "large" brought down to a few hundred samples."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors

from tests.samples import assert_good_map, make_blobs, make_noise, small_subsample
from torch_tsne import TorchTSNE

X, LABELS = make_blobs(400, 30, clusters=8)


@pytest.fixture(autouse=True)
def _small():
    with small_subsample(100):
        yield


def tsne(**parameters):
    return TorchTSNE(**{"perplexity": 5, "random_state": 0, **parameters})


def start(features, knn_graph=None, **parameters):
    """Return the start, but for one step of next to no length."""
    return tsne(max_iter=1, learning_rate=1e-9, **parameters).fit_transform(features, knn_graph=knn_graph)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"neighbors": "approximate"},
        {"neighbors": "approximate", "metric": "cosine", "method": "fft"},
        {"metric": "manhattan", "n_components": 3},
        {"pca_components": 7, "gradient": "autograd", "backend": "torch"},
    ],
    ids=str,
)
def test_the_clusters_lie_apart_before_the_first_iteration(parameters):
    Y = start(X, **parameters)
    assert np.ptp(Y) > 1
    assert_good_map(Y, LABELS, least=1)


def test_clusters_that_no_neighbour_ties_to_the_subsample_start_by_the_nearest_one():
    knots = np.repeat(X[:40] + make_noise(40, 30), 5, axis=0) + 1e-3 * make_noise(200, 30, seed=1)
    with small_subsample(50):  # so a quarter of the 40 knots have no sample in it
        Y = start(knots, perplexity=1.2)[::5]
    centres = np.array([Y[LABELS[:40] == label].mean(axis=0) for label in range(8)])
    assert_array_equal(np.linalg.norm(Y[:, None] - centres, axis=2).argmin(axis=1), LABELS[:40])


def test_the_absent_neighbours_of_a_given_graph_lead_nowhere():
    distances, neighbors = NearestNeighbors(n_neighbors=15).fit(X).kneighbors()
    neighbors[::3, 6:], distances[::3, 6:] = -1, np.inf
    Y = start(X, (neighbors, distances))
    assert np.ptp(Y) > 1
    assert_good_map(Y, LABELS, least=1)


@pytest.mark.parametrize(
    "parameters",
    [{"init": "random"}, {"global_weight": 0}, {"early_exaggeration_iter": 10}, {"metric": "canberra"}],
    ids=str,
)
def test_a_chosen_start_or_schedule_and_a_slow_metric_keep_the_tiny_start(parameters):
    assert np.ptp(start(X, **parameters)) < 0.01


def test_sparse_samples_keep_the_tiny_start():
    assert np.ptp(start(sp.csr_array(X))) < 0.01


def test_callbacks_hear_only_the_iterations_on_all_samples_and_change_nothing():
    seen = []
    model = tsne(max_iter=20, callbacks=seen.append, callback_every=1).fit(X)
    assert [(state.iteration, len(state.embedding)) for state in seen] == [(i, 400) for i in range(1, 21)]
    assert_array_equal(model.embedding_, tsne(max_iter=20).fit_transform(X))


def test_it_ends_as_well_as_a_fit_from_pca_in_fewer_iterations():
    pixels = load_digits().data
    with small_subsample(600):
        opened = tsne(perplexity=30).fit(pixels)
    with small_subsample(len(pixels)):
        plain = tsne(perplexity=30).fit(pixels)
    assert opened.n_iter_ < 0.8 * plain.n_iter_
    assert opened.kl_divergence_ < 1.02 * plain.kl_divergence_
