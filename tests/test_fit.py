"""Whole fits on the inputs that break other t-SNE programs."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from tests.samples import assert_good_map, make_blobs, make_noise
from torch_tsne import TorchTSNE, TSNEEmbedding

pytestmark = pytest.mark.filterwarnings("error")
on_each_route = pytest.mark.parametrize(
    "route",
    [{}, {"method": "exact"}, {"method": "fft"}, {"method": "barnes_hut"}, {"backend": "torch"}],
    ids=lambda route: next(iter(route.values()), "auto"),
)


def fit(X, **options):
    return TorchTSNE(**{"max_iter": 150, "random_state": 0, **options}).fit(X)


@on_each_route
@pytest.mark.parametrize(
    "X", [np.zeros((100, 3)), np.full((100, 3), 7.0), sp.csr_array((100, 3))], ids=["0", "7", "csr"]
)
def test_equal_rows_give_a_finite_map_and_one_warning_at_the_callers_line(X, route):
    with pytest.warns(UserWarning, match="All samples of X are equal") as caught:
        Y = TorchTSNE(max_iter=60, **route).fit_transform(X)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.isfinite(Y).all()


@on_each_route
def test_five_rows_many_times_give_five_groups(route):
    labels = np.arange(400) % 5
    with pytest.warns(UserWarning, match="400 of 400 samples .* copies"):
        Y = fit(make_noise(5, 8)[labels], perplexity=10, **route).embedding_
    assert Y.shape == (400, 2)
    assert_good_map(Y, labels, least=1)


@pytest.mark.parametrize(
    "options", [{}, {"method": "fft"}, {"variant": "sne"}, {"variant": "symmetric_sne"}], ids=str
)
def test_a_hub_settles(options):
    X = make_noise(400, 300)
    X[0] = 0
    history = [kl for _, kl in fit(X, max_iter=None, **options).report_.kl_history]
    assert max(history[-3:]) < 1.03 * min(history)


@pytest.mark.parametrize("variant", ["tsne", "symmetric_sne", "sne"])
def test_three_rows_settle(blobs, variant):
    assert fit(blobs[0][:3], perplexity=1, variant=variant, max_iter=None).kl_divergence_ < 0.2


@pytest.mark.parametrize("options", [{}, {"pca_components": 5}, {"metric": "sqeuclidean"}], ids=str)
@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_any_scale_gives_a_good_map(blobs, factor, options):
    assert_good_map(fit(blobs[0] * np.float32(factor), **options).embedding_, blobs[1])


@on_each_route
@pytest.mark.parametrize("start", ["one far point", "wide", "all zero", "exaggeration 30"])
def test_an_awkward_start_gives_a_good_map(start, route):
    X, labels = make_blobs(160)
    init = make_noise(160, 2) * {"wide": 60, "all zero": 0}.get(start, 1e-4)
    init[0] += 1e5 * (start == "one far point")
    kept = init.copy()
    strength = 30 if start == "exaggeration 30" else 12
    assert_good_map(
        fit(X, init=init, early_exaggeration=strength, max_iter=None, **route).embedding_, labels, 0.95
    )
    assert_array_equal(init, kept)


def test_a_start_in_the_features_own_large_units_is_shrunk(blobs):
    X, labels = blobs
    Y = fit(X, init=1000 * X[:, :2]).embedding_
    assert np.abs(Y).max() < 100
    assert_good_map(Y, labels)


def test_a_start_that_fits_or_has_no_first_phase_is_used_as_given(blobs):
    finished, wide = fit(blobs[0], perplexity=5).embedding_, 100 * make_noise(240, 2)
    assert np.abs(finished).max() > 15
    for init, options in (finished, {}), (wide - wide.mean(axis=0), {"early_exaggeration_iter": 0}):
        Y = fit(blobs[0], perplexity=5, init=init, learning_rate=1e-9, max_iter=10, **options).embedding_
        assert_allclose(Y, init, atol=1e-3)


@on_each_route
@pytest.mark.parametrize(("rows", "lowered"), [(2, 1), (3, 1), (5, 4 / 3), (31, 10)])
def test_few_rows_get_a_lower_perplexity_and_a_warning(rows, lowered, route):
    with pytest.warns(UserWarning, match=f"perplexity 30 is too large for {rows} ") as caught:
        estimator = fit(make_noise(rows, 4), max_iter=60, **route)
    assert len(caught) == 1
    assert estimator.perplexity_ == pytest.approx(lowered)
    assert np.isfinite(estimator.embedding_).all()
    assert len(np.unique(estimator.embedding_, axis=0)) == rows


@pytest.mark.parametrize(
    ("rows", "columns", "options"),
    [(100, 10, {}), (100, 500, {"n_components": 3}), (500, 50, {"method": "fft"}), (1000, 100, {})],
)
def test_plain_noise_is_spread_on_every_axis(rows, columns, options):
    Y = fit(make_noise(rows, columns), max_iter=None, **options).embedding_
    spreads = np.linalg.svd(Y, compute_uv=False) / rows**0.5
    assert spreads.min() > max(0.5, spreads.max() / 3)


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
@pytest.mark.parametrize(("columns", "dimensions"), [(1, 1), (1, 2), (2, 3)])
def test_fewer_columns_than_axes_work(container, columns, dimensions):
    labels = np.arange(150) % 3
    Y = fit(container(make_noise(150, columns) + 30 * labels[:, None]), n_components=dimensions).embedding_
    assert Y.std(axis=0).min() > 0.01
    assert_good_map(Y, labels)


@pytest.mark.parametrize("method", ["fft", "barnes_hut"])
@pytest.mark.parametrize("dimensions", [1, 3])
def test_the_fast_methods_map_into_one_and_three_dimensions(blobs, device, method, dimensions):
    estimator = fit(blobs[0], n_components=dimensions, method=method, device=device)
    assert_good_map(estimator.embedding_, blobs[1])
    assert estimator.report_.force_error < 0.03


def test_many_samples_take_the_tree_into_five_dimensions_with_the_same_bits_on_any_threads():
    X, labels = make_blobs(3_100)
    one, three = (fit(X, n_components=5, perplexity=10, max_iter=100, n_jobs=n_jobs) for n_jobs in (1, 3))
    assert one.report_.method == "barnes_hut"
    assert one.report_.force_error < 0.06
    assert_good_map(one.embedding_, labels)
    assert (one.embedding_ == three.embedding_).all()


def test_fifty_components_of_few_samples_take_all_pairs():
    X, labels = make_blobs(80)
    estimator = fit(X, n_components=50, perplexity=8, backend="torch")
    assert (estimator.embedding_.shape, estimator.report_.method) == ((80, 50), "all_pairs")
    assert_good_map(estimator.embedding_, labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 5, "angle": 0}, r"angle=0.*quadratic.*4.0e\+10 pairs"),
        ({"variant": "sne"}, 'variant="sne".*quadratic.*variant="tsne"'),
        ({"method": "barnes_hut", "angle": 0}, "angle=0.*quadratic.*larger angle"),
    ],
)
def test_a_quadratic_repulsion_of_many_samples_is_announced_before_any_work(options, message, capsys):
    with pytest.raises(UserWarning, match=message):  # warnings are errors here
        TorchTSNE(verbose=1, **options).fit(make_noise(200_000, 2))
    assert capsys.readouterr().err == ""  # no stage has shown its bar


def test_a_fit_and_a_module_of_ones_own_each_warn_once_of_a_quadratic_repulsion(blobs, monkeypatch):
    monkeypatch.setattr("torch_tsne.objective.methods.MANY", 100)
    with pytest.warns(UserWarning, match="quadratic") as in_fit:
        model = fit(blobs[0], variant="sne", max_iter=2, backend="torch")
    module = TSNEEmbedding(model.affinities_, model.embedding_, variant="sne", backend="torch")
    with pytest.warns(UserWarning, match="quadratic") as in_calls:
        assert module().item() == module.float()().item()
    assert len(in_fit) == len(in_calls) == 1
    fit(blobs[0], n_components=5, max_iter=2)


def test_more_than_100_000_samples_are_gathered_by_the_subsample_with_the_constants_that_ship():
    X, labels = make_blobs(101_000, 6, clusters=12)
    states = []
    model = TorchTSNE(perplexity=8, random_state=0, callbacks=states.append, callback_every=90).fit(X)
    assert model.n_iter_ < 200
    for Y in (states[0].embedding, model.embedding_):
        assert_good_map(Y, labels, least=0.99)  # at this size and perplexity, their borders touch
