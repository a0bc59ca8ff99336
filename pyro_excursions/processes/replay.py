"""New responses to the rows of a table of choices, whose conditions and deadlines stay."""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import torch

from pyro_excursions.drifts.past import MARK, padded
from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events
from pyro_excursions.events.choices import NO_RESPONSE, deadlines_of
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.simulation.trains import Trains

# So many responses are drawn at once, which bounds the memory.
_AT_ONCE = 50_000
# Without a deadline, a response is waited for this many times as long as the slowest in the table.
_PATIENCE = 100


def replayed(
    law_of: Callable[[Intervals], IntervalLaw],
    template: Events,
    draws: int,
    marks: tuple[str, str],
    states: int,
    in_turn: bool,
    rng: np.random.Generator,
) -> list[Events]:
    """A table for each of the stacked `draws`. Rows that depend on the last are drawn `in_turn`."""
    trials, kept = template.trials, dict[Hashable, object]()
    if not template.intervals.size:
        raise InputError("Choices are simulated for the rows of a table, and this one has none.")
    draw, trial = np.indices((draws, len(trials))).reshape(2, -1)
    trains = Trains.continuing(trials, trial)
    trains.signs[:, 0], state = 0, np.zeros((len(trial), states))
    if in_turn:
        numeric = [name for name, one in trials[0].values.items() if one.dtype.kind != "U"]
        for name in (MARK, *numeric):
            trains.keep(name)
    deadlines = padded([deadlines_of(one) for one in trials])
    limits = np.minimum(deadlines, _PATIENCE * template.intervals.max())[trial]
    places, rows = np.nonzero((np.arange(1, trains.times.shape[1]) < trains.count[:, None]).T)
    cuts = np.flatnonzero(np.diff(places)) + 1 if in_turn else range(_AT_ONCE, len(rows), _AT_ONCE)
    names, lengths = np.array([NO_RESPONSE, *marks]), np.zeros(limits.shape)
    for own, place in zip(np.split(rows, cuts), np.split(places + 1, cuts), strict=True):
        known = trains.past(own, place), torch.from_numpy(draw[own]), draws
        law = law_of(Intervals(template, *known, torch.from_numpy(state[own]), kept))
        drawn = law.sample(limit := limits[own, place], rng)
        lengths[own, place] = np.minimum(drawn.lengths, limit)
        trains.signs[own, place] = signs = drawn.signs * (drawn.lengths <= limit)
        if in_turn:
            trains.times[own, place] = trains.times[own, place - 1] + lengths[own, place]
            trains.columns[MARK][own, place] = names[signs.astype(int)]
            state[own] = np.eye(states)[drawn.states] if states > 1 else 1
    if lost := int(((trains.signs == 0) & (lengths > 0) & np.isinf(deadlines[trial])).sum()):
        warn(f"{lost} simulated responses never came: give those rows a deadline.")
    if template.tick:
        lengths = np.minimum(np.round(lengths / template.tick) * template.tick, limits)
    times, labels = trains.times[:, :1] + lengths[:, 1:].cumsum(1), names[trains.signs.astype(int)]
    times = np.hstack([trains.times[:, :1], times])
    made = [
        replace(trials[at], times=times[row, :count], marks=labels[row, :count], end=None)
        for row, (at, count) in enumerate(zip(trial, trains.count, strict=True))
    ]
    return [
        replace(
            template, trials=made[at : at + len(trials)], source=None, notes=(), silent_marks=marks
        )
        for at in range(0, len(made), len(trials))
    ]
