"""Remake the pictures and the table of docs/gallery.md, and those of docs/method.md and docs/module.md."""

import argparse
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib.animation import Animation
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

from torch_tsne import plot
from torch_tsne.utils.files import atomic_path

from . import digits, public, toys
from .datasets import Source

DOCS = Path(__file__).resolve().parents[2] / "docs"
MAX_PNG_WIDTH = 1300  # pixels
GIF_COLORS = 48

Picture = Figure | Animation | public.Comparison
PICTURES: dict[str, Callable[[Source], Picture]] = {
    "mnist": public.mnist,
    "digits": lambda _: digits.flat_and_solid(),
    "digits-descent": lambda _: digits.descent(),
    "digits-affinities": lambda _: digits.affinities(),
    "digits-kl": lambda _: digits.loss(),
    "digits-heat-maps": lambda _: digits.heat_maps(),
    "digits-walk": lambda _: digits.walk(),
    "iris": lambda _: public.iris(),
    "compare-mnist": lambda source: public.compare("MNIST", *source.load("mnist")),
    "compare-olivetti": lambda source: public.compare("Olivetti", *source.load("olivetti")),
    "compare-coil20": lambda source: public.compare("COIL-20", *source.load("coil20")),
    "compare-movielens": lambda source: public.compare("MovieLens", *public.films(source)),
    "newsgroups": public.newsgroups,
    "sweep-perplexity": lambda _: digits.sweep("perplexity", [2, 10, 30, 200]),
    "sweep-learning-rate": lambda _: digits.sweep("learning_rate", [0.1, 1, "auto", 100_000]),
    "sweep-exaggeration": lambda _: digits.sweep("early_exaggeration", [1, 4, 12, 100], init="random"),
    "sweep-seed": lambda _: digits.sweep("random_state", [0, 1, 2, 3], init="random"),
    "toy-gaps": lambda _: toys.over_perplexities(*toys.unequal_gaps()),
    "toy-densities": lambda _: toys.with_density(),
    "toy-nested": lambda _: toys.over_perplexities(*toys.nested_clusters()),
    "toy-lines": lambda _: toys.over_perplexities(*toys.parallel_lines()),
    "toy-1d": lambda _: toys.plane_into_line(),
    "long-links": lambda _: toys.long_links(),
    "crowding-variants": lambda _: digits.sweep("variant", ["sne", "symmetric_sne", "tsne"]),
    "crowding-tails": lambda _: toys.tails(),
    "crowding-ball": lambda _: toys.distances_in_balls(),
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Remake the pictures that are named, or all of them."""
    parser = argparse.ArgumentParser(prog="python -m scripts.gallery", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(PICTURES)}")
    parser.add_argument(
        "--data", type=Path, help="read the public sets from this folder; default: fetch them"
    )
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder of gallery.md and images/")
    options = parser.parse_args(arguments)
    for name in options.names:
        if name not in PICTURES:
            parser.error(f"There is no picture {name!r}. Choose from {', '.join(PICTURES)}.")
    images = options.docs / "images"
    try:
        images.mkdir(parents=True, exist_ok=True)
        for name in options.names or PICTURES:
            picture = PICTURES[name](Source(options.data))
            if isinstance(picture, public.Comparison):
                update_table(options.docs / "gallery.md", picture.table_rows())
                picture = picture.figure
            if isinstance(picture, Figure):
                save_png(picture, path := images / f"{name}.png")
            else:
                save_gif(picture, path := images / f"{name}.gif")
            print(f"{path} ({path.stat().st_size / 1000:.0f} kB)", flush=True)
    except OSError as error:
        parser.exit(1, f"{error}\n")


def update_table(page: Path, rows: Sequence[Sequence[str]]) -> None:
    """Rewrite the page's table rows that start with the same two cells; append those that it lacks."""
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    for cells in rows:
        line = f"| {' | '.join(cells)} |"
        text, found = re.subn("(?m)^" + re.escape(f"| {cells[0]} | {cells[1]} |") + ".*", line, text)
        if not found:
            text += line + "\n"
    with atomic_path(page) as scratch:
        scratch.write_text(text, encoding="utf-8")


def save_png(figure: Figure, path: Path) -> None:
    """Write a figure with a palette, which takes a third of the space of true colour."""
    full = io.BytesIO()
    figure.savefig(full, format="png", dpi=min(figure.dpi, MAX_PNG_WIDTH / figure.get_figwidth()))
    with atomic_path(path) as scratch:
        Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(scratch, optimize=True)


def save_gif(animation: Animation, path: Path) -> None:
    """Write an animation at two thirds of its size, with one small palette for all frames."""
    with TemporaryDirectory() as folder:
        plot.save_animation(animation, Path(folder, "full.gif"))
        with Image.open(Path(folder, "full.gif")) as full:
            frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(full)]
    size = (frames[0].width * 2 // 3, frames[0].height * 2 // 3)
    frames = [frame.resize(size, Image.Resampling.BOX) for frame in frames]
    palette = frames[-1].quantize(GIF_COLORS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with atomic_path(path) as scratch:
        durations = [frame.info["duration"] for frame in frames]
        first.save(scratch, save_all=True, append_images=rest, duration=durations, loop=0, optimize=True)


if __name__ == "__main__":
    main()
