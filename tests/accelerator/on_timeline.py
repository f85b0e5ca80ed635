"""`Timeline` and `extract_features` on the stand-in device, under CUDA's rules and under MPS's."""

import pytest
import torch
from torch import nn

from tests.accelerator.stand_in import DEVICE, accelerator
from tests.networks import IDS, MASK, Apply
from torch_tsne import Timeline, extract_features

pytestmark = [
    pytest.mark.parametrize("like", ["cuda", "mps"]),
    pytest.mark.filterwarnings("error::UserWarning"),
]
RANDOM = torch.Generator().manual_seed(0)
IMAGES = torch.rand(24, 3, 7, 7, generator=RANDOM).repeat_interleave(32, 2).repeat_interleave(32, 3)
LABELS = torch.arange(24) % 3


def watched(device):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layers = nn.Conv2d(3, 5, 32, 32), nn.BatchNorm2d(5), nn.ReLU(), nn.Flatten(), nn.Linear(245, 3)
    model = nn.Sequential(*layers).to(device)
    batches = [(x, y.to(device)) for x, y in zip(IMAGES.split(10), LABELS.split(10), strict=True)]
    timeline = Timeline(batches, "2", perplexity=4, max_iter=6, backend="torch")
    timeline.add(model), timeline.add(model)
    return timeline


def test_a_timeline_of_images_of_224_pixels_is_the_cpus(like):
    expected = watched("cpu")
    with accelerator(like):
        found = watched(DEVICE)
    assert found.thumbnails.shape == (24, 3, 64, 64)
    assert torch.equal(found.thumbnails, expected.thumbnails)
    torch.testing.assert_close((found.labels, found.losses), (LABELS, expected.losses))
    for name, theirs in expected.embeddings.items():
        assert (found.embeddings[name] - theirs).abs().median() < 0.02 * theirs.abs().max()


@pytest.mark.parametrize("pool", ["mean", "max", "cls", "last", "flatten"])
def test_padded_tokens_are_pooled_as_on_the_cpu(like, pool):
    def features(device):
        batch = {"x": IDS[..., None] * torch.arange(4.0), "attention_mask": MASK}
        return extract_features(Apply(lambda x: linear(x), linear).to(device), [batch], pool=pool)[0].cpu()

    linear = nn.Linear(4, 3)
    expected = features("cpu")
    with accelerator(like):
        torch.testing.assert_close(features(DEVICE), expected)
