"""The loop over P's entries. See `kernels.plain.pairs`.

A row's entries lie in the lanes. Fetching their points is most of the work, so the fetch is spelled out: plain
loads beat the gather instructions, which microcode has slowed, and no shuffle crosses the halves of a register.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torch_tsne.kernels.numba.lanes import (
    Emitter,
    Lanes,
    emitted,
    lane_between,
    load,
    point,
    prefetch,
    squared_length,
    store_totals,
    where,
    zeros,
)
from torch_tsne.kernels.numba.similarity import inverse_slope, log_weight
from torch_tsne.kernels.numba.threads import Loop

Array = Any
WIDTH = 8
AHEAD = 768  # entries. A processor's own prefetching stops at each page, and this saves a third of the time
LANES, ONE = (0,) * WIDTH, (0,)
_I64 = ir.IntType(64)


def _fetched(e: Emitter, index: list[Any], kind: Lanes) -> list[Any]:
    """Return the points at eight indices of the first argument."""
    b = e.builder

    def at(lane: int, element: Any, axis: int = 0) -> Any:
        return b.load(e.pointer(0, b.add(b.mul(index[lane], _I64(kind.rows)), _I64(axis)), element), align=1)

    if kind.dtype == types.float32 and kind.rows == 2:
        low, high = (
            b.bitcast(e.vector([at(lane, ir.DoubleType()) for lane in lanes]), kind.vector)
            for lanes in ((0, 1, 4, 5), (2, 3, 6, 7))
        )
        return [e.shuffle(low, high, [k + axis for k in (0, 2, 8, 10, 4, 6, 12, 14)]) for axis in range(2)]
    if kind.dtype == types.float32 and kind.rows > 2:
        four, axes = ir.VectorType(kind.element, 4), list[Any]()
        while (done := len(axes)) < kind.rows:
            axis = max(0, min(done, kind.rows - 4))  # the last four may overlap those before
            halves = [e.shuffle(at(k, four, axis), at(k + 4, four, axis), range(WIDTH)) for k in range(4)]
            axes += e.transposed(halves)[done - axis :]
        return axes[: kind.rows]
    return [e.vector([at(lane, kind.element, axis) for lane in range(WIDTH)]) for axis in range(kind.rows)]


@intrinsic
def _points_at(_: Any, y: Any, columns: Any, entry: Any, axes: Any) -> Any:
    """Return the points y[columns[entry]], y[columns[entry + 1]] and so on, one to a lane."""
    kind = Lanes(y.dtype, WIDTH, len(axes))

    def emit(e: Emitter) -> Any:
        b, first = e.builder, e.pointer(1, e.scalar(2))
        return _fetched(e, [b.zext(b.load(b.gep(first, [_I64(k)])), _I64) for k in range(WIDTH)], kind)

    return emitted(kind, (y, columns, entry, axes), emit)


@Loop
def attraction(
    start: int, stop: int, starts: Array, columns: Array, values: Array, first: int, y: Array, axes: Any,
    dof: Any, force: Array, energy: Array,
) -> None:  # fmt: skip
    """An empty `energy` is not wanted. P has at least WIDTH entries, and in 3-D a number must follow y's last."""
    for row in range(start, stop):
        here, entry, end = point(y, first + row, LANES, axes), starts[row], starts[row + 1]
        # The last lanes of a row end with it, and those that are not its own or come again weigh nothing.
        whole = entry + (end - entry - 1 & -WIDTH) if end > entry else entry
        tail = max(end - WIDTH, 0)
        last_p = where(lane_between(whole - tail, end - tail, LANES), load(values, tail, LANES), 0)
        last_offset = here - _points_at(y, columns, tail, axes)
        pull = last_p / inverse_slope(last_offset, dof) * last_offset
        if len(energy):
            cost = zeros(y, LANES, ONE) - last_p * log_weight(squared_length(last_offset), dof)
            while entry < whole:
                p, offset = load(values, entry, LANES), here - _points_at(y, columns, entry, axes)
                pull += p / inverse_slope(offset, dof) * offset
                cost -= p * log_weight(squared_length(offset), dof)
                entry += WIDTH
            store_totals(energy, row, cost)
        while entry < whole:
            prefetch(columns, entry + AHEAD)
            prefetch(values, entry + AHEAD)
            offset = here - _points_at(y, columns, entry, axes)
            pull += load(values, entry, LANES) / inverse_slope(offset, dof) * offset
            entry += WIDTH
        store_totals(force, row, pull)
