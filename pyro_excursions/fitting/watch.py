"""The best that a run has so far, which outlives an interrupt, a deadline or a power cut."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

import torch
from pyro import poutine
from torch import Tensor

from pyro_excursions.errors import InputError, holding_warnings
from pyro_excursions.global_state import torch_seed
from pyro_excursions.interrupts import watched_by
from pyro_excursions.progress import advance

T = TypeVar("T")
# Seconds between checkpoints, and the most of the run that a large fit's may take.
CHECKPOINT_EVERY, _CHECKPOINT_SHARE = 60.0, 0.1


class OutOfTime(KeyboardInterrupt):
    """No fallback catches an interrupt, and every pool of workers ends on one."""


class Watch(Generic[T]):
    """Stops a run at its `deadline`, and hands what it has to `save` about once a minute.

    Attributes:
        best: Makes the best result so far. Each stage replaces it, and it is called only in need.
        highest: The highest log-posterior that was seen, and its vector.
    """

    def __init__(self, deadline: float = math.inf, save: Callable[[T], None] | None = None) -> None:
        self.deadline, self.save, self.began = deadline, save, time.perf_counter()
        self.best: Callable[[], T] | None = None
        self.highest: tuple[float, Tensor | None] = -math.inf, None
        self._due, self._warned = self.began + CHECKPOINT_EVERY, False

    @contextmanager
    def watching(self) -> Iterator[None]:
        token = _watch.set(self)
        try:
            with watched_by(self._look):
                yield
        finally:
            _watch.reset(token)

    def so_far(self) -> T:
        assert self.best is not None
        # This may be amid a step of SVI, whose handlers and random numbers are its own.
        with watched_by(None), poutine.block(), torch_seed(0), torch.no_grad(), holding_warnings():
            return self.best()

    def keep(self, result: T) -> None:
        try:
            if self.save is not None:
                self.save(result)
        except InputError as error:
            if not self._warned:
                warnings.warn(f"The fit goes on with no checkpoint. {error}", stacklevel=1)
            self._warned = True

    def _look(self) -> None:
        if self.best is None:
            return
        if (now := time.perf_counter()) > self.deadline:
            raise OutOfTime
        if self.save is not None and now > self._due:
            self.keep(self.so_far())
            self._due = now + max(CHECKPOINT_EVERY, (time.perf_counter() - now) / _CHECKPOINT_SHARE)


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


def evaluated(vector: Tensor, log_posterior: float) -> None:
    """Note one value of the posterior."""
    if (watch := _watch.get()) and log_posterior > watch.highest[0]:
        watch.highest = log_posterior, vector.detach().clone()
    advance()
