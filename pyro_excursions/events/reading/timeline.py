"""Turn a table's times, intervals or counts into checked times, sequence by sequence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading import bins, dropouts, names, shapes
from pyro_excursions.events.reading.columns import Roles
from pyro_excursions.events.reading.grouping import gather_rows
from pyro_excursions.events.reading.moments import LARGEST, Moments, columns_of, read_moments
from pyro_excursions.events.reading.numbers import read_numbers
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.ordering import first_out_of_order, in_order, not_sorted
from pyro_excursions.events.reading.runs import Runs
from pyro_excursions.events.reading.shapes import Values
from pyro_excursions.events.reading.table import Table
from pyro_excursions.events.reading.timestamps import Stamps
from pyro_excursions.events.reading.units import unit_named, unit_ratio
from pyro_excursions.events.reading.wording import counted, listed, quoted
from pyro_excursions.events.recording import Trial

_MEANINGS = {"times": "event times", "intervals": "intervals", "counts": "counts in bins"}


@dataclass(frozen=True)
class Timeline:
    """A table's events in order.

    Attributes:
        runs: The rows of each sequence, sorted by time.
        times: Each sequence's times. Intervals give one time more than they have rows.
        unit: The unit of `times`.
        origin: The moment of time 0, if the column holds timestamps.
        extra_last: Whether the time without a row ends its sequence, rather than opens it.
    """

    runs: Runs
    times: list[Values]
    unit: str | None
    origin: Stamps | None = None
    extra_last: bool = False

    def split(self, column: NDArray[Any], filler: Any) -> list[NDArray[Any]]:
        """A column by sequence. An event that has no row gets `filler`."""
        extra = np.array([filler])
        return [
            part
            if part.size == times.size
            else np.concatenate([part, extra] if self.extra_last else [extra, part])
            for part, times in zip(self.runs.parts(column), self.times, strict=True)
        ]


def read_timeline(
    table: Table, roles: Roles, options: Options, origin: Stamps | None = None
) -> Timeline:
    """Read, order and check the times. Timestamps count from `origin`, or else the first."""
    moments = read_moments(table, roles.time, options, origin)
    runs = gather_rows(table, roles.grouping, options)
    kind = _stated_kind(table, roles, moments, options)
    groups = [name for name in (roles.mark, *roles.grouping.pooled) if name]
    ordered = in_order(table, moments, runs, groups, options) if kind in (None, "times") else None
    doubt = "" if kind else f", judging by their order; {option('kind')} changes that"
    kind = kind or _guess_kind(table, moments.values, runs, ordered is not None)
    columns = columns_of(roles.time)
    what = f"the column{'s' * (len(columns) > 1)} {listed(columns)}"
    what = what if table.named or len(table.names) > 1 else "the values"
    if "kind" not in table.settled:
        table.notes.append(f"Read {what} as {_MEANINGS[kind]}{doubt}.")
    if options.bin_width and kind != "counts":
        raise InputError(f"The data are {kind}, not bins; leave out {option('bin_width')}.")
    if kind == "counts":
        timeline = _from_counts(table, roles, moments.values, runs, options)
    elif kind == "intervals":
        timeline = _from_intervals(table, roles, moments, runs, options)
    elif ordered is None:
        raise not_sorted(table, moments.values, runs)
    else:
        timeline = _from_times(
            table, roles, replace(moments, values=ordered[0]), ordered[1], options
        )
    return _converted(timeline, options, table.notes)


def _stated_kind(table: Table, roles: Roles, moments: Moments, options: Options) -> str | None:
    """What the user, the source or the content says that the numbers are."""
    name = columns_of(roles.time)[0]
    if moments.origin is not None:
        if options.kind in ("intervals", "counts"):
            raise InputError(f"Timestamps cannot be {options.kind}; leave out {option('kind')}.")
        return "times"
    truths = table.frame[name].dtype.kind == "b"
    stated = table.kind or (None if names.names_response_times(name) else names.kind_of(name))
    found = not (table.bare or options.stimulus or stated == "intervals") and (
        truths or roles.counts or shapes.is_binary(moments.values)
    )
    kind = options.kind or ("counts" if found else stated)
    if truths and kind != "counts":
        raise InputError(
            "The times are true or false; give the times at which events occur, "
            f"or 'counts' as {option('kind')} if they are bins."
        )
    return kind or ("times" if moments.dated or len(columns_of(roles.time)) > 1 else None)


def _guess_kind(table: Table, values: Values, runs: Runs, ordered: bool) -> str:
    """Times keep to one direction. Intervals rise and fall about as often, and about as far."""
    steps = runs.steps(values)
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
        place = table.where(runs.rows[first_out_of_order(steps) + 1])
        cause = f"The values are not sorted at {place}, so they could be times or intervals"
        if len(table.names) > 1 and not table.trials:
            cause += f" (or restart in each trial, which {option('trial_column')} names)"
    raise InputError(f"{cause}; say which with {option('kind')}.")


def _from_times(
    table: Table, roles: Roles, moments: Moments, runs: Runs, options: Options
) -> Timeline:
    values = moments.values
    whole = Timeline(runs, runs.parts(values), moments.unit, moments.origin)
    if not isinstance(roles.partner, str) or options.trial_column == "":
        return whole
    try:
        intervals = read_numbers(table, roles.partner, options).values
    except InputError:
        return whole  # It is noted with the other columns.
    intervals = np.where(np.abs(intervals) < LARGEST, intervals, np.nan)
    steps = runs.steps(values, np.nan)
    match = dropouts.agreement(steps, intervals[runs.rows])
    if match is None or not (gaps := dropouts.gaps_in(steps, intervals[runs.rows], match)).any():
        return whole
    runs = _cut(table, runs, gaps, roles.partner)
    times, origin = runs.parts(values), moments.origin
    # The interval at the edge of a gap gives the time of one more event.
    for at, lengths in enumerate(runs.parts(intervals * match.scale)):
        if match.begin and lengths.size and lengths[-1] > 0:
            times[at] = np.append(times[at], times[at][-1] + lengths[-1])
        elif not match.begin and lengths.size and lengths[0] > 0:
            opening = times[at][0] - lengths[0]
            if origin or opening > -1e-9 * lengths[0]:
                times[at] = np.append(opening if origin else max(opening, 0.0), times[at])
    if origin and (early := min(part[0] for part in times if part.size)) < 0:
        times, origin = [part - early for part in times], origin.shifted(early)
        table.notes.append(f"Time 0 moved to {origin.iso()}, where the first interval begins.")
    return Timeline(runs, times, moments.unit, origin, extra_last=match.begin)


def _from_intervals(
    table: Table, roles: Roles, moments: Moments, runs: Runs, options: Options
) -> Timeline:
    values = moments.values
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise InputError(f"The interval at {table.where(row)} is negative ({values[row]:g}).")
    table.notes.append("The intervals were added up from a first event at time 0.")
    runs, openings = _resumed_by_clock(table, roles, values, runs, options)
    times = [
        np.cumsum(np.append(opening, part)) if part.size else part
        for opening, part in zip(openings, runs.parts(values), strict=True)
    ]
    return Timeline(runs, times, moments.unit)


def _resumed_by_clock(
    table: Table, roles: Roles, intervals: Values, runs: Runs, options: Options
) -> tuple[Runs, Values]:
    """The runs of intervals between the gaps that times beside them show, and when each opens."""
    uncut = runs, np.zeros(len(runs.trials))
    if roles.partner is None or options.trial_column == "":
        return uncut
    name = ",".join(columns_of(roles.partner))
    try:
        clock = read_moments(replace(table, notes=[]), roles.partner, options).values
    except InputError as error:
        table.notes.append(f"Could not look for gaps in {quoted(name)}. {error}")
        return uncut
    steps, lengths = runs.steps(clock, np.nan), intervals[runs.rows]
    if match := dropouts.agreement(steps, lengths):
        gaps = dropouts.gaps_in(steps, lengths, match)
    elif loose := dropouts.delivery_gaps(steps, lengths):
        gaps, match = loose
    if match is None or not gaps.any():
        return uncut
    pieces = _cut(table, runs, gaps, name)
    opening = (clock / match.scale - (0 if match.begin else intervals))[runs.rows]
    since_first = np.maximum(opening - opening[runs.firsts[runs.owners]], 0)
    return pieces, np.append(since_first, 0.0)[pieces.firsts]


def _cut(table: Table, runs: Runs, gaps: NDArray[np.bool_], partner: str) -> Runs:
    place = table.where(runs.rows[int(np.argmax(gaps)) + 1])
    table.notes.append(
        f"Split the events at {counted(int(gaps.sum()), 'gap')} that {quoted(partner)} shows, "
        f"the first before {place}; '' as {option('trial_column')} keeps them together."
    )
    return runs.cut(gaps)


def _from_counts(
    table: Table, roles: Roles, values: Values, runs: Runs, options: Options
) -> Timeline:
    counts = bins.checked_counts(values)
    axis, axes = None, list[Values | None]([None] * len(runs.trials))
    if roles.partner is not None:
        axis = read_moments(table, roles.partner, options)
        axes = list(runs.parts(axis.values))
        table.notes.append(f"The bins have their times in {listed(columns_of(roles.partner))}.")
    trials, times = [], []
    for trial, part, edges in zip(runs.trials, runs.parts(counts), axes, strict=True):
        places, window = bins.bin_times(part.size, edges, options)
        trials.append(replace(trial, **window))
        times.append(np.repeat(places, part))
    sizes = np.array([part.size for part in times])
    runs = Runs(trials, np.repeat(runs.rows, counts[runs.rows]), sizes)
    if axis is None:
        return Timeline(runs, times, bins.unit_without_axis(options, table.notes))
    return Timeline(runs, times, axis.unit, axis.origin)


def _converted(timeline: Timeline, options: Options, notes: list[str]) -> Timeline:
    declared = timeline.unit
    unit = (unit_named(options.unit) or options.unit) if options.unit else declared
    if not declared or not unit or unit == declared:
        return replace(timeline, unit=unit)
    factor, divisor = unit_ratio(declared, unit)
    notes.append(f"Times were converted from {declared} to {unit}.")
    trials = [_rescaled(trial, factor, divisor) for trial in timeline.runs.trials]
    times = [part * factor / divisor for part in timeline.times]
    return replace(timeline, runs=replace(timeline.runs, trials=trials), times=times, unit=unit)


def _rescaled(trial: Trial, factor: float, divisor: float) -> Trial:
    start, end = (None if t is None else t * factor / divisor for t in (trial.start, trial.end))
    return replace(trial, start=start, end=end)
