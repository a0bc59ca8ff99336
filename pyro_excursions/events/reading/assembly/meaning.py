"""Decide what a table's numbers are, and what its missing ones mean, and make a timeline."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.reading.assembly.ordering import (
    first_out_of_order,
    in_order,
    listed_once,
    not_sorted,
)
from pyro_excursions.events.reading.assembly.timeline import (
    Timeline,
    from_counts,
    from_intervals,
    from_spans,
    from_times,
)
from pyro_excursions.events.reading.columns.roles import Roles
from pyro_excursions.events.reading.columns.sequences import Sequences
from pyro_excursions.events.reading.names import distinct, kind_of, means, named
from pyro_excursions.events.reading.options import Options, no_sampling_rate
from pyro_excursions.events.reading.parsing import shapes
from pyro_excursions.events.reading.parsing.moments import (
    Moments,
    columns_of,
    read_moments,
    read_moments_or_nan,
)
from pyro_excursions.events.reading.parsing.numbers import without_placeholders
from pyro_excursions.events.reading.parsing.shapes import Values
from pyro_excursions.events.reading.parsing.timestamps import Stamps
from pyro_excursions.events.reading.table import Table
from pyro_excursions.events.recording import Trial
from pyro_excursions.events.units import unit_named, unit_ratio
from pyro_excursions.events.windows import Windows

_MEANINGS = {"times": "event times", "intervals": "intervals", "counts": "counts in bins"}
# Negative response times carry a choice if their median is within this factor of the others'.
_ALIKE = 3.0


def read_timeline(
    table: Table, roles: Roles, seqs: Sequences, options: Options, origin: Stamps | None = None
) -> Timeline:
    """Read, order and check the times. Timestamps count from `origin`, or else the first."""
    source, follow_up, starts = roles.events.source, roles.follow_up, None
    if follow_up and follow_up.start:
        starts = read_moments(table, follow_up.start, options, origin)
    moments = read_moments_or_nan(table, source, options, starts.origin if starts else origin)
    kind = follow_up.kind if follow_up else _stated_kind(table, roles, moments, options)
    responses = kind in (None, "intervals") and means(columns_of(source)[0], "response times")
    moments = replace(moments, values=_usable(table, roles, moments, kind, responses))
    present = seqs.select(~np.isnan(moments.values)[seqs.rows])
    present = listed_once(table, roles, moments.values, present, options)
    ordered = None
    if kind in (None, "times") and starts is None:
        ordered = in_order(table, roles, moments, present, options, stated=kind is not None)
    doubt = "" if kind else f", judging by their order; {option('kind')} changes that"
    kind = kind or _guess_kind(table, moments.values, present, ordered is not None, options)
    columns = columns_of(source)
    what = f"the column{'s' * (len(columns) > 1)} {listed(columns)}"
    what = what if table.named or len(table.names) > 1 else "the values"
    if "kind" not in table.settled:
        table.notes.append(f"Read {what} as {_MEANINGS[kind]}{doubt}.")
    if options.bin_width and kind != "counts":
        raise InputError(f"The data are {kind}, not bins; leave out {option('bin_width')}.")
    # No time is lost with a response that was never given, or with a sample.
    usual = "skip" if responses or options.stimulus else None if kind == "times" else "gap"
    as_gaps = _missing_are_gaps(table, roles, moments.values, seqs, options.missing or usual)
    if kind == "counts":
        timeline = from_counts(table, roles, moments.values, seqs, options)
    elif kind == "intervals":
        timeline = from_intervals(table, roles, moments, seqs if as_gaps else present, options)
    elif starts is not None:
        timeline = from_spans(table, starts.values, moments, present)
    elif ordered is None:
        raise not_sorted(table, moments.values, present, options)
    else:
        values, present = ordered
        present = present.with_gaps(*_around_missing(values, seqs)) if as_gaps else present
        timeline = from_times(table, roles, replace(moments, values=values), present, options)
    if follow_up and follow_up.status:
        timeline = timeline.without_censored(follow_up.censored)
        table.notes.append(
            f"By {quoted(follow_up.status)}, {counted(int(follow_up.censored.sum()), 'row')} ended "
            f"without an event; {option('censored')} changes that."
        )
    return _converted(timeline, options, table.notes)


def _usable(
    table: Table, roles: Roles, moments: Moments, kind: str | None, responses: bool
) -> Values:
    """The numbers with NaN for placeholders. The signs of response times go to a new column."""
    values, lengths = moments.values, responses or kind == "intervals"
    if lengths or not (table.bare or moments.dated or kind == "counts"):
        values = without_placeholders(table, values, "lengths" if lengths else "any")
    if responses and (negative := values < 0).any() and (values > 0).any():
        ratio = np.median(-values[negative]) / np.median(values[values > 0])
        if 1 / _ALIKE < ratio < _ALIKE:
            name = distinct([*table.names, "sign"])[-1]
            table.frame = table.frame.assign(**{name: np.where(negative, -1.0, 1.0)})
            roles.others.append(name)
            table.notes.append(
                f"The response times have signs, which were moved to {quoted(name)}."
            )
            return np.abs(values)
    return values


def _missing_are_gaps(
    table: Table, roles: Roles, values: Values, seqs: Sequences, meaning: str | None
) -> bool:
    """Whether rows without a number are gaps. A trial that has only such rows has no events."""
    blank = np.isnan(values)[seqs.rows]
    if not blank.any():
        return False
    empty = np.bincount(seqs.owners, ~blank, seqs.sizes.size) == 0
    if count := int((empty & (seqs.sizes > 0)).sum()):
        table.notes.append(f"Kept {counted(count, 'trial')} whose time is blank, without events.")
    rows = seqs.rows[blank & ~empty[seqs.owners]]
    # The same holds for a cell or a trial that is pooled with others.
    for name in (*roles.grouping.pooled, *named(roles.others, "trials")):
        labels = table.frame[name]
        rows = rows[labels.iloc[rows].isin(labels[~np.isnan(values)]).to_numpy()]
    if not rows.size:
        return False
    if meaning is None:
        raise InputError(
            f"The time at {table.where(rows.min())} is missing or NaN, or a placeholder; "
            f"give 'gap' as {option('missing')} if an event was lost there, or else 'skip'."
        )
    fate = "are gaps in the observation" if meaning == "gap" else "were left out"
    table.notes.append(
        f"Missing values {fate}: {rows.size:,}, the first at {table.where(rows.min())}; "
        f"{option('missing')} changes that."
    )
    return meaning == "gap"


def _around_missing(values: Values, seqs: Sequences) -> tuple[NDArray[np.intp], Windows]:
    """For each run of missing times between two others: its sequence, and those two."""
    places = np.flatnonzero(~np.isnan(values)[seqs.rows])
    times, owners = values[seqs.rows[places]], seqs.owners[places]
    before = np.flatnonzero((np.diff(places) > 1) & (np.diff(owners) == 0))
    return owners[before], np.sort(np.column_stack([times[before], times[before + 1]]))


def _stated_kind(table: Table, roles: Roles, moments: Moments, options: Options) -> str | None:
    """What the user, the source or the content says that the numbers are."""
    name = columns_of(roles.events.source)[0]
    if moments.origin is not None:
        if options.kind in ("intervals", "counts"):
            raise InputError(f"Timestamps cannot be {options.kind}; leave out {option('kind')}.")
        return "times"
    truths = table.frame[name].dtype.kind == "b"
    by_name = "times" if means(name, "starts", "stops") else kind_of(name)
    stated = table.kind or (None if means(name, "response times") else by_name)
    found = not (table.bare or options.stimulus or stated == "intervals") and (
        truths or roles.events.counts or shapes.is_binary(moments.values[~np.isnan(moments.values)])
    )
    kind = options.kind or ("counts" if found else stated)
    if truths and kind != "counts":
        raise InputError(
            "The times are true or false; give the times at which events occur, "
            f"or 'counts' as {option('kind')} if they are bins."
        )
    return kind or ("times" if moments.dated or len(columns_of(roles.events.source)) > 1 else None)


def _guess_kind(
    table: Table, values: Values, seqs: Sequences, ordered: bool, options: Options
) -> str:
    """Times keep to one direction. Intervals rise and fall about as often, and about as far."""
    steps, values = seqs.steps(values), values[seqs.rows]
    if options.stimulus and not (ordered and (steps.any() or values.size < 2)):
        raise no_sampling_rate()
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if not rises.size and not falls.size and values.size > max(1, len(table.trials)):
        cause = "The values never change, so they could be times or intervals"
    elif ordered:
        return "times"
    elif shapes.could_be_counts(values):
        cause = "The values are mostly zero, so they could be 'counts' in bins or 'intervals'"
    else:
        fewer, more = sorted([rises.size, falls.size])
        shorter, longer = sorted([rises.sum(), falls.sum()])
        if fewer >= max(2, 0.4 * more) and shorter >= 0.5 * longer and values.min() >= 0:
            return "intervals"
        place = table.where(seqs.rows[first_out_of_order(steps) + 1])
        cause = f"The values are not sorted at {place}, so they could be times or intervals"
        if len(table.names) > 1 and not table.trials:
            cause += f" (or restart in each trial, which {option('trial_column')} names)"
    raise InputError(f"{cause}; say which with {option('kind')}.")


def _converted(timeline: Timeline, options: Options, notes: list[str]) -> Timeline:
    declared = timeline.unit
    unit = (unit_named(options.unit) or options.unit) if options.unit else declared
    if not declared or not unit or unit == declared:
        return replace(timeline, unit=unit)
    factor, divisor = unit_ratio(declared, unit)
    notes.append(f"Times were converted from {declared} to {unit}.")
    trials = [_rescaled(trial, factor, divisor) for trial in timeline.seqs.trials]
    times = timeline.times * factor / divisor
    return replace(timeline, seqs=replace(timeline.seqs, trials=trials), times=times, unit=unit)


def _rescaled(trial: Trial, factor: float, divisor: float) -> Trial:
    start, end = (None if t is None else t * factor / divisor for t in (trial.start, trial.end))
    return replace(trial, start=start, end=end, gaps=trial.gaps * factor / divisor)
