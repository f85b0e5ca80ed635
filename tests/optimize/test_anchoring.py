import copy
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from tests.formulas import relative_error
from tests.samples import assert_good_map, make_blobs, make_map, recall, to_numpy
from tests.stages import problem_of
from torch_tsne import TorchTSNE
from torch_tsne.objective.anchors import Springs

PIXELS, DIGITS = (each[:400] for each in load_digits(return_X_y=True))


def tsne(**parameters):
    return TorchTSNE(**{"warm_start": True, "random_state": 0, **parameters})


def noisy(X, share, seed=0):
    return X + share * np.sqrt(X.var(axis=0).mean()) * np.random.default_rng(seed).normal(size=X.shape)


def movement(before, after):
    """Return how far the median point moved, as a share of the map's width."""
    before, after = to_numpy(before), to_numpy(after)
    return np.median(np.linalg.norm(after - before, axis=1)) / np.ptp(before, axis=0).max()


@cache
def features_by_epoch():
    """Return a small network's hidden layer before training, and after each of 20 epochs."""
    X, y, found = torch.tensor(PIXELS / 16, dtype=torch.float32), torch.from_numpy(DIGITS), []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.003)
    for _ in range(21):
        found.append(network[:-1](X).detach().numpy())
        for rows in torch.arange(len(X)).split(40):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(X[rows]), y[rows]).backward()
            optimizer.step()
    return found


FEATURES = {
    "digits": lambda: PIXELS,
    "0.1% noise": lambda: noisy(PIXELS, 0.001),
    "5% noise": lambda: noisy(PIXELS, 0.05),
    "60% noise": lambda: noisy(PIXELS, 0.6),
    "other units and columns": lambda: np.hstack([1000 * PIXELS, -1000 * PIXELS]),
    "six rows swapped": lambda: PIXELS[[1, 0, 3, 2, 5, 4, *range(6, 400)]],
    "all rows shuffled": lambda: np.random.default_rng(0).permutation(PIXELS),
    "plain noise": lambda: np.random.default_rng(0).normal(size=PIXELS.shape),
    "collapsed": lambda: np.zeros_like(PIXELS),
    **{f"epoch {epoch}": lambda epoch=epoch: features_by_epoch()[epoch] for epoch in (0, 3, 5, 19, 20)},
}


@cache
def cold(name):
    return tsne().fit(FEATURES[name]())


def refit(first, second):
    return copy.deepcopy(cold(first)).fit(FEATURES[second]())


@pytest.mark.parametrize(
    ("first", "second"),
    [
        *(("digits", name) for name in ("digits", "0.1% noise", "5% noise", "other units and columns")),
        ("digits", "six rows swapped"),
        ("epoch 19", "epoch 20"),
    ],
)
def test_a_slight_change_takes_a_short_run_that_hardly_moves_the_map(first, second):
    model = refit(first, second)
    assert model.n_iter_ == model.report_.kl_history[-1][0] <= cold(second).n_iter_ / 3
    assert movement(cold(first).embedding_, model.embedding_) < 0.03
    assert model.kl_divergence_ < 1.05 * cold(second).kl_divergence_


@pytest.mark.filterwarnings("ignore:All samples")
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("epoch 0", "epoch 20"),
        ("epoch 3", "epoch 5"),
        ("epoch 5", "epoch 20"),
        ("epoch 20", "epoch 0"),
        ("digits", "all rows shuffled"),
        ("digits", "60% noise"),
        *((name, "digits") for name in ("60% noise", "plain noise", "collapsed")),
    ],
)
def test_after_any_larger_change_the_map_is_nearly_as_good_as_a_cold_one(first, second):
    model, X = refit(first, second), FEATURES[second]()
    assert model.kl_divergence_ < 1.12 * cold(second).kl_divergence_
    assert recall(X, model.embedding_) > recall(X, cold(second).embedding_) - 0.02


def shown(Y):
    Y = Y - Y.mean(axis=0)
    return Y / np.sqrt((Y**2).sum(axis=1).mean())


def test_a_series_of_epochs_holds_still_and_keeps_the_neighbours_of_cold_fits():
    series, model = features_by_epoch()[:9], tsne()
    steady, apart = [model.fit_transform(X) for X in series], [tsne().fit_transform(X) for X in series]
    held, free = (
        [np.median(np.linalg.norm(shown(a) - shown(b), axis=1)) for a, b in pairwise(maps[1:])]
        for maps in (steady, apart)
    )
    assert max(held) < 0.15 < max(free)
    assert np.median(held) < 0.06
    assert model.n_iter_ < 0.7 * cold("digits").n_iter_
    gaps = [recall(X, a) - recall(X, b) for X, a, b in zip(series, steady, apart, strict=True)]
    assert np.mean(gaps) > -0.012


def test_a_class_that_splits_splits_and_the_others_stay():
    X, labels = make_blobs(400)
    model = tsne()
    before, parting = model.fit_transform(X), np.arange(400) % 8 == 0
    X[parting, 0] += 15
    after = model.fit_transform(X)
    assert_good_map(after, np.where(parting, 4, labels), least=1)
    assert np.median(np.linalg.norm(shown(before) - shown(after), axis=1)[labels > 0]) < 0.15


def test_features_without_clusters_do_not_collapse():
    X, model = np.random.default_rng(0).normal(size=(400, 30)), tsne()
    before, changed = model.fit_transform(X), noisy(X, 0.28, seed=1)
    after = model.fit_transform(changed)
    assert after.std() > 0.7 * before.std()
    assert recall(changed, after) > recall(changed, tsne().fit_transform(changed)) - 0.03


def test_twenty_refits_do_not_drift_in_size_or_quality():
    first = cold("digits")
    model = copy.deepcopy(first)
    for seed in range(20):
        assert model.fit(noisy(PIXELS, 0.02, seed)).n_iter_ <= first.n_iter_ / 3
    assert model.embedding_.std() == pytest.approx(first.embedding_.std(), rel=0.05)
    assert model.kl_divergence_ == pytest.approx(first.kl_divergence_, rel=0.05)


def test_following_a_network_epoch_by_epoch_ends_near_a_cold_fits_quality():
    """Slight changes take short runs, until they have added up to a large one."""
    model = tsne()
    steps = [model.fit(features).n_iter_ for features in features_by_epoch()]
    assert np.median(steps[-8:]) <= steps[0] / 3 < max(steps[-8:]) < steps[0]
    assert model.kl_divergence_ < cold("epoch 20").kl_divergence_ + 0.015


@pytest.mark.parametrize("stop", [None, 2])
@pytest.mark.parametrize("second", ["5% noise", "all rows shuffled"])
def test_callbacks_hear_each_step_once_and_last_see_the_result(second, stop):
    seen = []
    model = copy.deepcopy(cold("digits")).set_params(max_iter=40, callback_every=1)
    model.set_params(callbacks=lambda state: seen.append(state) or state.iteration == stop)
    Y = model.fit_transform(FEATURES[second]())
    assert [state.iteration for state in seen] == list(range(1, (stop or model.n_iter_) + 1))
    np.testing.assert_array_equal(seen[-1].embedding, Y)
    assert model.kl_divergence_ == model.module_().item() == pytest.approx(seen[-1].kl_divergence, rel=1e-4)


def test_a_short_run_has_no_exaggeration():
    maps = [
        copy.deepcopy(cold("digits")).set_params(early_exaggeration=e).fit_transform(PIXELS) for e in (2, 30)
    ]
    np.testing.assert_array_equal(*maps)


@pytest.mark.parametrize("stop", [1, 20, 60, 100, 130, 200])
def test_a_fit_that_was_stopped_early_is_not_taken_for_a_finished_one(stop):
    model = tsne(callbacks=lambda state: True, callback_every=stop).fit(PIXELS)
    assert model.set_params(callbacks=()).fit(PIXELS).kl_divergence_ < 1.05 * cold("digits").kl_divergence_


@pytest.mark.parametrize(
    "parameters",
    [
        {"method": "exact"},
        {"method": "fft", "neighbors": "approximate"},
        {"method": "barnes_hut"},
        {"backend": "torch", "neighbors": "approximate"},
        {"exaggeration": 2, "pca_components": 5, "metric": "cosine", "learning_rate": 30},
    ],
    ids=str,
)
def test_a_row_that_changes_cluster_crosses_the_map_in_a_short_run(parameters, device):
    X, labels = make_blobs(rows=260)
    X = torch.from_numpy(X).to(device)
    model = tsne(perplexity=15, max_iter=150, **parameters)
    before = model.fit_transform(X)
    X[0], labels[0] = X[1::4].mean(dim=0), 1
    after = model.fit_transform(X)
    assert model.n_iter_ <= 150 / 3
    assert movement(before, after) < 0.03
    assert_good_map(after, labels, least=1)


@pytest.mark.parametrize(
    "parameters",
    [
        {"n_components": 1},
        {"n_components": 3, "dtype": "float64"},
        {"perplexity": 3},
        {"variant": "sne"},
        {"variant": "symmetric_sne"},
        {"dof": 0.5, "gradient": "autograd"},
    ],
    ids=str,
)
def test_every_kind_of_map_tells_a_slight_change_from_a_large_one(parameters):
    X = PIXELS[:60]
    model = tsne(**{"perplexity": 10, "max_iter": 150, "backend": "torch", **parameters})
    before, after = model.fit_transform(X), model.fit_transform(noisy(X, 0.01))
    assert model.n_iter_ <= 150 / 3
    assert movement(before, after) < 0.03
    assert model.set_params(max_iter=100).fit(X[::-1]).n_iter_ > 100 / 3


def test_another_shape_is_a_clear_error_and_the_last_map_stays():
    model = copy.deepcopy(cold("digits"))
    with pytest.raises(ValueError, match=r"same samples.*400 samples.*399 samples.*warm_start=False"):
        model.fit(PIXELS[1:])
    with pytest.raises(ValueError, match="n_components"):
        model.set_params(n_components=3).fit(PIXELS)
    np.testing.assert_array_equal(model.embedding_, cold("digits").embedding_)


def test_a_refit_does_not_write_to_what_the_last_fit_gave():
    model = copy.deepcopy(cold("digits"))
    Y, module = model.embedding_, model.module_
    model.fit(noisy(PIXELS, 0.05))
    for kept in (Y, to_numpy(module.coordinates)):
        np.testing.assert_array_equal(kept, cold("digits").embedding_)


def test_without_warm_start_a_second_fit_is_cold():
    model = copy.deepcopy(cold("5% noise")).set_params(warm_start=False)
    np.testing.assert_array_equal(model.fit_transform(PIXELS), cold("digits").embedding_)


def partly(Y, every):
    return np.where(np.arange(len(Y))[:, None] % every == 0, Y, np.nan)


@pytest.mark.parametrize("dimensions", [1, 2, 3, 5])
def test_both_gradients_of_the_springs_agree_and_are_the_slope_of_their_value(dimensions, device):
    free = problem_of(PIXELS[:80], perplexity=5, dtype="float64", n_components=dimensions, device=device)[
        0
    ].objective
    y, places = (make_map(80, dimensions, 20, seed).double().to(device) for seed in (0, 1))
    holds = (torch.arange(80, device=device)[:, None] % 3).double()
    held = replace(free, terms=(Springs(places + y, holds),))
    free = replace(free, terms=())
    held.adapt(y, moving=False)
    analytic, autograd = (
        getattr(held, kind)(y, 3.0).gradient - free.analytic(y, 3.0).gradient
        for kind in ("analytic", "autograd")
    )
    assert relative_error(analytic, autograd) < 1e-8
    assert analytic[::3].abs().max() == 0 < analytic[1::3].abs().min()
    ahead, behind = (held.terms[0].value(y + step * places, 3.0).item() for step in (1e-5, -1e-5))
    assert (ahead - behind) / 2e-5 == pytest.approx((analytic * places).sum().item(), rel=1e-5)


@pytest.mark.parametrize("every", [1, 3, 41])
@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"n_components": 1, "method": "fft", "learning_rate": 20},
        {"n_components": 3, "method": "barnes_hut", "neighbors": "approximate"},
        {"n_components": 5, "backend": "torch", "gradient": "autograd", "max_iter": 100},
        {"variant": "symmetric_sne", "dtype": "float64"},
    ],
    ids=str,
)
def test_pinned_samples_end_exactly_on_their_anchors_and_the_rest_around_them(parameters, every, device):
    X, labels = make_blobs(164)
    shape = len(X), parameters.get("n_components", 2)
    homes = (
        100
        + 30 * np.array([[0, 0, 1, 0, 0], [2, 1, 0, 0, 0], [1, 2, 0, 1, 0], [3, 0, 0, 0, 1]])[:, : shape[1]]
    )
    places = (homes[labels] + np.random.default_rng(0).normal(size=shape)).astype(np.float32)
    model = TorchTSNE(anchor_weight=np.inf, perplexity=10, random_state=0, device=device, **parameters)
    Y = model.fit_transform(X, anchors=partly(places, every))
    np.testing.assert_array_equal(Y[::every], places[::every])
    assert (np.linalg.norm(Y[:, None] - homes, axis=2).argmin(axis=1) == labels).mean() > 0.97


def test_a_larger_weight_holds_more_firmly_and_zero_only_starts_there():
    places = cold("60% noise").embedding_ * [0.5, -0.5] + 7
    maps = [tsne(anchor_weight=w).fit_transform(PIXELS, anchors=places) for w in (0, "auto", 30, 1e3, 1e300)]
    gaps = [np.abs(Y - places).mean() for Y in maps]
    assert gaps == sorted(gaps, reverse=True)
    loose, held = (np.median(np.linalg.norm(shown(Y) - shown(places), axis=1)) for Y in maps[:2])
    assert 1.5 * held < loose < 0.6
    assert maps[1].mean(axis=0) == pytest.approx([7, 7], abs=1e-3)
    assert maps[1].std() > 1.5 * places.std()  # "auto" leaves the size to the embedding
    np.testing.assert_allclose(maps[-1], places, atol=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e3])
@pytest.mark.parametrize("every", [1, 2, 10, 400])
def test_anchors_in_any_unit_and_of_any_number_give_a_good_map_that_lies_as_they_do(scale, every):
    places = cold("digits").embedding_[:, ::-1]
    model = tsne().fit(
        PIXELS, anchors=partly(scale * places, every) if every < 400 else partly(places, every)
    )
    assert model.kl_divergence_ < 1.08 * cold("digits").kl_divergence_
    assert every == 400 or np.median(np.linalg.norm(shown(model.embedding_) - shown(places), axis=1)) < 0.2


def test_anchors_that_are_all_free_change_nothing():
    Y = tsne().fit_transform(PIXELS, anchors=np.full((400, 2), np.nan))
    np.testing.assert_array_equal(Y, cold("digits").embedding_)


@pytest.mark.parametrize(
    ("anchors", "message"),
    [
        (np.zeros((399, 2)), r"shape \(400, 2\).*\(399, 2\)"),
        (np.zeros((400, 3)), r"shape \(400, 2\)"),
        (np.where(np.arange(800).reshape(400, 2) == 15, np.nan, 0), "Row 7 of anchors is partly NaN"),
        (np.full((400, 2), np.inf), "anchors has 800 missing or infinite"),
        (np.full((400, 2), 1e20), "Scale them down"),
    ],
)
def test_bad_anchors_are_a_clear_error(anchors, message):
    with pytest.raises(ValueError, match=message):
        tsne().fit(PIXELS, anchors=anchors)
