"""The simulator as users call it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from pyro_excursions.drifts.base import as_parameter, broadcast_shapes, check_positive
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.geometry import geometry_named
from pyro_excursions.drifts.past import pick
from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events, Signal, Trial
from pyro_excursions.interrupts import interruptible
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.simulation.trains import RanAway, Trains
from pyro_excursions.simulation.values import Laws, checked_laws

_PATH_POINTS = 2000


@dataclass(frozen=True)
class Simulation:
    """Simulated trains: `num_paths` for the first member of a batch, then the next, and so on.

    Attributes:
        events: One trial for each path.
        cut_off: For each path, whether it was stopped short: the duration passed before
            `num_events` came, or the drift trapped it.
        unfinished: For each path, the age of the cycle that was under way when it stopped.
        t, paths: The times, and the states [paths, times], if they were asked for.
    """

    events: Events
    cut_off: np.ndarray
    unfinished: np.ndarray
    t: np.ndarray | None = None
    paths: np.ndarray | None = None

    @property
    def times(self) -> list[np.ndarray]:
        """The event times of each path."""
        return [trial.times for trial in self.events.trials]


@interruptible()
def simulate(
    drift: Any,
    delta: Any,
    duration: float | None = None,
    *,
    num_events: int | None = None,
    num_paths: int = 1,
    initial_state: Any = 0.0,
    step: float | None = None,
    stimulus: Signal | None = None,
    inputs: Mapping[str, Signal] | None = None,
    values: Laws | None = None,
    geometry: str = "cycle",
    return_paths: bool = False,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate paths from time 0, until `duration` or `num_events`, whichever comes first.

    Args:
        drift: A `drift(x, t)` or a `Drift`. Batched parameters, such as posterior draws, give
            `num_paths` paths each.
        delta: The height that a path must reach before its return counts.
        duration, num_events: When each path stops. At least one is needed.
        num_paths: How many independent paths to simulate.
        initial_state: Where paths begin. At or beyond delta, they are already falling.
        step: A fixed time step. By default each path suits its steps to the drift.
        stimulus: The input that the drift's `Pulses` or `StimulusFilter` reads.
        inputs: More such signals, by name.
        values: For a kernel with a `scale`: the law of each of the events' values by name, and of
            their marks under "mark". Each is a distribution, or a list to draw from.
        geometry: "cycle"; "signed" for excursions to either side; "reflected" for a path held
            above 0; "passage" for an event at delta, followed by a reset.
        return_paths: Keep the states, at every `step`, or else at 2,000 times.
        seed: Makes the run repeatable.

    Returns:
        A `Simulation`, with the `events`, each path's `times`, which paths were `cut_off`, and if
        they were asked for, the `paths` at the times `t`.

    Raises:
        InputError: If a parameter is a prior, or the drift needs an input or a law that is missing.

    Example:
        >>> made = px.simulate(lambda x, t: -x, 0.5, num_events=10, num_paths=2, seed=0)
        >>> made.events
        Events(20 events in 2 trial(s))
    """
    if duration is None and (num_events is None or return_paths):
        raise InputError("Give a duration, or, if no paths are wanted, num_events.")
    for name, value in (
        ("duration", duration),
        ("num_events", num_events),
        ("num_paths", num_paths),
    ):
        if value is not None and not 0 < value < np.inf:
            raise InputError(f"{name} must be positive and finite, not {value}.")
    geometry = geometry_named(geometry)
    drift, delta = as_drift(drift), as_parameter("delta", delta)
    if not isinstance(delta, torch.Tensor):
        raise InputError("To simulate, delta must be a number, not a prior.")
    delta = delta.detach()
    check_positive("delta", delta)
    shape = broadcast_shapes(drift.batch_shape, delta.shape)
    index = torch.arange(shape.numel())
    members = index.numpy().repeat(num_paths)
    initial = np.broadcast_to(np.asarray(initial_state, dtype=float), len(members))
    if not np.isfinite(initial).all():
        raise InputError("initial_state must be finite.")
    template = Trial(np.empty(0), start=0.0, end=duration, stimulus=stimulus, inputs=inputs or {})
    trains = Trains.continuing([template], np.zeros_like(members))
    rng = np.random.default_rng(seed)
    trains.describe([checked_laws(values)], ("+", "-") if geometry.two_sided else None, rng)
    if num_events is not None:
        trains.wanted[:] = num_events
    t = paths = recording = None
    if return_paths and duration is not None:
        pace = step or duration / _PATH_POINTS
        t = np.arange(int(duration / pace + 1e-9) + 1) * pace
        paths = np.full((len(members), len(t)), np.nan)
        paths[:, 0], recording = initial, (paths, pace)
    process = ExcursionProcess(
        drift.take(shape, index), pick(delta, shape, index), geometry=geometry
    )
    options = {"step": step, "initial": initial, "paths": recording}
    with torch.no_grad():
        process._grow(trains, Events([template]), members, rng, **options)
    if trains.ran_away:
        raise RanAway
    filled = trains.count >= trains.wanted
    cut_off = trains.stalled | (~filled if num_events is not None else False)
    if cut_off.any():
        warn(
            "Some paths were cut off before they had made their events, as `cut_off` shows. "
            "Raise the duration, or check that the drift does not trap or carry off the path."
        )
    stops = np.where(filled | trains.stalled | np.isinf(trains.end), trains.now, trains.end)
    trials = []
    for row, count in enumerate(trains.count):
        marks, drawn = trains.marks_and_values(row)
        times, end = trains.times[row, :count], float(stops[row])
        for name, signal in template.signals.items():
            if signal.values is not None:
                signal.check_spans(times, f"The signal {name!r}")
        trials.append(replace(template, times=times, marks=marks, values=drawn, end=end))
    return Simulation(Events(trials), cut_off, stops - trains.now, t, paths)
