"""The rows of a table, gathered into sequences."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.shapes import Values
from pyro_excursions.events.recording import Trial


@dataclass(frozen=True)
class Runs:
    """Which rows make each sequence.

    Attributes:
        trials: The sequences, without their events.
        rows: The table's rows, sequence after sequence.
        sizes: How many of `rows` each sequence has.
        resumed: The positions of the sequences that continue the one before, after a gap.
    """

    trials: list[Trial]
    rows: NDArray[np.intp]
    sizes: NDArray[np.intp]
    resumed: frozenset[int] = frozenset()

    @property
    def firsts(self) -> NDArray[np.intp]:
        """Where each sequence begins in `rows`."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def owners(self) -> NDArray[np.intp]:
        """The sequence of each of `rows`."""
        return np.repeat(np.arange(self.sizes.size), self.sizes)

    def steps(self, column: Values, between: float = 0.0) -> Values:
        """The changes of a column from row to row, and `between` where a sequence ends."""
        steps, firsts = np.diff(column[self.rows]), self.firsts
        steps[firsts[(firsts > 0) & (firsts < self.rows.size)] - 1] = between
        return steps

    def parts(self, column: NDArray) -> list[NDArray]:
        """A column by sequence."""
        return np.split(column[self.rows], self.firsts[1:])

    def cut(self, gaps: NDArray[np.bool_]) -> "Runs":
        """These sequences, split at each step that is a gap."""
        cuts = np.flatnonzero(gaps) + 1
        check_size(len(self.trials) + cuts.size, "trials")
        by_trial = np.split(cuts, np.searchsorted(cuts, self.firsts[1:]))
        trials: list[Trial] = []
        sizes, resumed = [], set()
        for at, (trial, first, inner) in enumerate(
            zip(self.trials, self.firsts, by_trial, strict=True)
        ):
            sizes += np.diff([first, *inner, first + self.sizes[at]]).tolist()
            for number in range(inner.size + 1):
                if number or at in self.resumed:
                    resumed.add(len(trials))
                label = f"{trial.label}:{number + 1}".lstrip(":") if inner.size else trial.label
                start = None if number else trial.start
                end = trial.end if number == inner.size else None
                trials.append(replace(trial, label=label, start=start, end=end))
        return Runs(trials, self.rows, np.array(sizes), frozenset(resumed))
