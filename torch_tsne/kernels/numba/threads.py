"""Compiling serial loops, and running them on several threads.

A loop is cut into chunks that threads claim one by one; no result depends on who runs which. The threads are
those of `pool`: Numba's own clash with torch's and with forked workers, and torch's wait for each other.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

import torch_tsne.kernels.numba.pool as pool  # in this form, `digest` leaves it out: loops only hold its address
from torch_tsne.kernels.numba.compiling import digest, manage
from torch_tsne.kernels.numba.pipeline import OPTIONS, Pipeline, call, helper, part
from torch_tsne.utils.parallel import is_sharing

__all__ = ["Loop", "helper", "recorder", "team_of"]

BATCH_WORK = 2e8  # a thread's pairs or entries between two returns to Python, which is when Ctrl-C is heard
CHUNK_WORK = 1e4  # enough to hide the cost of claiming a chunk
CHUNKS_PER_THREAD = 24
# While set, loops are not run: it gets each one's compiled entry, threads, start, stop, chunk and arguments.
recorder: ContextVar[Callable[..., None] | None] = ContextVar("recorder", default=None)

_OPTIONS: dict[str, Any] = {**OPTIONS, "no_cfunc_wrapper": True}
_LOOPS: dict[str, Any] = {}


def team_of(threads: int) -> tuple[int, int, int]:
    """Return a `pool.team`, or zeros to work alone."""
    return (0, 0, 0) if threads == 1 or is_sharing() else pool.team(threads)


@intrinsic(prefer_literal=True)
def _run_team(typing: Any, key: Any, job: Any) -> Any:
    """Call loop(start, stop, *arguments) on claimed chunks until none is left, on each thread of a team.

    A job is the three numbers of a team, then start, stop, the length of a chunk, and the arguments.
    """
    if not isinstance(key, types.StringLiteral):
        return None
    loop = part(_LOOPS[key.literal_value], (types.int64, types.int64, *job[6]), "noinline")

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        shared = cgutils.alloca_once_value(builder, values[1])
        name = builder.module.get_unique_name("claim_chunks")
        task = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [shared.type]), name)
        task.linkage = "internal"
        task.attributes.add("noinline")
        inner = ir.IRBuilder(task.append_basic_block())
        counter, *others = (cgutils.gep_inbounds(inner, task.args[0], 0, place) for place in range(3, 7))
        stop, chunk, arguments = map(inner.load, others)
        claim, work, done = (task.append_basic_block() for _ in range(3))
        inner.branch(claim)
        inner.position_at_end(claim)
        start = inner.atomic_rmw("add", counter, chunk, "monotonic")
        inner.cbranch(inner.icmp_signed("<", start, stop), work, done)
        inner.position_at_end(work)
        end = inner.add(start, chunk)
        end = inner.select(inner.icmp_signed("<", end, stop), end, stop)
        call(context, inner, loop, [start, end, *cgutils.unpack_tuple(inner, arguments, len(job[6]))])
        inner.branch(claim)
        inner.position_at_end(done)
        inner.ret_void()

        share, board, workers = (builder.extract_value(values[1], place) for place in range(3))
        with builder.if_else(cgutils.is_null(builder, share)) as (alone, together):
            with alone:
                builder.call(task, [shared])
            with together:
                words = [board, workers, task, shared, board.type(context.get_abi_sizeof(values[1].type))]
                kind = ir.FunctionType(ir.VoidType(), [word.type for word in words])
                builder.call(builder.inttoptr(share, kind.as_pointer()), words)
        return context.get_dummy_value()

    return types.void(key, job), generate


class Loop:
    """Decorates function(start, stop, *arguments), a serial loop that cannot allocate, raise or return."""

    def __init__(self, function: Callable[..., None]) -> None:
        key = f"{function.__name__}:{digest(function.__module__)}"
        _LOOPS[key] = function

        def entry(*job: Any) -> None:
            _run_team(key, job)

        entry.__qualname__ = f"{function.__name__}_{digest(function.__module__)}"
        self._entry = numba.njit(entry, nogil=True, pipeline_class=Pipeline, **_OPTIONS)
        manage(self._entry, function)

    def __call__(self, threads: int, count: int, work: float, *arguments: Any, least: int = 1) -> None:
        """Run over range(count), where one item costs about `work`, in chunks of a multiple of `least`.

        On one thread the chunks run in order.
        """
        # Long chunks keep a thread among the same data, and several for each thread even out their speeds.
        chunk_work = min(max(CHUNK_WORK, count * work / (threads * CHUNKS_PER_THREAD)), BATCH_WORK / 20)
        chunk = least * (int(chunk_work / (work * least + 1)) + 1)
        batch = chunk * threads * max(1, int(BATCH_WORK / (work * chunk + 1)))
        for start in range(0, count, batch):
            stop = min(start + batch, count)
            wanted = min(threads, -(-(stop - start) // chunk))
            if (record := recorder.get()) is None:
                self._entry(*team_of(wanted), start, stop, chunk, arguments)
            else:
                record(self._entry, wanted, start, stop, chunk, arguments)
