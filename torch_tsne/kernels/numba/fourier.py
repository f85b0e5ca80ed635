"""Hartley transforms of sixteen columns at once.

The Hartley transform, Σn x[n] (cos + sin)(2πkn / N), is real, is its own inverse but for a factor N, and twiddles
convolution with an even kernel into a product. Two of them come from one complex FFT, so a tile of 16 columns is
8 complex lanes, and no butterfly moves anything between lanes.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from torch_tsne.kernels.numba.lanes import Emitter, Lanes, emitted, load_some, store_some
from torch_tsne.kernels.numba.threads import Loop, helper

Array = Any
TILE = 16
SIN_THIRD = math.sin(2 * math.pi / 3)
COS_1, COS_2, SIN_1, SIN_2 = (f(2 * math.pi * k / 5) for f in (math.cos, math.sin) for k in (1, 2))
_I64 = ir.IntType(64)


def _halves(e: Emitter, kind: Lanes) -> list[Any]:
    return [e.pointer(0, e.builder.add(e.scalar(1), _I64(half)), kind.vector) for half in (0, TILE // 2)]


@intrinsic
def _get(_: Any, array: Any, start: Any) -> Any:
    """Return a tile's row: the real parts, then the imaginary ones."""
    kind = Lanes(array.dtype, TILE // 2, 2)
    return emitted(kind, (array, start), lambda e: [e.builder.load(at, align=1) for at in _halves(e, kind)])


@intrinsic
def _put(_: Any, array: Any, start: Any, value: Any) -> Any:
    def emit(e: Emitter) -> None:
        for half, at in zip(e.rows(2), _halves(e, value), strict=True):
            e.builder.store(half, at, align=1)

    return emitted(types.void, (array, start, value), emit)


@intrinsic
def _rotated(_: Any, value: Any) -> Any:
    """Return the value times −i."""
    return emitted(value, (value,), lambda e: [e.rows(0)[1], e.builder.fneg(e.rows(0)[0])])


@intrinsic
def _transpose_block(_: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, step: Any) -> Any:
    """Copy a block of 4 by 4, transposed."""
    vector = Lanes(source.dtype, 4).vector

    def emit(e: Emitter) -> None:
        def row(array: int, k: int) -> Any:
            offset = e.builder.add(e.scalar(array + 1), e.builder.mul(e.scalar(array + 2), _I64(k)))
            return e.pointer(array, offset, vector)

        for k, column in enumerate(e.transposed([e.builder.load(row(0, k), align=1) for k in range(4)])):
            e.builder.store(column, row(3, k), align=1)

    return emitted(types.void, (source, start, stride, target, place, step), emit)


@helper
def _transpose(
    source: Array, start: int, stride: int, target: Array, place: int, step: int, rows: int, columns: int
) -> None:
    """Copy rows by columns of a flat array to columns by rows of another."""
    for j in range(0, columns - 3, 4):
        for i in range(0, rows - 3, 4):
            _transpose_block(source, start + i * stride + j, stride, target, place + j * step + i, step)
    for j in range(columns):
        for i in range(rows & -4 if j < columns & -4 else 0, rows):
            target[uint64(place + j * step + i)] = source[uint64(start + i * stride + j)]


@helper
def _twiddled(value: Any, twiddles: Array, k: int) -> Any:
    """Return the value times exp(−2πik / N). `twiddles` holds that angle's cosine and sine."""
    return twiddles[uint64(k), 0] * value + twiddles[uint64(k), 1] * _rotated(value)


@helper
def _fft(z: Array, base: int, radices: Array, twiddles: Array) -> None:
    """Transform a tile in place, by decimation in frequency. The result is in digit-reversed order."""
    length, blocks = len(twiddles), 1
    for stage in range(len(radices)):
        radix = radices[stage]
        length //= radix
        gap = length * TILE
        for block in range(blocks):
            first = base + block * radix * gap
            if radix == 4 and length == 1:
                a, b = _get(z, first), _get(z, first + gap)
                c, d = _get(z, first + 2 * gap), _get(z, first + 3 * gap)
                _put(z, first, (a + c) + (b + d))
                _put(z, first + gap, (a - c) + _rotated(b - d))
                _put(z, first + 2 * gap, (a + c) - (b + d))
                _put(z, first + 3 * gap, (a - c) - _rotated(b - d))
                continue
            for j in range(length):
                at, k = first + j * TILE, j * blocks
                a, b = _get(z, at), _get(z, at + gap)
                if radix == 4:
                    c, d = _get(z, at + 2 * gap), _get(z, at + 3 * gap)
                    _put(z, at, (a + c) + (b + d))
                    _put(z, at + gap, _twiddled((a - c) + _rotated(b - d), twiddles, k))
                    _put(z, at + 2 * gap, _twiddled((a + c) - (b + d), twiddles, 2 * k))
                    _put(z, at + 3 * gap, _twiddled((a - c) - _rotated(b - d), twiddles, 3 * k))
                elif radix == 2:
                    _put(z, at, a + b)
                    _put(z, at + gap, _twiddled(a - b, twiddles, k))
                elif radix == 3:
                    c = _get(z, at + 2 * gap)
                    even, odd = a - 0.5 * (b + c), SIN_THIRD * _rotated(b - c)
                    _put(z, at, a + (b + c))
                    _put(z, at + gap, _twiddled(even + odd, twiddles, k))
                    _put(z, at + 2 * gap, _twiddled(even - odd, twiddles, 2 * k))
                else:
                    c, d, e = _get(z, at + 2 * gap), _get(z, at + 3 * gap), _get(z, at + 4 * gap)
                    _put(z, at, a + (b + e) + (c + d))
                    even = a + COS_1 * (b + e) + COS_2 * (c + d)
                    odd = _rotated(SIN_1 * (b - e) + SIN_2 * (c - d))
                    _put(z, at + gap, _twiddled(even + odd, twiddles, k))
                    _put(z, at + 4 * gap, _twiddled(even - odd, twiddles, 4 * k))
                    even = a + COS_2 * (b + e) + COS_1 * (c + d)
                    odd = _rotated(SIN_2 * (b - e) - SIN_1 * (c - d))
                    _put(z, at + 2 * gap, _twiddled(even + odd, twiddles, 2 * k))
                    _put(z, at + 3 * gap, _twiddled(even - odd, twiddles, 3 * k))
        blocks *= radix


@Loop
def hartley(
    start: int, stop: int, parts: int, columns: int, source: Array, from_rows: bool, target: Array, to_rows: bool,
    spectrum: Array, radices: Array, twiddles: Array, places: Array, scratch: Array,
) -> None:  # fmt: skip
    """Transform each column of `source`, padded with zeros to N, and write as many values as `target` holds.

    Both are flat; with `from_rows` or `to_rows`, that one is stored transposed. With a `spectrum`, of shape
    (N / 2 + 1, columns rounded up to tiles), each column is multiplied by it and transformed back. `places` is
    where the FFT leaves each of the frequencies 0 to N. Start and stop count parts, each with 2 N rows of `scratch`.
    """
    n, tiles = len(twiddles), (columns + TILE - 1) // TILE
    given, wanted = len(source) // columns, len(target) // columns
    for part in range(start, stop):
        for tile in range(tiles * part // parts, tiles * (part + 1) // parts):
            column, here, there = tile * TILE, 2 * part * n * TILE, (2 * part + 1) * n * TILE
            width = min(TILE, columns - column)
            for place in range(uint64(here + (given * TILE if width == TILE else 0)), uint64(there)):
                scratch[place] = 0
            if from_rows:
                _transpose(source, column * given, given, scratch, here, TILE, width, given)
            else:
                for k in range(given):
                    store_some(scratch, here + k * TILE, TILE, load_some(source, k * columns + column, width))
            for to_come in range(min(1, len(spectrum)), -1, -1):
                _fft(scratch, here, radices, twiddles)
                for k in range(n if to_come else wanted):
                    up = _get(scratch, here + places[uint64(k)] * TILE)
                    down = _get(scratch, here + places[uint64(n - k)] * TILE)
                    value = 0.5 * ((up + down) - _rotated(up - down))
                    if to_come:
                        value *= _get(spectrum, (min(k, n - k) * tiles + tile) * TILE)
                    _put(scratch, there + k * TILE, value)
                here, there = there, here
            if to_rows:
                _transpose(scratch, here, TILE, target, column * wanted, wanted, wanted, width)
            else:
                for k in range(wanted):
                    store_some(target, k * columns + column, width, load_some(scratch, here + k * TILE, TILE))
