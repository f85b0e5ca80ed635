"""The lines of docs/training.md that hook a Timeline into Lightning and into the transformers Trainer."""

import re
from pathlib import Path

import lightning
import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.networks import evaluated
from torch_tsne import Timeline

PAGE = (Path(__file__).parents[2] / "docs" / "training.md").read_text(encoding="utf-8")
LABELS = torch.arange(96) % 3
TOKENS = torch.randint(1, 10, (96, 8), generator=torch.Generator().manual_seed(0)) + 10 * LABELS[:, None]
EPOCHS = 3


def callback_from_the_manual(marker, timeline):
    (example,) = (each for each in re.findall(r"(?ms)^```python\n(.*?)^```", PAGE) if marker in each)
    variables = {"timeline": timeline}
    exec(example, variables)
    return variables["callback"]


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.EmbeddingBag(30, 16), nn.BatchNorm1d(16), nn.Dropout(0.2))
        self.head = nn.Linear(16, 3)

    def forward(self, x):
        return self.head(self.body(x))

    def training_step(self, batch, index):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def with_lightning(callbacks):
    model = Classifier()
    trainer = lightning.Trainer(max_epochs=EPOCHS, callbacks=callbacks, accelerator="cpu", logger=False)
    trainer.fit(model, DataLoader(TensorDataset(TOKENS, LABELS), 16, shuffle=True))
    return model, evaluated(model.head)(evaluated(model.body)(TOKENS))


TEXTS = [{"input_ids": tokens, "labels": label} for tokens, label in zip(TOKENS, LABELS, strict=True)]


def with_transformers(callbacks):
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    model = transformers.BertForSequenceClassification(
        transformers.BertConfig(vocab_size=30, num_labels=3, **sizes)
    )
    arguments = transformers.TrainingArguments(
        "run", num_train_epochs=EPOCHS, learning_rate=0.01, use_cpu=True, report_to="none", save_strategy="no"
    )
    transformers.Trainer(model, arguments, train_dataset=TEXTS, callbacks=callbacks).train()
    return model, evaluated(model)(TOKENS).logits


@pytest.mark.parametrize(
    ("train", "marker", "samples", "layer"),
    [
        (with_lightning, "lightning", TensorDataset(TOKENS, LABELS), "body"),
        (with_transformers, "transformers", TEXTS, "bert"),
    ],
    ids=["Lightning", "transformers"],
)
def test_a_trainer_adds_each_epoch_and_trains_as_it_would_have(
    train, marker, samples, layer, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    timeline = Timeline(DataLoader(samples, 32), layer, perplexity=10)
    runs = []
    for callbacks in ([], [callback_from_the_manual(f"from {marker}", timeline)]):
        torch.manual_seed(0)
        runs.append(train(callbacks))
    (plain, _), (watched, logits) = runs
    torch.testing.assert_close(watched.state_dict(), plain.state_dict(), atol=0, rtol=0)
    assert len(timeline.embeddings) == EPOCHS
    expected = nn.functional.cross_entropy(logits, LABELS, reduction="none")
    torch.testing.assert_close(timeline.losses[f"step {EPOCHS}"], expected)
    assert "mean loss so far" in timeline.write_html("epochs.html").path.read_text()
