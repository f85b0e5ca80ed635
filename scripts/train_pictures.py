"""Draw the manual's pictures of a training run."""

import argparse
import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from playwright.sync_api import sync_playwright
from torch.utils.data import DataLoader, TensorDataset

from scripts import train_with_maps
from scripts.gallery.datasets import Source
from torch_tsne import Timeline, plot

IMAGES = Path(__file__).resolve().parents[1] / "docs/images"
TRAINED, WATCHED = slice(5_000), slice(60_000, 63_000)  # MNIST's last 10,000 images are its test set
SHOWN_EPOCHS = (1, 3, 10)
COLUMN, LEAST = "label disagrees with its neighbours", "0.8"


def draw_epochs(source: Source, picture: Path) -> None:
    """Draw a network's features of unseen MNIST digits, untrained and after some of its epochs."""
    pixels, labels = source.load("mnist")
    trained, watched = (
        TensorDataset(torch.tensor(pixels[rows] / 255).float(), torch.tensor(labels[rows].astype(int)))
        for rows in (TRAINED, WATCHED)
    )
    training, timeline = (
        train_with_maps.Training(trained),
        Timeline(DataLoader(watched, batch_size=500), layer="body"),
    )
    shown = {"untrained": timeline.add(training.model)}
    for epoch in range(1, max(SHOWN_EPOCHS) + 1):
        training.run_epoch()
        embedding = timeline.add(training.model)
        if epoch in SHOWN_EPOCHS:
            shown[f"epoch {epoch}"] = embedding
    plot.grid(list(shown.values()), list(shown), timeline.labels).savefig(picture, dpi=110)


def find_suspects(page: Path, picture: Path) -> list[int]:
    """Select the samples whose labels look wrong, as the manual says. Save the window, and return their rows."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which(os.environ.get("CHROMIUM", "chromium")),
            args=["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-gpu-compositing"],
        )
        window = browser.new_page(
            viewport={"width": 1180, "height": 730},
            device_scale_factor=1.25,
            permissions=["clipboard-read", "clipboard-write"],
        )
        window.set_default_timeout(120_000)
        window.goto(page.resolve().as_uri())
        window.wait_for_selector('#map[aria-busy="false"]')
        window.press("#slider", "End")
        window.select_option("#color", label=COLUMN)
        window.fill("#low", LEAST)
        window.press("#low", "Enter")
        window.click("#select-shown")
        window.fill("#low", "")  # the selection stays, and the other samples come back
        window.press("#low", "Enter")
        window.mouse.move(0, 0)
        window.wait_for_selector('#map[aria-busy="false"]')
        window.screenshot(path=picture)
        window.click("#copy")
        return json.loads(window.evaluate("navigator.clipboard.readText()"))


def draw_wrong_labels(picture: Path) -> None:
    """Photograph the page of scripts/train_with_maps.py, and print how many of the wrong labels it gave away."""
    with TemporaryDirectory() as folder:
        page = Path(folder, "epochs.html")
        wrong = set(train_with_maps.main(["--page", str(page), "--device", "cpu"]).tolist())
        suspects = set(find_suspects(page, picture))
    print(
        f"The page selects {len(suspects)} samples, with {len(suspects & wrong)} of the {len(wrong)} wrong labels."
    )


def main(arguments: Sequence[str] | None = None) -> None:
    """Remake docs/images/epochs.png and docs/images/wrong-labels.png."""
    parser = argparse.ArgumentParser(prog="python -m scripts.train_pictures", description=__doc__)
    parser.add_argument("--data", type=Path, help="read mnist.npz from this folder; default: fetch it")
    parser.add_argument("--folder", type=Path, default=IMAGES, help="default: docs/images")
    options = parser.parse_args(arguments)
    try:
        draw_epochs(Source(options.data), options.folder / "epochs.png")
    except OSError as error:
        parser.exit(1, f"{error}\n")
    draw_wrong_labels(options.folder / "wrong-labels.png")


if __name__ == "__main__":
    main()
