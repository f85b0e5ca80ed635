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
from torch_tsne.kernels.numba.caching import digest, manage
from torch_tsne.kernels.numba.compiling import OPTIONS, Pipeline, call, helper
from torch_tsne.utils.parallel import is_sharing

__all__ = ["Loop", "helper", "recording", "team_of"]

BATCH_WORK = 2e8  # a thread's pairs or entries between two returns to Python, which is when Ctrl-C is noticed
CHUNK_WORK = 1e4  # enough to hide the cost of claiming a chunk
CHUNKS_PER_THREAD = 24
# While set, this list gains each call of a loop: its compiled entry, its threads and the rest of its job.
recording: ContextVar[list[Any] | None] = ContextVar("recording", default=None)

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
    loop, kinds = _LOOPS[key.literal_value], (types.int64, types.int64, *job[6])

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
        call(context, inner, loop, kinds, [start, end, *cgutils.unpack_tuple(inner, arguments)], inline=False)
        inner.branch(claim)
        inner.position_at_end(done)
        inner.ret_void()

        share, pool_state, workers = (builder.extract_value(values[1], place) for place in range(3))
        with builder.if_else(cgutils.is_null(builder, share)) as (alone, together):
            with alone:
                builder.call(task, [shared])
            with together:
                words = [pool_state, workers, task, shared]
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
        self._entry = numba.njit(entry, nogil=True, pipeline_class=Pipeline, **OPTIONS)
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
            wanted, job = min(threads, -(-(stop - start) // chunk)), (start, stop, chunk, arguments)
            self._entry(*team_of(wanted), *job)
            if (calls := recording.get()) is not None:
                calls.append((self._entry, wanted, job))
