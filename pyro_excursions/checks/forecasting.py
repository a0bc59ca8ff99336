"""The events to come."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pyro_excursions.checks.subject import Subject
from pyro_excursions.errors import InputError, check_count
from pyro_excursions.events import Trial
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.predictive import end_of_inputs
from pyro_excursions.processes.process import Process

# The default horizon, in mean intervals for each event. Most processes must be run to its end.
_PATIENCE = {True: 1000, False: 8}


def forecast(
    source: Fit | Process,
    events: Any = None,
    *,
    count: int = 5,
    trial: int | None = None,
    horizon: float | None = None,
    draws: int = 200,
    seed: int = 0,
) -> xr.DataArray:
    """Simulate the next events after the end of a trial.

    If the trial has an `end`, the silence up to it counts.

    Args:
        source: A fit, or a process with numbers for parameters.
        events: The history to go on from. By default the fitted events.
        count: How many events to forecast.
        trial: The trial's position. By default the one with the most events.
        horizon: How far to look beyond the trial. By default far, or to the stimulus's end.
        draws: How many futures to simulate.
        seed: For the simulation.

    Returns:
        The events' times, by draw and event. A time is inf if the event did not come within the
        horizon. The coordinate "mark" has the marks, if the process makes any.

    Raises:
        InputError: If the stimulus ends too early, or the model rules out the last silence.

    Example:
        >>> times = px.checks.forecast(fit, events, count=3, draws=20)
        >>> times.shape, bool((times > events.trials[0].times[-1]).all())
        ((20, 3), True)
    """
    check_count("count", count)
    subject, rng = Subject(source, events), np.random.default_rng(seed)
    index, processes = subject.trial_index(trial), subject.repeated(draws, 200)
    history, central = subject.alone(index), subject.central
    known = history.times.size
    last = float(history.times[-1]) if known else history.start or 0.0
    now = last if history.end is None else history.end
    if history.observed_until(np.array([last]))[0] < now:
        raise InputError(
            "The trial was not observed all the time since its last event, so the wait under way "
            "is unknown: end the history at that event, or before the gap."
        )
    if horizon is None:
        pace = (subject.fit or subject).events.mean_interval
        horizon = min(
            _PATIENCE[central.scores_intervals] * (count + 2) * pace,
            _driven_until(central, history) - now,
        )
        if np.isnan(horizon):
            raise InputError("The history has no interval to set a horizon by: give horizon=.")
    elif not 0 < horizon < np.inf:
        raise InputError(f"horizon must be positive and finite, not {horizon}.")
    if not 0 < horizon <= _driven_until(central, history) - now:
        raise InputError(
            "The stimulus ends before the forecast does: give events with a longer stimulus, or "
            "a shorter history or horizon."
        )
    history = replace(history, end=now + horizon, given=0)
    # A process without a law for each interval may take its marks from the other trials.
    others = [] if central.scores_intervals else central.identified(subject.events).trials
    trials = [history, *(replace(one, end=None) for at, one in enumerate(others) if at != index)]
    limits = {
        "wanted": np.full(len(trials), known + count),
        "quiet_until": np.full(len(trials), now),
    }
    made = central.continue_each(processes, replace(subject.events, trials=trials), rng, **limits)
    trains = [one.trials[0] for one in made]
    times, marks = np.full((draws, count), np.inf), np.full((draws, count), "", object)
    for row, train in enumerate(trains):
        new = train.times[known : known + count]
        times[row, : len(new)] = new
        if train.marks is not None:
            marks[row, : len(new)] = train.marks[known : known + count]
    coords: dict[str, Any] = {"event": np.arange(1, count + 1)}
    if (marks != "").any():
        coords["mark"] = ("draw", "event"), marks.astype(str)
    return xr.DataArray(times, coords, ("draw", "event"), "time", {"now": now})


def _driven_until(process: Process, trial: Trial) -> float:
    """The end of the sampled inputs that the process reads, or inf."""
    return end_of_inputs(trial) if "time" in process.uses else np.inf
