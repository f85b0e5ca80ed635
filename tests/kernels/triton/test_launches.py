"""The launches that the kernels ask for, recorded without running them."""

import math

import pytest
import torch

from torch_tsne.kernels.layouts import Cells, Grid, Lattice, Mesh, SparseRows, Tree

offline = pytest.importorskip("tests.kernels.triton.offline")
kernels = offline.TritonKernels()


def shape_only(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def test_grids_are_legal_at_a_hundred_million_rows():
    n = 10**8
    y, index = shape_only(n, 3), shape_only(n, dtype=torch.int64)
    grid, lattice = Grid(y[0], 1.0, (64,) * 3), Lattice(y[0], y[0], (64,) * 3, index[:9], 1.0)
    with offline.launches() as records:
        for rows in (range(n), range(1)):
            kernels.all_pairs(y, rows, 1)
            kernels.log_row_sums(y, rows)
        kernels.read(y, grid, kernels.spread(y, grid))
        kernels.near_field(Cells(index, y, index, index), lattice, range(n), 1)
        kernels.grid_repulsion(
            Mesh(grid, lambda charges: charges, (Cells(index, y, index, index), lattice), 1, 0, 0), y
        )
        kernels.walk(Tree(y, y, *[y[:, 0]] * 3), range(n), 1)
        kernels.update(y, y, y, y, y, 1, 0.5)
    assert len(records) == 14
    for record in records:
        assert record.grid[0] < 2**31
        assert all(length < 2**16 for length in record.grid[1:])


@pytest.mark.parametrize(("n", "measuring", "halvings"), [(200_000, 2, 16), (10**8, 4, 25)])
def test_a_tree_takes_a_launch_for_four_levels_and_one_for_each_halving_of_a_new_order(
    n, measuring, halvings
):
    with offline.launches() as records:
        _, order = kernels.build_tree(shape_only(n, 5), 0.5, 0.75)
        kernels.build_tree(shape_only(n, 5), 0.5, 0.75, order)
    assert [record.name for record in records] == ["_project"] * halvings + ["_measure_nodes"] * 2 * measuring
    assert all(len(record.grid) == 1 and record.grid[0] < 2**31 for record in records)


@pytest.mark.parametrize("n", [2000, 50_000])
def test_all_pairs_has_programs_enough_for_a_large_card(n):
    with offline.launches() as records:
        kernels.all_pairs(shape_only(n, 2), range(n), 1)
    assert 500 <= math.prod(records[0].grid) <= 5000


@pytest.mark.parametrize(("hub", "launches"), [(64, 1), (2048, 2), (2049, 3), (10**6, 4)])
def test_a_hub_is_cut_into_pieces_no_longer_than_any_other_rows(hub, launches):
    starts = torch.tensor([0, 0, 50, 50 + hub, 60 + hub])
    P = SparseRows(starts, torch.zeros(60 + hub, dtype=torch.int32), torch.ones(60 + hub))
    with offline.launches() as records:
        kernels.attraction(P, torch.zeros(4, 2), 1, False)
    assert len(records) == launches
    assert all(bounds.diff().max() <= 64 for bounds in P.cache["triton"].bounds)


@pytest.mark.parametrize(("power", "k"), [(1, 5), (math.inf, 5), (2, 99)])
def test_a_search_by_subtraction_is_the_scans_and_not_cdists(monkeypatch, power, k):
    monkeypatch.delattr(torch, "cdist")
    points = torch.zeros(100, 3)
    with offline.launches() as records:
        kernels.searcher(points, power)(points, k)
    assert [record.name for record in records] == ["_lay_out", "_scan", "_name"]


def test_an_embedding_at_an_odd_address_is_copied_before_it_is_loaded_eight_bytes_at_a_time():
    with offline.launches() as records:
        kernels.all_pairs(torch.zeros(21)[1:].view(10, 2), range(10), 1)
    assert records[0].arguments[0].data_ptr() % 8 == 0
