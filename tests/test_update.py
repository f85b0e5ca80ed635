"""Adding samples to a fitted embedding."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError
from sklearn.metrics import pairwise_distances

from tests.samples import assert_good_map, make_blobs, recall
from torch_tsne import TorchTSNE, joint_probabilities

PIXELS, DIGITS = (
    each[np.random.default_rng(0).permutation(1797)[:900]] for each in load_digits(return_X_y=True)
)
X, LABELS = make_blobs(120)


def tsne(**parameters):
    return TorchTSNE(**{"random_state": 0, **parameters})


@cache
def fitted():
    return tsne(perplexity=10).fit(X[:100])


@cache
def first_digits():
    return tsne().fit(PIXELS[:500])


def drift(before, after):
    return np.median(np.linalg.norm(after[: len(before)] - before, axis=1)) / np.sqrt(
        before.var(axis=0).sum()
    )


def test_an_unseen_class_gets_a_place_of_its_own_and_the_old_samples_stay():
    is_old = (np.arange(900) < 750) & (DIGITS != 6)
    features, unseen = np.r_[PIXELS[is_old], PIXELS[~is_old]], np.r_[DIGITS[is_old], DIGITS[~is_old]] == 6
    model = tsne().fit(PIXELS[is_old])
    before, cold = model.embedding_, tsne().fit(features)
    assert model.update(PIXELS[~is_old]) is model
    Y = model.embedding_
    assert unseen[cKDTree(Y).query(Y[unseen], 11)[1]].mean() > 0.97
    assert drift(before, Y) < 0.04
    assert recall(features, Y) > recall(features, cold.embedding_) - 0.015
    assert model.n_iter_ < cold.n_iter_ / 2
    assert_allclose(model.affinities_.to_dense(), joint_probabilities(features).to_dense(), atol=1e-7)
    assert model.kl_divergence_ == pytest.approx(model.module_().item(), rel=1e-5)
    assert_array_equal(model.transform(features[-5:]), Y[-5:])


@pytest.mark.parametrize(
    "sizes", [[1, 1], [50] * 10, [500]], ids=["one", "many times", "more than there were"]
)
def test_any_number_of_samples_can_be_added(sizes):
    model = tsne().fit(PIXELS[:400])
    for size in sizes:
        before = model.embedding_
        assert drift(before, model.update(PIXELS[len(before) :][:size]).embedding_) < 0.08
    features = PIXELS[: 400 + sum(sizes)]
    assert recall(features, model.embedding_) > recall(features, tsne().fit_transform(features)) - 0.02


@pytest.mark.parametrize(
    ("old", "new", "parameters"),
    [
        (sp.csr_array, sp.csr_array, {"metric": "cosine"}),
        (sp.csr_array, np.asarray, {}),
        (np.asarray, sp.csr_array, {"metric": "manhattan"}),
        (sp.csr_array, sp.csr_array, {"pca_components": 4}),
        (np.asarray, torch.from_numpy, {"pca_components": 4, "neighbors": "approximate", "n_components": 3}),
        (torch.from_numpy, np.float64, {"metric": "canberra", "method": "exact"}),
        (np.int8, np.asarray, {"metric": lambda a, b: np.abs(a - b).sum(), "init": np.float32(X[:100, :2])}),
        (
            np.asarray,
            lambda x: np.where(x == x.max(), np.nan, x),
            {"metric": "nan_euclidean", "n_components": 1},
        ),
    ],
)
def test_every_kind_of_features_can_grow(old, new, parameters, device):
    model = tsne(perplexity=10, device=device, **parameters).fit(old(X[:100]))
    kind = type(model.embedding_)
    assert type(model.update(new(X[100:])).embedding_) is kind
    assert_good_map(model.embedding_, LABELS)


def test_a_loaded_model_grows_as_the_saved_one_does_and_can_be_saved_again(tmp_path):
    fitted().save(tmp_path / "model.pt")
    loaded = TorchTSNE.load(tmp_path / "model.pt").update(X[100:])
    assert_array_equal(loaded.embedding_, copy.copy(fitted()).update(X[100:]).embedding_)
    loaded.save(tmp_path / "model.pt")
    assert_array_equal(TorchTSNE.load(tmp_path / "model.pt").novelty(X), loaded.novelty(X))


def test_an_infinite_weight_leaves_the_old_samples_exactly_as_they_were():
    Y = copy.copy(fitted()).set_params(anchor_weight=np.inf).update(X[100:]).embedding_
    assert_array_equal(Y[:100], fitted().embedding_)
    assert_good_map(Y, LABELS)


def interrupt(state):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("batch", "parameters", "error", "message"),
    [
        (X[100:, :9], {}, ValueError, "9 features"),
        (X[100:] * np.nan, {}, ValueError, "missing or infinite"),
        (X[:0], {}, ValueError, "0 sample"),
        (X[100:], {"n_components": 3}, ValueError, "update needs the same samples and n_components"),
        (X[100:], {"callbacks": interrupt, "callback_every": 5}, KeyboardInterrupt, None),
    ],
)
def test_a_bad_batch_or_ctrl_c_leaves_the_model_as_it_was(batch, parameters, error, message):
    model = copy.deepcopy(fitted())
    with pytest.raises(error, match=message):
        model.set_params(**parameters).update(batch)
    model = pickle.loads(
        pickle.dumps(model.set_params(**{name: getattr(fitted(), name) for name in parameters}))
    )
    assert_array_equal(model.embedding_, fitted().embedding_)
    assert_array_equal(model.update(X[100:]).embedding_, copy.copy(fitted()).update(X[100:]).embedding_)


def test_where_it_cannot_work_it_says_why():
    with pytest.raises(NotFittedError):
        tsne().update(X)
    distances = pairwise_distances(X)
    with pytest.raises(ValueError, match=r"update needs features.*anchors="):
        tsne(metric="precomputed", max_iter=1).fit(distances[:100, :100]).update(distances[100:, :100])
    table = pd.DataFrame(X, columns=list("abcdefghij"))
    with pytest.raises(ValueError, match="feature names"):
        tsne(max_iter=1).fit(table).update(table[table.columns[::-1]])


@pytest.mark.filterwarnings("ignore::UserWarning")  # of novel samples
@pytest.mark.parametrize("count", [12, 40, 200])
def test_a_new_class_far_from_all_stays_together_at_any_size(count):
    Y = copy.copy(first_digits()).update(16 - PIXELS[-count:]).embedding_
    assert (cKDTree(Y).query(Y[500:], 11)[1][:, 1:] >= 500).mean() > 0.9


def test_a_class_that_arrives_a_few_at_a_time_makes_one_island():
    threes, others = PIXELS[DIGITS == 3], PIXELS[DIGITS != 3]
    model, is_three = tsne().fit(others[:400]), np.zeros(400, dtype=bool)
    for day in range(16):
        model.update(np.r_[others[400 + 25 * day :][:25], threes[5 * day :][:5]])
        is_three = np.r_[is_three, np.arange(30) >= 25]
    near = cKDTree(model.embedding_).query(model.embedding_[is_three], 9)[1]
    links = (near[:, :, None] == np.flatnonzero(is_three)).any(axis=1)
    assert np.bincount(connected_components(links, directed=False)[1]).max() > 0.9 * is_three.sum()


def test_a_map_that_is_updated_often_keeps_its_size():
    model = tsne().fit(PIXELS[:300])
    before = model.embedding_
    for batch in np.split(PIXELS[300:], 25):
        model.update(batch)
    assert drift(before, model.embedding_) < 0.2
    assert model.embedding_[:300].std() < 1.1 * before.std()
