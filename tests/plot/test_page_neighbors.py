import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from tests.plot.pages import read_page
from torch_tsne import plot, quality
from torch_tsne.neighbors import find_neighbors, index
from torch_tsne.plot.page import features as page_features

X = np.random.default_rng(0).normal(size=(300, 5)) * 1000


@pytest.fixture
def write(tmp_path):
    return lambda *args, **kwargs: read_page(plot.write_html(tmp_path / "map.html", *args, **kwargs))


def nearest(points, metric="euclidean"):
    distances = cdist(points, points, metric) + np.diag([np.inf] * len(points))
    return distances.argsort(axis=1)[:, :10], np.sort(distances, axis=1)[:, :10]


def assert_true_neighbors(found, points, metric="euclidean"):
    indices, distances = nearest(points, metric)
    assert_array_equal(found["indices"].reshape(-1, 10), indices)
    assert_allclose(found["distances"].reshape(-1, 10), distances, rtol=1e-3)


def bits(kept):
    return (kept[:, None] >> np.arange(10)) % 2 == 1


@pytest.mark.parametrize(
    ("features", "metric", "reference"),
    [
        (X, "euclidean", "euclidean"),
        (sparse.csr_array(X), "cosine", "cosine"),
        (cdist(X, X, "cityblock"), "precomputed", "cityblock"),
    ],
    ids=["dense", "sparse", "precomputed"],
)
def test_the_neighbours_are_those_of_feature_space(write, features, metric, reference):
    (found,) = write(X[:, :2], features=features, metric=metric)["neighbors"]
    assert_true_neighbors(found, X, reference)


def test_a_search_that_reorders_the_samples_is_undone(write, monkeypatch):
    orders = []

    def approximate(matrix, k, metric, mode, context, *options):
        found = find_neighbors(matrix, k, metric, "approximate", context, *options)
        orders.append(found.order.rows)
        return found

    monkeypatch.setattr(index, "find_neighbors", approximate)
    (found,) = write(X[:, :2], features=X)["neighbors"]
    assert orders[0].tolist() != list(range(len(X)))
    assert (found["indices"].reshape(-1, 10)[:, 0] == nearest(X)[0][:, 0]).mean() > 0.95


def test_each_embedding_marks_the_neighbours_that_it_kept(write):
    embeddings = [X[:, :2], X[:, 3:]]
    for kept, Y in zip(write(embeddings, features=X)["kept"], embeddings, strict=True):
        assert_array_equal(bits(kept), list(map(np.isin, nearest(X)[0], nearest(Y)[0])))
        assert bits(kept).mean() == pytest.approx(quality.neighbor_recall(X, Y))


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "hamming"])
def test_the_marks_agree_with_the_score_under_the_same_metric_even_with_ties(write, metric):
    coarse = (X / 1500).round()
    (kept,) = write(X[:, :2], features=coarse, metric=metric)["kept"]
    shares = quality.neighbor_recall(coarse, X[:, :2], metric=metric, per_sample=True)
    assert_allclose(bits(kept).mean(axis=1), shares)


def test_a_perfect_map_of_copies_has_no_doubtful_point(write):
    values = np.arange(len(X)) % 6
    (kept,) = write(X[:, :2] + 1e5 * values[:, None], features=X[values])["kept"]
    assert bits(kept).all()


GAPS = np.where(np.arange(300)[:, None] < 200, X, np.nan)


@pytest.mark.parametrize("before", [X[:200, :2], GAPS[:, :2]], ids=["shorter", "NaN"])
@pytest.mark.parametrize(
    ("features", "metric"), [(X, "euclidean"), ([GAPS, X], "euclidean"), (cdist(X, X), "precomputed")]
)
def test_a_sample_that_is_not_there_yet_is_nobodys_neighbour(write, before, features, metric):
    data = write([before, X[:, :2]], features=features, metric=metric)
    early, late = (data["neighbors"][each] for each in data["listOf"])
    assert_true_neighbors({key: values[:2000] for key, values in early.items()}, X[:200])
    assert_array_equal(early["indices"][2000:], np.repeat(range(200, 300), 10))
    assert_true_neighbors(late, X)
    assert bits(data["kept"][0][:200]).mean() == pytest.approx(quality.neighbor_recall(X[:200], X[:200, :2]))


def test_an_embedding_of_very_few_samples_has_as_many_neighbours_as_there_are(write):
    data = write([X[:1, :2], X[:3, :2], X[:, :2]], features=[X[:1], X[:3], X])
    assert [bits(kept)[:3].sum() for kept in data["kept"][:2]] == [0, 6]


def test_each_epoch_may_have_its_own_features(write):
    data = write({"early": X[:, :2], "late": X[:, 3:]}, features={"late": X[:, 3:], "early": X})
    assert_true_neighbors(data["neighbors"][0], X)
    assert_true_neighbors(data["neighbors"][1], X[:, 3:])
    assert bits(data["kept"][1]).all()


@pytest.mark.parametrize("n", [2, 5, 40])
def test_few_or_equal_samples_are_never_their_own_neighbours(write, n):
    data = write(np.zeros((n, 2)), features=np.ones((n, 3)))
    indices = data["neighbors"][0]["indices"].reshape(n, min(n - 1, 10))
    assert not (indices == np.arange(n)[:, None]).any()


def test_a_graph_with_few_links_lists_no_others(write):
    distances = abs(np.subtract.outer(np.arange(12.0), np.arange(12)))
    distances[distances > 2] = np.inf
    (found,) = write(X[:12, :2], features=distances, metric="precomputed")["neighbors"]
    for sample, listed in enumerate(found["indices"].reshape(12, 10).tolist()):
        assert set(listed) == set(np.flatnonzero(distances[sample] <= 2))  # itself stands for no neighbour


def test_too_many_distances_are_left_out(write, monkeypatch):
    monkeypatch.setattr(page_features, "MAX_DISTANCES", 10 * len(X) - 1)
    (found,) = write(X[:, :2], features=X)["neighbors"]
    assert (found["distances"], len(found["indices"])) == (None, 10 * len(X))
