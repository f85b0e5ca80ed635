"""The tree in many dimensions, where it may find no pairs to skip."""

import pytest
import torch

from tests.formulas import relative_error
from tests.samples import make_map, make_noise
from torch_tsne import TorchTSNE
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels import Kernels, select_kernels
from torch_tsne.objective import Forces, make_repulsion

pytestmark = pytest.mark.filterwarnings("error")
N, D = 3100, 19


def repelled(y, monkeypatch, without):
    kernels = select_kernels("auto", y.device, 1)
    monkeypatch.setattr(kernels, without, None)
    repulsion = make_repulsion(Forces("barnes_hut", "tsne", 1.0, 0.5), kernels, SINGLE_PROCESS)
    repulsion.adapt(y, moving=False)
    return repulsion(y)


def test_points_that_fill_many_dimensions_are_summed_over_all_pairs_and_not_by_a_longer_walk(monkeypatch):
    y = 5 * torch.randn(N, D, generator=torch.Generator().manual_seed(0))
    force = repelled(y, monkeypatch, without="walk").force
    assert relative_error(force[:50], Kernels.all_pairs(y, range(50), 1.0).force) < 1e-5


def test_points_that_fill_few_of_their_dimensions_keep_the_tree(monkeypatch):
    axes, _ = torch.linalg.qr(torch.randn(D, 4, generator=torch.Generator().manual_seed(0)))
    y = make_map(N, 4, 60) @ axes.T
    force = repelled(y, monkeypatch, without="all_pairs").force
    assert relative_error(force[:200], Kernels.all_pairs(y, range(200), 1.0).force) < 0.06


def test_fifty_components_of_many_samples_are_announced_before_any_work(capsys):
    with pytest.raises(UserWarning, match=r"n_components=50.*quadratic.*10 components or fewer"):
        TorchTSNE(n_components=50, max_iter=1, device="cpu", verbose=1).fit(make_noise(30_000, 50))
    assert capsys.readouterr().err == ""
