"""The exact search where products round their factors, and `cdist` is bounded. `test_stand_in.py` runs this file."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from tests.accelerator import stand_in
from tests.accelerator.stand_in import DEVICE, accelerator
from torch_tsne.kernels import Kernels
from torch_tsne.kernels.plain.products import product_bits
from torch_tsne.utils import tensors


@pytest.fixture(params=[24, 11, 8], ids=["float32", "TF32", "bfloat16"])
def log(request):
    with accelerator() as log:
        log.product_bits = request.param
        yield log


def test_the_precision_of_a_product_is_measured(log):
    assert product_bits(torch.ones(5, 3, device=DEVICE)) == log.product_bits


@pytest.mark.parametrize("kind", ["clusters", "ties"])
def test_the_search_finds_the_right_neighbours_in_one_pass_of_products(log, kind):
    random = np.random.default_rng(0)
    points = random.normal(size=(600, 32)) + 10 * random.normal(size=(12, 32)).repeat(50, axis=0)
    points = (points if kind == "clusters" else random.integers(2, size=(600, 12))).astype(np.float32)
    distances = cdist(points, points) + np.diag(np.full(600, np.inf))
    on_device = torch.from_numpy(points).to(DEVICE)
    found = Kernels.searcher(on_device, 2)(on_device, 10, torch.arange(600, device=DEVICE))
    named = np.take_along_axis(distances, found.indices.cpu().numpy(), axis=1)
    np.testing.assert_allclose(named, np.sort(distances, axis=1)[:, :10], rtol=1e-6)
    names = [label.split()[0] for label in log.operations.elements()]
    assert (names.count("topk"), names.count("cdist_forward")) == (1, 0)
    assert names.count("addmm") == {24: 1, 11: 3, 8: 6}[log.product_bits]


@pytest.mark.parametrize(
    "shapes", [((70, 3), (50, 3)), ((2, 3), (300, 3)), ((9, 6, 3), (9, 5, 3)), ((2, 20, 3),) * 2]
)
def test_no_call_of_cdist_has_more_pairs_than_rocm_can_launch(monkeypatch, shapes):
    assert tensors.MOST_PAIRS < stand_in.ROCM_PAIRS
    monkeypatch.setattr(tensors, "MOST_PAIRS", 100)
    monkeypatch.setattr(stand_in, "ROCM_PAIRS", 101)
    a, b = (
        torch.randn(shape, generator=torch.Generator().manual_seed(seed)) for seed, shape in enumerate(shapes)
    )
    with accelerator():
        with pytest.raises(RuntimeError, match="ROCm"):
            torch.cdist(a.to(DEVICE), b.to(DEVICE), 1)
        found = tensors.pairwise_norms(a.to(DEVICE), b.to(DEVICE), 1).cpu()
    torch.testing.assert_close(found, (a.unsqueeze(-2) - b.unsqueeze(-3)).abs().sum(dim=-1))
