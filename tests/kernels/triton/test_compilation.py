"""Every kernel compiles to machine code, with the signatures and constants that its launcher produces."""

import re

import pytest
import torch

from tests.kernels.cases import SEARCH
from torch_tsne.kernels.checks import Case
from torch_tsne.kernels.partition import Partition
from torch_tsne.kernels.similarity import GAUSSIAN

offline = pytest.importorskip("tests.kernels.triton.offline")

PAIR_KERNELS = {"_attract", "_add_pieces", "_all_pairs", "_log_row_sums", "_update"}
SPACE_KERNELS = {"_spread", "_collect", "_read", "_near_field", "_add_up"}
TREE_KERNELS = {"_project", "_measure_nodes", "_walk"}
KERNELS = PAIR_KERNELS | SPACE_KERNELS | TREE_KERNELS | {"_lay_out", "_lengths", "_scan", "_name", "_measure"}


@pytest.mark.parametrize(
    ("capability", "case", "without", "kernels"),
    [
        (75, Case(40), (), KERNELS),  # the T4
        (80, Case(40, 3), ("searcher",), KERNELS),
        (75, Case(40, 5), SEARCH, PAIR_KERNELS | TREE_KERNELS),
        (100, Case(40, 1, torch.float64, dof=0.5), ("searcher",), KERNELS - {"_lengths"}),
        (90, Case(40, 5, dof=GAUSSIAN), SEARCH, PAIR_KERNELS),
    ],
)
def test_every_kernel_compiles_with_64_bit_offsets_and_spills_no_register(capability, case, without, kernels):
    records = offline.compile_for(capability, case, without)
    assert {record.name for record in records} == kernels
    for record in records:
        code = record.compiled.asm
        assert f".target sm_{capability}" in code["ptx"]
        assert code["cubin"].startswith(b"\x7fELF")
        assert not re.search(r"arith\.muli .*i32", code["ttir"]), record.name
        assert not re.search(r"tf32 : tensor<\w+xf32>", code["ttir"]), record.name
        assert capability > 80 or not offline.spilled_bytes(record.compiled), record.name


@pytest.mark.parametrize("features", [36, 37])
@pytest.mark.parametrize("capability", [75, 80])
def test_the_rounded_scan_multiplies_halves_on_the_tensor_cores_only_from_sm_80(capability, features):
    points = torch.zeros(40, features)
    partition = Partition(points, torch.arange(40), torch.tensor([0, 40]), points[:1])
    with offline.launches(capability) as records:
        offline.TritonKernels().scanner(partition, 2, True)(points, torch.zeros(40, 1, dtype=torch.int32), 3)
    (code,) = (record.compiled for record in records if record.name == "_scan")
    assert code.metadata.shared <= 48 * 1024  # every card has this much
    assert ("mma." in code.asm["ptx"]) == ("xf16" in code.asm["ttir"]) == (capability >= 80)
    assert not offline.spilled_bytes(code)
    assert not re.search(r"arith\.muli .*i32", code.asm["ttir"])


def test_other_sizes_compile_nothing_new():
    one, other = Case(40), Case(64, share=range(4, 5))
    known = {record.compiled.hash for record in offline.compile_for(75, one)}
    assert {record.compiled.hash for record in offline.compile_for(75, other)} <= known
