"""What the processes on a clock share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self, cast

import numpy as np
import xarray as xr
from torch import Tensor

from pyro_excursions.engines.signs.filter import AxisDrifts
from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events, Signal, Trial
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.clocked.likelihoods import (
    BridgeLikelihood,
    Coupled,
    FilterLikelihood,
    PathLikelihood,
)
from pyro_excursions.processes.clocked.timeline import OFF_CLOCK, Timeline
from pyro_excursions.processes.process import Likelihood, Process

Estimator = Literal["excursion", "bridge"]

_MOST_STEPS = 2e7


def checked_step(name: str, value: Any) -> float:
    try:
        step = float(value)
    except (TypeError, ValueError):
        step = math.nan
    if not 0 < step < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return step


def steps_within(span: float, step: float) -> int:
    if span / step > _MOST_STEPS:
        raise InputError(f"Simulating {span:g} takes over {_MOST_STEPS:g} steps of {step:g}.")
    return int(span / step + OFF_CLOCK)


class ClockedProcess(Process):
    """A process whose hidden path is followed tick by tick, from 0 at each trial's start.

    Where a trial has no `start`, the path is diffuse just before its first event.
    """

    def __init__(self, estimator: Estimator, orient: bool) -> None:
        if estimator not in ("excursion", "bridge"):
            raise InputError(f"estimator must be 'excursion' or 'bridge', not {estimator!r}.")
        self.estimator, self.orient = estimator, orient

    @property
    def height(self) -> Tensor | None:
        """delta, or None for sign changes."""
        return None

    @abstractmethod
    def on_lattice(self, timeline: Timeline, position: Tensor) -> AxisDrifts:
        """The drift of each axis at `position` [tables, layer, node], with the others at 0."""

    @abstractmethod
    def along(self, timeline: Timeline, x: Tensor) -> Tensor:
        """The drift over the step to each tick, from `x` of shape [paths, ticks, axes]."""

    @abstractmethod
    def _timeline(self, events: Events, *, tuned: bool = False) -> Timeline:
        """The events on this process's clock. Only a `tuned` clock may depend on the draw."""

    @abstractmethod
    def _couples(self, method: str) -> bool:
        """Whether the hidden path is sampled, rather than summed over."""

    @classmethod
    @abstractmethod
    def _continue(
        cls, draws: Sequence[Self], template: Events, which: int, rng: np.random.Generator
    ) -> list[tuple[Trial, xr.DataArray]]:
        """For each draw, trial `which` run on to its end, and the new part of its path."""

    def _names(self, events: Events) -> Sequence[str] | None:
        return None

    def _exact(
        self, timeline: Timeline, numerics: Numerics, orient: bool = True
    ) -> FilterLikelihood | PathLikelihood:
        turn = orient and self.orient and not timeline.signed and not timeline.cycles
        ticks = timeline.oriented() if turn else timeline.ticks
        if self._couples(numerics.method):
            return PathLikelihood(timeline, ticks, cast(Coupled, self), numerics.seed)
        return FilterLikelihood.tuned(self, timeline, ticks, numerics.tolerance)

    def _likelihood(self, events: Events, numerics: Numerics) -> Likelihood:
        method, seed = numerics.method, numerics.seed
        if method not in ("auto", "grid", "importance"):
            raise InputError(f"method must be 'auto', 'grid' or 'importance', not {method!r}.")
        self._check(events)
        timeline = self._timeline(events, tuned=not numerics.rough)
        if numerics.tolerance and (
            timeline.cycles or self.estimator == "bridge" or self._couples(method)
        ):
            warn("This process's error is set by its step or resolution, so tolerance does little.")
        if self.estimator == "bridge":
            return BridgeLikelihood(timeline, seed)
        return self._exact(timeline, numerics)

    @abstractmethod
    def _check(self, events: Events) -> None:
        """Raise if this drawn process cannot be fitted to `events`."""

    def hidden_paths(self, events: Events, draws: int = 1, *, seed: int = 0) -> list[xr.DataArray]:
        """Draws of the hidden path given the events, for each trial that has any.

        Each array has the dimensions draw and time, and mark if the process has marks. Values lie
        on the filter's grid, whose spacing is about the root of the step.
        """
        if draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}.")
        self._check(events)
        timeline = self._timeline(events)
        values, _ = self._exact(timeline, Numerics(seed=seed)).paths(
            cast(Coupled, self), draws, np.random.default_rng(seed)
        )
        parts = np.split(values, timeline.ticks.bounds[1:-1], axis=1)
        return [
            labelled(part, one.origin, timeline.ticks.step, self._names(events))
            for part, one in zip(parts, timeline.placed, strict=True)
        ]

    def _last_state(
        self, template: Events, which: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A draw of each axis's value and layer at the last event of one trial."""
        trials = [
            replace(trial, end=None, given=0 if index == which else trial.times.size + 1)
            for index, trial in enumerate(template.trials)
        ]
        timeline = self._timeline(replace(template, trials=trials))
        exact = self._exact(timeline, Numerics(), orient=False)
        values, layers = exact.paths(cast(Coupled, self), 1, rng)
        return values[0, -1], layers[0, -1]

    @classmethod
    def simulate_each(
        cls, draws: Sequence[Self], template: Events, rng: np.random.Generator
    ) -> list[Events]:
        if not draws:
            return []
        columns = [
            [trial] * len(draws)
            if trial.end is None
            else [one for one, _ in cls._continue(draws, template, which, rng)]
            for which, trial in enumerate(template.trials)
        ]
        return [replace(template, trials=trials) for trials in zip(*columns, strict=True)]

    def simulate_with_path(
        self, duration: float, *, seed: int = 0, stimulus: Signal | None = None, signs: bool = True
    ) -> tuple[Events, xr.DataArray]:
        """One trial from 0 to `duration`, and its hidden path. `signs` keeps the changes' signs."""
        window = Trial(np.zeros(0), start=0.0, end=checked_step("duration", duration))
        template = Events([replace(window, stimulus=stimulus)])
        [(trial, path)] = self._continue([self], template, 0, np.random.default_rng(seed))
        return Events([trial if signs else replace(trial, values={})]), path


def beginning(trial: Trial) -> float:
    """Where a simulation takes a trial up."""
    return float(trial.times[-1]) if trial.times.size else trial.start or 0.0


def labelled(
    values: np.ndarray, origin: float, step: float, marks: Sequence[str] | None
) -> xr.DataArray:
    """Paths of shape [ticks, axes] or [draws, ticks, axes], with their times and marks."""
    path = xr.DataArray(values, dims=("draw", "time", "mark")[-values.ndim :], name="path")
    path = path.assign_coords(time=origin + step * np.arange(values.shape[-2]))
    return path.squeeze("mark") if marks is None else path.assign_coords(mark=list(marks))


def extended(
    trial: Trial, times: np.ndarray, marks: np.ndarray | None, signs: np.ndarray | None
) -> Trial:
    """The trial with new events. They have signs unless the old ones lack them."""
    values = {
        name: np.append(old, np.full(times.size, np.nan)) for name, old in trial.values.items()
    }
    if signs is not None and ("sign" in values or not trial.times.size):
        values["sign"] = np.append(trial.values.get("sign", []), signs)
    if marks is None and trial.marks is not None:
        marks = np.full(times.size, trial.marks[0] if trial.marks.size else "")
    if marks is not None and trial.marks is not None:
        marks = np.append(trial.marks, marks)
    # The last tick can pass the end by a rounding error.
    times = np.append(trial.times, np.minimum(times, trial.end or 0.0))
    return replace(trial, times=times, marks=marks, values=values)
