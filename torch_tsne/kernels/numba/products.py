"""Dot products of vectors that are rounded to bytes, on the processor's integer multipliers.

A vector is scaled to a length of at most 181 before it is rounded, so no dot product passes 181² < 2¹⁵. Sums may
then wrap around in 16 bits on the way and still end right, and the inner loop never has to widen them. Rounding
moves a product by about 0.2% of the two lengths' product, whatever the number of features.

Points are signed bytes, in tiles of shape (steps, TILE, group). Queries are unsigned, with BIAS added.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import config, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from torch_tsne.kernels.layouts import GROUP
from torch_tsne.kernels.numba.compiling import helper
from torch_tsne.kernels.numba.lanes import (
    Emitter,
    absolute,
    emitted,
    lane,
    load,
    load_some,
    total,
    where,
    zeros,
)

Array = Any
TILE = 2 * GROUP  # points, which meet ...
QUERIES = 4  # ... this many queries at a time
BIAS = 64
LARGEST_POINT, LARGEST_QUERY = 127, BIAS - 1  # AVX2 adds two products in 16 bits, and saturates
LANES, ONE = (0,) * GROUP, (0,)
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))


class Multiplier(NamedTuple):
    """An instruction that multiplies bytes, and adds each `group` of products to one of `lanes` sums."""

    group: int
    lanes: int
    sum_type: Any
    add_products: Callable[[Any, Any, Any, Any], Any]  # (builder, sums, unsigned bytes, signed bytes)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _portable(builder: Any, sums: Any, query: Any, points: Any) -> Any:
    return builder.add(sums, builder.mul(builder.zext(query, sums.type), builder.sext(points, sums.type)))


def _avx2(builder: Any, sums: Any, query: Any, points: Any) -> Any:
    return builder.add(sums, _call(builder, "llvm.x86.avx2.pmadd.ub.sw", sums.type, query, points))


def _vnni(builder: Any, sums: Any, query: Any, points: Any) -> Any:
    words = (builder.bitcast(each, sums.type) for each in (query, points))
    return _call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * sums.type.count}", sums.type, sums, *words)


def _sdot(builder: Any, sums: Any, query: Any, points: Any) -> Any:
    """ARM's registers hold four sums. Both factors count as signed, which no query's byte is large enough to notice."""

    def lanes(first: Any, second: Any, places: range) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(places))(list(places)))

    def half(which: int) -> Any:
        parts = [
            lanes(each, each, range(which * each.type.count // 2, (which + 1) * each.type.count // 2))
            for each in (sums, query, points)
        ]
        return _call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", parts[0].type, *parts)

    return lanes(half(0), half(1), range(8))


# By the feature that each needs, the quickest first. All give the same integers.
MULTIPLIERS = {
    "+avx512vnni": Multiplier(4, 16, _I32, _vnni),
    "+avxvnni": Multiplier(4, 8, _I32, _vnni),
    "+avx2": Multiplier(2, 16, _I16, _avx2),
    "+dotprod": Multiplier(4, 8, _I32, _sdot),
    "": Multiplier(1, 16, _I16, _portable),
}


def _target_features() -> list[str]:
    """Return the features that Numba compiles for."""
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES.split(",")
    try:
        return binding.get_host_cpu_features().flatten().split(",") if config.ENABLE_AVX else []
    except RuntimeError:  # LLVM cannot tell on some systems
        return []


_BYTE_PRODUCT = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
define i32 @product(<16 x i8> %a, <16 x i8> %b) {
  %x = sext <16 x i8> %a to <16 x i32>
  %y = sext <16 x i8> %b to <16 x i32>
  %terms = mul <16 x i32> %x, %y
  %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %terms)
  ret i32 %sum
}
"""


def _implied_features(features: list[str]) -> list[str]:
    """On ARM, LLVM may know of `sdot` only by the processor's name. So ask whether it would use that by itself."""
    triple = binding.get_process_triple()
    if not triple.startswith(("aarch64", "arm64")):
        return features
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name = config.CPU_NAME or binding.get_host_cpu_name()
    machine = binding.Target.from_triple(triple).create_target_machine(name, ",".join(features))
    return ["+dotprod"] if "sdot" in machine.emit_assembly(binding.parse_assembly(_BYTE_PRODUCT)) else []


FEATURES = _implied_features(_target_features())
MULTIPLIER = next(each for name, each in MULTIPLIERS.items() if name in ("", *FEATURES))
DEPTH = MULTIPLIER.group


def emit_products(
    builder: Any, multiplier: Multiplier, tile: Any, first_sums: Any, queries: list[Any], width: Any, out: Any
) -> None:
    """Emit out[q, j] = first_sums[j] + Σ queries[q] · tile[·, j, ·] over `width` bytes. The operands are pointers."""
    b, (group, lanes, sum_type, add_products) = builder, multiplier
    sum_vector, byte_vector = ir.VectorType(sum_type, lanes), ir.VectorType(_I8, group * lanes)
    word, float_vector = ir.IntType(8 * group), ir.VectorType(ir.FloatType(), lanes)

    def at(pointer: Any, offset: Any, kind: Any) -> Any:
        return b.bitcast(b.gep(pointer, [offset]), kind.as_pointer())

    for first in range(0, TILE, 2 * lanes):  # eight sums at once leave registers for the operands
        columns, sums = (first, first + lanes), {}
        for column in columns:
            start = b.load(at(first_sums, _I64(column), ir.VectorType(_I32, lanes)), align=1)
            for q in range(QUERIES):
                sums[q, column] = cgutils.alloca_once_value(b, b.trunc(start, sum_vector))
        with cgutils.for_range(b, b.udiv(width, _I64(group))) as loop:
            axis = b.mul(loop.index, _I64(group))
            step = b.gep(tile, [b.mul(axis, _I64(TILE))])
            points = [b.load(at(step, _I64(group * column), byte_vector), align=1) for column in columns]
            for q in range(QUERIES):
                one = b.load(at(queries[q], axis, word), align=1)
                one = b.insert_element(ir.VectorType(word, lanes)(None), one, _I32(0))
                query = b.bitcast(b.shuffle_vector(one, one, ir.VectorType(_I32, lanes)(None)), byte_vector)
                for column, part in zip(columns, points, strict=True):
                    b.store(add_products(b, b.load(sums[q, column]), query, part), sums[q, column])
        for (q, column), each in sums.items():
            place = at(out, _I64(q * TILE + column), float_vector)
            b.store(b.sitofp(b.load(each), float_vector), place, align=1)


@intrinsic
def products(_: Any, codes: Any, first_sums: Any, tile: Any, query_codes: Any, out: Any, part: Any) -> Any:
    """Write the products of the queries query_codes[part] and the points codes[tile] to out[part]."""

    def emit(e: Emitter) -> None:
        b, index, own = e.builder, e.scalar(2), e.scalar(5)
        tile_bytes = b.extract_value(e.field(0, "strides"), 0)
        query_bytes = b.extract_value(e.field(3, "shape"), 2)
        points, sums = e.pointer(0, b.mul(index, tile_bytes)), e.pointer(1, b.mul(index, _I64(TILE)))
        slots = (b.add(b.mul(own, _I64(QUERIES)), _I64(q)) for q in range(QUERIES))
        queries = [e.pointer(3, b.mul(slot, query_bytes)) for slot in slots]
        results = e.pointer(4, b.mul(own, _I64(QUERIES * TILE)))
        emit_products(b, MULTIPLIER, points, sums, queries, b.udiv(tile_bytes, _I64(TILE)), results)

    return emitted(types.void, (codes, first_sums, tile, query_codes, out, part), emit)


@intrinsic
def _store_rounded(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Write the nearest integers as bytes. Adding 1.5 · 2²³ to a float32 leaves them in its lowest bits."""

    def emit(e: Emitter) -> None:
        b, vector = e.builder, e.row(2)
        shifted = b.fadd(vector, vector.type([1.5 * 2**23] * GROUP))
        rounded = b.trunc(b.bitcast(shifted, ir.VectorType(_I32, GROUP)), ir.VectorType(_I8, GROUP))
        b.store(rounded, e.pointer(0, e.scalar(1), rounded.type), align=1)

    return emitted(types.void, (array, start, value), emit)


@helper
def offset_at(a: Array, i: int, b: Array, j: int, axis: int) -> Any:
    """Return a[i] − b[j] from that axis on, with zeros past the last."""
    d = a.shape[1]
    if axis + GROUP <= d:
        return load(a, i * d + axis, LANES) - load(b, j * d + axis, LANES)
    return load_some(a, i * d + axis, d - axis) - load_some(b, j * d + axis, d - axis)


@helper
def greatest(value: Any) -> Any:
    """Return the largest of the lanes."""
    best = lane(value, 0)
    for place in range(1, GROUP):
        best = max(best, lane(value, place))
    return best


@helper
def round_offset(
    points: Array, i: int, centres: Array, cell: int, largest: int, bias: int, out: Array, start: int
) -> Any:
    """Write points[i] − centres[cell] as bytes from out.flat[start]. Return its squared length, and their unit."""
    d, real = points.shape[1], points.dtype.type
    squares = peak = zeros(points, LANES, ONE)
    for axis in range(0, d, GROUP):
        offset = offset_at(points, i, centres, cell, axis)
        squares += offset * offset
        peak = where(peak < absolute(offset), absolute(offset), peak)
    # Rounding lengthens a vector by at most √d / 2, and never more than doubles it.
    squared, longest = total(squares), max(real(90), real(180.9) - math.sqrt(real(d)) * real(0.5))
    unit = max(math.sqrt(squared) / longest, greatest(peak) / real(largest), real(1e-30))
    scale = real(1) / unit
    for axis in range(0, d, GROUP):
        _store_rounded(out, uint64(start + axis), offset_at(points, i, centres, cell, axis) * scale + bias)
    return squared, unit
