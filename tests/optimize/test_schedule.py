from itertools import pairwise

import pytest

from torch_tsne import TorchTSNE
from torch_tsne.core.params import TSNEParams
from torch_tsne.optimize.schedule import LINKED, TEXTBOOK, make_schedule

SIZES = [10, 10**4, 10**5, 3 * 10**5, 10**6, 10**8]


@pytest.fixture(params=[TEXTBOOK, LINKED], ids=["textbook", "long links"])
def schedule(request):
    def make(n, **parameters):
        return make_schedule(TSNEParams.checked(**TorchTSNE(**parameters).get_params()), n, request.param)

    return make


def test_neither_phase_shortens_as_the_input_grows_and_a_million_samples_get_more_iterations(schedule):
    phases = [(each.early_steps, each.steps - each.early_steps) for each in map(schedule, SIZES)]
    assert all(a[0] <= b[0] and a[1] <= b[1] for a, b in pairwise(phases))
    assert phases[1][0] < phases[4][0]


@pytest.mark.parametrize("n", SIZES)
def test_given_lengths_and_rates_hold_at_any_size(schedule, n):
    given = schedule(n, max_iter=1000, learning_rate=200)
    assert (given.steps, given.early_steps) == (1000, 250)
    assert {given.rate(step) for step in range(1000)} == {200}


@pytest.mark.parametrize("n", SIZES)
def test_a_chosen_early_exaggeration_leaves_the_rest_its_length(schedule, n):
    chosen, default = schedule(n, early_exaggeration_iter=600), schedule(n)
    assert (chosen.early_steps, chosen.steps - 600) == (600, default.steps - default.early_steps)
    assert schedule(n, early_exaggeration_iter=0).steps == default.steps - default.expansion


def test_exaggeration_falls_from_the_early_value_to_the_late_one(schedule):
    eased = schedule(4800, early_exaggeration=12, exaggeration=2, early_exaggeration_iter=100)
    values = [eased.exaggeration(step) for step in range(eased.steps)]
    assert values == sorted(values, reverse=True)
    assert (values[0], set(values[100:]), eased.rate(0)) == (12, {2}, 100)


def test_the_last_iterations_take_the_lower_momentum_so_that_swinging_points_settle(schedule):
    plan = schedule(1000, momentum=(0.5, 0.9), max_iter=1000)
    assert [plan.momentum(step) for step in (0, 900, 999)] == pytest.approx([0.5, 0.9, 0.5])
