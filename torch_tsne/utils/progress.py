"""Progress bars that leave nothing behind in the process, and a clock that leaves out compiling."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TextIO

from tqdm import tqdm

_COMPILING = "Compiling CPU kernels. This takes a few seconds, and the result is kept for later runs."


class Bar(tqdm):
    """A tqdm bar with no monitor thread, and no lock that would fix multiprocessing's start method."""

    monitor_interval = 0


class _Clock:
    """Seconds like `time.perf_counter`'s, which stand still while any thread compiles or loads a kernel."""

    def __init__(self) -> None:
        self.stops: list[float] = []  # when each wait that is under way began, by this clock
        self.lost = 0.0

    def __call__(self) -> float:
        return min(self.stops, default=time.perf_counter() - self.lost)

    @contextmanager
    def stopped(self) -> Iterator[None]:
        stops, now = self.stops, self()
        stops.append(now)
        try:
            yield
        finally:
            self.lost = time.perf_counter() - now
            stops.remove(now)


def _after_fork() -> None:
    """Forget the locks and waits of other threads, which a child does not have."""
    Bar.set_lock(threading.RLock())
    clock.stops = []


clock = _Clock()
Bar.set_lock(threading.RLock())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
_audience: ContextVar[tuple[set[str], TextIO] | None] = ContextVar("audience", default=None)
_bar: ContextVar[Bar | None] = ContextVar("bar", default=None)


@contextmanager
def announcing(
    speaks: bool, seen: set[str], bar: Bar | None = None, file: TextIO | None = None
) -> Iterator[None]:
    """Let `announce_compiling` speak inside the block. Of several blocks, the outermost gives `seen` and `file`."""
    with ExitStack() as stack:
        if speaks and _audience.get() is None:
            stack.callback(_audience.reset, _audience.set((seen, file or sys.stderr)))
        if speaks:
            stack.callback(_bar.reset, _bar.set(bar))
        yield


def announce_compiling() -> None:
    """Say so in a line above the bars, once in a verbose call, and on the present bar until the wait ends."""
    if (audience := _audience.get()) is None:
        return
    (seen, file), bar = audience, _bar.get()
    if _COMPILING not in seen:
        seen.add(_COMPILING)
        Bar.write(_COMPILING, file=file)
        file.flush()
    if bar is not None and bar.postfix != "compiling":
        bar.set_postfix_str("compiling")


@contextmanager
def waiting_for_kernels() -> Iterator[None]:
    """Keep the block's time off the `clock` and off the present bar."""
    bar, lost = _bar.get(), clock.lost
    postfix = None if bar is None else bar.postfix
    try:
        with clock.stopped():
            yield
    finally:
        if bar is not None and not bar.disable:
            bar.start_t += clock.lost - lost
            bar.last_print_t += clock.lost - lost
            if bar.postfix != postfix:
                bar.set_postfix_str("" if postfix == "compiling" else postfix or "")
