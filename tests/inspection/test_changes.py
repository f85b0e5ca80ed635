import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from scipy.spatial.distance import pdist, squareform
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize
from torch.utils.data import DataLoader

from torch_tsne.inspection import changes

RANDOM = np.random.default_rng(0)
LABELS = np.arange(300) % 6
CENTRES = RANDOM.normal(size=(6, 20))
BEFORE = CENTRES[LABELS] + RANDOM.normal(size=(300, 20))
TURN = np.linalg.qr(RANDOM.normal(size=(20, 20)))[0]
AFTER = 30 * (BEFORE + np.outer(LABELS == 1, 0.8 * (CENTRES[4] - CENTRES[1]))) @ TURN


def relative(X):
    between = pdist([X[label == LABELS].mean(axis=0) for label in range(6)])
    spreads = [X[label == LABELS].var(axis=0).sum() ** 0.5 for label in range(6)]
    return (squareform(between) + np.diag(spreads)) / np.median(between)


def centred(X):
    return normalize(X - X.mean(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("convert", "metric", "points"),
    [
        (np.asarray, "euclidean", np.asarray),
        (lambda X: X * 1e200, "euclidean", np.asarray),
        (lambda X: X + 1e9, "sqeuclidean", np.asarray),
        (lambda X: DataLoader(torch.from_numpy(X), batch_size=64), "euclidean", np.asarray),
        (pd.DataFrame, "cosine", normalize),
        (sp.csr_matrix, "euclidean", np.asarray),
        (sp.csr_matrix, "cosine", normalize),
        (torch.tensor, "correlation", centred),
        (sp.csr_matrix, "correlation", centred),
        (pdist, "precomputed", np.asarray),
        (np.asarray, "nan_euclidean", np.asarray),
    ],
)
def test_the_rows_are_distances_between_centres_and_spreads(convert, metric, points):
    table = changes(convert(BEFORE), convert(AFTER), LABELS, metric)
    assert len(table["a"]) == 21
    for name, X in {"before": BEFORE, "after": AFTER}.items():
        assert table[name] == pytest.approx(relative(points(X))[table["a"], table["b"]], rel=1e-4)
    assert (np.diff(abs(table["after"] - table["before"])) <= 0).all()


@pytest.mark.parametrize(
    ("convert", "metric"),
    [
        (np.asarray, "euclidean"),
        (np.asarray, "manhattan"),
        (lambda X: np.where(np.arange(X.size).reshape(X.shape) % 7, X, np.nan), "nan_euclidean"),
        (lambda X: kneighbors_graph(X, 30, mode="distance"), "precomputed"),
    ],
)
def test_a_class_that_slides_towards_another_comes_first_though_all_is_turned_and_scaled(convert, metric):
    table = changes(convert(BEFORE), convert(AFTER), np.array(list("uvwxyz"))[LABELS], metric)
    assert (table["a"][0], table["b"][0]) == ("v", "y")
    assert table["after"][0] < table["before"][0] / 2


def test_a_class_that_spreads_comes_first_in_any_number_of_features():
    added = np.random.default_rng(1).normal(size=(300, 5)) * 3 * (LABELS == 2)[:, None]
    table = changes(BEFORE, np.c_[BEFORE, added], LABELS)
    assert (table["a"][0], table["b"][0]) == (2, 2)


def test_samples_in_no_cluster_do_not_count():
    kept = np.arange(300) >= 50
    found = changes(BEFORE, AFTER, np.where(kept, LABELS, -1))
    pd.testing.assert_frame_equal(
        pd.DataFrame(found), pd.DataFrame(changes(BEFORE[kept], AFTER[kept], LABELS[kept]))
    )


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
@pytest.mark.parametrize("collapsed", [5, 6])
def test_classes_that_collapse_to_a_point_are_at_zero(metric, collapsed):
    after = np.where(LABELS[:, None] < collapsed, CENTRES[0], CENTRES[5])
    table = changes(BEFORE, after, LABELS, metric)
    assert table["after"] == pytest.approx(
        1.0 * (table["a"] < collapsed) * (table["b"] >= collapsed), abs=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((BEFORE, AFTER[1:], LABELS), "after has 299 samples, and before has 300"),
        ((BEFORE, AFTER, LABELS[1:]), "each of the 300 samples"),
        ((BEFORE, AFTER, LABELS * 0), "at least two"),
        ((BEFORE, AFTER * np.nan, LABELS), "after has 6000 missing"),
        ((BEFORE, AFTER, LABELS, "nearness"), "metric must be"),
    ],
)
def test_what_cannot_be_compared_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        changes(*arguments)
