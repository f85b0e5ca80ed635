"""Convolving the charges on a grid with an even kernel, by FFTs of twice the grid's length on each axis."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_tsne.utils.tensors import is_limited, zero_padded

Convolution = Callable[[Tensor], Tensor]


def spline_gain(length: int, like: Tensor) -> Tensor:
    """Return what spreading, reading and two unscaled FFTs multiply the frequencies 0 to `length` of an axis by."""
    angles = torch.arange(length + 1, dtype=like.dtype, device=like.device) * (math.pi / length)
    return (2 + angles.cos()).square() * (2 * length / 9)


def _mirrored(corner: Tensor, axis: int) -> Tensor:
    return torch.cat([corner, corner.narrow(axis, 1, corner.shape[axis] - 2).flip(axis)], dim=axis)


def convolver(kernel: Tensor) -> Convolution:
    """Return the convolution with a kernel, corrected for the cubic B-splines of spreading and reading.

    `kernel` holds the values at offsets of 0 to `length` nodes along each axis. Its own transform has the size of
    the charges', so each shape of grid costs an accelerator two FFT plans. Charges may come padded with zeros.
    """
    shape, gain = [length - 1 for length in kernel.shape], kernel.new_ones(())
    on_host = kernel.new_empty(0, device="cpu")  # one upload replaces seven launches
    for axis, length in enumerate(shape):
        kernel, along = _mirrored(kernel, axis), spline_gain(length, on_host)
        gain = gain[..., None] * (along if axis == len(shape) - 1 else _mirrored(along, 0)).to(kernel.device)
    real = torch.fft.rfftn(kernel).real / gain
    spectrum, padded = torch.complex(real, torch.zeros_like(real)).contiguous(), list(kernel.shape)

    def convolve(charges: Tensor) -> Tensor:
        for axis, length in enumerate(padded if is_limited(charges.device) else ()):  # or `rfftn` calls `pad`
            charges = zero_padded(charges, 0, length - charges.shape[axis], axis)
        potential = torch.fft.irfftn(torch.fft.rfftn(charges, padded) * spectrum, padded, norm="forward")
        return potential[tuple(slice(length) for length in shape)]

    return convolve
