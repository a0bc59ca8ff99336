"""Events in order, from a table's times, intervals or counts, with the gaps that those show."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.placeholders import placeholders
from pyro_excursions.events.reading.columns.dropouts import find_dropouts
from pyro_excursions.events.reading.columns.roles import Roles
from pyro_excursions.events.reading.columns.sequences import Sequences
from pyro_excursions.events.reading.columns.survey import Survey
from pyro_excursions.events.reading.names import means
from pyro_excursions.events.reading.objects.matrices import (
    bin_times,
    checked_counts,
    unit_without_axis,
)
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing.moments import Moments, columns_of, read_moments
from pyro_excursions.events.reading.parsing.shapes import Values
from pyro_excursions.events.reading.parsing.timestamps import Stamps
from pyro_excursions.events.reading.table import Table

_HOW_TO_JOIN = f"'' as {option('trial_column')} keeps them together"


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

    def with_gaps_before(self, places: NDArray[np.intp]) -> "Timeline":
        """With a gap before each of these events, from the one that precedes it."""
        gaps = np.column_stack([self.times[places - 1], self.times[places]])
        return replace(self, seqs=self.seqs.with_gaps(self.seqs.owners[places], gaps))

    def without_censored(self, censored: NDArray[np.bool_]) -> "Timeline":
        """Less the rows that are no events. The last row of a sequence gives its end."""
        dropped, trials = np.append(censored, False)[self.seqs.rows], list(self.seqs.trials)
        lasts = self.seqs.firsts + self.seqs.sizes - 1
        for at in np.flatnonzero(self.seqs.sizes):
            if dropped[lasts[at]]:
                trials[at] = replace(trials[at], end=float(self.times[lasts[at]]))
        seqs = replace(self.seqs, trials=trials).select(~dropped)
        return replace(self, seqs=seqs, times=self.times[~dropped])


def from_times(
    table: Table, roles: Roles, moments: Moments, seqs: Sequences, options: Options
) -> Timeline:
    """The events at sorted times. Intervals beside them may show dropouts."""
    partner, times, origin = roles.events.partner, moments.values[seqs.rows], moments.origin
    whole = Timeline(seqs, times, moments.unit, origin)
    if roles.follow_up:
        resumes = roles.follow_up.censored[seqs.rows][:-1] & (np.diff(seqs.owners) == 0)
        return whole.with_gaps_before(np.flatnonzero(resumes) + 1)
    if not isinstance(partner, str) or options.trial_column == "":
        return whole
    intervals = Survey(table, options).whole_column(partner)[seqs.rows]
    intervals[placeholders(intervals, "lengths")] = np.nan
    found = find_dropouts(seqs.steps(moments.values, np.nan), intervals)
    if found is None:
        return whole
    resumed, match = _noted(table, seqs, found[0], partner), found[1]
    # The interval at either edge of a stretch gives the time of one more event.
    firsts = np.union1d(seqs.firsts[seqs.sizes > 0], resumed)
    edges = np.append(firsts[1:], times.size) - 1 if match.begin else firsts
    lengths = intervals[edges] * match.scale
    extra = times[edges] + (lengths if match.begin else -lengths)
    known = (lengths > 0) & (bool(origin) | (extra > -1e-9 * lengths))
    places, owners = edges[known] + match.begin, seqs.owners[edges[known]]
    times = np.insert(times, places, (extra if origin else extra.clip(min=0))[known])
    if origin and (early := times.min()) < 0:
        times, origin = times - early, origin.shifted(early)
        table.notes.append(f"Time 0 moved to {origin.iso()}, where the first interval begins.")
    resumed += np.searchsorted(places, resumed, "right" if match.begin else "left")
    timeline = Timeline(seqs.with_extra(places, owners), times, moments.unit, origin)
    return timeline.with_gaps_before(resumed)


def from_spans(table: Table, starts: Values, stops: Moments, seqs: Sequences) -> Timeline:
    """An event at the stop of each row. Between one's stop and the next one's start is a gap."""
    seqs = seqs.sorted_by(stops.values)
    begins, ends, owners = starts[seqs.rows], stops.values[seqs.rows], seqs.owners
    breaks = np.where(np.diff(owners) == 0, begins[1:] - ends[:-1], 0)
    if (wrong := (ends < begins) | np.append(False, breaks < 0)).any():
        raise InputError(
            f"The row at {table.where(seqs.rows[np.argmax(wrong)])} starts before another stops, "
            f"or after its own stop; name the subjects with {option('trial_column')}, or give "
            f"'intervals' as {option('kind')} if the clock restarts in each row."
        )
    trials = [
        replace(trial, start=float(begins[at]), end=float(ends[at + size - 1])) if size else trial
        for trial, at, size in zip(seqs.trials, seqs.firsts, seqs.sizes, strict=True)
    ]
    before = np.flatnonzero(breaks > 0)
    gaps = np.column_stack([ends[before], begins[before + 1]])
    seqs = replace(seqs, trials=trials).with_gaps(owners[before], gaps)
    return Timeline(seqs, ends, stops.unit, stops.origin)


def from_intervals(
    table: Table, roles: Roles, moments: Moments, seqs: Sequences, options: Options
) -> Timeline:
    """The events that intervals add up to. After a gap, one more event opens the next interval."""
    lengths, known = moments.values[seqs.rows], ~np.isnan(moments.values)[seqs.rows]
    if (lengths < 0).any():
        row = int(np.argmax(moments.values < 0))
        raise InputError(
            f"The interval at {table.where(row)} is negative ({moments.values[row]:g})."
        )
    table.notes.append("The intervals were added up from a first event at time 0.")
    pauses = _pauses_by_clock(table, roles, lengths, seqs, options)
    # Nothing says how long these gaps are, so each takes the time of a usual interval.
    interrupted = ~known | (roles.follow_up.censored[seqs.rows] if roles.follow_up else False)
    if interrupted.any():
        usual = np.quantile(lengths[lengths > 0], 0.5, method="lower") if (lengths > 0).any() else 1
        pauses[1:] += usual * interrupted[:-1]
        pauses = np.diff(np.cumsum(pauses)[known], prepend=0)
        seqs, lengths = seqs.select(known), lengths[known]
    firsts = seqs.firsts[seqs.sizes > 0]
    pauses[firsts] = 0
    places = np.union1d(firsts, np.flatnonzero(pauses))
    steps = np.insert(lengths, places, pauses[places])
    seqs = seqs.with_extra(places, seqs.owners[places])
    times = np.concatenate([part.cumsum() for part in np.split(steps, seqs.firsts[1:])])
    resumed = (places + np.arange(places.size))[pauses[places] > 0]
    return Timeline(seqs, times, moments.unit).with_gaps_before(resumed)


def _pauses_by_clock(
    table: Table, roles: Roles, lengths: Values, seqs: Sequences, options: Options
) -> Values:
    """For each interval, how long a dropout the times beside it show before it."""
    partner, pauses = roles.events.partner, np.zeros(lengths.size)
    # Response times do not join up, so the time between them is no dropout.
    responses = means(str(roles.events.source), "response times")
    if partner is None or responses or options.trial_column == "":
        return pauses
    name = ",".join(columns_of(partner))
    try:
        clock = read_moments(replace(table, notes=[]), partner, options).values
    except InputError as error:
        table.notes.append(f"Could not look for gaps in {quoted(name)}. {error}")
        return pauses
    if found := find_dropouts(seqs.steps(clock, np.nan), lengths, delivered=True):
        _noted(table, seqs, found[0], name)
        pauses[1:] = found[0] / found[1].scale
    return pauses


def _noted(table: Table, seqs: Sequences, lost: Values, partner: str) -> NDArray[np.intp]:
    """The places in `seqs.rows` that follow a step in which time was `lost`."""
    places = np.flatnonzero(lost) + 1
    table.notes.append(
        f"Split the events at {counted(places.size, 'gap')} that {quoted(partner)} shows, "
        f"the first before {table.where(seqs.rows[places[0]])}; {_HOW_TO_JOIN}."
    )
    return places


def from_counts(
    table: Table, roles: Roles, values: Values, seqs: Sequences, options: Options
) -> Timeline:
    """The events in bins. A bin without a count is a gap."""
    counts, partner = checked_counts(np.where(np.isnan(values), 0, values)), roles.events.partner
    axis, axes = None, list[Values | None]([None] * len(seqs.trials))
    if partner is not None:
        axis = read_moments(table, partner, options)
        axes = list(seqs.parts(axis.values))
        table.notes.append(f"The bins have their times in {listed(columns_of(partner))}.")
    trials, times = [], []
    for trial, part, edges in zip(seqs.trials, seqs.parts(values), axes, strict=True):
        places, window = bin_times(part.size, edges, options)
        blank, borders = np.isnan(part), np.append(places, window.get("end", np.inf))
        gaps = borders[np.flatnonzero(np.diff(blank, prepend=False, append=False))].reshape(-1, 2)
        trials.append(replace(trial, **window, gaps=gaps))
        times.append(np.repeat(places, np.where(blank, 0, part).astype(np.intp)))
    sizes = np.array([part.size for part in times])
    seqs = Sequences(trials, np.repeat(seqs.rows, counts[seqs.rows]), sizes)
    if axis is None:
        return Timeline(seqs, np.concatenate(times), unit_without_axis(options, table.notes))
    return Timeline(seqs, np.concatenate(times), axis.unit, axis.origin)
