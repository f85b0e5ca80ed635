"""Which kernels a device gets, and what happens where Triton does not work."""

import sys
import warnings
from types import SimpleNamespace

import pytest
import torch

from torch_tsne import kernels as selection
from torch_tsne.initialization import subsample
from torch_tsne.kernels import select_kernels
from torch_tsne.kernels.checks import Case, kernel_error
from torch_tsne.kernels.costs import costs_of

CPU, CUDA = torch.device("cpu"), torch.device("cuda:1")


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(selection, "_warned", set())
    selection._triton_kernels.cache_clear()
    yield
    selection._triton_kernels.cache_clear()


@pytest.fixture
def fused():
    pytest.importorskip("triton")
    from torch_tsne.kernels import triton

    return triton


def raising(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


@pytest.fixture(
    params=["import of torch_tsne.kernels.triton", "no C compiler", "capability, 6.1, is too old"]
)
def cause(request, monkeypatch, fused):
    if "import" in request.param:
        monkeypatch.setitem(sys.modules, fused.__name__, None)
    elif "compiler" in request.param:
        monkeypatch.setattr(fused, "trial_launch", raising(RuntimeError(request.param)))
    else:
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (6, 1))
    return request.param


@pytest.mark.parametrize(
    ("backend", "device", "name"),
    [
        ("auto", "cpu", "numba"),
        ("torch", "cpu", "torch"),
        ("torch", "cuda", "torch"),
        ("auto", "mps", "torch"),
    ],
)
def test_each_device_gets_its_backend(backend, device, name):
    assert select_kernels(backend, torch.device(device), 1).name == name


@pytest.mark.parametrize(("backend", "device"), [("triton", "cpu"), ("triton", "mps"), ("numba", "cuda")])
def test_a_backend_on_the_wrong_device_is_an_error(backend, device):
    with pytest.raises(ValueError, match=f'the device is {device}. Use backend="auto"'):
        select_kernels(backend, torch.device(device), 1)


def test_auto_falls_back_and_warns_once_with_the_cause(cause):
    with pytest.warns(UserWarning, match=f"cuda:1.*{cause}") as caught:
        assert [select_kernels("auto", CUDA, 1).name for _ in range(3)] == ["torch"] * 3
    assert len(caught) == 1


def test_asking_for_triton_raises_with_the_cause(cause):
    with pytest.raises(RuntimeError, match=f'cuda:1.*{cause}.*backend="auto"'):
        select_kernels("triton", CUDA, 1)


def test_each_device_has_one_trial_and_a_full_device_is_not_held_against_triton(fused, monkeypatch):
    monkeypatch.setattr(fused, "trial_launch", raising(torch.cuda.OutOfMemoryError("out of memory")))
    with pytest.raises(torch.cuda.OutOfMemoryError):
        select_kernels("auto", CUDA, 1)
    tried, devices = [], [CUDA, torch.device("cuda:0")]
    monkeypatch.setattr(fused, "trial_launch", tried.append)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert [select_kernels("auto", device, 1).name for device in devices * 2] == ["triton"] * 4
    assert tried == devices


def test_a_trial_that_computes_nothing_fails(fused, monkeypatch):
    monkeypatch.setattr("triton.JITFunction.run", lambda *arguments, **keywords: None)
    with pytest.raises(fused.KernelError, match=r"should be 1\.5"):
        fused.trial_launch(CPU)


def test_kernels_that_fail_after_the_trial_give_way_to_plain_torch_unless_triton_was_asked_for(
    fused, monkeypatch
):
    monkeypatch.setattr(fused, "trial_launch", lambda device: None)
    monkeypatch.setattr("triton.JITFunction.run", raising(OSError("ptxas crashed")))
    with pytest.warns(UserWarning, match="_walk: ptxas crashed") as caught:
        errors = [kernel_error(select_kernels("auto", CUDA, 1), name, Case(9)) for name in ("walk", "update")]
    assert (errors, len(caught)) == ([0, 0], 1)
    with pytest.raises(RuntimeError, match="ptxas crashed"):
        kernel_error(select_kernels("triton", CUDA, 1), "walk", Case(9))


@pytest.mark.parametrize("backend", ["torch", "numba", "triton"])
def test_the_subsample_that_starts_a_large_fit_is_past_every_quadratic_route(backend):
    costs = costs_of(SimpleNamespace(name=backend), torch.device("cuda"))
    assert max(costs.exact_search_rows, *costs.all_pairs_rows) < subsample.SIZE
