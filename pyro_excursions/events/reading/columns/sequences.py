"""The rows of a table, gathered into sequences."""

import re
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.labels import Labels, read_labels, read_trials
from pyro_excursions.events.reading.parsing.shapes import Values
from pyro_excursions.events.reading.table import Table, empty_trial
from pyro_excursions.events.recording import Trial
from pyro_excursions.events.windows import Windows, union

# In place of the row of an event that has none. As an index, it picks what was appended.
NO_ROW = -1
# Numbers that lie further apart than this, on average, are names and count nothing.
_SPARSEST = 20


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
    """

    trials: list[Trial]
    rows: NDArray[np.intp]
    sizes: NDArray[np.intp]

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

    def select(self, keep: NDArray[np.bool_]) -> "Sequences":
        """With only some of `rows`. Every sequence stays."""
        if keep.all():
            return self
        sizes = np.bincount(self.owners[keep], minlength=self.sizes.size)
        return replace(self, rows=self.rows[keep], sizes=sizes)

    def sorted_by(self, column: Values) -> "Sequences":
        """With the rows of each sequence in the order of a column."""
        return replace(self, rows=self.rows[np.lexsort((column[self.rows], self.owners))])

    def with_gaps(self, owners: NDArray[np.intp], gaps: Windows) -> "Sequences":
        """With more gaps, each in the sequence that the sorted `owners` give."""
        trials = list(self.trials)
        places, firsts = np.unique(owners, return_index=True)
        for at, more in zip(places, np.split(gaps, firsts[1:]), strict=False):
            trials[at] = replace(trials[at], gaps=union(trials[at].gaps, more))
        return replace(self, trials=trials)


def gather_rows(table: Table, grouping: Grouping, options: Options) -> Sequences:
    """The table's sequences, with their rows in the source's order."""
    count = len(table.frame)
    if not grouping.columns or not count:
        if options.trials:
            raise InputError(
                f"For {option('trials')}, name their column with {option('trial_column')}."
            )
        trials = list(table.trials) or [empty_trial()]
        return Sequences(trials, np.arange(count), np.array(table.sizes or [count]))
    labels = read_trials(table, grouping.columns, options)
    if options.trials:
        labels = _with_all_trials(table, grouping.columns, options)
    elif grouping.trials:
        _note_absent_trials(table, grouping.columns, len(labels.names), options)
    facts: list[dict[str, str]] = [{} for _ in labels.names]
    by, choice = " and ".join(map(quoted, grouping.columns)), ""
    if grouping.cells:
        cells = set(read_labels(table, grouping.cells, options).names)
        facts = [{"cell": _cell_in(label, cells)} for label in labels.names]
        choice = (
            f"; choose one cell with {option('cell')}, or merge them by giving "
            f"{quoted(grouping.cells)} as {option('mark_column')}"
        )
    noun = "sequence" if grouping.cells else "trial"
    table.notes.append(f"Split the rows into {counted(len(facts), noun)} by {by}{choice}.")
    pairs = zip(labels.names, facts, strict=True)
    trials = [empty_trial(label=label, covariates=covariates) for label, covariates in pairs]
    # NumPy sorts small integers in linear time.
    rows = np.argsort(labels.codes.astype(np.min_scalar_type(len(trials))), kind="stable")
    return Sequences(trials, rows, np.bincount(labels.codes, minlength=len(trials)))


def _cell_in(label: str, cells: set[str]) -> str:
    """The cell that a label such as "4:2" begins with. Its own name may hold a colon."""
    beginnings = accumulate(label.split(":"), "{}:{}".format)
    return max(cells.intersection(beginnings), key=len, default=label)


def _with_all_trials(table: Table, columns: list[str], options: Options) -> Labels:
    """Each trial that the option `trials` lists, within each label of the other columns."""
    own, wanted = read_trials(table, columns[-1:], options), str(options.trials)
    labels = [label.strip() for label in wanted.split(",") if label.strip()]
    if found := re.fullmatch(r"(?:(\d{1,9}) *- *)?(\d{1,9})", wanted):
        first = int(found[1] or "0" not in own.names)
        numbers = range(first, int(found[2]) + (1 if found[1] else first))
        check_size(len(numbers), "trials")
        spellings = {int(name): name for name in own.names if name.isdecimal()}
        labels = [spellings.get(number, str(number)) for number in numbers]
    places = {label: at for at, label in enumerate(dict.fromkeys(labels))}
    if strays := [name for name in own.names if name not in places]:
        raise InputError(f"{option('trials')} lacks {listed(strays)}, which the data have.")
    codes = np.array([places[name] for name in own.names])[own.codes]
    if len(columns) == 1:
        return Labels(codes, list(places))
    outer = read_trials(table, columns[:-1], options)
    check_size(len(outer.names) * len(places), "trials")
    names = [f"{one}:{label}" for one in outer.names for label in places]
    return Labels(outer.codes * len(places) + codes, names)


def _note_absent_trials(table: Table, columns: list[str], count: int, options: Options) -> None:
    """A trial without events has no row, and leaving it out makes the rate too high."""
    own = read_trials(table, columns[-1:], options).names
    outer = len(read_trials(table, columns[:-1], options).names) if len(columns) > 1 else 1
    span, example = len(own), "their labels"
    if all(name.isdecimal() and len(name) < 10 for name in own):
        first, last = int(own[0]), int(own[-1])
        first = min(first, 1) if first <= last - first else first
        if last - first < _SPARSEST * len(own):
            span, example = last - first + 1, f"'{first}-{last}'"
    if count < outer * span:
        table.notes.append(
            f"No row has {outer * span - count:,} of the {outer * span:,} trials that "
            f"{listed(columns)} suggest. If they were observed and had no events, keep them by "
            f"giving {example} as {option('trials')}."
        )
