from types import SimpleNamespace

import numpy as np
import pytest

from torch_tsne import TorchTSNE, plot


@pytest.fixture(scope="session")
def recorded():
    """A recorded fit of three far-apart clusters whose rows take turns."""
    labels = np.arange(60) % 3
    X = np.random.default_rng(0).normal(size=(60, 4)) + 20 * np.eye(4)[labels]
    recorder = plot.Recorder(max_frames=3)
    options = {"method": "exact", "backend": "torch", "max_iter": 300, "random_state": 0}
    model = TorchTSNE(perplexity=8, callbacks=[recorder], callback_every=1, **options).fit(X)
    return SimpleNamespace(X=X, labels=labels, recorder=recorder, model=model)
