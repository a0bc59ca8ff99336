"""Events as counts on a clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Ticks:
    """The ticks of all trials, end to end.

    Attributes:
        step: The time between ticks.
        counts: [ticks, axes], the events in the step that leads to each tick.
        bounds: Where each trial begins, and where the last ends.
        from_zero: For each trial, whether it starts at 0 rather than from a diffuse state.
        sides: [trials, axes], the sign at the first tick, or 0 if it is not known.
    """

    step: float
    counts: np.ndarray
    bounds: np.ndarray
    from_zero: np.ndarray
    sides: np.ndarray

    @property
    def size(self) -> int:
        return self.counts.shape[0]

    @property
    def axes(self) -> int:
        return self.counts.shape[1]

    @cached_property
    def moves(self) -> np.ndarray:
        """Whether each tick follows another of its trial."""
        moves = np.ones(self.size, dtype=bool)
        moves[self.bounds[:-1]] = False
        return moves

    @cached_property
    def gaps(self) -> np.ndarray:
        """The lengths of the stretches in which an axis has no event."""
        cuts = (np.union1d(np.flatnonzero(column), self.bounds) for column in self.counts.T)
        return np.concatenate([np.diff(cut) for cut in cuts]) * self.step

    @cached_property
    def spread(self) -> float:
        """The typical size of the state: half the root of the gap that covers a random time."""
        return float(np.sqrt((self.gaps**2).sum() / self.gaps.sum())) / 2
