"""A device that was asked for and is missing is an error with its cause, never a silent run on the CPU."""

import pytest
import torch

from torch_tsne import TorchTSNE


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
