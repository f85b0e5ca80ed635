"""Reading a model's features leaves nothing behind in the model or in the loader."""

import copy
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset, Sampler

from tests.networks import Apply
from tests.processes import forks
from torch_tsne import extract_features, joint_probabilities

X = torch.randn(12, 4, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def change_weights(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.randn_like(parameter)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("as_function", [True, False])
def test_levit_keeps_no_stale_attention_biases(training, as_function):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_sizes": [16, 16, 16], "num_attention_heads": [2] * 3, "key_dim": [4] * 3}
    model = transformers.LevitModel(transformers.LevitConfig(image_size=64, depths=[1] * 3, **sizes))
    for module in model.modules():
        if isinstance(module, nn.Linear | nn.Conv2d):
            nn.init.kaiming_normal_(module.weight)  # as they come, the attention hardly counts
    untouched, images = copy.deepcopy(model).eval(), torch.randn(3, 3, 64, 64)
    given = (lambda x: model(x)) if as_function else model
    model.train(training)
    first, _ = extract_features(given, [images])
    assert {module.training for module in model.modules()} == {training}
    for name, parameter in model.named_parameters():
        if name.endswith("attention_biases"):
            nn.init.normal_(parameter, std=3)
    untouched.load_state_dict(model.state_dict())
    expected = untouched(images).last_hidden_state.mean(1)
    assert not torch.allclose(first, expected, rtol=0.01)
    assert_close(copy.deepcopy(model).eval()(images).last_hidden_state.mean(1), expected)
    assert_close(extract_features(given, [images])[0], expected)


class Caching(nn.Linear):
    """Builds its cache when it enters evaluation mode, as the first TinyViT does."""

    def train(self, mode=True):
        self.cache = None if mode else self.weight.detach().clone()
        return super().train(mode)

    def forward(self, x):
        return x @ (self.weight if self.training else self.cache).T


def test_a_cache_that_eval_builds_is_built_and_dropped():
    model = nn.Sequential(Caching(4, 3), nn.Dropout().eval())
    for _ in range(2):
        change_weights(model)
        assert_close(extract_features(model, [X])[0], X @ model[0].weight.T)
        assert (model[0].cache, model[0].training, model[1].training) == (None, True, False)


class Merging(nn.Module):
    """Adds an update to its layer's weight for evaluation, as loralib does, and freezes itself there."""

    def __init__(self):
        super().__init__()
        self.base, self.update, self.merged = nn.Linear(4, 3), nn.Parameter(100 * torch.randn(3, 4)), False

    def train(self, mode=True):
        if self.merged == mode:
            self.base.weight.data += -self.update.data if mode else self.update.data
        self.merged = not mode
        return super().train(mode).requires_grad_(mode)

    def forward(self, x):
        return self.base(x) + (0 if self.merged else x @ self.update.T)


@pytest.mark.parametrize("training", [True, False])
def test_weights_that_eval_merges_come_back_bit_for_bit(training):
    model = Merging().train(training)
    model.base.requires_grad_(False)
    before = copy.deepcopy(model)
    assert_close(extract_features(model, [X])[0], before(X), atol=1e-3, rtol=1e-4)
    assert_close(model.state_dict(), before.state_dict(), atol=0, rtol=0)
    assert (model.merged, model.base.weight.requires_grad) == (not training, False)
    assert model.update.requires_grad == training


def test_a_training_loop_called_train_is_not_run():
    class Learner(nn.Linear):
        def train(self, epochs=10):
            pytest.fail("The training loop ran.")

    model = Learner(4, 3)
    assert_close(extract_features(model, [X])[0], model(X))


def test_replaced_buffers_rescaled_embeddings_and_a_models_generator_are_restored():
    def forward(ids):
        model.seen = model.seen + torch.rand((), generator=model.generator)
        return table(ids)

    table = nn.Embedding(5, 4, max_norm=0.1)
    model = Apply(forward, table)
    model.register_buffer("seen", torch.zeros(()))
    model.generator = torch.Generator()
    before = copy.deepcopy(model.state_dict()), model.generator.get_state()
    extract_features(model, [torch.arange(5)])
    assert_close((model.state_dict(), model.generator.get_state()), before, atol=0, rtol=0)


def test_a_compiled_part_is_not_compiled_by_a_torch_without_set_stance(monkeypatch):
    def refuse(graph, inputs):
        raise AssertionError("Extraction must not compile anything.")

    layer = nn.Linear(4, 3)
    model = nn.Sequential(torch.compile(layer, backend=refuse))
    monkeypatch.delattr(torch.compiler, "set_stance", raising=False)
    assert_close(extract_features(model, [X])[0], layer(X))
    with pytest.raises(Exception, match="must not compile"):
        model(X)


class Noisy(Dataset):
    def __init__(self):
        self.noise = np.random.default_rng(0)

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return X[row] + self.noise.random()


class Reshuffling(Sampler):
    def __init__(self):
        self.rows, self.random, self.epoch = list(range(len(X))), random.Random(0), 0

    def __iter__(self):
        self.epoch += 1
        self.random.shuffle(self.rows)
        yield from ((row + self.epoch) % len(X) for row in self.rows)


READERS = {
    "features": lambda loader: extract_features(nn.Identity(), loader, max_rows=4),
    "fit": lambda loader: joint_probabilities(loader, perplexity=2, backend="torch"),
}


def epochs(loader, between):
    batches = []
    for _ in range(2):
        for batch in loader:
            batches.append(batch)
            if len(batches) == 1:
                between(loader)
    return torch.cat(batches)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=forks)])
def test_a_loader_read_in_mid_epoch_goes_on_as_it_would_have(reader, workers):
    def loader():
        return DataLoader(
            Noisy(), 3, sampler=Reshuffling(), num_workers=workers, persistent_workers=workers > 0
        )

    assert torch.equal(epochs(loader(), READERS[reader]), epochs(loader(), lambda loader: None))
