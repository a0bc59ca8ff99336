"""Ctrl-C and SIGTERM as one interrupt that cannot be lost, and safe places to stop at."""

import math
import multiprocessing
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from types import FrameType

from pyro_excursions.errors import InputError, option

# A scheduler, or `timeout`, signals both a process and its group. Seconds within which that is one.
_ECHO = 2.0
_USUAL: dict[int, Callable[[int, FrameType | None], object] | int] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_watcher: ContextVar[Callable[[], None] | None] = ContextVar("watcher", default=None)


class _Handler(threading.local):
    """Python calls it in the main thread, so no other thread sees it `pending`."""

    pending, deferring, last = False, False, -_ECHO

    def __call__(self, *_: object) -> None:
        if time.monotonic() >= self.last + _ECHO:
            self.pending, self.last = True, time.monotonic()
            if not self.deferring:
                raise KeyboardInterrupt


_handler = _Handler()


@contextmanager
def interruptible() -> Iterator[None]:
    """Ends in a `KeyboardInterrupt` if either signal came, whatever became of the first one.

    A compiled kernel can turn that into a `SystemError`, and a fallback can then swallow it. A
    program's own handlers are left alone, and so are workers, whose pools end them by SIGTERM.
    """
    leading = threading.current_thread() is threading.main_thread()
    leading &= multiprocessing.current_process().name == "MainProcess"
    taken = [one for one, usual in _USUAL.items() if leading and signal.getsignal(one) == usual]
    try:
        for one in taken:
            signal.signal(one, _handler)
        yield
        if _handler.pending:
            raise KeyboardInterrupt
    except Exception as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if _handler.pending or isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        _handler.pending = False
        for one in taken:
            signal.signal(one, _USUAL[one])
            _handler.last = -_ECHO


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Within `interruptible`, hold a signal back until the block has ended."""
    _handler.deferring = True
    try:
        yield
    finally:
        _handler.deferring = False
    poll()


def deadline_after(max_time: float | None) -> float:
    if max_time is None:
        return math.inf
    if not (isinstance(max_time, Real) and max_time > 0):
        raise InputError(f"{option('max_time')} must be positive seconds, not {max_time!r}.")
    return time.perf_counter() + max_time


def poll() -> None:
    """Long loops call this where it is safe to stop, or to save what there is."""
    if _handler.pending:
        raise KeyboardInterrupt
    if watcher := _watcher.get():
        watcher()


@contextmanager
def watched_by(watcher: Callable[[], None] | None) -> Iterator[None]:
    """Have each `poll` call `watcher`, in place of any other."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
