"""Paths simulated freely from a fit, and estimates of a stimulus that it never saw."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyro_excursions.checks.repeats import correlation
from pyro_excursions.checks.subject import Subject
from pyro_excursions.drifts.base import add_up
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.errors import InputError, check_count
from pyro_excursions.events import Events, Signal, read_stimulus
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.predictive import emptied
from pyro_excursions.processes.offers import OneDiffusion
from pyro_excursions.processes.process import Process

_MOST_VALUES = 100_000_000
# To find an input's sign: how many intervals are pushed, how hard, and the grid's tolerance.
_STARTS, _PUSH, _ROUGH = 32, 0.2, 0.1


def free_paths(
    subject: Subject,
    processes: Sequence[Any],
    index: int,
    duration: float | None,
    each: int,
    points: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, list[Events]]:
    """Times, paths [processes, each, times] and events, simulated in the setting of one trial."""
    subject.on_own_clock("simulated paths")
    check_count("points", points, 2)
    blank = emptied(subject.events, None, subject.central).trials[index]
    start, end = blank.start or 0.0, blank.end or 0.0
    end = end if duration is None else min(end, start + duration)
    if not end > start:
        raise InputError(f"Trial {index} has no length to simulate: choose another.")
    # The simulator keeps paths from time 0 on, so a drift that ignores time is moved there.
    shift = 0.0 if "time" in subject.central.drift.uses else start
    start, end, pace = start - shift, end - shift, (end - start) / points
    size = int(end / pace + 1e-9) + 1
    if start < 0 or len(processes) * each * size > _MOST_VALUES:
        raise InputError(
            "Paths are kept from time 0 on: shift the times so that the trial starts there, or "
            "ask for fewer paths or points."
        )
    plain = [copy.copy(process) for process in processes]
    for process in plain:
        # Neither an outlier nor a cycle under way at the start has a path.
        process.outliers, process.first = None, "reset"
    blank = replace(blank, start=start, end=end, label=subject.alone(index).label)
    template = replace(subject.events, trials=[blank] * each, tick=None)
    paths = np.full((len(plain) * each, size), np.nan)
    made = plain[0].continue_each(plain, template, rng, paths=(paths, pace))
    kept = slice(int(start / pace + 1e-9) + 1, None)
    if shift:
        made = [
            replace(
                one,
                trials=[
                    replace(t, times=t.times + shift, start=start + shift, end=None)
                    for t in one.trials
                ],
            )
            for one in made
        ]
    return (
        (shift + pace * np.arange(size))[kept],
        paths.reshape(len(plain), each, -1)[..., kept],
        made,
    )


@dataclass(frozen=True, eq=False)
class Recovery:
    """Two estimates of the input that drove the events, each up to a scale and an offset.

    Attributes:
        input: The drift's terms that follow the clock, by draw and time, with the sign that is
            positive where they bring events on. It is the better estimate, and its quantiles over
            "draw" are a credible band.
        input_correlation: Between the mean of `input` and `truth`.
        recovered: The paper's log E|Z| over all the simulated paths, by time.
        draws: Over those of each posterior draw, by draw and time.
        truth: The true signal at those times, if it was given. The rest need it too.
        slope, offset: The least-squares match, `truth = slope * recovered + offset`.
        correlation: Between `recovered` and `truth`. Its sign is the slope's.

    Example:
        >>> process = px.ExcursionProcess(lambda x, t: -2 * x + 2 * torch.sin(t), delta=0.5)
        >>> made = px.simulate(process.drift, process.delta, duration=20.0, seed=0).events
        >>> px.checks.recovered_stimulus(process, made, points=50).recovered.dims
        ('time',)
    """

    recovered: xr.DataArray
    draws: xr.DataArray
    truth: xr.DataArray | None = None
    slope: float | None = None
    offset: float | None = None
    correlation: float | None = None
    input: xr.DataArray = field(default_factory=xr.DataArray)
    input_correlation: float | None = None

    def __repr__(self) -> str:
        match = "" if self.correlation is None else f", correlation {self.correlation:.3f}"
        return f"Recovery({self.recovered.size} times{match})"


def recovered_stimulus(
    source: Fit | Process,
    events: Any = None,
    *,
    truth: Any = None,
    trial: int | None = None,
    points: int = 2000,
    draws: int = 20,
    paths: int = 100,
    seed: int = 0,
) -> Recovery:
    """Recover an input that the model was not given, from a drift that varies in time.

    Args:
        source: A fit, or a process with numbers for parameters.
        events, trial: The trial whose length and covariates to use.
        truth: The true signal, as `read_stimulus` takes it, to match and correlate with.
        points: How many times to give it at.
        draws, paths: How many posterior draws, and how many paths of each.
        seed: For the paths.

    Returns:
        The estimate over time, and its match to `truth`.

    Raises:
        InputError: If `truth` is not one sampled signal that spans the trial.
        NotApplicable: If the process has no paths to simulate, as on a clock.

    Example:
        >>> process = px.ExcursionProcess(lambda x, t: -2 * x + 2 * torch.sin(t), delta=0.5)
        >>> made = px.simulate(process.drift, process.delta, duration=20.0, seed=0).events
        >>> clock = np.linspace(0, 20, 200)
        >>> px.checks.recovered_stimulus(process, made, truth=(clock, np.sin(clock)), points=50)
        Recovery(50 times, correlation ...)
    """
    check_count("paths", paths)
    subject, rng = Subject(source, events), np.random.default_rng(seed)
    processes, index = subject.repeated(draws, draws), subject.trial_index(trial)
    times, states, _ = free_paths(subject, processes, index, None, paths, points, rng)
    size = abs(xr.DataArray(states, {"time": times}, ("draw", "path", "time"), "log_mean"))
    size = size.isel(time=size.notnull().any("path").all("draw"))
    recovered, by_draw = (xr.ufuncs.log(size.mean(over)) for over in (("draw", "path"), "path"))
    times = recovered["time"].to_numpy()
    pushes = np.stack(
        [_timed_input(process, subject.events, index, times) for process in processes]
    )
    pushes *= _exciting_sign(subject.central, subject.events, index, times)
    fitted = by_draw.copy(data=pushes).rename("input")
    if truth is None:
        return Recovery(recovered, by_draw, input=fitted)
    signal = read_stimulus(truth, unit=subject.events.unit, origin=subject.events.origin)
    if not isinstance(signal, Signal) or signal.values is None or signal.channels:
        raise InputError("truth must be one sampled signal, with times and values.")
    true = np.interp(times, signal.times, signal.values, np.nan, np.nan)
    known = np.isfinite(true)
    if known.mean() < 0.5:
        raise InputError(
            f"The true signal runs from {signal.times[0]:g} to {signal.times[-1]:g}, and does not "
            f"span the trial, {times[0]:g} to {times[-1]:g}."
        )
    values = recovered.to_numpy()
    slope, offset = map(float, np.polyfit(values[known], true[known], 1))
    aligned = recovered.copy(data=true).rename("truth")
    matches = correlation(values, true), fitted, correlation(pushes.mean(0), true)
    return Recovery(recovered, by_draw, aligned, slope, offset, *matches)


def _laws_from(process: OneDiffusion, events: Events, index: int, starts: np.ndarray) -> Law:
    """Of intervals that begin at these times of one trial, with no events before them."""
    place = np.full(len(starts), index)
    past = Past.within(events.trials, place, 0 * place, starts)
    return process.law(past, torch.from_numpy(process.group_of(events)[place]))


@torch.no_grad()
def _timed_input(
    process: OneDiffusion, events: Events, index: int, times: np.ndarray
) -> np.ndarray:
    """At the level of an event, a mean interval after the last one."""
    zero, age = torch.zeros(len(times), dtype=torch.float64), events.mean_interval
    law = _laws_from(process, events, index, times - age)
    terms = [term for term in law.drift.terms if "time" in term.uses]
    return (zero + add_up(terms, zero, Now(zero + age, False, law.past))).numpy()


@torch.no_grad()
def _exciting_sign(process: OneDiffusion, events: Events, index: int, times: np.ndarray) -> float:
    """1 if a steady push upwards ends intervals sooner, and else -1.

    It speeds the rise and delays the fall, so the answer depends on which leg is the slower.
    """
    starts, typical = np.linspace(times[0], times[-1], _STARTS), events.mean_interval
    law, which = _laws_from(process, events, index, starts), torch.arange(_STARTS)
    lengths = torch.full((_STARTS,), typical, dtype=torch.float64)
    grid = GridEngine(_ROUGH).tuned(law, lengths, which, typical=True)
    pushed = (replace(law, drift=law.drift + push / typical**0.5) for push in (_PUSH, -_PUSH))
    up, down = (grid.log_survival(one, lengths, which).exp().sum() for one in pushed)
    return 1.0 if up < down else -1.0
