"""Each stage's progress and the time that it has left, on standard error."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from pyro_excursions.interrupts import poll

T = TypeVar("T")
# Seconds between the lines of a log, and between the redrawings of a bar.
_LOG_EVERY, _DRAW_EVERY = 10.0, 0.3
# A rate is believed after so many seconds.
_SETTLED = 1.0
# A stage that outruns the guess of its total is taken to be this far through.
_NEARLY = 0.8


def _in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@dataclass
class _Stage:
    """Its `total` is `guessed` if the work ends on convergence. It is `told` how far it is, or
    else counts the calls of `advance`.
    """

    total: float | None
    guessed: bool
    told: bool
    deadline: float
    done: float = 0
    began: float = field(default_factory=time.perf_counter)
    # Workers and compiling delay the first step, so the rate is measured from there.
    first: tuple[float, float] | None = None

    def reach(self, done: float) -> None:
        self.done = done
        if done and self.first is None:
            self.first = time.perf_counter(), done

    @property
    def share(self) -> float:
        return min(self.done / self.total, _NEARLY if self.guessed else 1) if self.total else 0

    def __str__(self) -> str:
        now = time.perf_counter()
        since, then = self.first or (now, self.done)
        if not self.share or self.done <= then or now - since < _SETTLED:
            return f"{self.share:.0%}" if self.share else f"{_in_words(now - self.began)} so far"
        left = (self.done / self.share - self.done) * (now - since) / (self.done - then)
        left = min(left, self.deadline - now) if now < self.deadline else left
        return f"{self.share:.0%}, {'perhaps' if self.guessed else 'about'} {_in_words(left)} left"


_stage: ContextVar[_Stage | None] = ContextVar("stage", default=None)


def advance(steps: int = 1) -> None:
    """Count work towards the stage that is shown, at a place where it is safe to stop."""
    if (stage := _stage.get()) and not stage.told:
        stage.reach(stage.done + steps)
    poll()


def counted(items: Sequence[T]) -> Iterator[T]:
    """These items, as the steps of the stage that is shown, if it has no steps of its own."""
    stage = _stage.get()
    if stage is None or stage.total is not None:
        stage = _Stage(None, False, False, math.inf)
    stage.total, stage.told = len(items), True
    for done, item in enumerate(items, 1):
        yield item
        stage.reach(done)
        poll()


def time_is_up() -> bool:
    """Whether the stage that is shown has passed its deadline, and should do only what it must."""
    return (stage := _stage.get()) is not None and time.perf_counter() > stage.deadline


@contextmanager
def _repeating(call: Callable[[], object], seconds: float) -> Iterator[None]:
    def repeat() -> None:
        while not over.wait(seconds):
            call()

    over, thread = threading.Event(), threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


@dataclass
class Reporter:
    """Shows one stage at a time: as a bar, as a notebook's line, or as the lines of a log."""

    shown: bool
    deadline: float = math.inf
    _logging = False

    def say(self, text: str, end: str = "\n") -> None:
        # A log on a full disk is no reason to stop.
        with suppress(OSError):
            if self.shown:
                print(text, end=end, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, name: str, total: float | None = None, guessed: bool = False) -> Iterator[None]:
        if not self.shown:
            yield
            return
        stage = _Stage(total, guessed, total is not None and not guessed, self.deadline)
        token, console = _stage.set(stage), Console(stderr=True)
        self._logging = not (console.is_terminal or console.is_jupyter)
        try:
            if self._logging:
                self.say(f"{name}...")
                with _repeating(lambda: self.say(f"  {stage}"), _LOG_EVERY):
                    yield
            elif console.is_jupyter:
                # Rich draws nothing in a notebook that lacks ipywidgets.
                with _repeating(lambda: self.say(f"\r{name}: {stage!s:30}", ""), _DRAW_EVERY):
                    yield
                self.say(f"\r{'':{len(name) + 32}}\r", "")
            else:
                with _bar(name, stage, console):
                    yield
        finally:
            _stage.reset(token)

    def guess(self, total: float) -> None:
        """Give the stage a total that was not known when it began."""
        if self.shown and (stage := _stage.get()):
            stage.total, stage.guessed = total, True

    def reach(self, done: float) -> None:
        """Say how far the stage is, at a place where it is safe to stop."""
        if self.shown and (stage := _stage.get()):
            quarter, stage.told = int(4 * stage.share), True
            stage.reach(done)
            if self._logging and not stage.guessed and quarter < int(4 * stage.share) < 4:
                self.say(f"  {stage}")
        poll()


@contextmanager
def _bar(name: str, stage: _Stage, console: Console) -> Iterator[None]:
    def draw() -> None:
        bar.update(task, total=1 if stage.share else None, completed=stage.share, state=str(stage))

    label, state = (
        TextColumn("{task.description}", markup=False),
        TextColumn("{task.fields[state]}"),
    )
    with Progress(label, BarColumn(), state, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(name, total=None, state="")
        with _repeating(draw, _DRAW_EVERY):
            yield
        bar.update(task, total=1, completed=1, state=_in_words(time.perf_counter() - stage.began))
