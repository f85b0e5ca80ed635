"""The FFT grid and the tree against all pairs."""

import pytest
import torch

from tests.formulas import relative_error
from tests.samples import make_map
from torch_tsne import TSNEEmbedding, joint_probabilities
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels import select_kernels
from torch_tsne.objective import Forces, make_repulsion

in_each_dimension = pytest.mark.parametrize("d", [1, 2, 3])
by_each_method = pytest.mark.parametrize("method", ["fft", "barnes_hut"])


def errors(y, method, dof=1.0, angle=0.5, backend="auto"):
    """Return the relative errors of the force and of Z, against the formula."""
    repulsion = make_repulsion(
        Forces(method, "tsne", dof, angle), select_kernels(backend, y.device, 1), SINGLE_PROCESS
    )
    repulsion.adapt(y, moving=False)
    force, z, _ = repulsion(y)
    offsets = y.double()[:, None] - y.double()
    slopes = 1 / (1 + offsets.square().sum(dim=2) / dof)
    w = (slopes**dof).fill_diagonal_(0)
    return relative_error(force, ((w * slopes)[..., None] * offsets).sum(dim=1)), abs(z / w.sum() - 1).item()


@by_each_method
@in_each_dimension
@pytest.mark.parametrize("width", [1e-3, 5, 60, 400])
def test_the_repulsion_is_near_that_of_all_pairs(device, method, d, width):
    force, z = errors(make_map(800, d, width).to(device), method)
    assert force < 0.03
    assert z < 0.02


@by_each_method
@pytest.mark.parametrize(("d", "dof"), [(1, 0.3), (2, 0.5), (2, 10), (3, 2)])
def test_so_it_is_with_another_tail_in_plain_torch(device, method, d, dof):
    assert max(errors(make_map(400, d, 30).to(device), method, dof, backend="torch")) < 0.04


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("moving", [False, True])
def test_points_may_change_places_on_a_grid_that_stays(device, backend, moving):
    y = make_map(800, 2, 400).to(device)
    grid, exact = (
        make_repulsion(Forces(method, "tsne", 1.0, 0.5), select_kernels(backend, device, 1), SINGLE_PROCESS)
        for method in ("fft", "exact")
    )
    plans = []
    for points in (y, y.flip(0), 0.95 * y.roll(7, 0)):
        grid.adapt(points, moving)
        plans.append(grid.layout)
        assert relative_error(grid(points).force, exact(points).force) < 0.03
    assert plans[0].cutoff
    assert plans[0] is plans[-1]


@pytest.mark.parametrize(("d", "backend"), [(4, "torch"), (5, "auto"), (19, "auto"), (70, "auto")])
@pytest.mark.parametrize("width", [1e-3, 5, 60])
def test_so_the_trees_is_in_any_dimension(device, d, backend, width):
    axes, _ = torch.linalg.qr(torch.randn(d, min(d, 6), generator=torch.Generator().manual_seed(0)))
    y = make_map(800, min(d, 6), width) @ axes.T  # an embedding fills few of its dimensions
    force, z = errors(y.to(device), "barnes_hut", backend=backend)
    assert force < (0.1 if width == 5 else 0.06)  # whole clusters then lie within the core
    assert z < 0.04


def test_points_may_change_places_in_a_tree_whose_order_stays(device):
    y = make_map(800, 2, 40).to(device)
    tree, exact = (
        make_repulsion(Forces(method, "tsne", 1.0, 0.5), select_kernels("auto", device, 1), SINGLE_PROCESS)
        for method in ("barnes_hut", "exact")
    )
    tree(y)
    order, moved = tree.order, y.roll(7, 0)
    assert relative_error(tree(moved).force, exact(moved).force) < 0.03
    assert tree.order is order


@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_at_angle_zero_the_tree_is_all_pairs_and_a_wider_angle_is_coarser(device, d):
    y = make_map(700, d, 40).to(device)
    y[:50] = y[50]
    exact, fine, coarse = (errors(y, "barnes_hut", angle=angle)[0] for angle in (0, 0.3, 0.9))
    assert exact < 1e-5 < fine < coarse


def test_the_error_that_a_fit_reports_is_the_true_one(device):
    y = make_map(200, 2, 40).to(device)
    module = TSNEEmbedding(joint_probabilities(y, 5), y, method="barnes_hut", angle=0.9)
    assert module.objective.repulsion.force_error(y) == pytest.approx(
        errors(y, "barnes_hut", angle=0.9)[0], rel=0.01
    )


AWKWARD = {
    "duplicates": lambda y: y[torch.arange(len(y)) % 200],
    "a far outlier": lambda y: torch.cat([y[1:], y[:1] + 1e5]),
    "a line": lambda y: y * torch.eye(y.shape[1])[0],
    "far from the origin": lambda y: y + 1e3,
    "two points": lambda y: y[:2] / 20,
}


@by_each_method
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_maps_keep_the_accuracy(device, method, d, kind):
    assert max(errors(AWKWARD[kind](make_map(600, d, 20)).to(device), method)) < 0.05


def test_on_a_few_piles_of_duplicates_the_tree_stays_accurate_and_so_does_the_grids_z(device):
    """The true force is then tiny beside that within a pile, so the grid's relative error in it is not small."""
    y = make_map(7, 2, 20)[torch.arange(600) % 7].to(device)
    assert max(errors(y, "barnes_hut")) < 0.05
    assert errors(y, "fft")[1] < 0.03


def opened_by_a_group(y, backend):
    """Return how many nodes are within reach of the mean group, which is what its walk costs."""
    tree, _ = select_kernels(backend, y.device, 1).build_tree(y, 0.5, 0.25)
    near = (tree.y[:, None] - tree.centres[len(y) :]).square().sum(dim=2) < tree.reach[len(y) :]
    return near.view(-1, 16, near.shape[1]).any(dim=1).sum(dim=1).float().mean()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("kind", ["clusters", "piles", "a pile and an outlier"])
def test_four_times_the_points_do_not_double_a_walk(backend, kind):
    def points(n):
        if kind == "a pile and an outlier":
            return torch.cat([torch.full((1, 5), 1e12), torch.zeros(n - 1, 5)])
        return make_map(7, 5, 60)[torch.arange(n) % 7] if kind == "piles" else make_map(n, 2, 60)

    few, many = (opened_by_a_group(points(n), backend) for n in (640, 2560))
    assert many < 2 * few
