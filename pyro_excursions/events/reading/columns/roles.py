"""Give each column its role: the events, their marks, and the trials and cells that part them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, listed, option, quoted
from pyro_excursions.events.reading import names
from pyro_excursions.events.reading.columns.censoring import FollowUp, find_follow_up
from pyro_excursions.events.reading.columns.evidence import Choice, choose_events
from pyro_excursions.events.reading.columns.sequences import Grouping, gather_rows
from pyro_excursions.events.reading.columns.survey import Survey
from pyro_excursions.events.reading.names import named, only
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing import shapes
from pyro_excursions.events.reading.parsing.labels import read_labels, read_trials
from pyro_excursions.events.reading.parsing.moments import Source, columns_of, read_moments_or_nan
from pyro_excursions.events.reading.table import Table

# Up to this many trials may well have one event each.
_FEW_TRIALS = 3

Codes = NDArray[np.intp]


@dataclass(frozen=True)
class Roles:
    """The columns with a meaning, and the `others`."""

    events: Choice
    grouping: Grouping
    mark: str | None
    others: list[str]
    follow_up: FollowUp | None = None


def find_roles(table: Table, options: Options) -> Roles:
    """The roles that the options, the names and the content give."""
    trials, mark = trial_columns(table, options), _mark_column(table, options)
    groups, survey = [*trials, *cell_columns(table, options)], Survey(table, options)
    free = [name for name in table.names if name not in (*groups, mark)]
    used: list[str | None] = [mark]
    if follow_up := find_follow_up(survey, free, groups):
        choice, used = Choice(follow_up.source), [mark, follow_up.start, follow_up.status]
    else:
        choice = choose_events(survey, free)
    if follow_up and follow_up.subject:
        grouping = Grouping([], follow_up.subject)
    else:
        grouping = find_grouping(table, trials, mark, choice.source, options)
    used += [*columns_of(choice.source), *grouping.columns]
    return Roles(choice, grouping, mark, [n for n in table.names if n not in used], follow_up)


def _mark_column(table: Table, options: Options) -> str | None:
    asked = options.mark_column
    if asked == "cell" and not names.matching(table.names, asked):
        asked = next(iter(cell_columns(table, options)), asked)
    if asked is not None:
        return names.pick(table.names, asked, "mark_column") if asked else None
    return _usual(table, "marks", "mark_column") or _usual(table, "event types", "mark_column")


def _usual(table: Table, meaning: str, setting: str) -> str | None:
    """The one of several columns whose name has this meaning."""
    return only(named(table.names, meaning), "columns", setting) if len(table.names) > 1 else None


def trial_columns(table: Table, options: Options) -> list[str]:
    """The columns that were asked for as trials, or the one that is named so."""
    asked = options.trial_column
    if asked and table.trials:
        raise InputError(f"The data are already in trials; leave out {option('trial_column')}.")
    if asked:
        return names.pick_several(table.names, asked, "trial_column")
    if asked == "" or table.trials:
        return []
    found = _usual(table, "trials", "trial_column")
    return [found] if found else []


def cell_columns(table: Table, options: Options) -> list[str]:
    """The columns that say which cell, channel or subject a row is from, the finest first."""
    if table.cells:
        return [table.cells]
    asked = [*names.matching(table.names, options.column or ""), options.values]
    named = [name for name in table.names if names.cell_rank(name) and name not in asked]
    found = [name for name in named if _holds_labels(table, name, options)]
    return sorted(found, key=names.cell_rank)


def _holds_labels(table: Table, name: str, options: Options) -> bool:
    """Labels repeat and have no fractions, unlike ids of rows and measurements."""
    labels = read_labels(table, name, options).names
    fractions = any(
        "." in label and label.lstrip("-").replace(".", "").isdigit() for label in labels
    )
    most = len(table.frame) - 1 if len(table.frame) < shapes.ENOUGH else len(table.frame) / 2
    return not fractions and len(labels) <= max(most, len(table.names) > 1)


def with_one_cell(table: Table, options: Options) -> Table:
    """The part of a table that `cell` chooses, or `sheet` if the source has no other parts."""
    wanted = options.cell or options.sheet
    if not wanted:
        return table
    columns = cell_columns(table, options)
    if options.trial_column:
        asked = trial_columns(table, options)
        columns = [name for name in asked if name in columns] or columns or asked
    else:
        columns = _distinguishing(table, columns, options) or columns[:1]
    if columns and (options.cell or cell_columns(table, options)):
        labels = read_trials(table, columns, options)
        chosen = names.pick_cell(labels.names, options)
        part = table.select(labels.codes == labels.names.index(chosen))
        for name in () if options.trials else {*trial_columns(table, options)} - {*columns}:
            if absent := table.frame[name].nunique() - part.frame[name].nunique():
                part.notes.append(
                    f"This cell has no row in {absent:,} of the other cells' trials. If it was "
                    f"observed and silent in them, keep them with {option('trials')}."
                )
    elif not options.cell:
        table.notes.append(f"The data have no parts for {option('sheet')} to choose from.")
        return table
    elif len(table.trials) > 1:
        titles = [trial.label for trial in table.trials]
        chosen = names.pick_cell(titles, options)
        part = table.select_trials(np.array(titles) == chosen)
    else:
        raise InputError(
            f"Nothing in the data names cells for {option('cell')} to choose from; "
            f"name their column with {option('trial_column')}, or give {option('layout')}."
        )
    part.notes.append(f"Read only the cell {quoted(chosen)}.")
    return part


def _distinguishing(table: Table, columns: list[str], options: Options) -> list[str]:
    """The fewest of the cell columns that tell as many cells apart as all of them."""
    codes = {name: read_labels(table, name, options).codes for name in columns}
    varied = [name for name in columns if codes[name].any()]
    for name in varied:
        if all(_determines(codes[name], codes[other]) for other in varied if other != name):
            return [name]
    return varied[::-1]


def _determines(codes: Codes, other: Codes) -> bool:
    """Whether rows that agree in `codes` always agree in `other`."""
    lookup = np.zeros(codes.max(initial=0) + 1, dtype=other.dtype)
    lookup[codes] = other
    return bool((lookup[codes] == other).all())


def _joint_codes(table: Table, columns: list[str], options: Options) -> Codes:
    codes = np.repeat(np.arange(len(table.sizes) or 1), table.sizes or [len(table.frame)])
    for name in columns:
        labels = read_labels(table, name, options)
        codes = pd.factorize(codes * len(labels.names) + labels.codes)[0]
    return codes


def find_grouping(
    table: Table, trials: list[str], mark: str | None, time: Source, options: Options
) -> Grouping:
    """Keep cells apart unless the trials or marks already do, and see through row counters."""
    columns = [name for name in cell_columns(table, options) if name != time]
    cells = None
    settled = options.trial_column == "" or any(name in (*trials, mark) for name in columns)
    if columns and not settled:
        cells = _cells_to_separate(table, columns, trials, mark, options)
    grouping = Grouping(trials, cells, () if cells else tuple(columns))
    if trials and options.trial_column is None and _counts_rows(table, grouping, time, options):
        table.notes.append(f"The column {quoted(trials[0])} only counts rows, and splits nothing.")
        return find_grouping(table, [], mark, time, options)
    if (
        options.trial_column == ""
        and mark not in columns
        and _distinguishing(table, columns, options)
    ):
        table.notes.append(f"Pooled the events of every {listed(columns)}.")
    return grouping


def _cells_to_separate(
    table: Table, columns: list[str], trials: list[str], mark: str | None, options: Options
) -> str | None:
    parted = [_joint_codes(table, trials, options)]
    # Marks that hardly repeat, such as magnitudes, tell rows apart and not cells.
    if mark and 2 * (marks := _joint_codes(table, [mark], options)).max(initial=0) < marks.size:
        parted.append(marks)
    mixed = [
        name
        for name in columns
        if not any(_determines(by, read_labels(table, name, options).codes) for by in parted)
    ]
    found = _distinguishing(table, mixed, options)
    if found and table.trials:
        raise InputError(
            f"Each trial holds several of {listed(found)}; choose one with {option('cell')}, "
            f"or keep them all by giving that column as {option('mark_column')}."
        )
    if len(found) > 1:
        raise InputError(
            f"The columns {listed(found)} each tell cells apart; give one of them, or "
            f"{quoted(','.join([*found, *trials]), 120)} for every combination, "
            f"as {option('trial_column')}."
        )
    return found[0] if found else None


def _counts_rows(table: Table, grouping: Grouping, time: Source, options: Options) -> bool:
    """Whether a column that is named like trials gives each row a number of its own."""
    count, (name,) = len(table.frame), grouping.trials
    labels = read_labels(table, name, options)
    if options.trials or count <= _FEW_TRIALS or (labels.codes[1:] == labels.codes[:-1]).any():
        return False
    if _joint_codes(table, grouping.columns, options).max() + 1 < count:
        if count >= shapes.ENOUGH and (np.diff(labels.codes) == 1).mean() >= 0.75:
            raise InputError(
                f"The column {quoted(name)} counts rows and then restarts; give the column that "
                f"names the sequences, or '' for one sequence, as {option('trial_column')}."
            )
        return False
    if not isinstance(time, str) or options.kind == "intervals":
        return True
    kind = options.kind or table.kind or names.kind_of(time)
    if kind != "times" or (names.means(time, "response times") and not options.kind):
        return True
    # Times that go back and forth are each on the clock of their own trial.
    moments = read_moments_or_nan(replace(table, notes=[]), time, options)
    apart = Grouping([], next(iter(cell_columns(table, options)), None))
    seqs = gather_rows(replace(table, notes=[]), apart, options)
    steps = seqs.steps(moments.values)
    return moments.dated or not ((steps < 0).any() and (steps > 0).any())
