"""The plain kernels, which are every backend's oracle, against the formulas written out densely."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_tsne.kernels import similarity
from torch_tsne.kernels.checks import RUNS, Case, kernel_error
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.kernels.plain import Kernels
from torch_tsne.utils import memory

SHARE = range(7, 40)
in_each_dimension = pytest.mark.parametrize("d", [1, 2, 3])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(memory, "CPU_BLOCK_BYTES", 20_000)


def dense_field(y, weight):
    """Return −½ ∇ Σj weight(s) over j ≠ i by autograd, and that sum."""
    moving = y.clone().requires_grad_()
    z = (weight((moving[:, None] - y).square().sum(dim=2)) * (1 - torch.eye(len(y)))).sum(dim=1)
    return -torch.autograd.grad(z.sum(), moving)[0][SHARE] / 2, z.detach()[SHARE]


@pytest.mark.parametrize("dof", [1, 0.7, math.inf])
def test_attraction_is_half_the_gradient_of_each_rows_energy(dof):
    case = Case(45, 3, torch.float64, share=SHARE, hub=500)
    P, y = case.matrix(), case.points()
    row = torch.repeat_interleave(P.starts.diff())
    dense = y.new_zeros(len(SHARE), 45).index_put_((row, P.columns.long()), P.values, accumulate=True)
    moving = y[SHARE].requires_grad_()
    s = (moving[:, None] - y).square().sum(dim=2)
    energy = (dense * (s if dof == math.inf else dof * torch.log(1 + s / dof))).sum(dim=1)
    expected = torch.autograd.grad(energy.sum(), moving)[0] / 2, energy.detach()
    assert_close(Kernels.attraction(P, y, dof, True), expected)


@pytest.mark.parametrize("dof", [1, 0.7])
def test_all_pairs_and_a_walk_that_opens_every_node_give_the_dense_field(dof):
    tree, _ = Kernels.build_tree(Case(45, 2, torch.float64).points(), 0, 0)
    expected = dense_field(tree.y, lambda s: (1 + s / dof) ** -dof)
    assert_close(tuple(Kernels.all_pairs(tree.y, SHARE, dof)), expected)
    assert_close(tuple(Kernels.walk(tree, SHARE, dof)), expected)


def test_gaussian_pairs_are_the_mean_of_the_two_conditionals():
    y = 30 * Case(45, 2, torch.float64).points()
    scores = -(y[:, None] - y).square().sum(dim=2).fill_diagonal_(math.inf)
    log_sums = Kernels.log_row_sums(y, range(45))
    assert_close(log_sums, scores.logsumexp(dim=1))
    w = (scores.softmax(dim=1) + scores.softmax(dim=0)) / 2
    expected = (w[..., None] * (y[:, None] - y)).sum(dim=1)[SHARE], w.sum(dim=1)[SHARE]
    assert_close(tuple(Kernels.all_pairs(y, SHARE, math.inf, log_sums)), expected)


@in_each_dimension
def test_the_near_field_misses_no_pair_within_the_cutoff(d):
    case = Case(400, d, torch.float64)
    lattice = case.lattice()
    cells = Kernels.sort_into_cells(case.points(), lattice)
    expected = dense_field(
        cells.y, lambda s: similarity.weight(s, 0.7) - similarity.smooth_weight(s, 0.7, lattice.cutoff)
    )
    assert_close(tuple(Kernels.near_field(cells, lattice, SHARE, 0.7)), expected)


@in_each_dimension
def test_the_mesh_reads_a_slope_exactly_and_spreading_is_the_transpose_of_reading(d):
    case = Case(45, d, torch.float64)
    grid, y, rise = case.grid(), case.points() / 2.5, case.uniform(d, seed=9)
    nodes = torch.stack(torch.meshgrid(*map(torch.arange, grid.shape), indexing="ij"), dim=-1).double()
    field = Kernels.read(y, grid, (grid.origin + grid.spacing * nodes) @ rise)
    assert_close(tuple(field), (-rise.expand_as(y) / 2, y @ rise))
    potential = case.uniform(*grid.shape, seed=8)
    assert_close((Kernels.spread(y, grid) * potential).sum(), Kernels.read(y, grid, potential).z.sum())


def test_an_update_raises_steady_gains_lowers_the_others_and_limits_the_step():
    y, gradient = torch.zeros(2, 2), torch.tensor([[1.0, 1.0], [-3e4, -4e4]])
    velocity, gains = torch.tensor([[-1.0, 1.0], [0.0, 0.0]]), torch.tensor([[1.0, 1.0], [0.01, 0.01]])
    Kernels.update(y, gradient, torch.ones(2, 2), velocity, gains, 2.0, 0.5)
    assert_close(gains, torch.tensor([[1.2, 0.8], [0.01, 0.01]]))
    assert_close(y, torch.tensor([[-2.9, -1.1], [3.0, 4.0]]))


def spoilt(result, factor):
    """Return a kernel's result with its first floats times the factor. If it is a function, then its results."""
    if callable(result):
        return lambda *arguments: spoilt(result(*arguments), factor)
    floats = result.values if isinstance(result, SparseRows) else result
    while isinstance(floats, tuple):
        floats = floats.y if hasattr(floats, "y") else floats[0]
    floats.mul_(factor)
    return result


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("factor", [1.001, math.nan])
def test_the_comparison_with_plain_torch_notices_a_slightly_wrong_kernel(name, factor):
    kernel = "scan_cells" if name == "rounded_scan" else name

    def wrong(*arguments):
        result = getattr(Kernels(), kernel)(*arguments)
        return spoilt(arguments[0] if result is None else result, factor)

    kernels = Kernels()
    assert kernel_error(kernels, name, Case(20)) == 0
    setattr(kernels, kernel, wrong)
    assert kernel_error(kernels, name, Case(20)) > 5e-4
