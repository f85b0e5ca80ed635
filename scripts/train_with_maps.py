"""Train a small network on digits of which 3% are mislabelled, and write a page on which to find those."""

import argparse
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_tsne import Timeline, plot, quality

WRONG_SHARE = 0.03


class Training:
    """A classifier with its optimiser.

    Its weights, its shuffling and its dropout all draw on torch's global generator, so any code between the epochs
    that used or reseeded that generator would change the result.
    """

    def __init__(self, dataset: TensorDataset, device: str = "cpu") -> None:
        torch.manual_seed(0)
        pixels = dataset[0][0].numel()
        body = nn.Sequential(
            nn.Flatten(), nn.Linear(pixels, 128), nn.ReLU(), nn.Dropout(0.2), nn.Linear(128, 32), nn.ReLU()
        )
        self.model = nn.Sequential(OrderedDict(body=body, head=nn.Linear(32, 10))).to(device)
        self.optimizer = torch.optim.Adam(self.model.parameters(), lr=2e-3)
        self.batches, self.device = DataLoader(dataset, batch_size=64, shuffle=True), device

    def run_epoch(self) -> None:
        for images, labels in self.batches:
            self.optimizer.zero_grad()
            nn.functional.cross_entropy(self.model(images.to(self.device)), labels.to(self.device)).backward()
            self.optimizer.step()


def mislabelled(digits: Tensor) -> Tensor:
    """Return the labels, with another digit in the place of a random few."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randperm(len(digits), generator=generator)[: round(WRONG_SHARE * len(digits))]
    labels = digits.clone()
    labels[rows] = (labels[rows] + torch.randint(1, 10, rows.shape, generator=generator)) % 10
    return labels


def train_with_maps(training: Training, dataset: TensorDataset, epochs: int) -> Timeline:
    """Train, and embed the samples after every epoch."""
    timeline = Timeline(DataLoader(dataset, batch_size=256), layer="body")
    for epoch in range(1, epochs + 1):
        training.run_epoch()
        timeline.add(training.model, f"epoch {epoch}")
    return timeline


def log_maps(timeline: Timeline, folder: Path) -> None:
    """Write each embedding's picture and label accuracy to TensorBoard."""
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(folder)) as writer:
        for epoch, (name, Y) in enumerate(timeline.embeddings.items(), start=1):
            figure = plot.scatter(Y, timeline.labels, title=str(name)).figure
            writer.add_figure("map/features", cast(Any, figure), epoch)
            writer.add_scalar("map/label_accuracy", quality.label_accuracy(Y, timeline.labels), epoch)


def same_bits(first: nn.Module, second: nn.Module) -> bool:
    """Return whether two networks' weights are exactly equal."""
    return all(map(torch.equal, first.parameters(), second.parameters()))


def main(arguments: Sequence[str] | None = None) -> Tensor:
    """Train with maps, then without, and compare the weights. Return the rows whose labels are wrong."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--rows", type=int, default=1797, help="digits to train on and to map (default: all)")
    parser.add_argument("--page", type=Path, default=Path("epochs.html"), help="default: epochs.html")
    parser.add_argument("--log-dir", type=Path, help="also log the maps to TensorBoard, in this folder")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args(arguments)
    data = load_digits()
    images = torch.tensor(data.images[: options.rows] / 16, dtype=torch.float32)
    digits = torch.tensor(data.target[: options.rows])
    dataset = TensorDataset(images, labels := mislabelled(digits))

    watched = Training(dataset, options.device)
    timeline = train_with_maps(watched, dataset, options.epochs)
    timeline.write_html(options.page, title="Digits, with 3% wrong labels")
    if options.log_dir is not None:
        log_maps(timeline, options.log_dir)
    plain = Training(dataset, options.device)
    for _ in range(options.epochs):
        plain.run_epoch()
    if not same_bits(watched.model, plain.model):
        parser.exit(1, "The weights differ from those of a run without maps.\n")
    wrong = (labels != digits).nonzero()[:, 0]
    print("The weights are bit for bit those of a run without maps.")
    print(
        f"Open {options.page}, and look for these {len(wrong)} rows, which it is not told: {wrong.tolist()}"
    )
    return wrong


if __name__ == "__main__":
    main()
