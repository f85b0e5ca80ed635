import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn import manifold
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from tests.samples import make_noise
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
def test_label_accuracy_is_that_of_a_vote_that_leaves_each_row_out(device, labels, k):
    expected = (KNeighborsClassifier(k).fit(Y, LABELS).predict(None) == LABELS).mean()
    assert quality.label_accuracy(Y, labels, k, device=device) == pytest.approx(expected)


def test_a_sample_scores_evenly_spaced_rows_against_all():
    assert quality.neighbor_recall(X, Y, sample=50) == pytest.approx(recalls(10)[::3].mean())
    assert quality.trustworthiness(X, Y, sample=50) == pytest.approx(quality.trustworthiness(X, Y), abs=0.03)


def test_a_perfect_map_scores_one_even_with_duplicates():
    doubled = np.vstack([Y, Y])
    assert quality.neighbor_recall(doubled, doubled) == quality.trustworthiness(doubled, doubled) == 1


@pytest.mark.parametrize(
    ("score", "arguments", "message"),
    [
        (quality.neighbor_recall, (X, Y[1:]), "149 rows.* 150"),
        (quality.neighbor_recall, (X, Y, 150), "less than the number of rows"),
        (quality.neighbor_recall, (X, Y, 0), "k must be an integer"),
        (quality.trustworthiness, (X, Y, 75), "less than half"),
        (quality.trustworthiness, (X, Y * np.nan), "Y has 300 missing"),
        (quality.label_accuracy, (Y, X), "labels must be 1-D"),
    ],
)
def test_what_cannot_be_scored_is_an_error(score, arguments, message):
    with pytest.raises(ValueError, match=message):
        score(*arguments)
