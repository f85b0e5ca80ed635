"""From places on the map back to features."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise_distances

from tests.samples import make_blobs
from torch_tsne import TorchTSNE

X, LABELS = make_blobs(120)
CENTRES = np.stack([X[label == LABELS].mean(axis=0) for label in range(4)])


def tsne(**parameters):
    return TorchTSNE(**{"random_state": 0, "max_iter": 120, "perplexity": 15, **parameters})


def middles(model):
    return np.stack([np.median(model.embedding_[label == LABELS], axis=0) for label in range(4)])


def test_new_digits_come_back_better_than_as_the_mean_of_ten_neighbours():
    old, new = np.split(load_digits().data[:800], [600])
    model = tsne().fit(old)
    places = model.transform(new)
    plain = old[cKDTree(model.embedding_).query(places, 10)[1]].mean(axis=1)
    assert np.square(model.inverse_transform(places) - new).sum() < np.square(plain - new).sum()


@pytest.mark.parametrize(
    ("form", "parameters"),
    [
        (np.asarray, {"n_components": 1}),
        (np.asarray, {"n_components": 5, "metric": "cosine"}),
        (np.asarray, {"metric": "canberra"}),
        (np.asarray, {"pca_components": 4}),
        (sp.csr_array, {}),
        (sp.csr_array, {"pca_components": 5}),
        (lambda X: np.where(np.eye(10)[np.arange(120) % 7 + 3], np.nan, X), {"metric": "nan_euclidean"}),
    ],
)
def test_the_middle_of_a_cluster_gives_its_typical_features(form, parameters):
    model = tsne(**parameters).fit(form(X))
    assert_allclose(model.inverse_transform(middles(model)), CENTRES, atol=1.5)


@pytest.mark.parametrize("components", [None, 4])
def test_the_answer_is_in_the_units_of_x(components):
    model = tsne(pca_components=components).fit(1e9 + 1e-3 * X.astype(np.float64))
    assert_allclose(1e3 * (model.inverse_transform(middles(model)) - 1e9), CENTRES, atol=1.5)


def test_a_tensor_gives_a_tensor_and_a_place_far_outside_stays_within_the_data():
    found = tsne().fit(X).inverse_transform(torch.tensor([[1e38, 0], [0, -1e4]], requires_grad=True))
    assert isinstance(found, torch.Tensor)
    assert ((X.min(axis=0) <= found.numpy()) & (found.numpy() <= X.max(axis=0))).all()


def test_what_has_no_way_back_is_a_clear_error():
    model = tsne(max_iter=1).fit(X)
    with pytest.raises(ValueError, match="Y has 10 columns, and the map has 2"):
        model.inverse_transform(X)
    with pytest.raises(ValueError, match="Y has 1 missing"):
        model.inverse_transform([[0, np.nan]])
    with pytest.raises(ValueError, match="inverse_transform needs features"):
        tsne(metric="precomputed", max_iter=1).fit(pairwise_distances(X)).inverse_transform([[0, 0]])
