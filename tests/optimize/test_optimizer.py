import pytest
import torch
from torch.testing import assert_close

from torch_tsne.kernels import select_kernels
from torch_tsne.optimize.optimizer import MomentumWithGains


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_it_finds_the_bottom_of_a_bowl(device, backend):
    y = torch.nn.Parameter(torch.linspace(-5, 5, 40, device=device).view(20, 2))
    optimizer = MomentumWithGains(y, select_kernels(backend, device, 1))
    for _ in range(100):
        y.grad = 2 * (y.detach() - 3)
        optimizer.step(0.05, 0.5)
    assert_close(y.detach(), torch.full_like(y, 3), atol=1e-3, rtol=0)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_inertia_slows_each_point_in_proportion_and_leaves_its_gradient(device, backend):
    y = torch.nn.Parameter(torch.zeros(3, 2, device=device))
    inertia = torch.tensor([[1.0], [2.0], [8.0]], device=device)
    y.grad = torch.ones_like(y)
    optimizer = MomentumWithGains(y, select_kernels(backend, device, 1))
    optimizer.mobility /= inertia
    optimizer.step(0.05, 0.5)
    assert y[0, 0] < 0
    assert_close(y.detach() * inertia, y.detach()[0].expand(3, 2))
    assert_close(y.grad, torch.ones_like(y))
