"""Explicit SIMD values for Numba.

LLVM's own vectoriser gives up on gathers and spends short loops in scalar remainders. A `Lanes` value is
`rows` vectors of `width` numbers, which LLVM maps onto whatever registers the processor has. Rows are the
axes of the embedding, so a kernel is written once for every dimension. Arithmetic broadcasts over scalars and rows.

A compile-time count is passed as a tuple of that length, `(0,) * count`, because a tuple's length is part of
its type. No access here is bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torch_tsne.kernels.layouts import GROUP

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_Generator = Callable[..., Any]


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int = GROUP, rows: int = 1) -> None:
        self.dtype, self.width, self.rows = dtype, width, rows
        super().__init__(f"Lanes({dtype}, {width}, {rows})")

    @property
    def element(self) -> Any:
        if self.dtype == types.boolean:
            return ir.IntType(1)
        floats = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return floats.get(self.dtype, ir.IntType(self.dtype.bitwidth))

    @property
    def vector(self) -> Any:
        return ir.VectorType(self.element, self.width)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.rows))


def field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    """Return an array's "data", "shape" or "strides"."""
    return builder.extract_value(array, context.data_model_manager[kind].get_field_position(name))


class Emitter:
    """The arguments of one call, and ways to emit instructions on them."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.kinds, self.values = context, builder, signature.args, values

    def scalar(self, place: int, dtype: Any = types.int64) -> Any:
        return self.context.cast(self.builder, self.values[place], self.kinds[place], dtype)

    def repeat(self, value: Any, width: int) -> Any:
        vector = self.builder.insert_element(ir.VectorType(value.type, width)(None), value, _I32(0))
        return self.shuffle(vector, vector, [0] * width)

    def shuffle(self, a: Any, b: Any, picks: Any) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_I32, len(picks))(list(picks)))

    def vector(self, numbers: list[Any]) -> Any:
        vector = ir.VectorType(numbers[0].type, len(numbers))(None)
        for place, number in enumerate(numbers):
            vector = self.builder.insert_element(vector, number, _I32(place))
        return vector

    def transposed(self, four: list[Any]) -> list[Any]:
        """Return four vectors, with each block of four lanes by four vectors transposed."""
        width = four[0].type.count

        def mixed(a: Any, b: Any, *picks: int) -> Any:
            return self.shuffle(a, b, [block + k for block in range(0, width, 4) for k in picks])

        pairs = (
            [mixed(*two, k, width + k, k + 1, width + k + 1) for two in (four[:2], four[2:])] for k in (0, 2)
        )
        return [mixed(a, b, k, k + 1, width + k, width + k + 1) for a, b in pairs for k in (0, 2)]

    def rows(self, place: int, like: Lanes | None = None) -> list[Any]:
        """Return an argument's vectors, broadcast to `like`."""
        kind = self.kinds[place]
        like = like or kind
        if not isinstance(kind, Lanes):
            return [self.repeat(self.scalar(place, like.dtype), like.width)] * like.rows
        return [self.builder.extract_value(self.values[place], row % kind.rows) for row in range(like.rows)]

    def row(self, place: int) -> Any:
        return self.rows(place)[0]

    def address(self, kind: Lanes) -> Any:
        """For the arguments (array, start, ...), return a pointer to the vector at array.flat[start]."""
        return self.pointer(0, self.scalar(1), kind.vector)

    def field(self, place: int, name: str) -> Any:
        return field(self.context, self.builder, self.kinds[place], self.values[place], name)

    def pointer(self, place: int, offset: Any, to: Any = None) -> Any:
        """Return the address of an element of a contiguous array, counted flat."""
        address = self.builder.gep(self.field(place, "data"), [offset])
        return address if to is None else self.builder.bitcast(address, to.as_pointer())

    def llvm(self, name: str, result: Any, *arguments: Any) -> Any:
        """Call an LLVM intrinsic. LLVM corrects the suffix, which only has to differ between types."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        suffix = "".join(filter(str.isalnum, str(kind)))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.{suffix}")
        return self.builder.call(function, arguments)

    def first_lanes(self, count: Any, width: int) -> Any:
        """Return the mask of the lanes below `count`."""
        lanes = ir.VectorType(_I32, width)(list(range(width)))
        return self.builder.icmp_signed("<", lanes, self.repeat(self.builder.trunc(count, _I32), width))


def emitted(
    result: Any, arguments: tuple[Any, ...], emit: Callable[[Emitter], Any]
) -> tuple[Any, _Generator]:
    """Return what `intrinsic` expects. For a Lanes result, `emit` returns its vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = emit(Emitter(context, builder, signature, values))
        if isinstance(result, Lanes):
            return cgutils.pack_array(builder, value)
        return context.get_dummy_value() if result == types.void else value

    return result(*arguments), generate


def _common(*kinds: Any) -> Lanes:
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
    return Lanes(lanes[0].dtype, lanes[0].width, max(kind.rows for kind in lanes))


def _define(operations: tuple[Any, ...], emit: Callable[..., Any], compares: bool = False) -> None:
    """Register operators directly: `overload` would compile a function for each operator and type."""

    def result(a: Any, b: Any) -> Lanes | None:
        if not (isinstance(a, Lanes) or isinstance(b, Lanes)):
            return None
        kind = _common(a, b)
        return Lanes(types.boolean, kind.width, kind.rows) if compares else kind

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        e, kind = Emitter(context, builder, signature, values), _common(*signature.args)
        pairs = zip(e.rows(0, kind), e.rows(1, kind), strict=True)
        return cgutils.pack_array(builder, [emit(builder, *pair) for pair in pairs])

    for operation in operations:
        type_callable(operation)(lambda context: result)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(operation, *kinds)(generate)


_FUSE = ("contract",)
_define((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b))
_define((operator.lt,), lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """Return a where the mask is set, and b elsewhere."""
    kind = _common(a, b)
    return emitted(
        kind, (mask, a, b), lambda e: [*map(e.builder.select, *(e.rows(k, kind) for k in range(3)))]
    )


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    """Return the absolute values."""
    return emitted(value, (value,), lambda e: [e.llvm("fabs", row.type, row) for row in e.rows(0)])


@intrinsic
def zeros(_: Any, like: Any, width: Any, rows: Any) -> Any:
    """Return zeros of an array's element type."""
    kind = Lanes(like.dtype, len(width), len(rows))
    return emitted(kind, (like, width, rows), lambda e: [kind.vector(None)] * kind.rows)


@intrinsic
def lane_between(_: Any, low: Any, high: Any, width: Any) -> Any:
    """Return the mask of the lanes from low to high."""

    def emit(e: Emitter) -> Any:
        below_low, below_high = (e.first_lanes(e.scalar(place), len(width)) for place in range(2))
        return [e.builder.and_(below_high, e.builder.not_(below_low))]

    return emitted(Lanes(types.boolean, len(width)), (low, high, width), emit)


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """Return a mask as an integer whose bit k is lane k."""
    packed = ir.IntType(mask.width)
    return emitted(types.int64, (mask,), lambda e: e.builder.zext(e.builder.bitcast(e.row(0), packed), _I64))


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """Return one lane of the first row."""
    return emitted(value.dtype, (value, index), lambda e: e.builder.extract_element(e.row(0), e.scalar(1)))


@intrinsic
def squared_length(_: Any, offset: Any) -> Any:
    """Return the sum over the rows of their squares."""

    def emit(e: Emitter) -> Any:
        total, *squares = (e.builder.fmul(row, row, flags=_FUSE) for row in e.rows(0))
        for square in squares:
            total = e.builder.fadd(square, total, flags=_FUSE)
        return [total]

    return emitted(Lanes(offset.dtype, offset.width), (offset,), emit)


def _summed(e: Emitter, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        low, high = e.shuffle(vector, vector, range(half)), e.shuffle(vector, vector, range(half, 2 * half))
        vector = e.builder.fadd(low, high)
    return e.builder.extract_element(vector, _I32(0))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the first row's lanes."""
    return emitted(value.dtype, (value,), lambda e: _summed(e, e.row(0)))


@intrinsic
def store_totals(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the sum of each row's lanes to array[index, row]."""

    def emit(e: Emitter) -> None:
        start = e.builder.mul(e.scalar(1), _I64(value.rows))
        for row, vector in enumerate(e.rows(2)):
            e.builder.store(_summed(e, vector), e.pointer(0, e.builder.add(start, _I64(row))))

    return emitted(types.void, (array, index, value), emit)


@intrinsic
def load(_: Any, array: Any, start: Any, width: Any) -> Any:
    """Return consecutive elements of an array, counted flat."""
    kind = Lanes(array.dtype, len(width))
    return emitted(kind, (array, start, width), lambda e: [e.builder.load(e.address(kind), align=1)])


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    """Write the first row to consecutive elements of an array, counted flat."""
    return emitted(types.void, (array, at, value), lambda e: e.builder.store(e.row(2), e.address(value), 1))


@intrinsic
def load_some(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Return at most `count` consecutive elements, then zeros."""
    kind = Lanes(array.dtype)

    def emit(e: Emitter) -> Any:
        address, mask = e.address(kind), e.first_lanes(e.scalar(2), GROUP)
        return [e.llvm("masked.load", kind.vector, address, _I32(1), mask, kind.vector(None))]

    return emitted(kind, (array, start, count), emit)


@intrinsic
def store_some(_: Any, array: Any, start: Any, count: Any, value: Any) -> Any:
    """Write at most `count` lanes of the first row to consecutive elements."""

    def emit(e: Emitter) -> None:
        address, count = e.address(value), e.scalar(2)
        with e.builder.if_else(e.builder.icmp_signed("<", count, _I64(GROUP)), likely=False) as (some, whole):
            with some:  # very slow on AMD's processors
                e.llvm("masked.store", ir.VoidType(), e.row(3), address, _I32(1), e.first_lanes(count, GROUP))
            with whole:
                e.builder.store(e.row(3), address, align=1)

    return emitted(types.void, (array, start, count, value), emit)


@intrinsic
def point(_: Any, y: Any, index: Any, width: Any, axes: Any) -> Any:
    """Return the point y[index] in every lane."""

    def emit(e: Emitter) -> Any:
        b, first = e.builder, e.pointer(0, e.builder.mul(e.scalar(1), _I64(len(axes))))
        return [e.repeat(b.load(b.gep(first, [_I64(axis)])), len(width)) for axis in range(len(axes))]

    return emitted(Lanes(y.dtype, len(width), len(axes)), (y, index, width, axes), emit)


def _copy(builder: Any, source: Any, source_step: int, target: Any, target_step: int, count: int) -> None:
    with cgutils.for_range(builder, _I64(count)) as loop:
        number = builder.load(builder.gep(source, [builder.mul(loop.index, _I64(source_step))]))
        builder.store(number, builder.gep(target, [builder.mul(loop.index, _I64(target_step))]))


@intrinsic
def points_from(_: Any, y: Any, start: Any, stop: Any, axes: Any) -> Any:
    """Return the points from y[start] on, one to a lane. Lanes at or past `stop` repeat the last."""
    kind = Lanes(y.dtype, GROUP, len(axes))

    def emit(e: Emitter) -> Any:
        b, d = e.builder, len(axes)
        first, count = e.pointer(0, b.mul(e.scalar(1), _I64(d))), b.sub(e.scalar(2), e.scalar(1))
        copy = cgutils.alloca_once(b, ir.ArrayType(kind.vector, d))
        with cgutils.for_range(b, _I64(GROUP)) as loop:
            place = b.select(b.icmp_signed("<", loop.index, count), loop.index, b.sub(count, _I64(1)))
            to = b.gep(b.bitcast(copy, first.type), [loop.index])
            _copy(b, b.gep(first, [b.mul(place, _I64(d))]), 1, to, GROUP, d)
        return cgutils.unpack_tuple(b, b.load(copy), d)

    return emitted(kind, (y, start, stop, axes), emit)


@intrinsic
def store_points(_: Any, array: Any, start: Any, count: Any, value: Any) -> Any:
    """Write the first `count` lanes, at most all, to array[start], array[start + 1] and so on."""

    def emit(e: Emitter) -> None:
        count = e.scalar(2)
        count = e.builder.select(e.builder.icmp_signed("<", count, _I64(GROUP)), count, _I64(GROUP))
        copy = cgutils.alloca_once_value(e.builder, e.values[3])
        flat = e.builder.bitcast(copy, value.element.as_pointer())
        with cgutils.for_range(e.builder, count) as loop:
            place = e.builder.mul(e.builder.add(e.scalar(1), loop.index), _I64(value.rows))
            _copy(e.builder, e.builder.gep(flat, [loop.index]), GROUP, e.pointer(0, place), 1, value.rows)

    return emitted(types.void, (array, start, count, value), emit)


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Ask for the cache line of an element, counted flat. It may lie past the array's end."""

    def emit(e: Emitter) -> None:
        read_and_keep_data = map(_I32, (0, 3, 1))
        e.llvm("prefetch", ir.VoidType(), e.pointer(0, e.scalar(1), ir.IntType(8)), *read_and_keep_data)

    return emitted(types.void, (array, place), emit)
