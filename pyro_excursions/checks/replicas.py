"""Intervals simulated from the posterior."""

from collections.abc import Sequence

import numpy as np

from pyro_excursions.checks.subject import once_per_fit
from pyro_excursions.errors import holding_warnings
from pyro_excursions.events import Events, detect_tick
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.predictive import as_recorded, emptied, replicate_intervals
from pyro_excursions.processes.process import Process

_DRAWS, _MOST_STEPS = 20, 10**9
# A replica stops once it has this many times the events of the longest recorded trial.
_MOST_EVENTS = 10


def recordings(
    processes: Sequence[Process], like: Events, rng: np.random.Generator
) -> list[Events]:
    """One for each process, over the trials' spans and with their inputs."""
    if processes[0].replays_rows:
        return processes[0].simulate_each(processes, like, rng)
    most = _MOST_EVENTS * max(trial.times.size for trial in like.trials)
    template, wanted = emptied(like, None, processes[0]), np.full(len(like.trials), most)
    return processes[0].continue_each(processes, template, rng, wanted=wanted)


@once_per_fit
def simulated(fit: Fit, count: int, seed: int) -> list[Events]:
    made = recordings(fit.processes(count), fit.events, np.random.default_rng(seed))
    return [as_recorded(one) for one in made]


def observed_intervals(fit: Fit) -> np.ndarray:
    """The positive intervals, each spread over its tick so that a clock makes no false peaks."""
    return _spread(fit.events.intervals, clock_of(fit.events))


def clock_of(events: Events) -> float:
    return events.tick or detect_tick(events) or 0.0


def _spread(lengths: np.ndarray, tick: float) -> np.ndarray:
    lengths = abs(lengths + tick * (np.random.default_rng(0).random(len(lengths)) - 0.5))
    return lengths[lengths > 0]


@once_per_fit
def replica_table(fit: Fit) -> np.ndarray:
    """Intervals [replicas, as many as were observed]; NaN where a replica fell short."""
    size = fit.events.intervals.size
    if "posterior_predictive" in fit._groups:
        table = fit._groups["posterior_predictive"]["length"].to_numpy()[0]
        return table[:, ~np.isnan(table).all(0)][:, :size]
    # The verdict reports the runs that were cut off.
    with holding_warnings():
        rng = np.random.default_rng(0)
        return replicate_intervals(fit.processes(_DRAWS), fit.events, size, rng, _MOST_STEPS)


def replicated_intervals(fit: Fit) -> list[np.ndarray]:
    """The intervals of each replica that has a few, treated as `observed_intervals` are."""
    # An excursion process rounds its times only to a stated tick; others may have their own clock.
    tick = fit.events.tick if fit._central.scores_intervals else clock_of(fit.events)
    rows = (_spread(row[~np.isnan(row)], tick or 0.0) for row in replica_table(fit))
    return [row for row in rows if len(row) >= 3]


def missing_share(fit: Fit) -> float:
    """The share of the observed number of intervals that the replicas did not reach."""
    table = replica_table(fit)
    return 1 - float(np.isfinite(table).sum()) / (len(table) * fit.events.intervals.size)
