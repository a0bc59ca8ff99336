"""Tables of choices and response times, with a row for each trial of an experiment."""

import re
from collections.abc import Sequence

import numpy as np

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.choices import (
    DEADLINE,
    NO_RESPONSE,
    check_seconds,
    session,
    upper_and_lower,
)
from pyro_excursions.events.reading.names import kind_of, named, pick, pick_several, stem
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing.labels import Labels, read_labels, read_trials
from pyro_excursions.events.reading.parsing.numbers import (
    blanks_in,
    holds_numbers,
    read_numbers,
    without_placeholders,
)
from pyro_excursions.events.reading.table import Table
from pyro_excursions.events.recording import Events
from pyro_excursions.events.units import unit_named, unit_ratio

# Each list is in order of preference.
_RESPONSES = ("responses?|resp", "choices?", "correct|accuracy|acc")
_SUBJECTS = ("(subject|subj|sub|participant)s?( ?(id|idx|no|nr|number))?", "p?id|animal|monkey")
# HSSM's code for a response that never came.
_OMITTED = -999.0


def _first_named(names: Sequence[str], patterns: tuple[str, ...]) -> str | None:
    found = (name for one in patterns for name in names if re.fullmatch(one, stem(name)))
    return next(found, None)


def _subjects(table: Table) -> str | None:
    """A column that differs in every row numbers the rows, whatever its name."""
    repeating = [name for name in table.names if not table.frame[name].is_unique]
    return _first_named(repeating, _SUBJECTS)


def holds_choices(table: Table, options: Options) -> bool:
    """If a column gives the times of events too, then those are read unless choices are asked for.

    Numbered columns, such as the onsets of stages, belong to a row's own clock.
    """
    if options.kind or options.column or options.censored or table.kind or table.time:
        return options.kind == "choices"
    lengths = named(table.names, "response times")
    timed = any(kind_of(n) and n not in lengths and not n[-1].isdigit() for n in table.names)
    answered = (
        _first_named(table.names, _RESPONSES)
        if options.mark_column is None
        else options.mark_column
    )
    return bool(lengths and answered and not timed and len(table.trials) < 2)


def choices_of(table: Table, options: Options) -> Events:
    """A session for each subject, in seconds, with the rows in the table's order."""
    time, response = _time_and_response(table, options)
    limit = _first_named(table.names, (DEADLINE,))
    lengths, marks, deadlines = _responses(table, time, response, limit, options)
    upper, lower = upper_and_lower(tuple(np.unique(marks).tolist()))
    table.notes.append(
        f"Read {quoted(time)} as response times and {quoted(response)} as choices: {quoted(upper)} "
        f"is the upper bound, and {'no response' if lower == NO_RESPONSE else quoted(lower)} the "
        "lower."
    )
    asked = _subjects(table) if options.trial_column is None else options.trial_column
    owners = pick_several(table.names, asked, "trial_column") if asked else []
    others = [name for name in table.names if name not in (time, response, limit, *owners)]
    columns = {name: _column(table, name, options) for name in others}
    if columns:
        table.notes.append(f"Kept {listed(columns)} beside the choices, for formulas.")
    columns |= {DEADLINE: deadlines} if limit else {}
    groups = {name: read_labels(table, name, options).per_row() for name in owners}
    everyone = Labels(np.zeros(len(lengths), np.intp), [""])
    sessions, trials = read_trials(table, owners, options) if owners else everyone, []
    for code, label in enumerate(sessions.names):
        if len(rows := np.flatnonzero((sessions.codes == code) & np.isfinite(lengths))):
            own = {name: column[rows] for name, column in columns.items()}
            facts = {name: str(column[rows[0]]) for name, column in groups.items()}
            trials.append(session(lengths[rows], marks[rows], own, label=label, covariates=facts))
    if owners:
        table.notes.append(f"Made a sequence for each value of {listed(owners)}.")
    return Events(trials, unit="s", notes=tuple(dict.fromkeys(table.notes)))


def _time_and_response(table: Table, options: Options) -> tuple[str, str]:
    found = sorted(named(table.names, "response times"), key=lambda name: stem(name) != "rt")
    if options.column:
        found = [pick(table.names, options.column, "column")]
    if not found or (len(found) > 1 and stem(found[0]) != "rt"):
        raise InputError(
            f"Which of the columns {listed(found or table.names)} has the response times? Give "
            f"it as {option('column')}, and choices as {option('kind')}."
        )
    if options.mark_column:
        return found[0], pick(table.names, options.mark_column, "mark_column")
    if not (response := _first_named(table.names, _RESPONSES)):
        raise InputError(f"No column is named response: name it with {option('mark_column')}.")
    return found[0], response


def _numbers(table: Table, name: str, options: Options) -> np.ndarray:
    numbers = read_numbers(table, name, options)
    if (wrong := numbers.unreadable | np.isinf(numbers.values)).any():
        raise InputError(f"{quoted(name)} is no number at {table.where(int(wrong.argmax()))}.")
    return numbers.values


def _responses(
    table: Table, time: str, response: str, limit: str | None, options: Options
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's length in seconds (inf to leave it out), its mark and its deadline."""
    unit = table.unit_of(time) or unit_named(options.unit or "s") or str(options.unit)
    if unit != "s":
        table.notes.append(f"Times were converted from {unit} to s.")
    values = _numbers(table, time, options)
    coded = values == _OMITTED
    values = without_placeholders(table, np.where(coded, np.nan, values), "lengths")
    lengths, deadlines = abs(values) * np.divide(*unit_ratio(unit, "s")), np.nan * values
    if limit:
        factor = np.divide(*unit_ratio(table.unit_of(limit) or unit, "s"))
        deadlines = _numbers(table, limit, options) * factor
    omitted = np.isnan(lengths) | blanks_in(table.frame[response])
    if omitted.all():
        raise InputError("No row has both a response and its time.")
    check_seconds(lengths[~omitted])
    marks = np.where(omitted, NO_RESPONSE, read_labels(table, response, options).per_row())
    # HDDM gives all the times of one response a minus sign, and no other negative time has a sense.
    negative = (values < 0) & ~omitted
    flipped = np.isin(marks, marks[negative])
    faults = {
        "The response time is not positive": negative & (values[flipped] > 0).any(),
        "The response time is 0": (lengths == 0) & ~omitted,
        "The deadline is not positive": deadlines <= 0,
        "The response comes after its deadline": (lengths > deadlines) & ~omitted,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"{fault} at {table.where(int(rows.argmax()))}: drop or mend that row."
            )
    lengths = np.where(omitted, np.nan_to_num(deadlines, nan=np.inf), lengths)
    if (lost := np.isinf(lengths)).any():
        rows, remedy = counted(int(lost.sum()), "row"), f"a column {DEADLINE!r}"
        if (coded & lost).any() and options.missing != "skip":
            raise InputError(
                f"There is no response in {rows}. To score them, say in {remedy} how long each "
                f"was waited for; to leave them out, give skip as {option('missing')}."
            )
        table.notes.append(
            f"Left out {rows} without a response. If those ran out of time, add {remedy}, or the "
            "fit will be biased towards quick responses."
        )
    return lengths, marks, deadlines


def _column(table: Table, name: str, options: Options) -> np.ndarray:
    if holds_numbers(table.frame[name]):
        numbers = read_numbers(table, name, options)
        if not numbers.unreadable.any():
            return numbers.values
    return read_labels(table, name, options).per_row()
