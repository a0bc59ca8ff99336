"""Turn a table's times, intervals or counts into checked times, sequence by sequence."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.reading import names
from pyro_excursions.events.reading.assembly.ordering import (
    first_out_of_order,
    in_order,
    not_sorted,
)
from pyro_excursions.events.reading.columns.dropouts import find_dropouts
from pyro_excursions.events.reading.columns.roles import Roles
from pyro_excursions.events.reading.columns.sequences import Sequences, gather_rows
from pyro_excursions.events.reading.columns.survey import Survey
from pyro_excursions.events.reading.objects.matrices import (
    bin_times,
    checked_counts,
    unit_without_axis,
)
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing import shapes
from pyro_excursions.events.reading.parsing.moments import Moments, columns_of, read_moments
from pyro_excursions.events.reading.parsing.shapes import Values
from pyro_excursions.events.reading.parsing.timestamps import Stamps
from pyro_excursions.events.reading.table import Table
from pyro_excursions.events.recording import Trial
from pyro_excursions.events.units import unit_named, unit_ratio

_MEANINGS = {"times": "event times", "intervals": "intervals", "counts": "counts in bins"}


@dataclass(frozen=True)
class Timeline:
    """A table's events in order.

    Attributes:
        seqs: The row of each event, or `NO_ROW`: intervals give one event more than their rows.
        times: The time of each event, sequence after sequence.
        origin: The moment of time 0, if the column holds timestamps.
    """

    seqs: Sequences
    times: Values
    unit: str | None
    origin: Stamps | None = None

    def trains(self) -> list[Values]:
        """The times by sequence."""
        return np.split(self.times, self.seqs.firsts[1:])


def read_timeline(
    table: Table, roles: Roles, options: Options, origin: Stamps | None = None
) -> Timeline:
    """Read, order and check the times. Timestamps count from `origin`, or else the first."""
    moments = read_moments(table, roles.events.source, options, origin)
    seqs = gather_rows(table, roles.grouping, options)
    kind = _stated_kind(table, roles, moments, options)
    groups = [name for name in (roles.mark, *roles.grouping.pooled) if name]
    ordered = in_order(table, moments, seqs, groups, options) if kind in (None, "times") else None
    doubt = "" if kind else f", judging by their order; {option('kind')} changes that"
    kind = kind or _guess_kind(table, moments.values, seqs, ordered is not None)
    columns = columns_of(roles.events.source)
    what = f"the column{'s' * (len(columns) > 1)} {listed(columns)}"
    what = what if table.named or len(table.names) > 1 else "the values"
    if "kind" not in table.settled:
        table.notes.append(f"Read {what} as {_MEANINGS[kind]}{doubt}.")
    if options.bin_width and kind != "counts":
        raise InputError(f"The data are {kind}, not bins; leave out {option('bin_width')}.")
    if kind == "counts":
        timeline = _from_counts(table, roles, moments.values, seqs, options)
    elif kind == "intervals":
        timeline = _from_intervals(table, roles, moments, seqs, options)
    elif ordered is None:
        raise not_sorted(table, moments.values, seqs)
    else:
        values, seqs = ordered
        timeline = _from_times(table, roles, replace(moments, values=values), seqs, options)
    return _converted(timeline, options, table.notes)


def _stated_kind(table: Table, roles: Roles, moments: Moments, options: Options) -> str | None:
    """What the user, the source or the content says that the numbers are."""
    name = columns_of(roles.events.source)[0]
    if moments.origin is not None:
        if options.kind in ("intervals", "counts"):
            raise InputError(f"Timestamps cannot be {options.kind}; leave out {option('kind')}.")
        return "times"
    truths = table.frame[name].dtype.kind == "b"
    stated = table.kind or (None if names.means(name, "response times") else names.kind_of(name))
    found = not (table.bare or options.stimulus or stated == "intervals") and (
        truths or roles.events.counts or shapes.is_binary(moments.values)
    )
    kind = options.kind or ("counts" if found else stated)
    if truths and kind != "counts":
        raise InputError(
            "The times are true or false; give the times at which events occur, "
            f"or 'counts' as {option('kind')} if they are bins."
        )
    return kind or ("times" if moments.dated or len(columns_of(roles.events.source)) > 1 else None)


def _guess_kind(table: Table, values: Values, seqs: Sequences, ordered: bool) -> str:
    """Times keep to one direction. Intervals rise and fall about as often, and about as far."""
    steps = seqs.steps(values)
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


def _from_times(
    table: Table, roles: Roles, moments: Moments, seqs: Sequences, options: Options
) -> Timeline:
    partner, times, origin = roles.events.partner, moments.values[seqs.rows], moments.origin
    whole = Timeline(seqs, times, moments.unit, origin)
    if not isinstance(partner, str) or options.trial_column == "":
        return whole
    intervals = Survey(table, options).whole_column(partner)[seqs.rows]
    found = find_dropouts(seqs.steps(moments.values, np.nan), intervals)
    if found is None:
        return whole
    seqs, match = _cut(table, seqs, found[0], partner), found[1]
    # The interval at the edge of a gap gives the time of one more event.
    filled = np.flatnonzero(seqs.sizes)
    edges = (seqs.firsts + match.begin * (seqs.sizes - 1))[filled]
    lengths = intervals[edges] * match.scale
    extra = times[edges] + (lengths if match.begin else -lengths)
    known = (lengths > 0) & (bool(origin) | (extra > -1e-9 * lengths))
    places = edges[known] + match.begin
    times = np.insert(times, places, (extra if origin else extra.clip(min=0))[known])
    if origin and (early := times.min()) < 0:
        times, origin = times - early, origin.shifted(early)
        table.notes.append(f"Time 0 moved to {origin.iso()}, where the first interval begins.")
    return Timeline(seqs.with_extra(places, filled[known]), times, moments.unit, origin)


def _from_intervals(
    table: Table, roles: Roles, moments: Moments, seqs: Sequences, options: Options
) -> Timeline:
    values = moments.values
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise InputError(f"The interval at {table.where(row)} is negative ({values[row]:g}).")
    table.notes.append("The intervals were added up from a first event at time 0.")
    seqs, openings = _resumed_by_clock(table, roles, values, seqs, options)
    filled, parts = np.flatnonzero(seqs.sizes), seqs.parts(values)
    times = np.concatenate([[], *(np.append(openings[at], parts[at]).cumsum() for at in filled)])
    return Timeline(seqs.with_extra(seqs.firsts[filled], filled), times, moments.unit)


def _resumed_by_clock(
    table: Table, roles: Roles, intervals: Values, seqs: Sequences, options: Options
) -> tuple[Sequences, Values]:
    """The runs of intervals between the gaps that times beside them show, and when each opens."""
    uncut = seqs, np.zeros(len(seqs.trials))
    if roles.events.partner is None or options.trial_column == "":
        return uncut
    name = ",".join(columns_of(roles.events.partner))
    try:
        clock = read_moments(replace(table, notes=[]), roles.events.partner, options).values
    except InputError as error:
        table.notes.append(f"Could not look for gaps in {quoted(name)}. {error}")
        return uncut
    found = find_dropouts(seqs.steps(clock, np.nan), intervals[seqs.rows], delivered=True)
    if found is None:
        return uncut
    pieces, match = _cut(table, seqs, found[0], name), found[1]
    opening = (clock / match.scale - (0 if match.begin else intervals))[seqs.rows]
    since_first = np.maximum(opening - opening[seqs.firsts[seqs.owners]], 0)
    return pieces, np.append(since_first, 0.0)[pieces.firsts]


def _cut(table: Table, seqs: Sequences, gaps: NDArray[np.bool_], partner: str) -> Sequences:
    place = table.where(seqs.rows[int(np.argmax(gaps)) + 1])
    table.notes.append(
        f"Split the events at {counted(int(gaps.sum()), 'gap')} that {quoted(partner)} shows, "
        f"the first before {place}; '' as {option('trial_column')} keeps them together."
    )
    return seqs.cut(gaps)


def _from_counts(
    table: Table, roles: Roles, values: Values, seqs: Sequences, options: Options
) -> Timeline:
    counts = checked_counts(values)
    axis, axes = None, list[Values | None]([None] * len(seqs.trials))
    if roles.events.partner is not None:
        axis = read_moments(table, roles.events.partner, options)
        axes = list(seqs.parts(axis.values))
        table.notes.append(
            f"The bins have their times in {listed(columns_of(roles.events.partner))}."
        )
    trials, times = [], []
    for trial, part, edges in zip(seqs.trials, seqs.parts(counts), axes, strict=True):
        places, window = bin_times(part.size, edges, options)
        trials.append(replace(trial, **window))
        times.append(np.repeat(places, part))
    sizes = np.array([part.size for part in times])
    seqs = Sequences(trials, np.repeat(seqs.rows, counts[seqs.rows]), sizes)
    if axis is None:
        return Timeline(seqs, np.concatenate(times), unit_without_axis(options, table.notes))
    return Timeline(seqs, np.concatenate(times), axis.unit, axis.origin)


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
    return replace(trial, start=start, end=end)
