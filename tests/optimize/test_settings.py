"""Settings that people bring from scikit-learn and openTSNE."""

import numpy as np
import pytest
from sklearn.datasets import load_digits, make_swiss_roll

from tests.samples import make_noise
from torch_tsne import TorchTSNE, quality

PIXELS = load_digits().data
ROLL = make_swiss_roll(4000, noise=0.1, random_state=0)[0]


def recall(X, **options):
    return float(quality.neighbor_recall(X, TorchTSNE(random_state=0, **options).fit_transform(X), k=10))


# The last figure is the recall of scikit-learn 1.9's TSNE(random_state=0) with the same settings.
@pytest.mark.parametrize(
    ("X", "options", "theirs"),
    [
        (PIXELS[:600], {"learning_rate": 0.5}, 0.7),
        (PIXELS[:600], {"learning_rate": 2000}, 0.697),
        (PIXELS[:600], {"learning_rate": 1000, "max_iter": 400}, 0.693),
        (PIXELS[:300], {"perplexity": 90}, 0.758),
        (ROLL, {"perplexity": 2}, 0.671),
    ],
    ids=["low rate", "high rate", "high rate and few iterations", "high perplexity", "low perplexity"],
)
def test_neighbours_are_kept_as_well_as_by_scikit_learn(X, options, theirs):
    assert recall(X, **options) > theirs - 0.02


@pytest.mark.parametrize("options", [{"exaggeration": 8}, {"dof": 3}], ids=str)
def test_taut_springs_do_not_let_the_long_links_cost_neighbours(options):
    assert recall(PIXELS, **options) > recall(PIXELS, global_weight=0, **options) - 0.02


def test_knots_of_near_copies_lie_beside_their_neighbours():
    """No neighbour and no walk leaves such a knot, so this rests on the near links."""
    knots = PIXELS[:150]
    X = np.repeat(knots, 20, axis=0) + 0.01 * make_noise(3000, 64)
    Y = TorchTSNE(perplexity=5, random_state=0).fit_transform(X)
    assert quality.neighbor_recall(knots, Y[::20], k=10) > 0.42  # 0.37 with more walks in their place
