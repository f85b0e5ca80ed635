"""Native threads that help with a loop if they happen to be running, and are never waited for otherwise.

The caller sets the job flag, wakes the workers and starts on the loop itself. A worker that sees the flag in time
claims chunks too. When none is left the flag is cleared, and the caller waits only for chunks that are under way.
An idle worker soon yields its core to any other process, then sleeps, and a little later ends.
Workers never touch the interpreter; from CPython they take only its portable threads and locks.

Everything shared lies in one block of 64-bit words: the shared state, then a slot for each worker.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from torch_tsne.kernels.numba.caching import manage
from torch_tsne.kernels.numba.compiling import OPTIONS, Pipeline

MOST_WORKERS = 255
SPINS = 200_000  # reads of the flag before a thread gives up its core: about as long as waking it would take
WORKER_YIELDS = 2_000  # yields before a worker sleeps: a millisecond or two, about an iteration
LINGER_MICROSECONDS = 250_000  # of sleep before a worker ends

WORD, LINE = 8, 128
# The shared state, in bytes. The job flag has a cache line to itself.
FLAG = 0
BUSY, TASK, DATA, FINISHED, ACQUIRE, ACQUIRE_TIMED, RELEASE, YIELD = range(LINE, LINE + 8 * WORD, WORD)
SLOTS = 2 * LINE
# The flag holds how many workers are on the job, whether the caller sleeps, and how many slots may join.
CALLER_SLEEPS, MAY_JOIN = 1 << 16, 1 << 32
# A slot, in bytes, and its states.
STATE, WAKE_LOCK, NUMBER = range(0, 3 * WORD, WORD)
EMPTY, AWAKE, ASLEEP = range(3)

_I64 = ir.IntType(64)


def _on_words(count: int, emit: Callable[..., Any]) -> Any:
    """Return an intrinsic that takes an address and `count` integers."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return emit(builder, builder.inttoptr(values[0], _I64.as_pointer()), *values[1:])

    typed = types.int64(*[types.int64] * (count + 1)), generate
    typers = (lambda _, at: typed), (lambda _, at, a: typed), (lambda _, at, a, b: typed)
    return intrinsic(typers[count])


def _atomic(operation: str) -> Any:
    return _on_words(1, lambda builder, at, value: builder.atomic_rmw(operation, at, value, "seq_cst"))


# Each returns the word as it was.
_read = _on_words(0, lambda builder, at: builder.load_atomic(at, "acquire", WORD))
_write, _add, _keep_bits = _atomic("xchg"), _atomic("add"), _atomic("and")
_replace = _on_words(2, lambda b, at, old, new: b.extract_value(b.cmpxchg(at, old, new, "seq_cst"), 0))


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a C function of integers and pointers. Its result means something only if it returns an int."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [_I64] * len(arguments))
        words = [builder.extract_value(values[1], place) for place in range(len(arguments))]
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), words)

    return types.int32(types.int64, types.UniTuple(types.int64, len(arguments))), generate


def _share(shared: int, workers: int, task: int, data: int) -> None:
    """Run task(data) here, and on as many of the workers as come in time. Another caller's loop gets none."""
    if _write(shared + BUSY, 1):
        _call(task, (data,))
        return
    _write(shared + TASK, task)
    _write(shared + DATA, data)
    _write(shared + FLAG, workers * MAY_JOIN)
    for slot in range(shared + SLOTS, shared + SLOTS + workers * LINE, LINE):
        if _replace(slot + STATE, ASLEEP, AWAKE) == ASLEEP:
            _call(_read(shared + RELEASE), (_read(slot + WAKE_LOCK),))
    _call(task, (data,))
    _keep_bits(shared + FLAG, MAY_JOIN - 1)
    spins = 0
    while spins < SPINS and _read(shared + FLAG):
        spins += 1
    if _add(shared + FLAG, CALLER_SLEEPS):
        _call(_read(shared + ACQUIRE), (_read(shared + FINISHED), 1))
    _write(shared + BUSY, 0)


def _serve(slot: int) -> None:
    """Work on jobs as they come, and end when none has come for a while."""
    number = _read(slot + NUMBER)
    shared, idle = slot - number * LINE - SLOTS, 0
    while True:
        flag = _read(shared + FLAG)
        if flag >= (number + 1) * MAY_JOIN:
            if _replace(shared + FLAG, flag, flag + 1) == flag:
                _call(_read(shared + TASK), (_read(shared + DATA),))
                _keep_bits(shared + FLAG, MAY_JOIN - 1)
                if _add(shared + FLAG, -1) == CALLER_SLEEPS + 1:
                    _call(_read(shared + RELEASE), (_read(shared + FINISHED),))
                idle = 0
        elif idle < SPINS + WORKER_YIELDS:
            if idle >= SPINS:
                _call(_read(shared + YIELD), (0,))
            idle += 1
        else:
            _write(slot + STATE, ASLEEP)
            if not _call(_read(shared + ACQUIRE_TIMED), (_read(slot + WAKE_LOCK), LINGER_MICROSECONDS, 0)):
                if _replace(slot + STATE, ASLEEP, EMPTY) == ASLEEP:
                    return
                _call(_read(shared + ACQUIRE), (_read(slot + WAKE_LOCK), 1))  # woken at the last moment
            idle = 0


@cache
def _native(function: Callable[..., None]) -> Any:
    """Return a function of integers, compiled as a C function."""
    signature = (types.int64,) * function.__code__.co_argcount, types.void
    compiled = CFunc(function, signature, {}, {**OPTIONS, "no_cfunc_wrapper": False}, Pipeline)
    manage(compiled, function)
    compiled.compile()
    return compiled


def _cpython(name: str, *arguments: int) -> int:
    """Call a function of CPython's that takes and returns words."""
    kind = ctypes.PYFUNCTYPE(ctypes.c_ssize_t, *[ctypes.c_ssize_t] * len(arguments))
    return kind((name, ctypes.pythonapi))(*arguments)


def _held_lock() -> int:
    lock = _cpython("PyThread_allocate_lock")
    _cpython("PyThread_acquire_lock", lock, 1)
    return lock


class _Pool:
    def __init__(self) -> None:
        size = SLOTS + MOST_WORKERS * LINE
        # Never freed: a worker may outlive the interpreter.
        self.shared = -(-_cpython("PyMem_RawCalloc", 1, size + LINE) // LINE) * LINE
        self.words = (ctypes.c_int64 * (size // WORD)).from_address(self.shared)
        self.share, self.serve = _native(_share).address, _native(_serve).address
        self.filling = threading.Lock()
        self.words[FINISHED // WORD] = _held_lock()
        if sys.platform == "win32":
            yield_core = ctypes.windll.kernel32.SwitchToThread
        else:
            yield_core = ctypes.CDLL(None).sched_yield
        for place, function in (
            (ACQUIRE, ctypes.pythonapi.PyThread_acquire_lock),
            (ACQUIRE_TIMED, ctypes.pythonapi.PyThread_acquire_lock_timed),
            (RELEASE, ctypes.pythonapi.PyThread_release_lock),
            (YIELD, yield_core),
        ):
            self.words[place // WORD] = ctypes.cast(function, ctypes.c_void_p).value or 0

    def states(self, workers: int) -> list[int]:
        return self.words[SLOTS // WORD : (SLOTS + workers * LINE) // WORD : LINE // WORD]

    def fill_slots(self, workers: int) -> None:
        """Start a worker for each empty slot. If the system refuses one, the others do its share."""
        with self.filling:
            for number, found in enumerate(self.states(workers)):
                if found == EMPTY:
                    slot = SLOTS + number * LINE
                    state, lock, own_number = ((slot + place) // WORD for place in (STATE, WAKE_LOCK, NUMBER))
                    self.words[lock] = self.words[lock] or _held_lock()
                    self.words[own_number], self.words[state] = number, AWAKE
                    if _cpython("PyThread_start_new_thread", self.serve, self.shared + slot) == -1:
                        self.words[state] = EMPTY


_pool = cache(_Pool)
if hasattr(os, "register_at_fork"):  # a child has none of the workers
    os.register_at_fork(after_in_child=_pool.cache_clear)


def team(threads: int) -> tuple[int, int, int]:
    """Return the address of share(shared, workers, task, data), and its first two arguments."""
    pool, workers = _pool(), min(threads - 1, MOST_WORKERS)
    if EMPTY in pool.states(workers):
        pool.fill_slots(workers)
    return pool.share, pool.shared, workers
