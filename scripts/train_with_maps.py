"""Train a small network on digits, and log a map of its last hidden layer to TensorBoard after each epoch."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import cast

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

from torch_tsne import TorchTSNE, plot, quality

Hook = Callable[[int, nn.Sequential], None]


def train(images: Tensor, labels: Tensor, epochs: int, after_epoch: Hook | None = None) -> nn.Sequential:
    """Return a trained classifier. `after_epoch` also sees the untrained one, as epoch 0.

    Its start, its shuffling and its dropout all draw on torch's global generator, so a hook that used or
    reseeded that generator would change the weights.
    """
    torch.manual_seed(0)
    hidden = [nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.2), nn.Linear(128, 32), nn.ReLU()]
    network = nn.Sequential(*hidden, nn.Linear(32, 10)).to(images.device)
    optimizer = torch.optim.Adam(network.parameters(), lr=2e-3)
    batches = DataLoader(TensorDataset(images, labels), batch_size=64, shuffle=True)
    for epoch in range(epochs + 1):
        network.train()
        for batch, targets in batches if epoch else ():
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(batch), targets).backward()
            optimizer.step()
        if after_epoch is not None:
            after_epoch(epoch, network.eval())
    return network


def map_logger(writer: SummaryWriter, images: Tensor, labels: Tensor) -> Hook:
    """Return a hook that maps the same images after every epoch, each map starting from the last."""
    tsne = TorchTSNE(warm_start=True, random_state=0)

    def log_map(epoch: int, network: nn.Sequential) -> None:
        Y = tsne.fit_transform(network[:-1](images))
        accuracy = quality.label_accuracy(Y, labels)
        axes = plot.scatter(Y, labels, title=f"Epoch {epoch}")
        writer.add_figure("map/features", cast(Figure, axes.figure), epoch)
        writer.add_scalar("map/kl", tsne.kl_divergence_, epoch)
        writer.add_scalar("map/label_accuracy", accuracy, epoch)
        print(
            f"epoch {epoch}: {tsne.n_iter_} steps, KL {tsne.kl_divergence_:.3f}, label accuracy {accuracy:.3f}"
        )

    return log_map


def same_bits(first: nn.Module, second: nn.Module) -> bool:
    """Return whether two networks' weights are exactly equal."""
    return all(map(torch.equal, first.parameters(), second.parameters()))


def main(arguments: Sequence[str] | None = None) -> None:
    """Train with maps, then without, and compare the weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--rows", type=int, default=1797, help="digits to train on and to map (default: all)")
    parser.add_argument("--log-dir", type=Path, default=Path("runs/digits"))
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    options = parser.parse_args(arguments)
    pixels, digits = load_digits(return_X_y=True)
    images = torch.tensor(pixels[: options.rows] / 16, dtype=torch.float32, device=options.device)
    labels = torch.tensor(digits[: options.rows], device=options.device)

    with SummaryWriter(str(options.log_dir)) as writer:
        watched = train(images, labels, options.epochs, map_logger(writer, images, labels))
    if not same_bits(watched, train(images, labels, options.epochs)):
        parser.exit(1, "The weights differ from those of a run without maps.\n")
    print("The weights are bit for bit those of a run without maps.")
    print(f"To see the maps: tensorboard --logdir {options.log_dir}")


if __name__ == "__main__":
    main()
