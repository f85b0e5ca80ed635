"""The map as a module on the stand-in device, under CUDA's rules and under MPS's."""

import pytest
import torch
from torch.testing import assert_close

from tests.accelerator.stand_in import DEVICE, accelerator
from tests.samples import make_blobs
from torch_tsne import TorchTSNE

FEATURES, LABELS = make_blobs(rows=70, columns=12)
OPTIONS = {"perplexity": 5, "max_iter": 6, "random_state": 0, "backend": "torch"}


@pytest.mark.parametrize("like", ["cuda", "mps"])
@pytest.mark.parametrize(
    "parameters",
    [{"metric": "correlation", "pca_components": 10, "target_weight": 0.5}, {"metric": "chebyshev"}],
    ids=["product", "subtraction"],
)
def test_places_and_gradients_are_the_cpus_and_nothing_is_read_back(like, parameters):
    module = TorchTSNE(**OPTIONS, **parameters).fit(FEATURES[:60], LABELS[:60]).to_module()

    def run(x):
        places = module(x.requires_grad_())
        return places.detach(), torch.autograd.grad(places.sum(), x)[0]

    expected = run(torch.from_numpy(FEATURES[60:]))
    with accelerator(like) as log, torch.autograd.set_multithreading_enabled(False):
        module, x = module.to(DEVICE), torch.from_numpy(FEATURES[60:]).to(DEVICE)
        log.waits.clear()
        found = run(x)
        assert not log.waits
        assert_close([each.cpu() for each in found], list(expected), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("like", ["cuda", "mps"])
def test_a_model_on_the_device_answers_there(like):
    with accelerator(like):
        X = torch.from_numpy(FEATURES).to(DEVICE)
        model = TorchTSNE(**OPTIONS, pca_components=10, target_weight=0.5).fit(X, LABELS)
        restored = model.inverse_transform(model.to_module(max_points=30)(X))
        assert (restored.device, restored.shape) == (DEVICE, X.shape)
        assert (restored - X).cpu().std() < 0.5 * FEATURES.std()
