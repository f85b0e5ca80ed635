"""Native threads that help with a loop if they happen to be running, and are never waited for otherwise.

The caller opens a gate, wakes the workers and starts on the loop itself. A worker that gets through the gate
claims chunks too. When none is left the gate closes, and the caller waits only for chunks that are under way.
A worker without work soon offers its core to any other process, then sleeps, and a little later ends.
Workers never touch the interpreter; from CPython they take only its portable threads and locks.

Everything shared lies in one block of 64-bit words: the board, then a seat for each worker.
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

from torch_tsne.kernels.numba.compiling import manage
from torch_tsne.kernels.numba.pipeline import OPTIONS, Pipeline

MOST_WORKERS = 255
SPINS = 200_000  # reads of the gate before a thread gives up its core: about as long as waking it would take
WORKER_YIELDS = 2_000  # offers of its core before a worker sleeps: a millisecond or two, about an iteration
LINGER_MICROSECONDS = 250_000  # of sleep before a worker ends

WORD, LINE = 8, 128
# The board, in bytes. The gate has a cache line to itself.
GATE = 0
TAKEN, TASK, DATA, FINISHED, ACQUIRE, ACQUIRE_TIMED, RELEASE, YIELD = range(LINE, LINE + 8 * WORD, WORD)
SEATS = 2 * LINE
# The gate holds the number of workers inside, whether the caller sleeps, and how many seats are admitted.
CALLER_SLEEPS, ADMITTED = 1 << 16, 1 << 32
# A seat, in bytes, and its states.
STATE, ALARM, NUMBER = range(0, 3 * WORD, WORD)
EMPTY, AWAKE, ASLEEP = range(3)
# A recorded call, in bytes, and where a task's data count the items that have been claimed.
STEP_TASK, STEP_WORKERS, STEP_START, STEP_DATA = range(0, 4 * WORD, WORD)
STEP_WORDS, COUNTER = 128, 3 * WORD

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
_replace = _on_words(
    2, lambda builder, at, old, new: builder.extract_value(builder.cmpxchg(at, old, new, "seq_cst"), 0)
)


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a C function of integers and pointers. Its result means something only if it returns an int."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [_I64] * len(arguments))
        words = [builder.extract_value(values[1], place) for place in range(len(arguments))]
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), words)

    return types.int32(types.int64, types.UniTuple(types.int64, len(arguments))), generate


def _share(board: int, workers: int, task: int, data: int, _size: int) -> None:
    """Run task(data) here, and on as many of the workers as come in time. Another caller's loop gets none."""
    if _write(board + TAKEN, 1):
        _call(task, (data,))
        return
    _write(board + TASK, task)
    _write(board + DATA, data)
    _write(board + GATE, workers * ADMITTED)
    for seat in range(board + SEATS, board + SEATS + workers * LINE, LINE):
        if _replace(seat + STATE, ASLEEP, AWAKE) == ASLEEP:
            _call(_read(board + RELEASE), (_read(seat + ALARM),))
    _call(task, (data,))
    _keep_bits(board + GATE, ADMITTED - 1)
    spins = 0
    while spins < SPINS and _read(board + GATE):
        spins += 1
    if _add(board + GATE, CALLER_SLEEPS):
        _call(_read(board + ACQUIRE), (_read(board + FINISHED), 1))
    _write(board + TAKEN, 0)


def _serve(seat: int) -> None:
    """Live a worker's life."""
    number = _read(seat + NUMBER)
    board, idle = seat - number * LINE - SEATS, 0
    while True:
        gate = _read(board + GATE)
        if gate >= (number + 1) * ADMITTED:
            if _replace(board + GATE, gate, gate + 1) == gate:
                _call(_read(board + TASK), (_read(board + DATA),))
                _keep_bits(board + GATE, ADMITTED - 1)
                if _add(board + GATE, -1) == CALLER_SLEEPS + 1:
                    _call(_read(board + RELEASE), (_read(board + FINISHED),))
                idle = 0
        elif idle < SPINS + WORKER_YIELDS:
            if idle >= SPINS:
                _call(_read(board + YIELD), (0,))
            idle += 1
        else:
            _write(seat + STATE, ASLEEP)
            if not _call(_read(board + ACQUIRE_TIMED), (_read(seat + ALARM), LINGER_MICROSECONDS, 0)):
                if _replace(seat + STATE, ASLEEP, EMPTY) == ASLEEP:
                    return
                _call(_read(board + ACQUIRE), (_read(seat + ALARM), 1))  # it was woken at the last moment
            idle = 0


def keep(step: int, workers: int, task: int, data: int, size: int) -> None:
    """Stand in for `_share`, and write the call to a step if there is room."""
    if STEP_DATA + size <= STEP_WORDS * WORD:
        _write(step + STEP_TASK, task)
        _write(step + STEP_WORKERS, workers)
        _write(step + STEP_START, _read(data + COUNTER))
        for place in range(0, size, WORD):
            _write(step + STEP_DATA + place, _read(data + place))


def replay(share: int, board: int, most_workers: int, steps: int, count: int) -> None:
    """Make the calls that `keep` wrote to consecutive steps."""
    for step in range(steps, steps + count * STEP_WORDS * WORD, STEP_WORDS * WORD):
        task, data, workers = _read(step + STEP_TASK), step + STEP_DATA, _read(step + STEP_WORKERS)
        _write(data + COUNTER, _read(step + STEP_START))
        if workers and most_workers:
            _call(share, (board, workers if workers < most_workers else most_workers, task, data, 0))
        else:
            _call(task, (data,))


@cache
def native(function: Callable[..., None]) -> Any:
    """Return a function of integers, compiled as a C function."""
    compiled = CFunc(
        function, ((types.int64,) * function.__code__.co_argcount, types.void), {}, dict(OPTIONS), Pipeline
    )
    manage(compiled, function)
    compiled.compile()
    return compiled


def _cpython(name: str, *arguments: int) -> int:
    """Call a function of CPython's that takes and returns words."""
    kind = ctypes.PYFUNCTYPE(ctypes.c_ssize_t, *[ctypes.c_ssize_t] * len(arguments))
    return kind((name, ctypes.pythonapi))(*arguments)


def _closed_lock() -> int:
    lock = _cpython("PyThread_allocate_lock")
    _cpython("PyThread_acquire_lock", lock, 1)
    return lock


class _Pool:
    def __init__(self) -> None:
        size = SEATS + MOST_WORKERS * LINE
        # Never freed: a worker may outlive the interpreter.
        self.board = -(-_cpython("PyMem_RawCalloc", 1, size + LINE) // LINE) * LINE
        self.words = (ctypes.c_int64 * (size // WORD)).from_address(self.board)
        self.share, self.serve = native(_share).address, native(_serve).address
        self.filling = threading.Lock()
        self.words[FINISHED // WORD] = _closed_lock()
        if sys.platform == "win32":
            give_way = ctypes.windll.kernel32.SwitchToThread
        else:
            give_way = ctypes.CDLL(None).sched_yield
        for place, function in (
            (ACQUIRE, ctypes.pythonapi.PyThread_acquire_lock),
            (ACQUIRE_TIMED, ctypes.pythonapi.PyThread_acquire_lock_timed),
            (RELEASE, ctypes.pythonapi.PyThread_release_lock),
            (YIELD, give_way),
        ):
            self.words[place // WORD] = ctypes.cast(function, ctypes.c_void_p).value or 0

    def states(self, workers: int) -> list[int]:
        return self.words[SEATS // WORD : (SEATS + workers * LINE) // WORD : LINE // WORD]

    def fill_seats(self, workers: int) -> None:
        """Start a worker for each empty seat. If the system refuses one, the others do its share."""
        with self.filling:
            for number, state in enumerate(self.states(workers)):
                if state == EMPTY:
                    seat = SEATS + number * LINE
                    self.words[(seat + ALARM) // WORD] = self.words[(seat + ALARM) // WORD] or _closed_lock()
                    self.words[(seat + NUMBER) // WORD], self.words[(seat + STATE) // WORD] = number, AWAKE
                    if _cpython("PyThread_start_new_thread", self.serve, self.board + seat) == -1:
                        self.words[(seat + STATE) // WORD] = EMPTY


_pool = cache(_Pool)
if hasattr(os, "register_at_fork"):  # a child has none of the workers
    os.register_at_fork(after_in_child=_pool.cache_clear)


def team(threads: int) -> tuple[int, int, int]:
    """Return the address of share(board, workers, task, data, its size), and its first two arguments."""
    pool, workers = _pool(), min(threads - 1, MOST_WORKERS)
    if EMPTY in pool.states(workers):
        pool.fill_seats(workers)
    return pool.share, pool.board, workers
