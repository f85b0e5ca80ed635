"""The Triton kernels, run on the CPU by Triton's interpreter."""

import json
import os
import subprocess
import sys

import pytest

triton_kernels = pytest.importorskip("torch_tsne.kernels.triton")


@pytest.fixture(scope="module")
def findings(pytestconfig):
    done = subprocess.run(
        [sys.executable, "-m", "tests.kernels.triton.interpreted"],
        env={**os.environ, "TRITON_INTERPRET": "1"},
        cwd=pytestconfig.rootpath,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_every_kernel_agrees_with_plain_torch(findings):
    replaced = {name for name, each in vars(triton_kernels.TritonKernels).items() if callable(each)} - {
        "__init__"
    }
    assert {check.partition(":")[0] for check in findings["errors"]} == {*replaced, "rounded_scan"}
    assert {check: error for check, error in findings["errors"].items() if not error <= 1} == {}


def test_a_nan_point_takes_no_kernel_out_of_bounds(findings):
    assert list(findings["bounds"]) == ["bad column"]
    assert "out of bounds" in findings["bounds"]["bad column"]


def test_spreading_ignores_the_order_of_the_points_and_holds_them_all_on_one_node(findings):
    assert findings["spreading"]["ignores order"]
    assert findings["spreading"]["crowd"] == pytest.approx([0, 1023 / 6, 1023 * 4 / 6, 1023 / 6, 0])


def test_a_tall_tree_has_plain_torchs_nodes_and_opens_the_largest_no_later(findings):
    ratios = dict(findings["tall tree"])
    assert all(1 <= ratio < 1.5 for ratio in ratios.pop("reach")), findings["tall tree"]
    assert {name: each for name, each in ratios.items() if each != pytest.approx([1] * len(each), 1e-3)} == {}


def test_a_scan_finds_the_nearest_in_its_cells_in_every_norm(findings):
    errors = dict(findings["scans"])
    assert errors.pop("2 True float32") < 2e-3  # its products are in half precision
    assert len(errors) == 4
    assert max(errors.values()) < 1e-5
