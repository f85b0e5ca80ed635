"""The optimiser's step in one launch."""

import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels import layouts
from torch_tsne.kernels.triton.launch import block_indices, kernel, launch, real

VALUES = 512  # coordinates per program
GAIN_STEP, GAIN_DECAY = tl.constexpr(layouts.GAIN_STEP), tl.constexpr(layouts.GAIN_DECAY)
MIN_GAIN, MAX_STEP = tl.constexpr(layouts.MIN_GAIN), tl.constexpr(layouts.MAX_STEP)


@kernel
def _update(
    y: tl.tensor,
    gradient: tl.tensor,
    mobility: tl.tensor,
    velocity: tl.tensor,
    gains: tl.tensor,
    n: tl.int64,
    rate_bits: tl.int64,
    momentum_bits: tl.int64,
    D: tl.constexpr,
    AXES: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    point, axis = block_indices(POINTS)[:, None], tl.arange(0, AXES)[None, :]
    place, mask = point * D + axis, (point < n) & (axis < D)
    position = tl.load(y + place, mask=mask, other=0)
    slope = tl.load(gradient + place, mask=mask, other=0) * tl.load(mobility + place, mask=mask, other=0)
    step = tl.load(velocity + place, mask=mask, other=0)
    gain = tl.load(gains + place, mask=mask, other=0)
    # Some versions of Triton round a bare constant to float32.
    raised = gain + tl.full([], GAIN_STEP, gain.dtype)
    lowered = gain * tl.full([], GAIN_DECAY, gain.dtype)
    gain = tl.maximum(tl.where(step * slope < 0, raised, lowered), tl.full([], MIN_GAIN, gain.dtype))
    step = real(momentum_bits, y) * step - real(rate_bits, y) * gain * slope
    length, longest = tl.sqrt(tl.sum(step * step, 1))[:, None], tl.full([], MAX_STEP, gain.dtype)
    step = tl.where(length <= longest, step, step * (longest / tl.maximum(length, longest)))
    tl.store(gains + place, gain, mask=mask)
    tl.store(velocity + place, step, mask=mask)
    tl.store(y + place, position + step, mask=mask)


def update(
    y: Tensor,
    gradient: Tensor,
    mobility: Tensor,
    velocity: Tensor,
    gains: Tensor,
    rate: float,
    momentum: float,
) -> None:
    """See `plain.update.update`."""
    n, d = y.shape
    axes = triton.next_power_of_2(d)
    points = max(1, VALUES // axes)
    arguments = y, gradient, mobility, velocity, gains, n, float(rate), float(momentum)
    launch(_update, (triton.cdiv(n, points),), *arguments, D=d, AXES=axes, POINTS=points)
