"""`kernels.plain.convolution` by Hartley transforms, which skip the rows that the padding leaves empty.

Each pass transforms the first axis and writes it as the last, so after one pass for each axis all are in place
again. The last axis is transformed, multiplied and transformed back while it is in the cache.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tsne.kernels.numba.fourier import TILE, hartley
from torch_tsne.kernels.plain.convolution import spline_gain

Array = Any
PARTS_PER_THREAD = 6


class _Tables(NamedTuple):
    radices: Array
    twiddles: Array
    places: Array


def _radices(n: int) -> list[int]:
    radices = []
    for radix in (4, 2, 3, 5):
        while n % radix == 0:
            radices.append(radix)
            n //= radix
    return radices[::-1]  # the last stage needs no twiddle factors, which saves most where its radix is 4


def can_transform(kernel: Tensor) -> bool:
    """Return whether there are columns to fill the lanes, and butterflies for every length."""
    return kernel.ndim > 1 and all(math.prod(_radices(each - 1)) == each - 1 for each in kernel.shape)


@lru_cache(64)
def _tables(n: int, dtype: Any) -> _Tables:
    radices, angles = _radices(n), np.arange(n) * (2 * math.pi / n)
    places = np.arange(n, dtype=np.int64).reshape(radices).T.ravel()
    twiddles = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    return _Tables(np.array(radices, np.int64), twiddles, np.append(places, places[0]))


def _mirrored(corner: Array, axis: int) -> Array:
    length = corner.shape[axis] - 1
    return corner.take(length - abs(np.arange(-length, length)), axis=axis)


class HartleyConvolution:
    """A `kernels.plain.convolution.Convolution`."""

    def __init__(self, threads: int, kernel: Tensor) -> None:
        self.threads, self.shape = threads, tuple(length - 1 for length in kernel.shape)
        spectrum = kernel.numpy()
        self.no_spectrum = np.empty((0, 0), spectrum.dtype)
        for length in self.shape:
            whole = _mirrored(spectrum.reshape(length + 1, -1), 0)
            spectrum = self._pass(whole.ravel(), length, 2 * length, length + 1, to_rows=True)
            spectrum = spectrum.reshape(-1, length + 1) / spline_gain(length, kernel).numpy()
        spectrum = np.moveaxis(spectrum.reshape(kernel.shape), -1, 0)
        for axis in range(1, kernel.ndim):
            spectrum = _mirrored(spectrum, axis)
        spectrum = spectrum.reshape(len(spectrum), -1)
        self.spectrum = np.zeros((len(spectrum), -(-spectrum.shape[1] // TILE) * TILE), spectrum.dtype)
        self.spectrum[:, : spectrum.shape[1]] = spectrum

    def _pass(
        self, source: Array, length: int, given: int, wanted: int,
        from_rows: bool = False, to_rows: bool = False, spectrum: Array = None,
    ) -> Array:  # fmt: skip
        """Transform one axis of a flat array, which holds `given` of its 2 · length values."""
        n, columns = 2 * length, len(source) // given
        parts = min(-(-columns // TILE), PARTS_PER_THREAD * self.threads)
        target = np.empty(columns * wanted, source.dtype)
        scratch = np.empty((2 * parts * n + 1) * TILE, source.dtype)
        aligned = scratch[-scratch.__array_interface__["data"][0] % 64 // scratch.itemsize :]
        layout = source, from_rows, target, to_rows, self.no_spectrum if spectrum is None else spectrum
        work = n * columns * (2 if spectrum is None else 4) / parts
        hartley(self.threads, parts, work, parts, columns, *layout, *_tables(n, source.dtype), aligned)
        return target

    def __call__(self, charges: Tensor) -> Tensor:
        *others, last = self.shape
        values = charges.numpy().ravel()
        for length in others:
            values = self._pass(values, length, length, 2 * length, to_rows=True)
        values = self._pass(values, last, last, last, spectrum=self.spectrum)
        for length in reversed(others):
            values = self._pass(values, length, 2 * length, length, from_rows=True)
        return torch.from_numpy(values.reshape(self.shape))
