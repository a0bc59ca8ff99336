"""A recording on a clock: its ticks, and how they add up to the terms of a likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.engines.signs.filter import check_memory
from pyro_excursions.engines.signs.ticks import Ticks
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.events.summary import lost_time

# How far from a tick a time may lie, in steps, since files round their times.
OFF_CLOCK = 0.1


@dataclass(frozen=True, eq=False)
class Placed:
    """One trial on the clock.

    Attributes:
        index: The trial's place in the recording.
        origin: The time of its first tick.
        size: Its number of ticks.
        ticks: The tick of each event.
        axes: The axis of each event.
        from_zero: Whether the path starts at 0. If not, the first event is only a condition.
        first_scored: The first event that makes a term.
        censored: Whether the trial was watched beyond its last event.
    """

    index: int
    origin: float
    size: int
    ticks: np.ndarray
    axes: np.ndarray
    from_zero: bool
    first_scored: int
    censored: bool

    @classmethod
    def of(
        cls, trial: Trial, index: int, axes: np.ndarray, step: float, cycles: bool
    ) -> Self | None:
        """The trial on the clock, or None if nothing in it is scored."""
        times, start = trial.times, trial.start
        if trial.given > times.size or (start is None and not times.size):
            return None
        if (hidden := lost_time(trial)).size:
            raise InputError(
                "A process on a clock follows its path at every tick, but there is a gap from "
                f"{hidden[0, 0]:g} to {hidden[0, 1]:g}: give each observed stretch as a trial."
            )
        # At its start the path is 0, and has no sign to change until one step later.
        origin = math.inf if start is None else start + (0.0 if cycles else step)
        lead = (times[0] - origin) / step if times.size else 1.0
        from_zero = lead > 0 if cycles else lead > 0.5 and abs(lead - round(lead)) <= OFF_CLOCK
        if not from_zero:
            origin = times[0] - (step / 2 if cycles else step)
        exact = (times - origin) / step
        ticks = (np.ceil(exact) if cycles else np.rint(exact)).astype(np.int64)
        if not cycles and (np.abs(exact - ticks) > OFF_CLOCK).any():
            stray = times[np.argmax(np.abs(exact - ticks) > OFF_CLOCK)]
            raise InputError(
                f"Sign changes must lie on a clock of step {step:g}, but the event at {stray:g} "
                "does not. Check step, or use a model with delta > 0 for continuous times."
            )
        watched = 0 if trial.end is None else int((trial.end - origin) / step + OFF_CLOCK)
        unscored = (
            0 if from_zero else int((times <= times[0] + OFF_CLOCK * step * (not cycles)).sum())
        )
        size = max(watched, int(ticks.max(initial=0))) + 1
        censored = trial.end is not None and trial.end > (times[-1] if times.size else start or 0.0)
        if not (times.size or censored):
            return None
        first_scored = max(trial.given, unscored)
        return cls(index, origin, size, ticks, axes, bool(from_zero), first_scored, bool(censored))


class Timeline:
    """Events as ticks.

    Each scored event makes one term: the log-probability of the ticks since the event before it,
    of any mark, per unit of time. Events on one tick share theirs equally. The quiet ticks at a
    trial's end make a censored term.

    Attributes:
        placed: The trials that have any term.
        signed: Whether the signs were observed.
        observed: The length of time that each term covers.
        complete: Which terms end in an event.
    """

    def __init__(
        self, events: Events, marks: Sequence[str] | None, step: float, *, cycles: bool
    ) -> None:
        self.events, self.marks, self.cycles = events, marks, cycles
        placed = (
            Placed.of(trial, index, axes_of(trial, marks), step, cycles)
            for index, trial in enumerate(events.trials)
        )
        self.placed = [one for one in placed if one is not None]
        if not self.placed:
            raise InputError("There is nothing to score: no trial has events or a start and end.")
        bounds = np.cumsum([0, *(one.size for one in self.placed)])
        check_memory(40.0 * bounds[-1] * len(marks or "x"))
        counts = np.zeros((bounds[-1], len(marks or "x")), dtype=np.int64)
        sides = np.zeros((len(self.placed), counts.shape[1]), dtype=np.int64)
        for first, one in zip(bounds, self.placed, strict=False):
            np.add.at(counts, (first + one.ticks, one.axes), 1)
        if not cycles:
            if counts.max() > 1:
                raise InputError(
                    f"Two sign changes of one axis share a tick of step {step:g}. Use a shorter "
                    "step, or merge them with events.without_ties()."
                )
            for row, one in zip(sides, self.placed, strict=True):
                _read_sides(events.trials[one.index], one.axes, row)
        self.signed = bool(sides.any())
        from_zero = np.array([one.from_zero for one in self.placed])
        self.ticks = Ticks(step, counts, bounds, from_zero, sides)
        self._find_terms()

    def _find_terms(self) -> None:
        ends, shares, spans, complete = [], [], [], []
        for first, one in zip(self.ticks.bounds, self.placed, strict=False):
            ticks = one.ticks
            share = 1 / (np.searchsorted(ticks, ticks, "right") - np.searchsorted(ticks, ticks))
            if one.censored:
                share = np.append(share, one.size - 1 > ticks.max(initial=-1))
                ticks = np.append(ticks, one.size - 1)
            lengths = np.diff(ticks, prepend=0 if self.cycles else -1) * self.ticks.step
            scored = slice(one.first_scored, None)
            ends.append((first + ticks, first + ticks[scored]))
            shares.append(share[scored])
            spans.append(lengths[scored])
            complete.append((np.arange(ticks.size) < one.ticks.size)[scored])
        cuts, scored_ends = (np.concatenate(column) for column in zip(*ends, strict=True))
        cuts = np.unique(cuts)
        self._stretch = torch.as_tensor(np.searchsorted(cuts, np.arange(self.ticks.size)))
        self._stretch_of_term = torch.as_tensor(np.searchsorted(cuts, scored_ends))
        self._share = torch.as_tensor(np.concatenate(shares))
        self.observed, self.complete = np.concatenate(spans), np.concatenate(complete)

    def terms(self, logs: Tensor) -> Tensor:
        """The terms, from the log-probability of each tick."""
        sums = logs.new_zeros(int(self._stretch[-1]) + 1).index_add(0, self._stretch, logs)
        per_time = torch.as_tensor(self.complete * math.log(self.ticks.step))
        return sums[self._stretch_of_term] * self._share - per_time

    def finer(self) -> Self:
        """The same terms in narrower bins. The clock of sign changes is part of their model."""
        if not self.cycles:
            return self
        return type(self)(self.events, self.marks, self.ticks.step / 3, cycles=True)

    def oriented(self) -> Ticks:
        """The ticks, with each axis taken to start on its positive side in the longest trial."""
        sides = self.ticks.sides.copy()
        sides[np.argmax(np.diff(self.ticks.bounds))] = 1
        return replace(self.ticks, sides=sides)

    @cached_property
    def now(self) -> Now:
        """For each tick, the moment from which the step to it leaves."""
        step, columns = self.ticks.step, []
        for one in self.placed:
            trial = self.events.trials[one.index]
            leaves = np.arange(one.size) - 1
            count = np.searchsorted(one.ticks, leaves, "right")
            begin = trial.start if one.from_zero and trial.start is not None else one.origin - step
            age = (leaves - np.append(-1, one.ticks)[count]) * step
            start = np.append(begin, trial.times)[count]
            columns.append((np.full(one.size, one.index), count, start, age))
        which, count, start, age = (np.concatenate(one) for one in zip(*columns, strict=True))
        return Now(torch.as_tensor(age), True, Past.within(self.events.trials, which, count, start))

    def residuals(self, logs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each scored event, its quantile in the law of the wait on its own axis."""
        quantiles = []
        for first, one in zip(self.ticks.bounds, self.placed, strict=False):
            own = logs[first : first + one.size]
            running, values = own.cumsum(0), rng.random(one.ticks.size)
            for axis in range(self.ticks.axes):
                rows = np.flatnonzero(one.axes == axis)
                ticks = one.ticks[rows]
                quiet = running[ticks - 1, axis] - running[np.append(0, ticks)[:-1], axis]
                survival = np.exp(np.minimum(quiet, 0))
                values[rows] = 1 - survival * (1 - values[rows] * np.exp(own[ticks, axis]))
            quantiles.append(values[one.first_scored :])
        return np.concatenate(quantiles)


def axes_of(trial: Trial, marks: Sequence[str] | None) -> np.ndarray:
    """The axis of each event."""
    if marks is None or not trial.times.size:
        return np.zeros(trial.times.size, dtype=np.int64)
    if trial.marks is None:
        raise InputError("A multivariate process needs a mark on every event, to name its axis.")
    names, inverse = np.unique(trial.marks, return_inverse=True)
    for name in names.tolist():
        if name not in marks:
            raise InputError(f"Unknown mark {name!r}: the model's marks are {', '.join(marks)}.")
    return np.array([marks.index(name) for name in names])[inverse]


def _read_sides(trial: Trial, axes: np.ndarray, sides: np.ndarray) -> None:
    """Fill in the side on which each axis starts, if the trial has signs."""
    if "sign" not in trial.values:
        return
    for axis in np.unique(axes):
        signs, times = trial.values["sign"][axes == axis], trial.times[axes == axis]
        wrong = (np.abs(signs) != 1) | (signs != signs[0] * (-1) ** np.arange(signs.size))
        if wrong.any():
            raise InputError(
                "Each sign is the side that the path enters, so those of an axis must alternate "
                f"between +1 and -1. The one at {times[np.argmax(wrong)]:g} does not."
            )
        sides[axis] = -signs[0]
