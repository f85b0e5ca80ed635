"""Anchors, labels, density, novelty and updates on the stand-in device, under CUDA's rules and under MPS's."""

import numpy as np
import pytest
import torch

from tests.accelerator.stand_in import DEVICE, accelerator
from tests.samples import make_blobs
from torch_tsne import TorchTSNE

FEATURES, LABELS = make_blobs(rows=70, columns=6)


def whole_job(X):
    options = {"perplexity": 5, "max_iter": 6, "random_state": 0, "backend": "torch"}
    model = TorchTSNE(warm_start=True, target_weight=0.5, density_weight=0.5, **options)
    first = model.fit_transform(X[:60], LABELS[:60])
    second = model.fit_transform(X[:60] + 0.1, LABELS[:60])
    found = [first, second, model.novelty(X[60:]), model.transform(X[60:]), model.update(X[60:]).embedding_]
    anchors = np.where(np.arange(60)[:, None] % 7, np.nan, FEATURES[:60, :2])
    for weight in ("auto", np.inf):
        found.append(TorchTSNE(anchor_weight=weight, **options).fit_transform(X[:60], anchors=anchors))
    assert {each.device for each in found} == {X.device}
    return [each.cpu() for each in found]


@pytest.mark.parametrize("like", ["cuda", "mps"])
def test_the_device_gives_what_the_cpu_does(like):
    expected = whole_job(torch.from_numpy(FEATURES))
    with accelerator(like):
        found = whole_job(torch.from_numpy(FEATURES).to(DEVICE))
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).abs().median() < 0.02 * theirs.abs().max()
