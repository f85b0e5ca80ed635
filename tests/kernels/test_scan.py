"""The kernels of the approximate search, on every backend, against NumPy."""

import ctypes
import math

import numpy as np
import pytest
import torch
from llvmlite import binding, ir

from tests.kernels.scan_cases import scan_error
from torch_tsne.kernels import select_kernels
from torch_tsne.kernels.layouts import Nearest, SparseRows
from torch_tsne.kernels.numba import products
from torch_tsne.kernels.partition import Partition
from torch_tsne.kernels.plain import scan


@pytest.fixture(params=["auto", "torch"])
def kernels(request, device):
    return select_kernels(request.param, device, 2)


@pytest.mark.parametrize("power", [1, 2, math.inf])
@pytest.mark.parametrize("d", [6, 67])
def test_a_precise_scan_finds_the_nearest_in_the_probed_cells(kernels, device, d, power):
    assert scan_error(kernels, device, d, power, may_round=False) < 1e-5


@pytest.mark.parametrize("d", [32, 67, 2049])
def test_rounding_moves_a_distance_by_under_a_percent(kernels, device, d):
    assert scan_error(kernels, device, d, 2, may_round=True) < 0.01


@pytest.mark.parametrize("d", [24, 400, 5000])
@pytest.mark.parametrize("kind", ["even", "one huge", "two huge"])
def test_parallel_vectors_do_not_overflow_the_sums(kernels, device, d, kind):
    point = (
        torch.ones(d)
        if kind == "even"
        else torch.zeros(d).index_fill(0, torch.arange(1 + ("two" in kind)), 1)
    )
    points = torch.stack([point, -point]).to(device)
    partition = Partition(points, torch.arange(2, device=device), torch.tensor([0, 2]), 0 * points[:1])
    found = kernels.scanner(partition, 2, True)(
        points, torch.zeros(2, 1, dtype=torch.int32, device=device), 2
    )
    assert found.indices.tolist() == [[0, 1], [1, 0]]
    assert found.distances[:, 1].tolist() == pytest.approx([2 * float(point.norm())] * 2, rel=0.25)


@pytest.mark.parametrize("k", [1, 17, 90, 600])
def test_of_many_equal_distances_enough_distinct_points_are_kept(kernels, device, k):
    points = torch.from_numpy(np.random.default_rng(0).integers(4, size=(1500, 3))).float().to(device)
    found = kernels.searcher(points, 2)(points[:20], k)
    expected = torch.cdist(points[:20].double(), points.double())
    torch.testing.assert_close(found.distances, expected.sort().values[:, :k].float())
    torch.testing.assert_close(found.distances, expected.gather(1, found.indices.long()).float())
    assert (found.indices.sort().values.diff() > 0).all()


def test_one_huge_cell_widens_only_the_queries_that_probe_it(monkeypatch):
    monkeypatch.setattr(scan, "FEW_SCORES", 0)
    sizes, rng, filled = torch.tensor([300] + [10] * 70), np.random.default_rng(0), []
    points, own = torch.from_numpy(rng.normal(size=(1000, 3))), torch.arange(1000)
    partition = Partition(points, own, torch.cat([own[:1], sizes.cumsum(0)]), torch.zeros(71, 3))
    probes = torch.from_numpy(rng.permuted(np.tile(np.arange(-1, 71), (1000, 1)), axis=1)[:, :4])

    def counted(batched, queries, *arguments):
        filled.append(len(queries) * arguments[-1])
        return scan.scan_cells(batched, queries, *arguments)

    found = scan.BatchedScan(partition, 2, False, counted)(points, probes, 5, own)
    allowed = (probes[:, :, None] == torch.repeat_interleave(sizes)).any(dim=1)
    assert sum(filled) <= 2 * allowed.sum()
    expected = torch.cdist(points, points).masked_fill(~allowed, math.inf).fill_diagonal_(math.inf)
    torch.testing.assert_close(tuple(found), (expected.sort().values[:, :5], expected.argsort()[:, :5].int()))


def test_offers_join_the_neighbours_if_they_are_new_and_near(kernels, device):
    def tensor(values, dtype=None):
        return torch.tensor(values, dtype=dtype, device=device)

    nearest = Nearest(tensor([[1.0, 2, 3]] * 3), tensor([[10, 20, 30]] * 3, torch.int32))
    columns, values = tensor([20, 25, 40, 4, 5, 6, 7], torch.int32), tensor([2, 2.5, 4, 0.4, 0.3, 0.2, 0.1])
    found = kernels.accept(nearest, SparseRows(tensor([0, 3, 3, 7]), columns, values))
    assert found.indices.tolist() == [[10, 20, 25], [10, 20, 30], [7, 6, 5]]
    torch.testing.assert_close(found.distances, tensor([[1, 2, 2.5], [1, 2, 3], [0.1, 0.2, 0.3]]))


def emitted(multiplier, machine):
    """Return a module whose function `products` takes a tile, first sums, four queries, the output and a width."""
    byte, word, real = (kind.as_pointer() for kind in (ir.IntType(8), ir.IntType(32), ir.FloatType()))
    module = ir.Module()
    kind = ir.FunctionType(ir.VoidType(), [byte, word, *[byte] * products.QUERIES, real, ir.IntType(64)])
    function = ir.Function(module, kind, "products")
    builder = ir.IRBuilder(function.append_basic_block())
    tile, sums, *queries, out, width = function.args
    products.emit_products(builder, multiplier, tile, sums, queries, width, out)
    builder.ret_void()
    parsed = binding.parse_assembly(str(module))
    parsed.triple = machine.triple
    parsed.verify()
    return parsed


def as_vnni_would(builder, sums, query, points, widen=ir.IRBuilder.zext):
    """`vpdpbusd` in words that every processor has: each sum gains four unsigned times signed bytes."""
    wide, lanes = ir.VectorType(ir.IntType(32), 4 * sums.type.count), sums.type.count
    terms = builder.mul(widen(builder, query, wide), builder.sext(points, wide))
    for each in range(4):
        sums = builder.add(
            sums, builder.shuffle_vector(terms, terms, sums.type(list(range(each, 4 * lanes, 4))))
        )
    return sums


def as_sdot_would(builder, name, result, *operands):
    assert name == f"llvm.aarch64.neon.sdot.v{result.count}i32.v{operands[1].type.count}i8"
    return as_vnni_would(builder, *operands, widen=ir.IRBuilder.sext)


@pytest.mark.parametrize("feature", products.MULTIPLIERS)
def test_every_multiplier_gives_the_exact_products(monkeypatch, feature):
    multiplier = products.MULTIPLIERS[feature]
    if feature == "+dotprod" and feature not in products.FEATURES:
        monkeypatch.setattr(products, "_call", as_sdot_would)
    elif feature and feature not in products.FEATURES:
        if "vnni" not in feature:
            pytest.skip(f"this processor lacks {feature}")
        multiplier = multiplier._replace(add_products=as_vnni_would)
    machine = binding.Target.from_default_triple().create_target_machine(features=",".join(products.FEATURES))
    engine = binding.create_mcjit_compiler(emitted(multiplier, machine), machine)
    engine.finalize_object()
    rng = np.random.default_rng(0)
    points, queries = (
        rng.integers(-12, 13, (products.TILE, 200)),
        rng.integers(-12, 13, (products.QUERIES, 200)),
    )
    points[0], points[1], queries[0] = 12, -12, 12  # with the bias, these sums wrap around in 16 bits
    tile = np.ascontiguousarray(
        points.reshape(products.TILE, -1, multiplier.group).transpose(1, 0, 2), np.int8
    )
    sums, out = (
        (-products.BIAS * points.sum(axis=1)).astype(np.int32),
        np.empty((4, products.TILE), np.float32),
    )
    arrays = tile, sums, *(queries + products.BIAS).astype(np.uint8), out
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays), ctypes.c_int64)
    call(engine.get_function_address("products"))(*(each.ctypes.data for each in arrays), 200)
    np.testing.assert_array_equal(out, queries @ points.T)


@pytest.mark.skipif(
    "x86" not in binding.get_default_triple(), reason="LLVM is built for this processor's family"
)
@pytest.mark.parametrize(
    ("feature", "processor", "instruction"),
    [
        ("+avx512vnni", "cascadelake", "vpdpbusd"),
        ("+avxvnni", "alderlake", "vpdpbusd"),
        ("+avx2", "haswell", "vpmaddubsw"),
    ],
)
def test_each_instruction_compiles_for_a_processor_that_has_it(feature, processor, instruction):
    machine = binding.Target.from_default_triple().create_target_machine(cpu=processor)
    assert instruction in machine.emit_assembly(emitted(products.MULTIPLIERS[feature], machine))


@pytest.mark.skipif(
    not binding.get_process_triple().startswith(("aarch64", "arm64")), reason="needs ARM's LLVM"
)
@pytest.mark.parametrize(
    ("processor", "found"), [("apple-m1", True), ("neoverse-n1", True), ("cortex-a72", False)]
)
def test_arms_dot_product_is_known_by_the_processors_name(monkeypatch, processor, found):
    monkeypatch.setattr(products.config, "CPU_NAME", processor)
    assert products._implied_features(["+neon"]) == ["+dotprod"] * found
