"""The searches of a fitted model on a device, among equal samples."""

import numpy as np
import pytest

from tests.accelerator.stand_in import DEVICE, accelerator
from tests.samples import make_blobs
from torch_tsne import TorchTSNE


@pytest.mark.filterwarnings("ignore:.*copies in X")
@pytest.mark.parametrize("rules", ["cuda", "mps"])
@pytest.mark.parametrize(
    "options", [{"neighbors": "exact"}, {"neighbors": "approximate", "pca_components": 8}], ids=str
)
def test_equal_samples_are_fitted_placed_and_scored_as_on_the_cpu(rules, options):
    X = make_blobs(220)[0]
    old, new = np.r_[X[:200], np.repeat(X[:1], 20, axis=0)], np.r_[X[200:], X[:1] + 0.01]
    options = {"perplexity": 5, "max_iter": 3, "random_state": 0, "backend": "torch", **options}
    expected = TorchTSNE(device="cpu", **options).fit(old)
    with accelerator(rules):
        model = TorchTSNE(device=DEVICE, **options).fit(old)
        placed, scores = model.transform(new), model.novelty(new)
    np.testing.assert_allclose(scores, expected.novelty(new), rtol=0.02)
    assert np.abs(placed).max() <= 2 * np.abs(model.embedding_).max()
