"""The layout term: its two gradients, and what it does to a map."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr
from sklearn.datasets import make_swiss_roll
from sklearn.neighbors import kneighbors_graph

from tests.formulas import relative_error
from tests.samples import make_blobs, make_map, make_noise, to_numpy
from tests.stages import problem_of
from torch_tsne import TorchTSNE
from torch_tsne.affinities.joint import order_of
from torch_tsne.objective.layout import SMALL_VARIANCE

CENTRES = make_blobs(24, 20, clusters=4)[0] + 3 * make_noise(24, 20, seed=1)
NESTED = CENTRES[np.arange(720) % 24] + make_noise(720, 20, seed=2)


def terms_of(X, **parameters):
    return problem_of(X, **{"perplexity": 8, **parameters})[0].objective.terms


@pytest.mark.parametrize("dimensions", [1, 2, 5])
def test_both_gradients_are_the_slope_of_the_correlation(device, dimensions):
    options = {"n_components": dimensions, "device": device, "dtype": "float64", "backend": "torch"}
    objective = problem_of(NESTED[:150], perplexity=8, **options)[0].objective
    y = make_map(150, dimensions, 20).double().to(device)
    objective = objective.at(y)
    (term,), plain = objective.terms, replace(objective, terms=()).analytic(y, 3.0).gradient
    analytic, automatic = (each(y, 3.0).gradient - plain for each in (objective.analytic, objective.autograd))
    assert relative_error(analytic, automatic) < 1e-8

    Y, labels = to_numpy(y), to_numpy(term.labels) - 1
    sizes = np.bincount(labels)
    pairs = np.triu_indices(len(sizes), 1)

    def means(Y):
        return np.array([Y[labels == group].mean(axis=0) for group in range(len(sizes))])

    def moments(Y):
        targets, weights = to_numpy(term.targets)[pairs], np.outer(sizes, sizes)[pairs]
        (variance, covariance), (_, other) = np.cov(pdist(means(Y)), targets, aweights=weights, ddof=0)
        return variance, covariance / np.sqrt(variance * other)

    spread, step = Y.var(axis=0, ddof=1).sum() + SMALL_VARIANCE, 1e-6 * make_noise(150, dimensions, seed=3)
    fading = 1 + 4 * np.square(Y - means(Y)[labels]).sum(axis=1, keepdims=True) / spread
    factor = term.weights.at(3.0) * term.trust * moments(Y)[0] / spread
    expected = factor * (moments(Y - step)[1] - moments(Y + step)[1]) / 2
    assert abs(expected) > 1e-13
    assert (to_numpy(analytic) * fading * step).sum() == pytest.approx(expected, rel=1e-4, abs=0)


def test_both_gradients_agree_on_a_warm_fits_pull_between_groups_that_are_too_far_apart(device):
    objective = problem_of(NESTED[:150], perplexity=8, device=device, dtype="float64")[0].objective
    (term,), y = objective.terms, make_map(150, 2, 20).double().to(device)
    plain, found = replace(objective, terms=()).at(y).analytic(y, 1.0).gradient, []
    for worst in (0.0, 1.0):
        term.weights = replace(term.weights, worst=worst)
        fresh = objective.at(y)
        fresh.adapt(y, moving=False)
        found.append(fresh.analytic(y, 1.0).gradient - plain)
        assert relative_error(found[-1], fresh.autograd(y, 1.0).gradient - plain) < 1e-8
    assert term.worst_errors(y - (found[1] - found[0])) < term.worst_errors(y)


@pytest.mark.parametrize("dimensions", [2, 4])
def test_clusters_lie_truer_than_with_the_long_links_alone(dimensions):
    def layout():
        Y = TorchTSNE(dimensions, perplexity=8, random_state=0).fit_transform(NESTED)
        return spearmanr(pdist(NESTED[:200]), pdist(Y[:200]))[0]

    with mock.patch("torch_tsne.plan.layout_weights", return_value=None):
        without = layout()
    assert layout() > without + 0.03


GAPS = np.where(make_noise(720, 20, seed=4) > 2, np.nan, NESTED)
KINDS = {
    "dense": (NESTED, "euclidean", {}),
    "sparse": (sp.csr_array(NESTED), "euclidean", {}),
    "tiny values": (NESTED * 1e-25, "euclidean", {}),
    "cosine": (NESTED, "cosine", {}),
    "sparse cosine": (sp.csr_array(NESTED), "cosine", {}),
    "manhattan": (NESTED * 1e25, "cityblock", {}),
    "scikit-learn's": (NESTED, "canberra", {}),
    "missing values": (GAPS, "euclidean", {"metric": "nan_euclidean"}),
    "precomputed": (cdist(NESTED, NESTED), "euclidean", {"metric": "precomputed"}),
    "approximate": (NESTED, "euclidean", {"neighbors": "approximate"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_targets_follow_the_distances_under_the_metric(kind):
    X, metric, options = KINDS[kind]
    problem, P = problem_of(X, **{"perplexity": 8, "metric": metric, **options})
    (term,) = problem.objective.terms
    labels = to_numpy(order_of(P).outward(term.labels))[:200] - 1
    targets = to_numpy(term.targets)[labels][:, labels][np.triu_indices(200, 1)]
    assert labels.min() == 0
    assert spearmanr(targets, pdist(NESTED[:200], metric))[0] > 0.85


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (NESTED, {"global_weight": 0}),
        (NESTED[:99], {"variant": "sne", "global_weight": 0.2}),
        (kneighbors_graph(NESTED, 24, mode="distance"), {"metric": "precomputed", "global_weight": 0.2}),
        (NESTED[:12], {"perplexity": 3}),
        (np.eye(2)[np.arange(100) % 2], {}),
    ],
    ids=["textbook", "sne", "graph", "few samples", "two distinct rows"],
)
@pytest.mark.filterwarnings("ignore:.*cop")
def test_there_is_no_term_in_textbook_tsne_or_without_groups_to_compare(X, options):
    assert terms_of(X, **options) == ()


def test_straight_distances_count_little_on_a_rolled_sheet_and_fully_on_a_flat_one():
    rolled, along = make_swiss_roll(4000, random_state=0)
    flat = np.c_[along**2 / 2, rolled[:, 1]]
    assert terms_of(rolled)[0].trust < 0.4 < 0.9 < terms_of(flat)[0].trust


@pytest.mark.parametrize("kind", ["noise", "heavy tails"])
def test_no_sample_is_thrown_far_out(kind):
    random = np.random.default_rng(0)
    X = random.normal(size=(1500, 50)) if kind == "noise" else random.standard_t(3, size=(1500, 20))
    Y = TorchTSNE(global_weight=0.4, random_state=0).fit_transform(X)
    radii = np.linalg.norm(Y - np.median(Y, axis=0), axis=1)
    assert radii.max() < 1.5 * np.quantile(radii, 0.99)


def test_a_fill_value_does_not_swamp_the_targets():
    X = NESTED[:300].copy()
    X[7, 0] = 1e30
    (term,) = terms_of(X)
    labels = to_numpy(term.labels)[8:] - 1
    targets = to_numpy(term.targets)[labels][:, labels][np.triu_indices(len(labels), 1)]
    assert spearmanr(targets, pdist(X[8:]))[0] > 0.8


def test_the_groups_stay_from_one_unseeded_warm_refit_to_the_next():
    assert_array_equal(
        *(terms_of(NESTED, random_state=None, warm_start=True)[0].labels.cpu() for _ in range(2))
    )
