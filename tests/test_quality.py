from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr
from sklearn import manifold
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from tests.samples import make_noise, to_numpy
from torch_tsne import quality

pytestmark = pytest.mark.usefixtures("small_blocks")
X = make_noise(150, 5)
Y = X[:, :2] + 0.2 * make_noise(150, 2, seed=1)
LABELS = np.digitize(X[:, 0] + X[:, 2], [-1, 0, 1])
in_each_container = pytest.mark.parametrize(
    "container", [np.array, torch.tensor, sp.csr_array, lambda x: x * 1e25]
)


def recalls(k):
    near, on_map = (NearestNeighbors(n_neighbors=k).fit(each).kneighbors()[1] for each in (X, Y))
    return np.array([len(set(a) & set(b)) / k for a, b in zip(near, on_map, strict=True)])


@in_each_container
@pytest.mark.parametrize("k", [1, 10])
def test_neighbor_recall_is_the_share_of_neighbours_kept(device, container, k):
    assert quality.neighbor_recall(container(X), Y, k, device=device) == pytest.approx(recalls(k).mean())


@in_each_container
@pytest.mark.parametrize("k", [1, 12])
def test_trustworthiness_is_scikit_learns(device, container, k):
    expected = manifold.trustworthiness(X, Y, n_neighbors=k)
    assert quality.trustworthiness(container(X), Y, k, device=device) == pytest.approx(expected)


@pytest.mark.parametrize("labels", [LABELS, torch.tensor(LABELS), [f"kind {label}" for label in LABELS]])
@pytest.mark.parametrize("k", [1, 4, 10])
def test_label_accuracy_is_that_of_a_vote_that_leaves_each_sample_out(device, labels, k):
    expected = (KNeighborsClassifier(k).fit(Y, LABELS).predict(None) == LABELS).mean()
    assert quality.label_accuracy(Y, labels, k, device=device) == pytest.approx(expected)


@in_each_container
def test_each_samples_recall_is_the_share_of_its_own_neighbours_kept(device, container):
    found = quality.neighbor_recall(container(X), Y, per_sample=True, device=device)
    assert isinstance(found, torch.Tensor if container is torch.tensor else np.ndarray)
    assert_allclose(to_numpy(found), recalls(10))


@in_each_container
def test_a_sample_is_scored_against_all_and_is_the_same_each_time(container):
    found = to_numpy(quality.neighbor_recall(container(X), Y, sample=50, per_sample=True))
    scored = ~np.isnan(found)
    assert scored.sum() == 50
    assert_allclose(found[scored], recalls(10)[scored])
    assert quality.neighbor_recall(X, Y, sample=50) == pytest.approx(recalls(10)[scored].mean())
    expected = spearmanr(pdist(X[scored]), pdist(Y[scored]))[0]
    assert quality.shepard_correlation(container(X), Y, sample=50) == pytest.approx(expected, abs=1e-6)


def test_a_sample_of_classes_in_a_repeating_order_holds_them_all():
    labels = np.arange(800) % 4
    features = make_noise(800, 2) + 30 * labels[:, None]
    scrambled = np.where(labels[:, None] == 0, features - 100, 30 * make_noise(800, 2, seed=1) + 200)
    for score, arguments in [
        (quality.neighbor_recall, (features, scrambled)),
        (quality.trustworthiness, (features, scrambled)),
        (quality.shepard_correlation, (features, scrambled)),
        (quality.label_accuracy, (scrambled, labels)),
    ]:
        assert score(*arguments, sample=200) == pytest.approx(score(*arguments, sample=None), abs=0.08)


@in_each_container
@pytest.mark.parametrize("features", [X, X.round()], ids=["distinct", "ties"])
def test_shepard_correlation_is_spearmans_over_all_pairs(device, container, features):
    expected = spearmanr(pdist(features), pdist(Y))[0]
    assert quality.shepard_correlation(container(features), Y, device=device) == pytest.approx(
        expected, abs=2e-3
    )
    assert quality.shepard_correlation(features, Y, device=device) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "score", [quality.neighbor_recall, quality.trustworthiness, quality.shepard_correlation]
)
def test_features_may_come_from_a_loader_as_for_a_fit(score):
    assert score(torch.utils.data.DataLoader(torch.tensor(X), batch_size=64), Y) == pytest.approx(score(X, Y))


def test_equal_distances_have_no_correlation():
    assert np.isnan(quality.shepard_correlation(np.ones((20, 3)), Y[:20]))


def test_a_perfect_map_scores_one_even_with_duplicates():
    doubled = np.vstack([Y, Y])
    assert quality.neighbor_recall(doubled, doubled) == quality.trustworthiness(doubled, doubled) == 1


def canberra(a, b):
    return (abs(a - b) / (abs(a) + abs(b))).sum()


DISTANCES = cdist(X, X, "cosine")


@pytest.mark.filterwarnings("ignore:The precomputed matrix has each distance in one direction")
@pytest.mark.parametrize(
    ("features", "metric", "reference"),
    [
        (X, "cosine", "cosine"),
        (sp.csr_array(X), "cosine", "cosine"),
        (X, "manhattan", "cityblock"),
        (X, "canberra", "canberra"),
        (DISTANCES, "precomputed", "cosine"),
        (torch.tensor(DISTANCES).triu(), "precomputed", "cosine"),
    ],
    ids=["cosine", "sparse", "manhattan", "scipy", "precomputed", "triangle"],
)
def test_each_score_measures_x_by_the_metric(device, features, metric, reference):
    given, options = cdist(X, X, reference), {"metric": metric, "device": device}
    near = NearestNeighbors(n_neighbors=10, metric="precomputed").fit(given).kneighbors()[1]
    on_map = NearestNeighbors(n_neighbors=10).fit(Y).kneighbors()[1]
    shares = np.mean(list(map(np.isin, near, on_map)), axis=1)
    assert quality.neighbor_recall(features, Y, **options) == pytest.approx(shares.mean())
    some = to_numpy(quality.neighbor_recall(features, Y, sample=40, per_sample=True, **options))
    rows = ~np.isnan(some)
    assert_allclose(some[rows], shares[rows], rtol=1e-6)
    expected = manifold.trustworthiness(given, Y, metric="precomputed")
    assert quality.trustworthiness(features, Y, **options) == pytest.approx(expected, abs=1e-4)
    expected = spearmanr(pdist(X[rows], reference), pdist(Y[rows]))[0]
    assert quality.shepard_correlation(features, Y, sample=40, **options) == pytest.approx(expected, abs=1e-4)
    agreeing = to_numpy(quality.label_accuracy(features, LABELS, per_sample=True, **options))
    assert_allclose(agreeing, (LABELS[near] == LABELS[:, None]).mean(axis=1), rtol=1e-6)


def test_a_function_serves_as_the_metric():
    for score in (quality.neighbor_recall, quality.trustworthiness, quality.shepard_correlation):
        assert score(X[:30], Y[:30], metric=canberra) == pytest.approx(
            score(X[:30], Y[:30], metric="canberra")
        )


def test_a_graph_is_scored_on_the_links_that_it_has():
    graph = NearestNeighbors(n_neighbors=3).fit(Y).kneighbors_graph(mode="distance")
    assert quality.neighbor_recall(graph, Y, metric="precomputed") == 1
    assert quality.label_accuracy(graph, LABELS, metric="precomputed") == quality.label_accuracy(Y, LABELS, 3)
    with pytest.raises(ValueError, match="X is a sparse graph"):
        quality.trustworthiness(graph, Y, metric="precomputed")


VALUES = np.arange(120) % 6
COPIES = make_noise(6, 20)[VALUES]
DISCS = np.column_stack([50.0 * VALUES, VALUES % 2]) + make_noise(120, 2)


@pytest.mark.parametrize(
    ("features", "metric"),
    [
        (COPIES, "euclidean"),
        (sp.csr_array(COPIES), "euclidean"),
        (COPIES * np.linspace(1, 3, 120)[:, None], "cosine"),
        (COPIES > 0, "jaccard"),
        (cdist(COPIES, COPIES), "precomputed"),
    ],
    ids=["dense", "sparse", "cosine", "jaccard", "precomputed"],
)
@pytest.mark.parametrize("sample", [None, 30])
def test_any_copy_counts_as_a_neighbour_but_nothing_else_does(device, features, metric, sample):
    options = {"metric": metric, "sample": sample, "device": device}
    assert quality.neighbor_recall(features, DISCS, **options) == 1
    assert quality.trustworthiness(features, DISCS, **options) == 1
    for poor in (make_noise(120, 2), np.zeros((120, 2))):
        assert quality.neighbor_recall(features, poor, **options) == pytest.approx(19 / 119, abs=0.06)


def test_a_tie_for_the_last_place_does_not_make_up_for_a_nearer_neighbour_that_was_lost():
    features = np.array([[0], [1], [2], [2], [2], [2], [9]])
    drawn = np.array([[0], [50], [4], [3], [2], [1], [9]])
    assert quality.neighbor_recall(features, drawn, 3, per_sample=True)[0] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("score", "arguments", "message"),
    [
        (quality.neighbor_recall, (X, Y[1:]), "149 samples.* 150"),
        (quality.neighbor_recall, (X, Y, 150), "less than the number of samples"),
        (quality.neighbor_recall, (X, Y, 0), "k must be an integer"),
        (quality.trustworthiness, (X, Y, 75), "less than half"),
        (quality.trustworthiness, (X, Y * np.nan), "Y has 300 missing"),
        (quality.shepard_correlation, (X, Y[1:]), "149 samples.* 150"),
        (partial(quality.shepard_correlation, sample=2), (X, Y), "at least 3"),
        (partial(quality.neighbor_recall, per_sample="yes"), (X, Y), "True or False"),
        (partial(quality.label_accuracy, per_sample="yes"), (Y, LABELS), "True or False"),
        (partial(quality.neighbor_recall, metric="nearness"), (X, Y), "metric must be"),
        (quality.label_accuracy, (Y, X), "labels must be 1-D"),
    ],
)
def test_what_cannot_be_scored_is_an_error(score, arguments, message):
    with pytest.raises(ValueError, match=message):
        score(*arguments)
