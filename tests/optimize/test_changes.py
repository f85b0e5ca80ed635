"""A series of warm fits shows what changed, and anchors hold alike however the loop ends."""

import copy
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist, squareform
from sklearn.datasets import load_digits

from tests.optimize.test_anchoring import PIXELS, cold, noisy, partly, shown, tsne
from tests.samples import make_blobs, recall
from torch_tsne import TorchTSNE
from torch_tsne.optimize.optimizer import MomentumWithGains


def move(before, after):
    """Return how far the median point moved, in radii of the map."""
    return np.median(np.linalg.norm(after - before, axis=1)) / np.sqrt(before.var(axis=0).sum())


def gaps(Z, labels):
    """Return the distances between the classes' centres, over their median."""
    distances = pdist([Z[labels == each].mean(axis=0) for each in np.unique(labels)])
    return squareform(distances / np.median(distances))


def purity(Y, labels):
    return (labels[cKDTree(Y).query(Y, 11)[1][:, 1:]] == labels[:, None]).mean()


def test_a_class_that_slides_onto_the_farthest_one_is_followed():
    X, labels = make_blobs(1000, clusters=10)
    X += 4 * np.random.default_rng(1).normal(size=X.shape)
    model, (a, b) = tsne().fit(X), np.unravel_index(gaps(X, labels).argmax(), (10, 10))
    shift = np.outer(labels == a, X[labels == b].mean(axis=0) - X[labels == a].mean(axis=0))
    for step in range(1, 11):
        Y = model.fit_transform(moved := X + step / 10 * shift)
        if step in (8, 10):  # on the way it may wait behind another class
            assert gaps(Y, labels)[a, b] < gaps(tsne().fit_transform(moved), labels)[a, b] + 0.25


def test_two_far_classes_that_become_the_closest_end_side_by_side_and_a_restart_says_so():
    labels = np.arange(600) % 10
    noise, centres = np.random.default_rng(0).normal(size=(600, 12)), 12 * np.eye(10, 12)
    centres[:, 10:] = 6 * np.c_[np.cos(np.arange(10) * np.pi / 5), np.sin(np.arange(10) * np.pi / 5)]
    model = tsne().fit(centres[labels] + noise)
    assert not model.report_.restarted
    assert not model.fit(centres[labels] + noisy(noise, 0.3)).report_.restarted
    a, b = np.unravel_index(gaps(model.embedding_, labels).argmax(), (10, 10))
    centres[[a, b]] = 0.35 * centres[[a, b]] + 0.65 * centres[[a, b]].mean(axis=0)
    assert gaps(model.fit_transform(centres[labels] + noise), labels)[a, b] < 0.7
    assert model.report_.restarted


def test_new_neighbours_for_all_are_a_restart_unless_the_samples_are_pinned():
    first, X = cold("digits"), PIXELS[::-1]
    assert copy.deepcopy(first).fit(X).report_.restarted
    pinned = copy.deepcopy(first).set_params(anchor_weight=np.inf).fit(X)
    assert not pinned.report_.restarted
    assert_array_equal(pinned.embedding_, first.embedding_)


def test_classes_that_fade_into_noise_leave_no_trace():
    X, labels = load_digits(return_X_y=True)
    model, noise = tsne(), X.std(axis=0) * np.random.default_rng(0).normal(size=X.shape)
    for share in np.linspace(0, 1, 11):
        Y = model.fit_transform(X + share * (noise - X))
    fresh = tsne().fit_transform(noise)
    assert purity(Y, labels) < purity(fresh, labels) + 0.015
    assert recall(noise, Y) > recall(noise, fresh) - 0.03


def test_a_change_in_many_small_steps_is_followed():
    model, target = copy.deepcopy(cold("digits")), np.random.default_rng(0).permutation(PIXELS)
    for step in range(1, 41):
        Y = model.fit_transform(PIXELS + step / 40 * (target - PIXELS))
    assert recall(target, Y) > 0.93 * recall(target, tsne().fit_transform(target))


def test_sixty_refits_of_the_same_features_hold_still_in_five_dimensions():
    model = tsne(n_components=5, perplexity=10)
    first = model.fit_transform(PIXELS[:100])
    for _ in range(60):
        model.fit(PIXELS[:100])
    assert move(first, model.embedding_) < 0.1


def test_a_warm_fit_at_another_perplexity_is_as_good_as_a_cold_one():
    model = copy.deepcopy(cold("digits")).set_params(perplexity=100).fit(PIXELS)
    assert model.kl_divergence_ < 1.08 * tsne(perplexity=100).fit(PIXELS).kl_divergence_


@cache
def other_map():
    """A good map that a default fit would not give by itself."""
    return tsne(init="random", random_state=1).fit_transform(PIXELS)


def test_a_firmer_weight_never_moves_a_maps_own_samples_more():
    maps = [tsne(anchor_weight=w).fit_transform(PIXELS, anchors=other_map()) for w in (1, 3, 10, 100)]
    moves = [move(other_map(), Y) for Y in maps]
    assert moves == sorted(moves, reverse=True)
    assert moves[0] < 0.05
    assert maps[2].std() == pytest.approx(other_map().std(), rel=0.01)


@pytest.mark.parametrize("every", [3, 30])
@pytest.mark.parametrize("mirror", [1, -1])
def test_a_few_anchored_samples_stay_and_the_map_is_not_turned_or_mirrored(every, mirror):
    places = other_map() * [1, mirror]
    Y = tsne().fit_transform(PIXELS, anchors=partly(places, every))
    assert move(shown(places[::every]), shown(Y[::every])) < 0.1
    assert move(shown(places), shown(Y)) < 0.25


@pytest.mark.parametrize("weight", [1, np.inf])
@pytest.mark.parametrize(
    "end",
    [
        {"callbacks": lambda state: True, "callback_every": 3},
        {"min_grad_norm": 1e9},
        {"n_iter_without_progress": 0, "learning_rate": 1e-30, "max_iter": 1000},
    ],
    ids=["callback", "min_grad_norm", "n_iter_without_progress"],
)
def test_every_way_out_of_the_loop_keeps_the_anchors_centre_and_the_pins(end, weight):
    X, anchors = PIXELS[:100], partly(other_map()[:100] + 100, 2)
    model = tsne(anchor_weight=weight, **end).fit(X, anchors=anchors)
    assert model.n_iter_ < int(0.68 * end.get("max_iter", 250))
    assert_allclose(model.embedding_[::2].mean(axis=0), anchors[::2].mean(axis=0), atol=1e-3)
    assert weight == 1 or (model.embedding_[::2] == anchors[::2]).all()


def test_a_cold_fit_that_a_callback_stops_is_centred_too():
    model = tsne(init=other_map() + 50, callbacks=lambda state: True, callback_every=3).fit(PIXELS)
    assert np.abs(model.embedding_.mean(axis=0)).max() < 1e-3


def test_watching_changes_neither_a_fit_that_ends_early_nor_the_next():
    X, _ = make_blobs(100)
    plain, watched = (
        tsne(min_grad_norm=1e9, callbacks=each, callback_every=10).fit(X) for each in ((), lambda state: None)
    )
    assert plain.n_iter_ < 250
    assert_array_equal(plain.fit_transform(noisy(X, 0.2)), watched.fit_transform(noisy(X, 0.2)))
    before = watched.embedding_
    assert_array_equal(watched.set_params(anchor_weight=np.inf).fit_transform(X), before)


@pytest.mark.parametrize("job", ["pins", "update"])
def test_every_iteration_is_within_max_iter_and_is_counted_and_seen(job, monkeypatch):
    taken, seen, step, anchors = [], [], MomentumWithGains.step, partly(other_map(), 6)
    model = tsne(max_iter=60, anchor_weight=np.inf, callback_every=1).fit(PIXELS[:300])
    model.set_params(callbacks=lambda state: seen.append(state.iteration))
    monkeypatch.setattr(MomentumWithGains, "step", lambda *arguments: taken.append(step(*arguments)))
    model.fit(PIXELS, anchors=anchors) if job == "pins" else model.update(PIXELS[300:])
    assert 0 < len(taken) == model.n_iter_ <= 60
    assert seen == list(range(1, model.n_iter_ + 1))


@pytest.mark.parametrize(("offset", "weight"), [(0, "auto"), (-0.5, 10)])
def test_anchors_too_far_out_to_tell_samples_apart_are_refused(offset, weight):
    anchors = 1e9 * (np.random.default_rng(0).random((400, 2)) + offset)
    with pytest.raises(ValueError, match=r"too far out.*Scale them down"):
        TorchTSNE(anchor_weight=weight).fit(PIXELS, anchors=anchors)
