"""The backend that each device gets, against plain torch: Numba on the CPU and Triton on CUDA."""

from dataclasses import replace

import pytest
import torch

from tests.kernels.cases import CASES, CHECKS, OUTLIERS
from torch_tsne.kernels import select_kernels
from torch_tsne.kernels.checks import RUNS, Case, kernel_error, tolerance
from torch_tsne.kernels.plain import Kernels


def fused(device, threads=2):
    return select_kernels("numba" if device.type == "cpu" else "triton", device, threads)


@pytest.mark.parametrize(("label", "name"), CHECKS)
def test_a_kernel_agrees_with_plain_torch(device, label, name):
    case = replace(CASES[label], device=device)
    assert kernel_error(fused(device), name, case) <= tolerance(name, case)


@pytest.mark.parametrize("name", RUNS)
def test_a_large_input_agrees_too_and_gives_the_same_bits_on_any_number_of_threads(device, name):
    case = Case(
        {"spread": 9001, "read": 9001, "update": 9001, "build_tree": 301}.get(name, 1501),
        hub=70_000,
        device=device,
    )
    assert kernel_error(fused(device), name, case) <= tolerance(name, case)
    for one, three in zip(
        RUNS[name](fused(device, 1), case), RUNS[name](fused(device, 3), case), strict=True
    ):
        assert torch.equal(one, three)


@pytest.mark.parametrize("case", OUTLIERS, ids=lambda case: str(case.outlier))
def test_a_lost_point_stays_on_the_mesh_and_in_the_lattice(device, case):
    case = replace(case, device=device)
    for name in ("spread", "read"):
        assert kernel_error(fused(device), name, case) <= tolerance(name, case)
    z = RUNS["near_field"](fused(device), case)[1]
    assert z.isfinite().sum() >= case.n - 1


@pytest.mark.parametrize("case", [CASES["round"], CASES["3-D, float64, heavy tail, share"], *OUTLIERS])
def test_points_are_sorted_into_the_same_cells(device, case):
    case = replace(case, device=device)
    found, expected = (k.sort_into_cells(case.points(), case.lattice()) for k in (fused(device), Kernels()))
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_put_undoes_take_and_leaves_zeros_elsewhere(device, backend):
    kernels, y = select_kernels(backend, device, 2), Case(9, device=device).points()
    for rows in ([4, 0, 7], [], [8, 6, 4, 2, 0, 1, 3, 5, 7]):
        index, expected = torch.tensor(rows, dtype=torch.int64, device=device), torch.zeros_like(y)
        expected[index] = y[index]
        assert torch.equal(kernels.take(y, index), y[index])
        assert torch.equal(kernels.put(y[index], index, len(y)), expected)


@pytest.mark.parametrize(
    ("n", "d", "angle"), [(2, 2, 0.5), (257, 2, 0.5), (1001, 2, 1.0), (500, 5, 0.5), (99, 2, 0.0)]
)
def test_the_tree_has_plain_torchs_nodes(device, n, d, angle):
    y = 20 * torch.randn(n, d, generator=torch.Generator().manual_seed(n))
    y[n // 2 : n // 2 + n // 10] = y[0]
    (tree, order), (expected, _) = (
        kernels.build_tree(y.to(device), angle, 0.05) for kernels in (fused(device), Kernels())
    )
    assert sorted(order.tolist()) == list(range(n))
    assert torch.equal(tree.y.cpu(), y[order.cpu()])
    for found, wanted in zip(
        tree[1:], expected[1:], strict=True
    ):  # siblings among the points may swap places
        torch.testing.assert_close(found[n:], wanted[n:], rtol=1e-4, atol=1e-3)


def test_the_doctor_has_a_check_for_every_kernel():
    kernels = {name for name in vars(Kernels) if callable(getattr(Kernels, name)) and name[0] != "_"}
    assert kernels - set(RUNS) == {"scanner", "repeated"}  # these only wrap `scan_cells` and `grid_repulsion`
