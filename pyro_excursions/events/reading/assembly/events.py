"""Build a recording from a table."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.reading.assembly.choices import choices_of, holds_choices
from pyro_excursions.events.reading.assembly.meaning import read_timeline
from pyro_excursions.events.reading.assembly.observation import Window, split_at_gaps, within
from pyro_excursions.events.reading.assembly.timeline import Timeline
from pyro_excursions.events.reading.columns.roles import Roles, find_roles
from pyro_excursions.events.reading.columns.sequences import NO_ROW, Sequences, gather_rows
from pyro_excursions.events.reading.names import means, means_lengths
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.labels import read_labels
from pyro_excursions.events.reading.parsing.numbers import (
    holds_numbers,
    read_numbers,
    without_placeholders,
)
from pyro_excursions.events.reading.parsing.shapes import Values, is_whole
from pyro_excursions.events.reading.table import Table
from pyro_excursions.events.recording import Events

_LOOKED_AT = 5_000


def events_of(table: Table, options: Options, window: Window) -> Events:
    """The recording in a table. It is split at its gaps, unless its rows are known to be one."""
    if holds_choices(table, options):
        return within(choices_of(table, options), window)
    roles = find_roles(table, options)
    seqs = gather_rows(table, roles.grouping, options)
    timeline = read_timeline(table, roles, seqs, options)
    marks = None
    if roles.mark:
        marks = timeline.seqs.parts(read_labels(table, roles.mark, options).per_row(), "")
        table.notes.append(f"Read the column {quoted(roles.mark)} as marks.")
    values, covariates = _other_columns(table, roles, seqs, timeline, options)
    trials = []
    for at, (trial, times) in enumerate(zip(timeline.seqs.trials, timeline.trains(), strict=True)):
        start = trial.start
        if start is None and times.size and times[0] < 0:
            if window.start is None:
                row = next(r for r in timeline.seqs.rows[timeline.seqs.firsts[at] :] if r != NO_ROW)
                raise InputError(
                    f"The time at {table.where(row)} is negative ({times[0]:g}); "
                    f"if observation began before 0, say when with {option('start')}."
                )
            start = min(window.start, times[0])
        constants = {name: each[at] for name, each in covariates.items() if each[at] is not None}
        trials.append(
            replace(
                trial,
                times=times,
                marks=None if marks is None else marks[at],
                values={name: parts[at] for name, parts in values.items()},
                start=start,
                covariates={**trial.covariates, **constants},
            )
        )
    origin = timeline.origin.iso() if timeline.origin else None
    notes = tuple(dict.fromkeys(table.notes))
    events = within(Events(trials, unit=timeline.unit, notes=notes, origin=origin), window)
    if options.trial_column == "" or (roles.follow_up and roles.follow_up.kind == "times"):
        return events
    trials = [part for trial in events.trials for part in split_at_gaps(trial)]
    check_size(len(trials), "trials")
    return replace(events, trials=trials)


def _other_columns(
    table: Table, roles: Roles, seqs: Sequences, timeline: Timeline, options: Options
) -> tuple[dict[str, list[NDArray[Any]]], dict[str, list[Any]]]:
    """The numbers beside each event, and what is constant within each of several trials."""
    values: dict[str, list[NDArray[Any]]] = {}
    covariates: dict[str, list[Any]] = {}
    unused = []
    grouping, trials = roles.grouping, timeline.seqs.trials
    several = len(trials) > 1 or trials[0].gaps.size
    kept = roles.others + (grouping.trials if len(grouping.columns) > 1 else [])
    if grouping.cells and grouping.cells.lower() != "cell":
        kept.append(grouping.cells)
    for name in kept:
        key = name if name.lower() in {*values, *covariates} else name.lower()
        numbers = _numbers_in(table, name, options)
        constants = None
        if numbers is not None:
            values[key] = timeline.seqs.parts(numbers, np.nan)
            constants = _constants(numbers, seqs) if several else None
        elif several:
            labels = read_labels(table, name, options)
            codes = _constants(labels.codes, seqs) if any(labels.names) else None
            constants = codes and [None if code is None else labels.names[code] for code in codes]
        if constants:
            covariates[key] = constants
        elif numbers is None:
            unused.append(name)
        elif not several and _could_name_cells(numbers):
            table.notes.append(
                f"The few whole numbers in {quoted(name)} repeat. If they name cells, which are "
                f"now pooled, give that column as {option('trial_column')}."
            )
    if values:
        table.notes.append(f"Kept the numbers in {listed(values)} beside the events.")
    if covariates:
        table.notes.append(f"Kept {listed(covariates)} as covariates of the trials.")
    if unused:
        hint = "" if roles.mark else f"; {option('mark_column')} reads one as marks"
        table.notes.append(f"Did not use the columns {listed(unused)}{hint}.")
    return values, covariates


def _could_name_cells(numbers: Values) -> bool:
    """Whether a column has three or more labels that take turns. Two are more often a side."""
    first = numbers[:_LOOKED_AT]
    count = np.unique(first).size
    turns = np.count_nonzero(np.diff(first))
    return is_whole(first) and 2 < count <= min(first.size / 4, turns / 2)


def _numbers_in(table: Table, name: str, options: Options) -> NDArray[np.float64] | None:
    """A side column's numbers. Its faults are noted, since the events do not depend on it."""
    if not holds_numbers(table.frame[name]):
        return None
    try:
        numbers = read_numbers(table, name, options)
    except InputError as error:
        table.notes.append(str(error))
        return None
    if numbers.unreadable.any():
        table.notes.append(
            f"In {quoted(name)}, {counted(int(numbers.unreadable.sum()), 'cell')} of text became "
            f"NaN, the first at {table.where(int(np.argmax(numbers.unreadable)))}."
        )
    if means(name, "magnitudes"):
        return without_placeholders(table, numbers.values, "magnitudes")
    if means_lengths(name):
        return without_placeholders(table, numbers.values, "lengths")
    return numbers.values


def _constants(column: NDArray[Any], seqs: Sequences) -> list[Any] | None:
    """Each trial's one value (None if it has no rows), unless the column varies within a trial."""
    cells, owners = column[seqs.rows], seqs.owners
    if ((cells[1:] != cells[:-1]) & (owners[1:] == owners[:-1])).any() or (cells != cells).any():
        return None
    last = np.diff(owners, append=-1) != 0
    found = dict(zip(owners[last].tolist(), cells[last].tolist(), strict=True))
    return [found.get(at) for at in range(len(seqs.trials))]
