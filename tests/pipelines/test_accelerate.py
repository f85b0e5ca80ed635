"""Loaders that accelerate prepared tell its optimiser when an epoch ends, so reading one must leave no trace."""

import pytest
import torch
from accelerate import Accelerator
from accelerate.utils import DataLoaderConfiguration
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_tsne import Timeline, extract_features

X = torch.randn(140, 8, generator=torch.Generator().manual_seed(0))
DATASET = TensorDataset(X, torch.arange(140) % 3)
WATCHERS = {
    "timeline": lambda model, own, other: Timeline(other, max_rows=100, perplexity=5, max_iter=5).add(model),
    "training loader": lambda model, own, other: extract_features(model, own),
    "generator": lambda model, own, other: extract_features(model, (x for x, _ in other), max_rows=30),
}


def train(watch):
    """Seven batches an epoch leave an accumulation of three unfinished."""
    torch.manual_seed(0)
    seedable = DataLoaderConfiguration(use_seedable_sampler=True)
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=3, dataloader_config=seedable)
    model = nn.Linear(8, 3)
    model, optimizer, own, other = accelerator.prepare(
        model,
        torch.optim.SGD(model.parameters(), 0.1),
        DataLoader(DATASET, 20, True),
        DataLoader(DATASET, 20),
    )
    for _ in range(2):
        for step, (x, y) in enumerate(own):
            with accelerator.accumulate(model):
                accelerator.backward(nn.functional.cross_entropy(model(x), y))
                optimizer.step()
                optimizer.zero_grad()
            if step == 3:
                watch(model, own, other)
    return model.state_dict()


@pytest.mark.parametrize("watcher", WATCHERS)
def test_reading_a_prepared_loader_in_mid_epoch_leaves_the_training_bit_for_bit(watcher):
    expected = train(lambda *_: None)
    torch.testing.assert_close(train(WATCHERS[watcher]), expected, atol=0, rtol=0)
