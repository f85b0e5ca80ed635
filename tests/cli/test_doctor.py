from types import SimpleNamespace

import pytest
import torch

from torch_tsne.cli import doctor, main
from torch_tsne.kernels.checks import RUNS
from torch_tsne.kernels.numba import NumbaKernels


@pytest.fixture
def only(monkeypatch):
    """Return a function that limits the doctor to the checks of a name, on one device."""
    checks = doctor._checks

    def limit(name, device="cpu"):
        monkeypatch.setattr(doctor, "_devices", lambda: [torch.device(device)])
        monkeypatch.setattr(doctor, "_checks", lambda on: [each for each in checks(on) if name in each[0]])

    return limit


def test_a_healthy_machine_passes_every_check(capsys):
    code, printed = main(["doctor"]), capsys.readouterr()
    assert code == 0, printed
    assert f"torch {torch.__version__}" in printed.out
    for expected in (*(f"kernel {name}" for name in RUNS), "numba", "gradient fft 3-D", "fit auto"):
        assert expected in printed.out


@pytest.mark.parametrize(
    ("check", "cause"),
    [
        ("kernel attraction", "against plain torch"),
        ("gradient exact", "autograd"),
        ("fit auto", "own cluster"),
    ],
)
def test_a_wrong_kernel_fails_each_kind_of_check_with_the_cause(only, monkeypatch, capsys, check, cause):
    attraction = NumbaKernels.attraction

    def forceless(*arguments):
        force, energy = attraction(*arguments)
        return -1e-3 * force, energy

    monkeypatch.setattr(NumbaKernels, "attraction", forceless)
    only(check)
    code, printed = main(["doctor"]), capsys.readouterr()
    assert code == 1
    assert "FAILED" in printed.out
    assert f"cpu, {check}" in printed.err
    assert cause in printed.err


@pytest.mark.parametrize(("major", "code"), [(8, 1), (6, 0)])
def test_a_triton_that_cannot_launch_is_a_fault_unless_the_card_is_too_old(
    only, monkeypatch, capsys, major, code
):
    def select(backend, device, threads):
        if backend == "triton":
            raise RuntimeError("no C compiler")
        return SimpleNamespace(name="torch")

    card = SimpleNamespace(name="A card", major=major, minor=0, total_memory=16e9)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    monkeypatch.setattr(doctor, "select_kernels", select)
    monkeypatch.setattr(doctor, "synchronize", lambda device: None)
    monkeypatch.setattr(doctor, "_version", lambda package: "1.0")
    only("backend", "cuda:0")
    assert main(["doctor"]) == code
    assert ("no C compiler" if code else "torch (A card, 16 GB") in capsys.readouterr().out
