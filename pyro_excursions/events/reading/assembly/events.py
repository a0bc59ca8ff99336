"""Build a recording from a table."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.reading.assembly.timeline import Timeline, read_timeline
from pyro_excursions.events.reading.columns.roles import Roles, find_roles
from pyro_excursions.events.reading.columns.sequences import NO_ROW, Sequences
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing.labels import read_labels
from pyro_excursions.events.reading.parsing.numbers import holds_numbers, read_numbers
from pyro_excursions.events.reading.table import Table
from pyro_excursions.events.recording import Events


def events_of(table: Table, options: Options, start: float | None, end: float | None) -> Events:
    """The recording in a table. `start` and `end` replace the source's own window."""
    roles = find_roles(table, options)
    timeline = read_timeline(table, roles, options)
    marks = None
    if roles.mark:
        labels = read_labels(table, roles.mark, options)
        marks = timeline.seqs.parts(labels.per_row(), "")
        table.notes.append(f"Read the column {quoted(roles.mark)} as marks.")
    values, covariates = _other_columns(table, roles, timeline, options)
    trials, seqs = [], timeline.seqs
    for at, (trial, times) in enumerate(zip(seqs.trials, timeline.trains(), strict=True)):
        # Nothing was observed in a gap, so the window given only bounds the whole.
        begin = trial.start if start is None or at in seqs.resumed else start
        stop = trial.end if end is None or at + 1 in seqs.resumed else end
        if begin is None and times.size and times[0] < 0:
            row = next(row for row in seqs.rows[seqs.firsts[at] :] if row != NO_ROW)
            raise InputError(
                f"The time at {table.where(row)} is negative "
                f"({times[0]:g}); if observation began before 0, say when with {option('start')}."
            )
        constants = {name: each[at] for name, each in covariates.items() if each[at] is not None}
        trials.append(
            replace(
                trial,
                times=times,
                marks=None if marks is None else marks[at],
                values={name: parts[at] for name, parts in values.items()},
                start=begin,
                end=stop,
                covariates={**trial.covariates, **constants},
            )
        )
    origin = timeline.origin.iso() if timeline.origin else None
    return Events(trials, unit=timeline.unit, notes=tuple(table.notes), origin=origin)


def _other_columns(
    table: Table, roles: Roles, timeline: Timeline, options: Options
) -> tuple[dict[str, list[NDArray[Any]]], dict[str, list[Any]]]:
    """The numbers beside each event, and what is constant within each of several trials."""
    values: dict[str, list[NDArray[Any]]] = {}
    covariates: dict[str, list[Any]] = {}
    unused = []
    several, grouping = len(timeline.seqs.trials) > 1, roles.grouping
    kept = roles.others + (grouping.trials if len(grouping.columns) > 1 else [])
    if grouping.cells and grouping.cells.lower() != "cell":
        kept.append(grouping.cells)
    for name in kept:
        key = name if name.lower() in {*values, *covariates} else name.lower()
        numbers = _numbers_in(table, name, options)
        constants = None
        if numbers is not None:
            values[key] = timeline.seqs.parts(numbers, np.nan)
            constants = _constants(numbers, timeline.seqs) if several else None
        elif several:
            labels = read_labels(table, name, options)
            codes = _constants(labels.codes, timeline.seqs) if any(labels.names) else None
            constants = codes and [None if code is None else labels.names[code] for code in codes]
        if constants:
            covariates[key] = constants
        elif numbers is None:
            unused.append(name)
    if values:
        table.notes.append(f"Kept the numbers in {listed(values)} beside the events.")
    if covariates:
        table.notes.append(f"Kept {listed(covariates)} as covariates of the trials.")
    if unused:
        hint = "" if roles.mark else f"; {option('mark_column')} reads one as marks"
        table.notes.append(f"Did not use the columns {listed(unused)}{hint}.")
    return values, covariates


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
    return numbers.values


def _constants(column: NDArray[Any], seqs: Sequences) -> list[Any] | None:
    """Each trial's one value (None if it has no rows), unless the column varies within a trial."""
    real = seqs.rows != NO_ROW
    cells, owners = column[seqs.rows[real]], seqs.owners[real]
    if ((cells[1:] != cells[:-1]) & (owners[1:] == owners[:-1])).any() or (cells != cells).any():
        return None
    last = np.diff(owners, append=-1) != 0
    found = dict(zip(owners[last].tolist(), cells[last].tolist(), strict=True))
    return [found.get(at) for at in range(len(seqs.trials))]
