"""Worker processes that use one thread each and never outlive their parent."""

import atexit
import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from pyro_excursions.errors import InputError

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_WAIT = 0.2


def _prepare(parent: int) -> None:
    # Ctrl-C reaches the whole process group; the parent alone decides what to keep.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Collecting the objects of torch and Numba would hold up each exit by a second.
    atexit.register(gc.freeze)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def worker_pool(size: int) -> Iterator[ProcessPoolExecutor]:
    """An executor that takes lambdas and closures, and raises if a worker dies."""
    pool = ProcessPoolExecutor(size, initializer=_prepare, initargs=(os.getpid(),), env=ONE_THREAD)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _give_up(key: object) -> None:
    raise InputError("A worker died twice: it crashed, or ran out of memory. Use fewer processes.")


def in_workers(
    next_call: Callable[[], tuple[K, Callable[[], T]] | None],
    workers: int,
    finish: Callable[[K, T], None],
    waiting: Callable[[], None] = lambda: None,
    died: Callable[[K], None] = _give_up,
) -> None:
    """Hand each call's result to `finish` as it comes. One whose worker dies gets a second try.

    `next_call` gives a key and a call, or None if there is none for now. `waiting` is called often.
    A death breaks a whole pool, so each worker is a pool of its own and harms no other call.
    """
    again, tried = list[tuple[K, Callable[[], T]]](), set[K]()
    idle: list[ProcessPoolExecutor] = []
    running: dict[Future[T], tuple[K, Callable[[], T], ProcessPoolExecutor]] = {}
    with ExitStack() as pools:
        while True:
            while len(running) < workers and (one := again.pop() if again else next_call()):
                pool = idle.pop() if idle else pools.enter_context(worker_pool(1))
                try:
                    running[pool.submit(one[1])] = *one, pool
                except BrokenProcessPool:
                    again.append(one)
            if not running:
                return
            for future in wait(running, _WAIT, FIRST_COMPLETED).done:
                key, call, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    finish(key, future.result())
                    idle.append(pool)
                elif key in tried:
                    died(key)
                else:
                    tried.add(key)
                    again.append((key, call))
            waiting()
