"""A recording cut into the terms of its likelihood."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events


@dataclass(frozen=True)
class Terms:
    """One entry for each stretch between events, or between an event and an end of its trial.

    Attributes:
        trial, count: The stretch follows the first `count` events of this trial.
        complete: Whether it ends in an event, rather than being censored.
        signs: That event's sign; 1 where there is none.
    """

    trial: np.ndarray
    count: np.ndarray
    start: np.ndarray
    length: np.ndarray
    complete: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, events: Events, opening: bool, signs: list[np.ndarray] | None) -> Self:
        """With `opening`, the stretch from each trial's start to its first event counts too."""
        columns = []
        for index, trial in enumerate(events.trials):
            size = trial.times.size
            end = np.nan if trial.end is None else trial.end
            edges = np.concatenate([[trial.start or 0.0], trial.times, [end]])
            count = np.arange(max(trial.given, 0 if opening else 1), size + 1)
            length = edges[count + 1] - edges[count]
            count = count[(length > 0) | ((count > 0) & (count < size))]
            sides = np.ones(size + 1) if signs is None else np.append(signs[index], 1.0)
            length = edges[count + 1] - edges[count]
            columns.append(
                (0 * count + index, count, edges[count], length, count < size, sides[count])
            )
        terms = cls(*map(np.concatenate, zip(*columns, strict=True)))
        if not len(terms.length):
            raise InputError("There are too few events: an interval needs two in one trial.")
        if events.tick is None and not terms.length.all():
            raise InputError(
                "Some events are simultaneous, and a length of 0 has no density: merge the ties, "
                "or give the clock's step with --tick (tick= in Python)."
            )
        return terms
