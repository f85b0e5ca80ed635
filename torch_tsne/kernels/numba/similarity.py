"""The similarity w and its slope g on Lanes. A `dof` of None compiles to the Cauchy tail, dof = 1."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torch_tsne.kernels.numba.compiling import helper
from torch_tsne.kernels.numba.lanes import Emitter, Lanes, emitted, squared_length, where

LOWEST_EXPONENT = -60.0  # below it, exp is flushed to zero: subnormal numbers are very slow


def _polynomial(e: Emitter, x: Any, coefficients: list[float]) -> Any:
    result = x.type([coefficients[-1]] * x.type.count)
    for coefficient in reversed(coefficients[:-1]):
        product = e.builder.fmul(result, x, flags=("contract",))
        result = e.builder.fadd(product, x.type([coefficient] * x.type.count), flags=("contract",))
    return result


def _integers(x: Any) -> Any:
    kind = ir.VectorType(ir.IntType(32), x.type.count)
    return kind, lambda value: kind([value] * x.type.count)


@intrinsic
def _exp(_: Any, value: Any) -> Any:
    """Return exp, for arguments within ±80. LLVM's would call the C library once for each lane."""

    def emit(e: Emitter) -> Any:
        x, b = e.row(0), e.builder
        if value.dtype == types.float64:
            return [e.llvm("exp", x.type, x)]
        kind, integer = _integers(x)
        twos = _polynomial(e, x, [0, 1 / math.log(2)])
        whole = e.llvm("rint", x.type, twos)
        series = [math.log(2) ** k / math.factorial(k) for k in range(7)]
        fraction = _polynomial(e, b.fsub(twos, whole), series)
        power = b.shl(b.add(b.fptosi(whole, kind), integer(127)), integer(23))
        return [b.fmul(fraction, b.bitcast(power, x.type))]

    return emitted(value, (value,), emit)


@intrinsic
def log(_: Any, value: Any) -> Any:
    """Return the logarithm of positive numbers: the exponent's, plus an atanh series for the mantissa's."""

    def emit(e: Emitter) -> Any:
        x, b = e.row(0), e.builder
        if value.dtype == types.float64:
            return [e.llvm("log", x.type, x)]
        kind, integer = _integers(x)
        raw = b.bitcast(x, kind)
        exponent = b.ashr(b.sub(raw, integer(0x3F3504F3)), integer(23))  # leaves a mantissa in [√½, √2)
        mantissa = b.bitcast(b.sub(raw, b.shl(exponent, integer(23))), x.type)
        ratio = b.fdiv(_polynomial(e, mantissa, [-1, 1]), _polynomial(e, mantissa, [1, 1]))
        series = b.fmul(ratio, _polynomial(e, b.fmul(ratio, ratio), [2 / k for k in (1, 3, 5, 7, 9)]))
        return [b.fadd(series, _polynomial(e, b.sitofp(exponent, x.type), [0, math.log(2)]))]

    return emitted(value, (value,), emit)


@helper
def exp(x: Any) -> Any:
    """Return exp, flushed to zero where it is negligible."""
    return where(x < LOWEST_EXPONENT, 0, _exp(x))


@helper
def slope(s: Any, dof: Any) -> Any:
    """Return g."""
    if dof is None:
        return 1 / (1 + s)
    return 1 / (1 + s * (1 / dof))


@intrinsic
def _one_plus_squares(_: Any, offset: Any) -> Any:
    def emit(e: Emitter) -> Any:
        total = offset.vector([1.0] * offset.width)
        for row in e.rows(0):
            total = e.builder.fadd(e.builder.fmul(row, row, flags=("contract",)), total, flags=("contract",))
        return [total]

    return emitted(Lanes(offset.dtype, offset.width), (offset,), emit)


@helper
def inverse_slope(offset: Any, dof: Any) -> Any:
    """Return 1 / g, from the offset between two points."""
    if dof is None:
        return _one_plus_squares(offset)
    return 1 + squared_length(offset) * (1 / dof)


@helper
def log_weight(s: Any, dof: Any) -> Any:
    """Return log w."""
    if dof is None:
        return 0 - log(1 + s)
    if dof == math.inf:
        return 0 - s
    # The second term restores what 1 + x rounds away, which a large dof would magnify.
    x = s * (1 / dof)
    rounded = 1 + x
    return -dof * (log(rounded) + (x - (rounded - 1)) / rounded)


@helper
def weight(s: Any, dof: Any) -> Any:
    """Return w."""
    if dof is None:
        return 1 / (1 + s)
    return exp(log_weight(s, dof))
