"""What a page carries to answer from the features: verdicts, changes, spreads, and a table of bounded size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from tests.plot.pages import answers_of, read_page, table_of
from torch_tsne import inspection, plot
from torch_tsne.inspection import summary
from torch_tsne.plot.page import table

RNG = np.random.default_rng(0)
# One even strip that the labels cut in two, and a cluster far from it. The map parts all three.
X = RNG.random((600, 2)) * [2, 1] + np.repeat([[0, 0], [0, 9]], [400, 200], axis=0)
NAMES = np.where(X[:, 1] > 5, "far", np.where(X[:, 0] < 1, "left", "right"))
Y = X + (NAMES == "right")[:, None] * [5, 0]


@pytest.fixture
def write(tmp_path):
    return lambda *args, **kwargs: read_page(plot.write_html(tmp_path / "map.html", *args, **kwargs))


def verdicts(grouping, names=NAMES):
    return {
        frozenset([row["a"], row["b"]]): row["verdict"] for row in answers_of(grouping, "verdicts", names)
    }


def test_labels_columns_and_the_maps_own_clusters_get_the_verdicts_of_separation(write):
    halves = np.where(X[:, 1] > 5, "up", "down")
    labels, clusters, column = write(Y, NAMES, columns={"half": halves}, features=X)["steps"][0]["groupings"]
    expected = inspection.separation(X, NAMES)
    pairs = map(frozenset, zip(expected["a"], expected["b"], strict=True))
    assert verdicts(labels) == verdicts(clusters) == dict(zip(pairs, expected["verdict"], strict=True))
    assert verdicts(labels)[frozenset(["left", "right"])] == "joined"
    assert verdicts(column, halves) == {frozenset(["up", "down"]): "separate"}


def test_a_series_lists_the_changes_and_the_spread_that_its_map_hides(write):
    moved = (X - (NAMES == "far")[:, None] * [0, 5]) / 100
    data = write([Y] * 3, NAMES, features=[X, X + 1, moved])
    same, last = (answers_of(step["groupings"][0], "changes", NAMES) for step in data["steps"][1:])
    expected = inspection.changes(X, moved, NAMES)
    assert same[0]["after"] == pytest.approx(same[0]["before"])
    assert {last[0]["a"], last[0]["b"]} == {expected["a"][0], expected["b"][0]}
    assert_allclose([row["after"] for row in last], expected["after"][:5])
    spreads = [np.sqrt(each.var(axis=0).sum()) for each in (X, X, moved)]
    assert_allclose([step["spread"] for step in data["steps"]], spreads, rtol=1e-5)


def test_verdicts_name_the_right_classes_when_samples_are_absent(write):
    early = np.where((NAMES == "left")[:, None], np.nan, Y)
    (grouping,) = write([early, Y], NAMES, features=X)["steps"][0]["groupings"]
    assert verdicts(grouping, NAMES[NAMES != "left"]) == {frozenset(["far", "right"]): "separate"}


@pytest.mark.parametrize(
    ("labels", "features", "metric"),
    [
        (["one"] * 60, X[:60], "euclidean"),
        (np.arange(60) // 2, X[:60], "euclidean"),
        ([None] * 58 + ["a", "b"], X[:60], "cosine"),
        (np.arange(60) % 2, np.zeros((60, 3)), "cosine"),
        (np.arange(60) % 2, sparse.csr_array((60, 3)), "euclidean"),
        (np.arange(60) % 2, np.where(np.eye(60, 2), np.nan, X[:60]), "nan_euclidean"),
        (np.arange(60) % 2, cdist(X[:60], X[:60]), "precomputed"),
        (np.arange(60) % 2, X[:60] * 1e200, "manhattan"),
        (np.arange(60) % 2, None, "euclidean"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_question_without_an_answer_still_gives_a_page(write, labels, features, metric):
    several = None if features is None else [features, features.copy()]
    data = write([Y[:60]] * 2, labels, features=several, metric=metric)
    assert len(data["frames"]) == 2
    groupings = [each for step in data["steps"] for each in step["groupings"] if "verdicts" in each]
    assert all("separate" not in each["verdicts"]["verdict"] for each in groupings if "isOnMap" not in each)


def test_too_many_classes_or_samples_are_not_tested(write, monkeypatch):
    monkeypatch.setattr(summary, "MAX_TESTED_CLASSES", 2)
    assert "verdicts" not in write(Y, NAMES, features=X)["steps"][0]["groupings"][0]
    monkeypatch.setattr(summary, "MAX_TESTED_SAMPLES", 599)
    assert "verdicts" not in write(Y, NAMES == "far", features=X)["steps"][0]["groupings"][0]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_a_small_table_is_carried_whole(write, form):
    counts = RNG.poisson(0.3, (50, 7)) * RNG.normal(size=7) * [1, 1, 0, 1, 1, 1, 1]
    (carried,) = write(Y[:50], features=form(counts))["tables"]
    assert_array_equal(table_of(carried), counts)
    assert carried["names"][6] == ("6" if form is pd.DataFrame else "feature 6")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("most", "shape"), [(4_000, (100, 40)), (400, (50, 8))])
def test_a_large_table_loses_samples_and_then_the_columns_that_vary_least(
    write, monkeypatch, form, most, shape
):
    monkeypatch.setattr(table, "MAX_VALUES", most)
    monkeypatch.setattr(table, "LEAST_ROWS", 50)
    wide = RNG.normal(size=(200, 40)).astype(np.float32) * 3 ** np.arange(40, dtype=np.float32) / 1e9
    (carried,) = write(Y[:200], features=form(wide))["tables"]
    assert (table_of(carried).shape, carried["width"]) == (shape, 40)
    assert_array_equal(table_of(carried), wide[carried["rows"], -shape[1] :])
