import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, squareform
from sklearn.manifold._t_sne import _joint_probabilities, _joint_probabilities_nn
from sklearn.neighbors import kneighbors_graph

from tests.formulas import conditional_p, joint_p, relative_error
from tests.samples import make_blobs, make_noise, to_numpy
from torch_tsne import joint_probabilities

on_each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])


def dense_p(X, *arguments, **options):
    return to_numpy(joint_probabilities(X, *arguments, **options).to_dense())


@on_each_backend
def test_the_dense_p_is_scikit_learns(blobs, device, backend):
    X = blobs[0]
    expected = squareform(_joint_probabilities(cdist(X, X, "sqeuclidean").astype(np.float32), 25, 0))
    assert relative_error(dense_p(X, 25, n_neighbors=None, device=device, backend=backend), expected) < 1e-4


@on_each_backend
def test_the_neighbour_p_is_scikit_learns(blobs, device, backend):
    expected = _joint_probabilities_nn(kneighbors_graph(blobs[0], 45, mode="distance").power(2), 15, 0)
    found = joint_probabilities(blobs[0], 15, device=device, backend=backend).to_scipy()
    assert relative_error(found.toarray(), expected.toarray()) < 1e-4


def test_float64_input_gives_p_to_float64s_precision(device):
    X = make_noise(80, 6)
    found = dense_p(X, 10, device=device)
    assert found.dtype == np.float64
    assert relative_error(found, joint_p(cdist(X, X), 10, k=30)) < 1e-9


def test_several_perplexities_give_the_mean_of_their_ps():
    X = make_noise(100, 6)
    P = joint_probabilities(X, [4, 20])
    expected = sum(joint_p(cdist(X, X), each, k=60) for each in (4, 20)) / 2
    assert relative_error(P.to_dense(), expected) < 1e-9
    assert_allclose(to_numpy(P.perplexities), np.tile([4, 20], (100, 1)), rtol=1e-6)


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine", "manhattan", "canberra"])
def test_sigmas_are_in_the_unit_of_the_metric(metric):
    X = 1000 * make_noise(60, 6)
    distances = cdist(X, X, {"manhattan": "cityblock"}.get(metric, metric))
    sigmas = joint_probabilities(X, 10, n_neighbors=None, metric=metric).sigmas.cpu()
    logits = (-(torch.from_numpy(distances) ** 2) / (2 * sigmas[:, None] ** 2)).fill_diagonal_(-torch.inf)
    assert relative_error(logits.softmax(dim=1), conditional_p(distances, 10)) < 1e-6


@on_each_backend
@pytest.mark.parametrize(
    ("dtype", "factor", "offset", "tolerance"),
    [
        *[(np.float32, factor, 0, 1e-4) for factor in (1e-37, 1e-25, 255, 1e25, 1e37)],
        *[(np.float64, factor, 0, 1e-4) for factor in (1e-300, 1e300)],
        (np.float64, 1, 1e9, 1e-4),
        (np.float64, 1, np.array([1e9, -1e9] * 5), 1e-4),
        (np.float32, 1, 1e4, 5e-3),
    ],
)
def test_p_ignores_the_scale_and_the_offset(blobs, device, backend, dtype, factor, offset, tolerance):
    X = (blobs[0].astype(np.float64) * factor + offset).astype(dtype)
    found = dense_p(X, 15, dtype="float32", device=device, backend=backend)
    assert relative_error(found, dense_p(blobs[0], 15)) < tolerance


@on_each_backend
@pytest.mark.parametrize(("dtype", "factor"), [(np.float32, 1e6), (np.float32, 1e36), (np.float64, 1e300)])
def test_two_giant_rows_leave_the_others_p_alone(blobs, device, backend, dtype, factor):
    X = blobs[0].astype(dtype)
    with_giants = np.vstack([X, X[:2] * dtype(factor)])
    found = dense_p(with_giants, 15, dtype="float32", device=device, backend=backend)
    assert relative_error(found[:-2, :-2] * 242 / 240, dense_p(X, 15)) < 1e-4


@on_each_backend
@pytest.mark.parametrize(("dtype", "shift"), [(np.float32, 1e4), (np.float64, 1e10)])
def test_shifting_half_of_the_rows_changes_no_neighbour(blobs, device, backend, dtype, shift):
    far = blobs[0].astype(dtype) + dtype(shift)
    found = dense_p(np.vstack([blobs[0], far]), 15, dtype="float32", device=device, backend=backend)
    assert relative_error(2 * found[:240, :240], dense_p(blobs[0], 15)) < 1e-4
    assert relative_error(2 * found[240:, 240:], dense_p(far - dtype(shift), 15)) < 1e-4


def test_a_fill_value_in_one_cell_leaves_the_other_rows_p_alone(blobs):
    X = np.vstack([blobs[0], blobs[0][:1]])
    X[-1, 3] = np.finfo(np.float32).min
    assert relative_error(dense_p(X, 15)[:-1, :-1] * 241 / 240, dense_p(blobs[0], 15)) < 1e-4


@pytest.mark.parametrize("n_neighbors", ["auto", None])
def test_noise_in_many_columns_reaches_the_perplexity(device, n_neighbors):
    X = make_noise(150, 4096).astype(np.float32)
    P = joint_probabilities(X, 30, n_neighbors=n_neighbors, device=device)
    assert_allclose(to_numpy(P.perplexities), 30, rtol=1e-3)
    assert relative_error(P.to_dense(), joint_p(cdist(X, X), 30, k=n_neighbors and 90)) < 2e-3


def test_the_neighbour_count_follows_a_large_perplexity():
    P = joint_probabilities(make_blobs(2000)[0], 500)
    assert_allclose(to_numpy(P.perplexities), 500, rtol=1e-3)
    assert np.diff(P.to_scipy().indptr).min() >= 1500


def test_a_hub_costs_only_its_own_entries():
    X = make_noise(1000, 300).astype(np.float32)
    X[0] = 0
    P = joint_probabilities(X, 5)
    assert P.to_scipy()[0].nnz == 999
    assert len(P._rows.values) <= 2 * 1000 * 15


def test_the_scipy_and_the_dense_form_agree_and_are_copies(blobs):
    P = joint_probabilities(blobs[0], 10)
    expected = to_numpy(P.to_dense())
    P.to_scipy().data[:] = 0
    assert_array_equal(P.to_scipy().toarray(), expected)
    assert not expected.diagonal().any()


def test_too_few_neighbours_for_the_perplexity_are_an_error(blobs):
    with pytest.raises(ValueError, match="n_neighbors=10 cannot reach perplexity 30"):
        joint_probabilities(blobs[0], 30, n_neighbors=10)
