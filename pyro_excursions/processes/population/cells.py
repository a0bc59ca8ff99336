"""A recording of many cells, seen from each of them."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Signal, Trial


@dataclass(frozen=True, eq=False, repr=False)
class CellEvents(Events):
    """One cell's events. The trains of the other cells are among each trial's `inputs`.

    Attributes:
        cell: Its name.
        cells: Those of the whole population, in order.
        time_scale: The median interval between two events of one cell, over all the cells.
    """

    cell: str = ""
    cells: tuple[str, ...] = ()
    time_scale: float = 1.0

    @property
    def others(self) -> list[str]:
        return [name for name in self.cells if name != self.cell]


def in_natural_order(names: tuple[str, ...]) -> tuple[str, ...]:
    """So that cell 2 comes before cell 10."""
    return tuple(sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name)))


def watched(trial: Trial) -> tuple[float, float]:
    """When the cells were watched. An unknown end is taken from the first or the last event."""
    first, last = trial.times[[0, -1]] if trial.times.size else [trial.start or 0.0] * 2
    start = float(first if trial.start is None else trial.start)
    return start, float(last if trial.end is None else trial.end)


def marks_of(trial: Trial) -> np.ndarray:
    if trial.marks is None and trial.times.size:
        raise InputError(
            "A population needs each event's cell: give --mark-column (mark_column= in Python)."
        )
    return np.zeros(0, str) if trial.marks is None else trial.marks


@lru_cache(maxsize=8)
def by_cell(events: Events, cells: tuple[str, ...]) -> dict[str, CellEvents]:
    """Each cell's own events, with the others' as inputs."""
    if unknown := set(events.mark_names) - set(cells):
        raise InputError(
            f"The cell {min(unknown)!r} is not one of the population's. To allow for a cell that "
            "has no fitted events, list it in their silent_marks, or split them with holdout."
        )
    trials, gaps = {name: list[Trial]() for name in cells}, [np.zeros(0)]
    for trial in events.trials:
        if clash := set(cells) & set(trial.signals):
            raise InputError(f"An input and a cell are both named {min(clash)!r}: rename one.")
        masks = {name: marks_of(trial) == name for name in cells}
        trains = {name: Signal(trial.times[mask]) for name, mask in masks.items()}
        gaps += [np.diff(train.times) for train in trains.values()]
        start, end = watched(trial)
        for name, mask in masks.items():
            others = {other: train for other, train in trains.items() if other != name}
            unscored = trial.given > trial.times.size
            given = int(mask[: trial.given].sum()) + unscored
            inputs = {**trial.inputs, **others}
            trials[name].append(
                trial.select(mask, start=start, end=end, given=given, inputs=inputs)
            )
    lengths = np.concatenate(gaps)
    scale = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
    return {
        name: CellEvents(
            own, events.tick, unit=events.unit, cell=name, cells=cells, time_scale=scale
        )
        for name, own in trials.items()
    }
