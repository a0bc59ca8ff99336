"""The rows of a table, gathered into sequences."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import counted, option, quoted
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.labels import read_labels, read_trials
from pyro_excursions.events.reading.parsing.shapes import Values
from pyro_excursions.events.reading.table import Table, empty_trial
from pyro_excursions.events.recording import Trial

# In place of the row of an event that has none. As an index, it picks what was appended.
NO_ROW = -1


@dataclass(frozen=True)
class Grouping:
    """The columns that name `trials`, one of `cells` to keep apart, and cells left `pooled`."""

    trials: list[str]
    cells: str | None = None
    pooled: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return [self.cells, *self.trials] if self.cells else self.trials


@dataclass(frozen=True)
class Sequences:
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

    def parts(self, column: NDArray[Any], filler: Any = 0) -> list[NDArray[Any]]:
        """A column by sequence, with `filler` for `NO_ROW`."""
        return np.split(np.append(column, filler)[self.rows], self.firsts[1:])

    def with_extra(self, places: NDArray[np.intp], owners: NDArray[np.intp]) -> "Sequences":
        """With a `NO_ROW` before each of these places in `rows`, in the sequences `owners`."""
        sizes = self.sizes + np.bincount(owners, minlength=self.sizes.size)
        return replace(self, rows=np.insert(self.rows, places, NO_ROW), sizes=sizes)

    def cut(self, gaps: NDArray[np.bool_]) -> "Sequences":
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
        return Sequences(trials, self.rows, np.array(sizes), frozenset(resumed))


def gather_rows(table: Table, grouping: Grouping, options: Options) -> Sequences:
    """The table's sequences, with their rows in the source's order."""
    count = len(table.frame)
    if not grouping.columns or not count:
        trials = list(table.trials) or [empty_trial()]
        return Sequences(trials, np.arange(count), np.array(table.sizes or [count]), table.resumed)
    labels = read_trials(table, grouping.columns, options)
    trials = [empty_trial(label=label) for label in labels.names]
    # NumPy sorts small integers in linear time.
    rows = np.argsort(labels.codes.astype(np.min_scalar_type(len(trials))), kind="stable")
    seqs = Sequences(trials, rows, np.bincount(labels.codes))
    by = " and ".join(map(quoted, grouping.columns))
    if not grouping.cells:
        table.notes.append(f"Split the rows into {counted(len(trials), 'trial')} by {by}.")
        return seqs
    table.notes.append(
        f"Split the rows into {counted(len(trials), 'sequence')} by {by}; choose one cell with "
        f"{option('cell')}, or merge them by giving {quoted(grouping.cells)} as "
        f"{option('mark_column')}."
    )
    cells = read_labels(table, grouping.cells, options)
    owners = cells.codes[seqs.rows[seqs.firsts]]
    trials = [
        replace(trial, covariates={"cell": cells.names[owner]})
        for trial, owner in zip(trials, owners, strict=True)
    ]
    return replace(seqs, trials=trials)
