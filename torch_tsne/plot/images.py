"""The samples' images, in whatever form the caller holds them, as small RGB pictures."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps

from torch_tsne.plot.arrays import as_array, as_list, sample_rows
from torch_tsne.plot.labels import is_blank

CHANNEL_COUNTS = (1, 3, 4)
RANGE_SAMPLES = 1_000  # the range of the values is taken from at most this many images
LEAST_BYTE_PEAK = 32  # numbers that stay below this, like the digits' 0 to 16, were not bytes once
_FILE = str | bytes | os.PathLike


@dataclass(frozen=True, eq=False)
class Images:
    """One image for each sample, left as it was given until `tile` asks for it."""

    items: Any  # an array or a tensor of all images, or a list
    present: np.ndarray  # the samples that have an image

    def tile(self, sample: int, side: int) -> Image.Image:
        """Return a sample's image in RGB on white, shrunk if need be to fit a square of `side` pixels."""
        item = self.items[sample]
        if isinstance(item, _FILE):
            with _opened(item, sample) as image:
                image.draft("RGB", (side, side))
                return _fitted(ImageOps.exif_transpose(image), side)
        if isinstance(item, Image.Image):
            return _fitted(ImageOps.exif_transpose(item), side)
        pixels = _channels_last(item, sample)
        if pixels.dtype != np.uint8:
            pixels = _as_bytes(pixels, self._black_and_white)
        return _fitted(Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels), side)

    def check(self) -> None:
        """Raise now what `tile` would raise later for a wrong shape, or for a file that is no image."""
        for sample in self.present:
            item = self.items[sample]
            if isinstance(item, _FILE):
                with _opened(item, sample):
                    pass
            elif not isinstance(item, Image.Image):
                _channels_last(item, sample)

    @cached_property
    def _black_and_white(self) -> tuple[float, float]:
        """One range for all arrays that are not bytes, so that a dark image stays darker than a bright one."""
        bounds = [0.0]
        for sample in self.present[sample_rows(len(self.present), RANGE_SAMPLES)]:
            item = self.items[sample]
            if not isinstance(item, _FILE | Image.Image):
                pixels = _channels_last(item, sample)
                finite = pixels[np.isfinite(pixels)]
                if pixels.dtype != np.uint8 and finite.size:
                    bounds += [float(finite.min()), float(finite.max())]
        low, high = min(bounds), max(bounds)
        if low == 0 and high <= 1:
            return 0, 1
        return (0, 255) if low == 0 and LEAST_BYTE_PEAK <= high <= 255 else (low, high)


def read_images(images: Any, n: int) -> Images:
    """Return the images of n samples, without reading any of them yet."""
    several = np.iterable(images) and not isinstance(images, _FILE | Mapping)
    if not several:
        raise ValueError(
            f"images is a single {type(images).__name__}. Give an array of images, or a list with one image or "
            "path for each sample, in the samples' order."
        )
    stacked = isinstance(images, torch.Tensor) or (
        isinstance(images, np.ndarray) and images.dtype.kind not in "OSU"
    )
    if stacked and images.ndim not in (3, 4):
        raise ValueError(
            f"images has shape {tuple(images.shape)}. Give (n_samples, height, width), as images.reshape(-1, 28, 28) "
            "does, with an axis of channels before the height or after the width if they have colour."
        )
    items = images if stacked else [_unwrapped(item) for item in as_list(images)]
    if len(items) != n:
        raise ValueError(
            f"Found {len(items):,} images for {n:,} samples. Give one each, or None for no image."
        )
    return Images(items, np.arange(n) if stacked else np.flatnonzero([_is_image(item) for item in items]))


def _unwrapped(item: Any) -> Any:
    """Return the file of an undecoded Hugging Face image, which is a dict; leave anything else alone."""
    if isinstance(item, Mapping) and item.keys() == {"bytes", "path"}:
        return item["bytes"] or item["path"]
    return item


def _is_image(item: Any) -> bool:
    return isinstance(item, np.ndarray | torch.Tensor | list | tuple) or not is_blank(item)


@contextmanager
def _opened(file: Any, sample: int) -> Iterator[Image.Image]:
    name = f"{len(file):,} bytes" if isinstance(file, bytes) else os.fspath(file)
    try:
        with Image.open(io.BytesIO(file) if isinstance(file, bytes) else os.path.expanduser(file)) as image:
            yield image
    except FileNotFoundError:
        raise FileNotFoundError(
            f"The image of sample {sample}, {name}, does not exist. Correct the path, or leave it blank."
        ) from None
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(
            f"The image of sample {sample}, {name}, cannot be read ({error}). Replace it, or leave it blank."
        ) from None


def _channels_last(item: Any, sample: int) -> np.ndarray:
    """Return an image's values, shape (height, width, channels)."""
    try:
        pixels = as_array(item)
        pixels = np.array(pixels.tolist()) if pixels.dtype == object else pixels
    except ValueError:
        pixels = np.array(None)
    if pixels.dtype.kind not in "biuf":
        raise ValueError(
            f"The image of sample {sample} is a {type(item).__name__} that holds more than numbers. Give an "
            "array, a tensor, a PIL image or a path; of a data set of (image, label) pairs, the images alone."
        )
    shape = pixels.shape
    if len(shape) == 2 and pixels.size:
        return pixels[..., None]
    if len(shape) != 3 or not pixels.size or not {shape[0], shape[2]} & set(CHANNEL_COUNTS):
        raise ValueError(
            f"The image of sample {sample} has shape {shape}. Give (height, width), or 1, 3 or 4 channels "
            "before the height or after the width."
        )
    first = shape[0] in CHANNEL_COUNTS
    if first and shape[2] in CHANNEL_COUNTS:  # the reading that gives a square, or else the library's custom
        square_first, square_last = shape[1] == shape[2], shape[0] == shape[1]
        first = square_first if square_first != square_last else isinstance(item, torch.Tensor)
    return np.moveaxis(pixels, 0, 2) if first else pixels


def _as_bytes(pixels: np.ndarray, black_and_white: tuple[float, float]) -> np.ndarray:
    black, white = black_and_white
    shares = np.nan_to_num((pixels.astype(np.float64) - black) / (white - black or 1))
    return (shares.clip(0, 1) * 255).round().astype(np.uint8)


def _fitted(image: Any, side: int) -> Image.Image:
    if image.mode.startswith(("I", "F")):  # Pillow would clip 16 bits and floats to bytes
        pixels = np.nan_to_num(np.asarray(image))
        image = Image.fromarray(_as_bytes(pixels, (min(float(pixels.min()), 0), float(pixels.max()))))
    transparent = image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info
    image = image.convert("RGBA" if transparent else "RGB")
    image.thumbnail((side, side))
    if transparent:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    return image
