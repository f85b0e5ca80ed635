"""`torch_tsne.kernels.similarity` inside kernels. The kind of tail is a compile-time constant."""

import triton
import triton.language as tl

from torch_tsne.kernels.similarity import GAUSSIAN


def tail_kind(dof: float) -> str:
    """Return the constant TAIL for `dof`."""
    return "cauchy" if dof == 1 else "gaussian" if dof == GAUSSIAN else "student"


@triton.jit
def log_weight(s: tl.tensor, dof: tl.tensor, TAIL: tl.constexpr) -> tl.tensor:
    """Return log w."""
    if TAIL == "gaussian":
        result = -s
    else:
        # Triton has no portable log1p. The quotient cancels the rounding of 1 + x.
        x = s / dof
        kept = (1 + x) - 1
        result = -dof * tl.where(kept == 0, x, tl.log(1 + x) * (x / tl.where(kept == 0, 1, kept)))
    return result


@triton.jit
def _reciprocal(x: tl.tensor) -> tl.tensor:
    """Return 1 / x for x > 0. In float32 this takes two instructions, where a division takes eight."""
    if x.dtype == tl.float32:
        root = tl.math.rsqrt(x)
        result = root * root
    else:
        result = 1 / x
    return result


@triton.jit
def slope(s: tl.tensor, dof: tl.tensor, TAIL: tl.constexpr) -> tl.tensor:
    """Return g = −d log w / ds."""
    if TAIL == "cauchy":
        g = _reciprocal(1 + s)
    elif TAIL == "gaussian":
        g = tl.full(s.shape, 1, s.dtype)
    else:
        g = dof * _reciprocal(dof + s)
    return g


@triton.jit
def weight_and_push(s: tl.tensor, dof: tl.tensor, TAIL: tl.constexpr) -> tuple:
    """Return w and w g."""
    g = slope(s, dof, TAIL)
    w = g if TAIL == "cauchy" else tl.exp(log_weight(s, dof, TAIL))
    return w, w * g
