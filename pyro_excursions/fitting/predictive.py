"""Simulated recordings in the image of the observed one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.modulated import ModulatedProcess
from pyro_excursions.processes.process import Process
from pyro_excursions.simulation.windows import STEP_STIFFNESS

# A replica may take this many times as long as the recording to make as many events.
_PATIENCE = 20


def _end_of(trial: Trial) -> float:
    if trial.end is not None:
        return trial.end
    return float(trial.times[-1]) if trial.times.size else trial.start or 0.0


def end_of_inputs(trial: Trial) -> float:
    """When the first of its sampled signals ends; inf if it has none."""
    ends = (float(one.times[-1]) for one in trial.signals.values() if one.values is not None)
    return min(ends, default=np.inf)


def emptied(events: Events, duration: float | None) -> Events:
    """The trials without their events, each as long as it was or `duration` long."""
    if duration is not None and not 0 < duration < np.inf:
        raise InputError(f"duration must be positive and finite, not {duration}.")
    longest, trials = max(map(_end_of, events.trials)), []
    for trial in events.trials:
        start = trial.start or 0.0
        end = min(longest if trial.end is None else trial.end, end_of_inputs(trial))
        if duration is not None:
            end = start + duration
        for name, signal in trial.signals.items():
            if signal.values is not None and end > signal.times[-1] + 2 * np.ptp(signal.times[-2:]):
                what = "stimulus" if name == "stimulus" else f"input {name!r}"
                raise InputError(
                    f"The {what} does not span the simulation: it ends at {signal.times[-1]:g}. "
                    f"Shorten the duration, or give a longer {what}."
                )
        trials.append(trial.select(slice(0), start=start, end=end, given=0))
    return replace(events, trials=trials)


def steps_to_replicate(process: Process, events: Events) -> float:
    """About how many steps the simulator takes for one replica, which a stiff drift makes many."""
    if not isinstance(process, ExcursionProcess) or isinstance(process, ModulatedProcess):
        return 1.0
    law = process.typical_law(events)
    x = law.delta * torch.tensor([[0.0], [1.0]])
    age = law.delta.new_full((1, 1), events.mean_interval)
    slope = max(
        float((law(x, age, leg) + 0 * x).diff(dim=0).abs() / law.delta) for leg in (True, False)
    )
    return 1 + slope * float(events.intervals.sum()) / STEP_STIFFNESS


def replicate_intervals(
    processes: Sequence[Process],
    events: Events,
    size: int,
    rng: np.random.Generator,
    most_steps: int,
    most_each: int | None = None,
) -> np.ndarray:
    """`size` intervals for each process, from its own events; NaN where a replica fell short.

    With `most_each`, an `IntervalProcess` stops each trial at that many events.
    """
    first = processes[0]
    if isinstance(first, IntervalProcess):
        trials = []
        for trial in events.trials:
            end = _end_of(trial)
            if trial.times.size and "time" not in first.uses:
                end += _PATIENCE * (np.ptp(trial.times) + events.mean_interval)
            trials.append(trial.select(slice(1), end=end))
        wanted = np.array([trial.times.size for trial in events.trials]).clip(0, most_each)
        template = replace(events, trials=trials)
        draws = cast(Sequence[IntervalProcess], processes)
        made = first.continue_each(draws, template, rng, wanted=wanted, most_steps=most_steps)
    else:
        made = first.simulate_each(processes, emptied(events, None), rng)
    table = np.full((len(made), size), np.nan)
    for row, replica in zip(table, made, strict=True):
        row[: replica.intervals.size] = replica.intervals[:size]
    return table
