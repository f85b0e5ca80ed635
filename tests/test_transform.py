import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from tests.samples import make_blobs, to_numpy
from torch_tsne import TorchTSNE

FEATURES, LABELS = make_blobs(rows=160)
OLD, NEW = FEATURES[:120], FEATURES[120:]


def tsne(**parameters):
    return TorchTSNE(**{"perplexity": 10, "max_iter": 100, "random_state": 0, **parameters})


def accuracy(Y, labels, placed, true_labels, k=5):
    return KNeighborsClassifier(k).fit(to_numpy(Y), labels).score(to_numpy(placed), true_labels)


def assert_placed_well_and_alone(model, new):
    """Assert that new rows land among their own cluster, whatever rows come with them."""
    before = model.embedding_.copy()
    placed = model.transform(new)
    assert (placed.shape, placed.dtype) == ((len(NEW), before.shape[1]), before.dtype)
    assert accuracy(before, LABELS[:120], placed, LABELS[120:]) >= 0.95
    assert cKDTree(before).query(placed)[0].max() < 0.1 * np.ptp(before)
    for rows in ([0], [39], [7, 7, 3], list(range(39, -1, -1))):
        np.testing.assert_allclose(model.transform(new[rows]), placed[rows], rtol=0, atol=1e-4)
    np.testing.assert_array_equal(model.embedding_, before)
    np.testing.assert_array_equal(to_numpy(model.module_.coordinates), before)


def weighted_distance(a, b):
    return np.abs(a - b) @ np.linspace(1, 2, len(a))


@pytest.fixture(scope="module")
def model():
    return tsne().fit(OLD)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        *({"metric": name} for name in ("sqeuclidean", "cosine", "correlation", "manhattan", "chebyshev")),
        {"metric": "minkowski", "metric_params": {"p": 3}},
        {"metric": "seuclidean"},
        {"metric": weighted_distance},
        {"pca_components": 4},
        {"pca_components": 4, "metric": "cosine"},
        {"perplexity": (2, 10)},
        {"neighbors": "approximate"},
        {"backend": "torch"},
        {"backend": "torch", "n_components": 1},
        {"backend": "torch", "n_components": 3},
        {"backend": "torch", "n_components": 5, "dtype": "float64"},
        {"backend": "torch", "dof": 0.5},
        {"backend": "torch", "variant": "symmetric_sne"},
        {"backend": "torch", "variant": "sne"},
    ],
    ids=lambda parameters: " ".join(getattr(each, "__name__", str(each)) for each in parameters.values()),
)
def test_new_rows_join_their_cluster_each_on_its_own(parameters):
    assert_placed_well_and_alone(tsne(**parameters).fit(OLD), NEW)


@pytest.mark.parametrize("parameters", [{}, {"metric": "cosine"}, {"pca_components": 4}], ids=str)
def test_sparse_and_dense_rows_get_the_same_places_after_either_fit(parameters):
    for old in (OLD, scipy.sparse.csr_array(OLD)):
        model = tsne(**parameters).fit(old)
        assert_placed_well_and_alone(model, scipy.sparse.csr_array(NEW))
        np.testing.assert_allclose(
            model.transform(scipy.sparse.coo_array(NEW)), model.transform(NEW), atol=1e-3
        )


def test_precomputed_distances_may_be_dense_or_a_graph():
    model = tsne(metric="precomputed").fit(cdist(OLD, OLD))
    assert_placed_well_and_alone(model, cdist(NEW, OLD))
    search = NearestNeighbors().fit(OLD.astype(float))
    from_graph = model.transform(search.kneighbors_graph(NEW, 15, mode="distance"))
    np.testing.assert_allclose(from_graph, model.transform(cdist(NEW, OLD)), atol=1e-3)
    few = model.transform(search.kneighbors_graph(NEW, 4, mode="distance"))
    assert cdist(few, model.embedding_).min() > 0
    with pytest.raises(ValueError, match=r"40 features.*expecting 120"):
        model.transform(cdist(NEW, NEW))


def test_unseen_digits_are_placed_about_as_well_as_their_features_allow(digits):
    order = np.random.default_rng(0).permutation(1000)
    (X, Z), (labels, new_labels) = (np.split(each[order], [700]) for each in digits)
    model = TorchTSNE(random_state=0).fit(X)
    placed = model.transform(Z)
    in_features = accuracy(X, labels, Z, new_labels, k=10)
    assert accuracy(model.embedding_, labels, placed, new_labels, k=10) >= in_features - 0.01
    # They lie between the fitted points: not on top of them, and not in the gaps between clusters.
    fitted = cKDTree(model.embedding_)
    ratio = np.median(fitted.query(placed)[0]) / np.median(fitted.query(model.embedding_, 2)[0][:, 1])
    assert 0.15 < ratio < 1.5


def test_tied_neighbours_do_not_make_a_place_depend_on_the_other_rows():
    X = np.random.default_rng(0).integers(0, 3, (300, 5))
    for backend in ("numba", "torch"):
        model = tsne(backend=backend, max_iter=30).fit(X[:200])
        alone = np.concatenate([model.transform(row[None] + 0.5) for row in X[200:230]])
        np.testing.assert_allclose(model.transform(X[200:] + 0.5)[:30], alone, rtol=0, atol=1e-4)


def test_the_fits_metric_and_pca_decide_and_later_settings_do_not():
    model = tsne(metric="cosine").fit(OLD).set_params(metric="euclidean", n_components=3, perplexity=2)
    np.testing.assert_allclose(
        model.transform(100 * NEW), tsne(metric="cosine").fit(OLD).transform(NEW), atol=1e-3
    )
    # PCA drops an axis along which the fitted rows do not vary.
    model = tsne(pca_components=4).fit(np.c_[OLD, np.zeros(120)])
    flat, lifted = (model.transform(np.c_[NEW, np.full(40, height)]) for height in (0, 1000))
    np.testing.assert_allclose(lifted, flat, atol=1e-3)


def test_a_fitted_row_gets_the_place_it_has(model):
    np.testing.assert_array_equal(model.transform(OLD), model.embedding_)


def test_calls_keep_no_state_and_wild_rows_disturb_no_other(model):
    state, first = pickle.dumps(model), model.transform(NEW)
    wild = model.transform(np.vstack([NEW, 1e30 * NEW[:2], np.zeros((1, 10), np.float32)]))
    assert np.abs(wild).max() < 2 * np.abs(model.embedding_).max()
    np.testing.assert_allclose(wild[:40], first, rtol=0, atol=1e-4)
    np.testing.assert_array_equal(model.transform(NEW), first)
    restored = pickle.loads(state)
    assert vars(restored).keys() == vars(model).keys()
    assert restored.report_ == model.report_


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_the_callers_later_writes_do_not_reach_the_model(convert, model):
    X = convert(OLD)
    other = tsne().fit(X)
    X[:] = 0
    other.embedding_[:] = 0
    np.testing.assert_array_equal(other.transform(NEW), model.transform(NEW))


def test_the_result_is_of_the_new_rows_kind(model, device):
    placed = model.transform(torch.from_numpy(NEW).to(device).requires_grad_())
    assert (placed.device.type, placed.requires_grad) == (device.type, False)
    np.testing.assert_allclose(placed.cpu(), model.transform(NEW.tolist()), atol=1e-3)


@pytest.mark.filterwarnings("ignore:perplexity", "ignore:All samples")
@pytest.mark.parametrize("old", [OLD[:2], OLD[:3], OLD[:9], np.ones((20, 10))], ids=len)
def test_a_tiny_or_collapsed_fit_places_rows_near_its_map(old):
    model = tsne().fit(old)
    assert np.abs(model.transform(NEW)).max() <= 2 * np.abs(model.embedding_).max() + 1


def test_bad_rows_get_a_clear_error(model):
    with pytest.raises(NotFittedError):
        tsne().transform(NEW)
    with pytest.raises(ValueError, match=r"9 features.*expecting 10"):
        model.transform(NEW[:, :9])
    with pytest.raises(ValueError, match="first at row 1, column 0"):
        model.transform(NEW[:2] * [[1], [np.nan]])
    with pytest.raises(ValueError, match="if it is one sample"):
        model.transform(NEW[0])


def test_a_new_sample_starts_among_most_of_its_neighbours_and_settles_where_its_loss_is_flat():
    from torch_tsne.transform import _settle, best_start

    anchors = torch.tensor(
        [[[40.0, 0, 2, 0]], [[40.0, 0, 0, 3]]]
    )  # the nearest neighbour lies far from the rest
    p, pushers, mean_sum = torch.tensor([[0.3, 0.28, 0.22, 0.2]]), anchors[..., 1:], torch.tensor(10.0)
    start = best_start(p, anchors, 1.0)
    assert start.flatten().tolist() == [0, 0]
    y = _settle(start, p, anchors, pushers, mean_sum, 1.0).requires_grad_()
    pull, push = (1 + (y - points).square().sum(dim=0) for points in (anchors, pushers))
    ((p * pull.log()).sum() + (1 / push).sum() / mean_sum).backward()
    assert y.grad.norm() < 0.01
