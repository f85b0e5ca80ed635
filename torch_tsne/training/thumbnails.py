"""Small copies of a model's inputs, where those are images."""

import torch
from torch import Tensor, nn

from torch_tsne.training.model_inputs import Call, moved

GREATEST_SIDE = 64
LEAST_IMAGE_SIDE = 5  # anything smaller is a table of numbers
BUDGET = 64 << 20  # bytes for all thumbnails, which shrink to stay within it
CHANNELS = (1, 3)


class Thumbnails:
    """Gathers the images of one pass over the batches."""

    def __init__(self) -> None:
        self._parts: list[Tensor] = []

    def see(self, call: Call) -> None:
        images = next((found for each in call.arrays if (found := _as_images(each)) is not None), None)
        if images is None or (self._parts and images.shape[1] != self._parts[0].shape[1]):
            return
        first = self._parts[0] if self._parts else images
        size = _scaled(first, GREATEST_SIDE / max(first.shape[2:]))
        self._parts.append(_resized(images, size))
        while sum(map(torch.numel, self._parts)) > BUDGET and max(size) > 1:
            size = _scaled(self._parts[0], 0.5)
            self._parts = [_resized(each, size) for each in self._parts]

    def as_bytes(self, n: int, is_cut_short: bool) -> Tensor | None:
        """Return shape (n, channels, height, width), or None unless each sample had one image."""
        count = sum(map(len, self._parts))
        if count < n or (count > n and not is_cut_short):
            return None
        low = torch.cat([each.amin(dim=(2, 3), keepdim=True) for each in self._parts]).amin(dim=0).float()
        high = torch.cat([each.amax(dim=(2, 3), keepdim=True) for each in self._parts]).amax(dim=0).float()
        if low.min() >= 0:  # otherwise each channel was normalised on its own
            low, high = torch.zeros_like(low), high.max()
        scale = 255 / (high - low).clamp(min=torch.finfo(torch.bfloat16).eps ** 4)
        return torch.cat([((each - low) * scale).round().to(torch.uint8) for each in self._parts])[:n]


def _as_images(array: object) -> Tensor | None:
    """Return (n, channels, height, width). Without an axis of channels, only squares are taken for images."""
    images = moved(array, None)
    if images.is_nested or images.layout != torch.strided or images.is_complex():
        return None
    if images.dim() == 3 and images.shape[1] == images.shape[2]:
        images = images[:, None]
    if images.dim() == 4 and images.shape[1] not in CHANNELS:
        images = images.movedim(-1, 1)
    fits = images.dim() == 4 and images.shape[1] in CHANNELS and min(images.shape[2:]) >= LEAST_IMAGE_SIDE
    return images if fits else None


def _scaled(images: Tensor, factor: float) -> tuple[int, ...]:
    return tuple(max(1, int(length * min(factor, 1))) for length in images.shape[2:])


def _resized(images: Tensor, size: tuple[int, ...]) -> Tensor:
    """On the CPU, as Apple's GPUs pool only by whole factors. bfloat16 has a byte's precision, at any scale."""
    finite = images.detach().cpu().float().nan_to_num(0, 0, 0)
    return nn.functional.adaptive_avg_pool2d(finite, (size[0], size[1])).bfloat16()
