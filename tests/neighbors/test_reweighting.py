"""Fits that labels guide."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree
from sklearn.linear_model import Ridge
from sklearn.metrics import pairwise_distances
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

from tests.samples import make_blobs, make_noise, recall
from torch_tsne import TorchTSNE
from torch_tsne.neighbors import ridge

# The classes differ along two of forty features, which an unguided map hardly shows.
LABELS = np.random.default_rng(0).integers(3, size=900)
X = make_noise(900, 40) + np.pad(1.8 * np.array([[-1, 0], [1, 0], [0, 1.7]]), ((0, 0), (0, 38)))[LABELS] * 0.8
OLD, NEW = slice(600), slice(600, None)


def tsne(**parameters):
    return TorchTSNE(**{"target_weight": 0.5, "random_state": 0, **parameters})


@cache
def fitted(weight):
    return tsne(target_weight=weight).fit(X[OLD], LABELS[OLD])


def accuracies(model, labels=LABELS, new=X[NEW]):
    """Return how well their neighbours on the map tell the labels of the fitted samples, and of new ones."""
    vote, Y = KNeighborsClassifier(10), model.embedding_
    own = np.mean(cross_val_predict(vote, Y, labels[OLD]) == labels[OLD])
    return own, vote.fit(Y, labels[OLD]).score(model.transform(new), labels[NEW])


@pytest.mark.parametrize("every", [1, 4])
def test_labels_part_the_classes_and_new_samples_land_as_well_as_the_fitted_ones_lie(every):
    own, new = accuracies(tsne().fit(X[OLD], np.where(np.arange(600) % every, -1, LABELS[OLD])))
    assert new > accuracies(fitted(0))[1] + 0.04
    assert own < new + 0.06


@pytest.mark.parametrize("columns", [40, 700], ids=["narrow", "more features than samples"])
def test_shuffled_labels_change_nothing(columns):
    features, shuffled = make_noise(600, columns), np.random.default_rng(1).integers(3, size=600)
    Y, plain = tsne().fit_transform(features, shuffled), tsne(target_weight=0).fit_transform(features)
    assert (shuffled[cKDTree(Y).query(Y, 11)[1][:, 1:]] == shuffled[:, None]).mean() < 0.37
    assert recall(features, Y) > recall(features, plain) - 0.015


@pytest.mark.parametrize(
    ("form", "parameters"),
    [
        (sp.csr_array, {"metric": "cosine"}),
        (lambda x: sp.csr_array(np.pad(x, ((0, 0), (0, 500)))), {}),
        (lambda x: np.pad(1e20 * x, ((0, 0), (0, 500))), {"neighbors": "approximate"}),
        (np.asarray, {"metric": "manhattan", "pca_components": 30}),
        (lambda x: np.where(x > 3, np.nan, x), {"metric": "nan_euclidean"}),
    ],
)
def test_every_kind_of_features_can_be_guided(form, parameters, device):
    plain, guided = (
        accuracies(
            tsne(target_weight=weight, device=device, **parameters).fit(form(X[OLD]), LABELS[OLD]),
            new=form(X[NEW]),
        )
        for weight in (0, 0.5)
    )
    assert guided[1] > plain[1] + 0.03


def test_a_numeric_target_orders_the_map():
    target = np.exp(X[:, 5] + X[:, 6])
    plain, guided = (
        KNeighborsRegressor(10)
        .fit(m.embedding_, np.log(target[OLD]))
        .score(m.transform(X[NEW]), np.log(target[NEW]))
        for m in (fitted(0), tsne().fit(X[OLD], target[OLD]))
    )
    assert guided > max(0.8, plain + 0.3)


def test_many_classes_can_guide():
    labels = np.arange(900) % 75
    features = make_noise(900, 30) + 0.7 * make_noise(75, 30, seed=1)[labels]
    plain, guided = (
        accuracies(tsne(target_weight=weight).fit(features[OLD], labels[OLD]), labels, features[NEW])[1]
        for weight in (0, 0.5)
    )
    assert guided > plain + 0.1


@pytest.mark.parametrize(
    ("size", "columns", "apart"), [(3, 30, 1.3), (2, 30, 1.5), (3, 200, 0.6), (1, 30, 0)]
)
def test_tiny_classes_are_never_worse_than_no_labels(size, columns, apart):
    labels = np.arange(450) // size
    features = make_noise(450, columns) + apart * make_noise(450, columns, seed=1)[labels]
    with pytest.warns(UserWarning, match=f"labels are ignored: classes of about {size} "):
        guided = tsne(max_iter=5, target_type="classes").fit_transform(features, labels)
    assert_array_equal(guided, tsne(max_iter=5, target_weight=0).fit_transform(features))


def test_small_classes_still_guide_where_that_helps():
    labels = np.arange(150) % 30
    lighting = (
        4 * make_noise(150, 3, seed=2) @ make_noise(3, 40, seed=3) / 3
    )  # which a linear model can remove
    features = make_noise(150, 40) / 2 + make_noise(30, 40, seed=1)[labels] + lighting
    plain, guided = (
        (labels[cKDTree(Y).query(Y, 5)[1][:, 1:]] == labels[:, None]).mean()
        for weight in (0, 0.5)
        for Y in [tsne(target_weight=weight).fit_transform(features, labels)]
    )
    assert guided > plain + 0.05


TRAIT = X[:, 5] + 0.2 * make_noise(900, 1, seed=2)[:, 0]
AGES = np.round(50 + 12 * TRAIT).astype(int)


def test_ages_in_whole_years_order_the_map_as_exact_ages_do():
    with pytest.warns(UserWarning, match="whole numbers, from .* taken as a numeric target. Set target_type"):
        model = tsne().fit(X[OLD], AGES[OLD])
    vote = KNeighborsRegressor(10).fit(model.embedding_, AGES[OLD])
    assert vote.score(model.transform(X[NEW]), AGES[NEW]) > 0.8


@pytest.mark.parametrize(
    "target",
    [
        np.round(2010 + 2 * TRAIT),
        np.random.default_rng(0).poisson(np.exp(1 + TRAIT)),
        np.clip(np.round(3 + TRAIT), 1, 5),
        TRAIT.argsort().argsort() // 10,
        np.datetime64("2020-01-01") + AGES,
    ],
    ids=["years", "counts", "ratings", "ranks from 0", "dates"],
)
def test_whole_numbers_that_the_features_put_in_order_are_numeric(target):
    with pytest.warns(UserWarning, match="target_type"):
        assert tsne(max_iter=1).fit(X, target).target_type_ == "numeric"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("classes", [3, 7, 40])
def test_numbers_that_stand_for_classes_are_classes_without_a_warning(classes):
    features, labels = make_blobs(900, clusters=classes)
    families = 30 * make_noise(10, 10)[labels // 4]  # near numbers are alike, as in a sorted hierarchy
    for each, codes in (
        (features, labels),
        (features, 10_000 + 37 * labels**2),
        (features + families, labels),
    ):
        assert tsne(max_iter=1).fit(each, codes).target_type_ == "classes"


def test_classes_that_are_numbered_like_ages_get_a_warning():
    features, labels = make_blobs(900, clusters=40)
    with pytest.warns(UserWarning, match="from 18 to 57, which are taken as classes"):
        tsne(max_iter=1).fit(features, 18 + labels)


@pytest.mark.filterwarnings("error")
def test_the_kind_can_be_said_and_outlasts_save_and_update(tmp_path):
    assert fitted(0).target_type_ is None
    assert tsne(max_iter=1).fit(X, pd.Series(AGES // 10, dtype="category")).target_type_ == "classes"
    assert tsne(max_iter=1, target_type="classes").fit(X, AGES // 10 / 2).target_type_ == "classes"
    assert tsne(max_iter=1, target_type="numeric").fit(X, LABELS).target_type_ == "numeric"
    with pytest.raises(ValueError, match=r"needs numbers, and y holds text, such as 'a'"):
        tsne(target_type="numeric").fit(X, ["a", "b"] * 450)
    tsne(max_iter=5).fit(X[:100], LABELS[:100] + np.eye(100)[0] / 2).save(tmp_path / "numeric.pt")
    assert TorchTSNE.load(tmp_path / "numeric.pt").update(X[NEW], LABELS[NEW]).target_type_ == "numeric"
    assert tsne(max_iter=5).fit(X[OLD], LABELS[OLD]).update(X[-2:], [0.5, 1]).target_type_ == "classes"


def test_a_model_that_took_dates_for_classes_as_earlier_versions_did_is_updated_with_dates():
    days = np.datetime64("2020-01-01") + LABELS
    model = tsne(max_iter=5).fit(X[:300], days[:300].astype(str))
    expected = copy.deepcopy(model).update(X[300:330], days[300:330].astype(str)).embedding_
    assert_array_equal(model.update(X[300:330], days[300:330]).embedding_, expected)


NAMES = np.array(["a", "=b", "c"])
SOME = np.where(np.arange(150) % 5 == 4, -1, np.arange(150) % 3)


@pytest.mark.parametrize(
    "labels",
    [
        SOME.tolist(),
        torch.from_numpy(SOME)[:, None],
        np.where(SOME < 0, np.nan, SOME),
        pd.Series(SOME, dtype="Int64").mask(SOME < 0),
        [None if each < 0 else NAMES[each] for each in SOME],
        np.where(SOME < 0, "-1", NAMES[SOME]),
        pd.Categorical.from_codes(SOME, NAMES),
    ],
    ids=lambda labels: str(getattr(labels, "dtype", "list")),
)
def test_labels_in_any_form_mean_the_same(labels):
    features = make_noise(150, 5) + (np.arange(150) % 3)[:, None]
    found, expected = (tsne(max_iter=1).fit(features, each).affinities_.to_dense() for each in (labels, SOME))
    assert_array_equal(found, expected)
    assert (found - tsne(max_iter=1, target_weight=0).fit(features).affinities_.to_dense()).abs().sum() > 0.05


def test_at_weight_zero_y_is_not_even_read():
    assert_array_equal(tsne(target_weight=0).fit_transform(X[OLD], "anything"), fitted(0).embedding_)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (None, "needs labels, and no sample has one"),
        ([-1] * 600, "no sample has one"),
        (["a"] * 599 + [None], "every label is the same"),
        (np.sign(X[OLD, 0]), "−1 means unlabelled. If −1 is a class, give it another number"),
        (LABELS[:599], r"one label for each of the 600 samples.*\(599,\)"),
        (np.eye(3)[LABELS[OLD]], r"shape \(600, 3\)"),
        (np.r_[np.inf, LABELS[:599]], "infinite at row 0"),
    ],
)
def test_labels_that_cannot_guide_are_a_clear_error(labels, message):
    with pytest.raises(ValueError, match=message):
        tsne().fit(X[OLD], labels)


def test_precomputed_distances_cannot_be_guided():
    with pytest.raises(ValueError, match="target_weight needs features"):
        tsne(metric="precomputed").fit(pairwise_distances(X[:50]), LABELS[:50])


def test_transform_save_and_update_follow(tmp_path):
    model = tsne().fit(X[OLD], NAMES[LABELS[OLD]])
    places = model.transform(X[NEW])
    assert_array_equal(model.transform(X[:50]), model.embedding_[:50])
    assert_allclose(model.transform(X[NEW][:3]), places[:3], atol=1e-4)
    model.save(tmp_path / "model.pt")
    for restored in (TorchTSNE.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(restored.transform(X[NEW]), places)
    with pytest.raises(ValueError, match="text and some is numbers"):
        restored.update(X[NEW], LABELS[NEW])
    scores = [
        (LABELS[cKDTree(Y).query(Y[NEW], 11)[1][:, 1:]] == LABELS[NEW, None]).mean()
        for each, y in ((fitted(0), None), (restored, None), (restored, NAMES[LABELS[NEW]]))
        for Y in [copy.copy(each).update(X[NEW], y).embedding_]
    ]
    assert min(scores[1:]) > scores[0] + 0.04


def test_the_held_out_predictions_are_those_of_ridge_regression_without_each_sample(monkeypatch):
    monkeypatch.setattr(ridge, "PENALTIES", [0.3])
    features = np.linalg.qr(X[:40, :6] - X[:40, :6].mean(axis=0))[0] * [1, 2, 3, 4, 5, 6]
    outputs = X[:40, :2] - X[:40, :2].mean(axis=0)
    expected = cross_val_predict(Ridge(0.3 * 91 / 6), features, outputs, cv=LeaveOneOut())
    assert_allclose(
        ridge._ridge(torch.from_numpy(features), torch.from_numpy(outputs))[1], expected, atol=1e-9
    )
