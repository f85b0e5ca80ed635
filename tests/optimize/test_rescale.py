"""Steps in the size of the whole map."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from tests.formulas import kl_and_gradient
from tests.samples import assert_good_map, make_blobs, make_noise
from torch_tsne import TorchTSNE
from torch_tsne.core.context import make_context
from torch_tsne.optimize import loop as descent
from torch_tsne.optimize.rescale import rescaling_factor, undo_collapse

X, LABELS = make_blobs(800, clusters=20)


def fit(**options):
    return TorchTSNE(perplexity=10, random_state=0, **options).fit(X)


def gain_from_resizing(estimator):
    """Return the largest share of its KL that the map sheds when it is merely scaled."""
    P, Y = estimator.affinities_.to_dense().cpu(), estimator.embedding_
    as_it_is, *resized = (kl_and_gradient(P, size * Y, "tsne", 1)[0] for size in (1, 0.8, 1.25, 1.5))
    return 1 - min(resized) / as_it_is


@pytest.fixture
def never_rescaled(monkeypatch):
    def run(**options):
        with monkeypatch.context() as patch:
            patch.setattr(descent, "rescaling_factor", lambda *_: 1.0)
            return fit(**options)

    return run


@pytest.mark.parametrize(("method", "dimensions"), [("auto", 2), ("fft", 1), ("fft", 3), ("barnes_hut", 2)])
def test_a_fit_ends_nearer_its_best_size_than_by_single_points_steps(
    never_rescaled, device, method, dimensions
):
    options = {"method": method, "n_components": dimensions, "device": device, "global_weight": 0}
    estimator, slower = fit(**options), never_rescaled(**options)
    assert gain_from_resizing(estimator) < 0.5 * gain_from_resizing(slower)
    assert estimator.kl_divergence_ < 0.98 * slower.kl_divergence_
    assert_good_map(estimator.embedding_, LABELS)


@pytest.mark.parametrize(
    "options",
    [{"learning_rate": 200}, {"exaggeration": 0.5}, {"early_exaggeration_iter": 100, "global_weight": 0}],
)
def test_a_given_rate_an_exaggeration_below_one_and_textbook_early_exaggeration_are_never_stretched(
    never_rescaled, options
):
    assert_array_equal(
        fit(max_iter=100, **options).embedding_, never_rescaled(max_iter=100, **options).embedding_
    )


@pytest.mark.parametrize("weight", [0, "auto"])
def test_no_stretch_exceeds_the_limit_however_steep_the_slope(monkeypatch, weight):
    factors = []

    def steeply(slope, *rest):
        factors.append(rescaling_factor(-1e6, *rest))
        return factors[-1]

    monkeypatch.setattr(descent, "rescaling_factor", steeply)
    fit(global_weight=weight, max_iter=60)
    assert 1 < min(factors) <= max(factors) < (1.1 if weight else 1.5)


def test_a_crushed_embedding_is_enlarged_as_it_is_and_a_lost_axis_gets_noise():
    layout, context = torch.tensor(make_noise(2000, 2) * [1, 0.5]).float(), make_context(None, "cpu")
    crushed, flat = 1e-9 * layout, layout * torch.tensor([1, 0])
    for y in crushed, flat:
        undo_collapse(y, 50, context)
    torch.testing.assert_close(crushed, 1e-4 * layout, rtol=0.05, atol=0)
    assert flat.std(dim=0).tolist() == pytest.approx([1, 1e-6], rel=0.05)


def test_a_long_run_on_unconnected_clusters_does_not_blow_the_map_up():
    short, long = fit(), fit(max_iter=3000)
    assert long.kl_divergence_ < short.kl_divergence_
    assert np.ptp(long.embedding_) < 10 * np.ptp(short.embedding_)
