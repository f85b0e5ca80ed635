"""The three questions on the stand-in device, under CUDA's rules and under MPS's."""

import numpy as np
import pytest
import torch

from tests.accelerator.stand_in import DEVICE, accelerator
from torch_tsne import inspection

NOISE = np.random.default_rng(0).normal(size=(2, 200, 6)).astype(np.float32)
LABELS = np.where(np.arange(200) < 50, 2, NOISE[0, :, 1] > 0)
FEATURES = NOISE[0] + np.float32(8) * np.eye(6, dtype=np.float32)[0] * (LABELS == 2)[:, None] + 4
FEATURES[-5:] = FEATURES[-6]


def answers(device, metric):
    X, noise, labels = (torch.from_numpy(each).to(device) for each in (FEATURES, NOISE[1], LABELS))
    return [
        inspection.separation(X, labels, metric),
        inspection.changes(X, X + noise, labels, metric),
        inspection.explain(X, labels == 2),
    ]


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
@pytest.mark.parametrize("like", ["cuda", "mps"])
def test_the_device_answers_as_the_cpu_does(like, metric):
    expected = answers("cpu", metric)
    with accelerator(like):
        found = answers(DEVICE, metric)
    assert (
        found[0].pop("verdict").tolist()
        == expected[0].pop("verdict").tolist()
        == ["joined", "joined", "separate"]
    )
    for ours, theirs in zip(found, expected, strict=True):
        for name in theirs:
            assert ours[name] == pytest.approx(theirs[name], abs=0.05)
