"""The CPU's own convolution, attraction and replay, against plain torch."""

import numpy as np
import pytest
import scipy.signal
import torch
from torch.testing import assert_close

from tests.samples import make_map
from torch_tsne.distributed.communicator import SINGLE_PROCESS
from torch_tsne.kernels.checks import TOLERANCE, Case, relative_error
from torch_tsne.kernels.layouts import SparseRows
from torch_tsne.kernels.numba import NumbaKernels
from torch_tsne.kernels.numba.convolution import HartleyConvolution, can_transform
from torch_tsne.kernels.plain import Kernels
from torch_tsne.objective import Forces, make_repulsion
from torch_tsne.objective.grid import LENGTHS

# Each radix alone and mixed, and columns that fill whole tiles, part of one, or less than a block.
SHAPES = [(32, 32), (40, 24), (15, 18), (125, 3), (2, 81), (1, 5), (16, 16, 16), (20, 9, 10), (3, 2, 50)]


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_hartley_convolution_is_the_plain_one_on_any_number_of_threads(shape, dtype):
    case = Case(0, dtype=dtype)
    kernel, charges = case.uniform(*(each + 1 for each in shape), seed=0), case.uniform(*shape, seed=1)
    one, three = (HartleyConvolution(threads, kernel)(charges) for threads in (1, 3))
    assert relative_error(one, Kernels.convolver(kernel)(charges)) <= TOLERANCE[dtype]
    assert torch.equal(one, three)


def test_the_plain_convolution_gives_the_direct_sum_once_splines_have_smoothed_it():
    kernel, charges = (
        Case(0, dtype=torch.float64).uniform(8, 13, seed=0),
        torch.zeros(7, 12, dtype=torch.float64),
    )
    charges[2:-2, 2:-2] = Case(0, dtype=torch.float64).uniform(3, 8, seed=1)
    spline = np.outer([1, 4, 1], [1, 4, 1]) / 36
    spread = torch.from_numpy(scipy.signal.convolve2d(charges, spline, "same"))
    read = scipy.signal.convolve2d(Kernels.convolver(kernel)(spread), spline, "valid")
    whole = np.pad(kernel, [(7, 0), (12, 0)], "reflect")
    np.testing.assert_allclose(read, scipy.signal.convolve2d(charges, whole, "same")[1:-1, 1:-1], atol=1e-12)


def test_every_planned_grid_has_hartley_transforms_and_any_other_gets_torchs():
    """A replay would leave torch's out."""
    assert all(can_transform(torch.empty(length + 1, 9, device="meta")) for length in LENGTHS)
    for shape in ((7, 8), (16,)):
        kernel, charges = (
            Case(0).uniform(*(each + 1 for each in shape), seed=0),
            Case(0).uniform(*shape, seed=1),
        )
        assert torch.equal(NumbaKernels(1).convolver(kernel)(charges), Kernels.convolver(kernel)(charges))


@pytest.mark.parametrize("lengths", [range(26), [8], [3, 5], [0, 1, 0, 7, 0], [7], [17, 0, 0]], ids=str)
@pytest.mark.parametrize(
    "case", [Case(31), Case(31, 3), Case(31, 3, torch.float64, 0.7)], ids=["2", "3", "3 wide"]
)
def test_the_attraction_takes_each_entry_once_wherever_a_row_ends_among_the_lanes(lengths, case):
    y, entries = case.points(), sum(lengths)
    columns = (30 - 7 * torch.arange(entries)).remainder(31).int()
    P = SparseRows(case.integers([0, *lengths]).cumsum(0), columns, case.uniform(entries, seed=1).abs(), 4)
    force, energy = Kernels.attraction(P, y, case.dof, True)
    assert_close(NumbaKernels(1).attraction(P, y, case.dof, True), (force, energy))
    assert_close(NumbaKernels(1).attraction(P, y, case.dof, False), (force, None))


@pytest.mark.parametrize(
    ("n", "d", "width", "has_near_field"),
    [(512, 2, 5, False), (8300, 2, 5, False), (333, 2, 200, True), (301, 3, 60, True), (99, 1, 20, False)],
)
def test_a_replay_follows_the_moving_points_and_overwrites_no_earlier_result(n, d, width, has_near_field):
    def repelled(kernels):
        repulsion = make_repulsion(Forces("fft", "tsne", 1.0, 0.5), kernels, SINGLE_PROCESS)
        repulsion.adapt(y, moving=False)
        assert bool(repulsion.layout.cutoff) == has_near_field
        return [tuple(repulsion(y * scale)[:2]) for scale in (1, 0.99, 0.98)]

    y, direct = make_map(n, d, width), NumbaKernels(1)
    direct.repeated = Kernels().repeated
    assert_close(repelled(NumbaKernels(3)), repelled(direct), rtol=0, atol=0)
