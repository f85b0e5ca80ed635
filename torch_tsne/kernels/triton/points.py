"""Reading points and writing Fields inside kernels. Indices are int64.

The first three axes are held in registers, with zeros for those that an embedding lacks: the compiler drops them.
Further axes, which grids never have, are looped over.
"""

import triton
import triton.language as tl
from torch import Tensor

from torch_tsne.kernels.layouts import Field


def empty_field(y: Tensor, m: int) -> Field:
    """Return an unfilled Field for m points of the embedding y."""
    return Field(y.new_empty(m, y.shape[1]), y.new_empty(m))


def aligned(y: Tensor) -> Tensor:
    """Return an embedding as `coordinates` needs it: contiguous, and at an address that 8 divides."""
    y = y.contiguous()
    return y.clone() if y.data_ptr() % 8 else y


@triton.jit
def _load(place: tl.tensor, present: tl.tensor) -> tl.tensor:
    return tl.load(place) if present is None else tl.load(place, mask=present, other=0)


@triton.jit
def coordinates(y: tl.tensor, i: tl.tensor, present: tl.tensor, D: tl.constexpr) -> tuple:
    """Return the first three coordinates of the points i, or zeros where they are not present."""
    if D == 2 and y.dtype.element_ty == tl.float32:  # in one load
        both = _load(y.to(tl.pointer_type(tl.int64)) + i, present)
        y0 = both.to(tl.int32).to(tl.float32, bitcast=True)
        y1 = (both >> 32).to(tl.int32).to(tl.float32, bitcast=True)
    else:
        y0 = _load(y + i * D, present)
        y1 = _load(y + i * D + 1, present) if D > 1 else tl.full(y0.shape, 0, y0.dtype)
    y2 = _load(y + i * D + 2, present) if D > 2 else tl.full(y0.shape, 0, y0.dtype)
    return y0, y1, y2


@triton.jit
def offset(
    y: tl.tensor,
    i: tl.tensor,
    others: tl.tensor,
    j: tl.tensor,
    present: tl.tensor,
    axis: tl.tensor,
    D: tl.constexpr,
) -> tl.tensor:
    """Return y[i] − others[j] along one axis."""
    return tl.load(y + i * D + axis) - _load(others + j * D + axis, present)


@triton.jit
def separation(
    y: tl.tensor, i: tl.tensor, others: tl.tensor, j: tl.tensor, present: tl.tensor, D: tl.constexpr
) -> tuple:
    """Return the squared length and the first three components of y[i] − others[j].

    With `others` at the start of a run, j is constant, and no address has to be computed. `present` may be None.
    """
    y0, y1, y2 = coordinates(y, i, None, D)
    x0, x1, x2 = coordinates(others, j, present, D)
    o0, o1, o2 = y0 - x0, y1 - x1, y2 - x2
    s = o0 * o0 + o1 * o1
    if D > 2:
        s += o2 * o2
    if D > 3:
        for axis in range(3, D):
            along = offset(y, i, others, j, present, axis, D)
            s += along * along
    return s, o0, o1, o2


@triton.jit
def run_of(i: tl.tensor, start: tl.tensor, end: tl.tensor, SOURCES: tl.constexpr) -> tuple:
    """Return SOURCES places from `start`, which of them lie before `end`, and which of those are not the point i."""
    source = tl.arange(0, SOURCES)[:, None]
    present = source < (end - start).to(tl.int32)  # comparing int64 takes twice the instructions
    return source.to(tl.int64), present, present & (source != (i - start).to(tl.int32))


@triton.jit
def store_force(
    place: tl.tensor, mask: tl.tensor, f0: tl.tensor, f1: tl.tensor, f2: tl.tensor, D: tl.constexpr
) -> None:
    """Write the first three components of a force."""
    tl.store(place, f0, mask=mask)
    if D > 1:
        tl.store(place + 1, f1, mask=mask)
    if D > 2:
        tl.store(place + 2, f2, mask=mask)
