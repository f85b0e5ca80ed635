"""A device that was asked for and is missing is an error with its cause, never a silent run on the CPU."""

from unittest import mock

import pytest
import torch

from torch_tsne import TorchTSNE
from torch_tsne.utils.devices import resolve_device


@pytest.mark.parametrize(
    ("built", "cards", "asked", "cause"),
    [
        (False, 0, "cuda", "has no CUDA support"),
        (True, 0, "cuda", "finds no GPU.*driver"),
        (True, 1, "cuda:1", "only 1 GPU"),
        (True, 0, "hpu", "torch cannot use it"),
    ],
)
def test_the_error_names_the_cause_and_suggests_auto(monkeypatch, blobs, built, cards, asked, cause):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: built)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cards > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cards)
    with pytest.raises(RuntimeError, match=f'{asked}.*{cause}.*device="auto"'):
        TorchTSNE(device=asked).fit(blobs[0])


@pytest.fixture
def card(monkeypatch):
    """Return a function that pretends a GPU on which every operation raises an error."""

    def pretend(capability, error="CUDA error: no kernel image is available for execution on the device"):
        ones = torch.ones

        def failing(*shape, device=None, **keywords):
            if str(device).startswith("cuda"):
                raise RuntimeError(error)
            return ones(*shape, device=device, **keywords)

        monkeypatch.setattr(torch, "ones", failing)
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "A card")
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)

    return pretend


@pytest.mark.parametrize(
    ("capability", "remedy"),
    [
        ((6, 0), "cu126.*CUDA 12.6"),
        ((7, 0), "cu126"),
        ((12, 0), "cu130.*CUDA 13.0"),
        ((3, 7), "Look for a build"),
    ],
)
def test_a_card_without_code_is_an_error_if_asked_for_and_a_warning_if_not(card, blobs, capability, remedy):
    card(capability)
    cause = f"no code for the A card .compute capability {capability[0]}.*{remedy}"
    with pytest.raises(RuntimeError, match=cause):
        TorchTSNE(device="cuda").fit(blobs[0])
    with pytest.warns(UserWarning, match=f"on the CPU.*{cause}"):
        assert TorchTSNE(max_iter=1, backend="torch").fit(blobs[0]).report_.device == "cpu"


def test_a_tensor_on_such_a_card_is_embedded_on_the_cpu_too(card):
    card((6, 1))
    with pytest.warns(UserWarning, match="not on cuda:0.*cu126"):
        assert resolve_device("auto", mock.Mock(torch.Tensor, device=torch.device("cuda:0"))).type == "cpu"


def test_a_busy_card_is_passed_over_with_the_cause_but_a_full_one_is_not(card):
    card((8, 0), "CUDA error: all CUDA-capable devices are busy or unavailable\nMore lines")
    with pytest.warns(UserWarning, match="busy or unavailable"):
        assert resolve_device("auto").type == "cpu"
    card((8, 0), "CUDA error: out of memory")
    with pytest.raises(RuntimeError, match="out of memory"):
        resolve_device("auto")
