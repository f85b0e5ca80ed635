import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.spatial.distance import cdist
from sklearn.neighbors import KNeighborsTransformer, kneighbors_graph
from sklearn.pipeline import make_pipeline

from tests.formulas import joint_p, relative_error
from tests.samples import assert_good_map, make_blobs
from torch_tsne import TorchTSNE, joint_probabilities

pytestmark = pytest.mark.filterwarnings("error", "ignore:Sparse:UserWarning")
X, LABELS = make_blobs(120)
D = cdist(X, X)
EXPECTED = joint_p(D, 8, k=24)


def p_of(distances, **options):
    return joint_probabilities(distances, 8, metric="precomputed", **options).to_dense()


def changed(place, value):
    distances = D.copy()
    distances[place] = value
    return distances


@pytest.mark.parametrize("container", [np.array, np.float32, torch.tensor, sp.csr_array, lambda d: d * 1e200])
def test_the_distance_matrix_of_x_gives_the_p_of_x(device, container, small_blocks):
    assert relative_error(p_of(container(D), device=device), EXPECTED) < 1e-4


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_the_default_start_needs_no_features(method):
    estimator = TorchTSNE(metric="precomputed", method=method, perplexity=8, max_iter=200, random_state=0)
    assert_good_map(estimator.fit_transform(D), LABELS)


@pytest.mark.parametrize("with_self", [False, True])
@pytest.mark.parametrize("container", [sp.csr_matrix, sp.coo_array, sp.csc_array, sp.lil_array])
def test_a_neighbour_graph_gives_the_p_of_x(device, with_self, container):
    graph = kneighbors_graph(X, 24 + with_self, mode="distance", include_self=with_self)
    assert relative_error(p_of(container(graph), device=device), EXPECTED) < 1e-4


def test_a_pipeline_may_supply_the_graph():
    tsne = TorchTSNE(metric="precomputed", perplexity=8, max_iter=200, random_state=0)
    assert_good_map(make_pipeline(KNeighborsTransformer(n_neighbors=25), tsne).fit_transform(X), LABELS)


def test_a_stored_zero_is_a_duplicate():
    doubled = np.vstack([X, X[:1]]).astype(np.float64)
    graph = kneighbors_graph(doubled, 24, mode="distance")
    graph.data[graph.data < 1e-5] = 0
    P = p_of(graph)
    assert P[0].argmax() == 120
    assert P[120].argmax() == 0


@pytest.mark.parametrize("with_self", [False, True])
def test_too_few_neighbours_are_an_error_with_the_needed_and_the_found(with_self):
    graph = kneighbors_graph(X, 23 + with_self, mode="distance", include_self=with_self)
    with pytest.raises(ValueError, match="needs 24 neighbours, and row 0 has 23"):
        p_of(graph)


@pytest.mark.parametrize("container", [np.array, torch.tensor, sp.csr_array])
@pytest.mark.parametrize("diagonal", [0.5, -1, 1e30])
def test_the_diagonal_is_ignored_with_one_warning(container, diagonal, small_blocks):
    with pytest.warns(UserWarning, match="non-zero diagonal") as caught:
        found = p_of(container(changed(np.diag_indices(120), diagonal)))
    assert len(caught) == 1
    assert relative_error(found, EXPECTED) < 1e-4


def test_asymmetric_rows_are_used_as_given_with_one_warning():
    distances = D * np.random.default_rng(0).uniform(1, 2, D.shape) + np.eye(120)
    with pytest.warns(UserWarning, match="diagonal.* asymmetric") as caught:
        found = p_of(distances)
    assert [warning.filename for warning in caught] == [__file__]
    assert relative_error(found, joint_p(distances, 8, k=24)) < 1e-4


def test_negatives_of_rounding_size_are_clipped():
    pair = [3, 7], [7, 3]
    assert torch.equal(p_of(changed(pair, -1e-7)), p_of(changed(pair, 0)))


@pytest.mark.parametrize("container", [np.array, torch.tensor, sp.csr_array])
@pytest.mark.parametrize("largest", [50, 1e12])
def test_a_real_negative_is_located_even_beside_a_huge_distance(container, largest, small_blocks):
    distances = changed(([70, 90, 0], [9, 2, 1]), [-1, -2, largest])
    with pytest.raises(ValueError, match=r"negative distances in 2 row.* -1, at row 70, column 9"):
        p_of(container(distances))


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
def test_a_matrix_that_is_not_square_is_an_error(container):
    with pytest.raises(ValueError, match=r"square .* \(120, 100\)"):
        p_of(container(D[:, :100]))


def test_distances_cannot_be_reduced_by_pca():
    with pytest.raises(ValueError, match="pca_components needs features"):
        TorchTSNE(metric="precomputed", pca_components=5).fit(D)
