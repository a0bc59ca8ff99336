"""Put times in order, where the data show why they are not."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, option, quoted
from pyro_excursions.events.reading.columns.roles import Roles
from pyro_excursions.events.reading.columns.sequences import Sequences
from pyro_excursions.events.reading.names import cell_rank, named
from pyro_excursions.events.reading.options import Options, no_sampling_rate
from pyro_excursions.events.reading.parsing.labels import read_labels
from pyro_excursions.events.reading.parsing.moments import Moments
from pyro_excursions.events.reading.parsing.numbers import holds_numbers
from pyro_excursions.events.reading.parsing.shapes import (
    Values,
    could_be_counts,
    is_binary,
    is_constant,
)
from pyro_excursions.events.reading.table import Table

_HOUR, _DAY = 3_600, 86_400
# Fewer events than this may share their times by chance.
_FEWEST_REPEATED = 3


def in_order(
    table: Table, roles: Roles, moments: Moments, seqs: Sequences, options: Options, *, stated: bool
) -> tuple[Values, Sequences] | None:
    """The values and their rows in order of time, or None if nothing explains the disorder.

    `stated` tells whether the values are known to be times.
    """
    values, steps = moments.values, seqs.steps(moments.values)
    if not (steps < 0).any():
        return values, seqs
    if table.bare:
        return None
    if moments.on_clock and np.nanmax(values) <= _DAY and (steps[steps < 0] < -_DAY / 2).all():
        days = np.append(0, np.cumsum(steps < 0))
        values = values.copy()
        values[seqs.rows] += _DAY * (days - days[seqs.firsts[seqs.owners]])
        table.notes.append("Where the clock passes midnight, a day was added.")
        return values, seqs
    if not (steps > 0).any():
        table.notes.append("The rows run newest first, and were reversed.")
        parts = np.split(seqs.rows, seqs.firsts[1:])
        return values, replace(seqs, rows=np.concatenate([part[::-1] for part in parts]))
    groups = [name for name in (roles.mark, *roles.grouping.pooled) if name]
    if moments.dated:
        _check_clock_change(table, moments, seqs, steps)
        table.notes.append("The timestamps were out of order, and were sorted.")
    elif by := next((n for n in groups if _sorted_by(table, n, values, seqs, options)), None):
        table.notes.append(f"The rows were grouped by {quoted(by)}, and were sorted by time.")
    elif stated and _order_is_arbitrary(table, roles, values, seqs, options):
        table.notes.append("The times were out of order within their sequences, and were sorted.")
    else:
        return None
    return values, seqs.sorted_by(values)


def _order_is_arbitrary(
    table: Table, roles: Roles, values: Values, seqs: Sequences, options: Options
) -> bool:
    """Whether the sequences are settled, so that a step back cannot be the start of another."""
    if options.trial_column == "":
        return True
    columns = roles.grouping.columns
    # A subject's "time" is as often a duration, and only the user can say that it is not.
    spikes = named(columns, "trials") or any(cell_rank(name) in (1, 2) for name in columns)
    if not (spikes or len(table.trials) > 1 or (columns and options.kind)):
        return False
    if by := next((n for n in roles.others if _sorted_by(table, n, values, seqs, options)), None):
        raise InputError(
            f"The times are not sorted, and restart with each {quoted(by)}; give "
            f"{quoted(','.join([*columns, by]), 120)} as {option('trial_column')}, "
            f"or {quoted(by)} as {option('mark_column')}."
        )
    return True


def listed_once(
    table: Table, roles: Roles, values: Values, seqs: Sequences, options: Options
) -> Sequences:
    """Less the repeats, if each label of a column of text lists the very same events."""
    times = values[seqs.rows]
    if not 1 < np.count_nonzero(times == times[:1]) <= times.size / _FEWEST_REPEATED:
        return seqs
    for name in (name for name in roles.others if not holds_numbers(table.frame[name])):
        labels = read_labels(table, name, options)
        codes = labels.codes[seqs.rows]
        counts = np.bincount(codes)
        if counts.size < 2 or counts.min() < _FEWEST_REPEATED or not is_constant(counts):
            continue
        order = np.argsort(codes, kind="stable").reshape(counts.size, -1)
        alike = is_constant(times[order]) and is_constant(seqs.owners[order])
        if alike and not is_constant(times):
            table.notes.append(
                f"Every event is listed once for each {quoted(name)}, and only the rows of "
                f"{quoted(labels.names[codes[0]])} were read; {option('mark_column')} keeps all."
            )
            return seqs.select(codes == codes[0])
    return seqs


def _sorted_by(table: Table, name: str, values: Values, seqs: Sequences, options: Options) -> bool:
    """Whether the rows come in one block for each label, and each block is in order."""
    labels = read_labels(table, name, options)
    keys = seqs.owners * len(labels.names) + labels.codes[seqs.rows]
    same = np.diff(keys) == 0
    blocks = keys.size - int(same.sum())
    in_blocks = blocks == pd.unique(keys).size and 2 * blocks <= keys.size
    return in_blocks and not (seqs.steps(values)[same] < 0).any()


def _check_clock_change(table: Table, moments: Moments, seqs: Sequences, steps: Values) -> None:
    """Sorting would shuffle together the two hours that share their times when summer ends."""
    origin = moments.origin
    backward = steps > 0 if (steps < 0).sum() > (steps > 0).sum() else steps < 0
    if origin is None or origin.zoned or np.abs(steps[backward]).max() > _HOUR:
        return
    rows = seqs.rows[np.flatnonzero(backward) + 1]
    days, seconds = np.divmod(origin.seconds[0] + moments.values[rows], _DAY)
    # Clocks go back early on a Sunday, and 1970 began on a Thursday.
    if ((days % 7 == 3) & (seconds < 4 * _HOUR)).all():
        raise InputError(
            f"The times are not sorted at {table.where(rows[0])}, where summer time may have "
            "ended; write them in UTC or with offsets such as +01:00."
        )


def first_out_of_order(steps: Values) -> int:
    """The first step against the direction of the others."""
    newest_first = (steps < 0).sum() > 4 * (steps > 0).sum() > 0
    return int(np.argmax(steps > 0 if newest_first else steps < 0))


def not_sorted(table: Table, values: Values, seqs: Sequences, options: Options) -> InputError:
    """The error for times in an order that nothing explains."""
    if options.stimulus and len(table.names) == 1 and not (options.kind or table.named):
        return no_sampling_rate()
    at = first_out_of_order(seqs.steps(values))
    before, row = seqs.rows[at : at + 2]
    advice = "sort them"
    if is_binary(values) or could_be_counts(values):
        advice = f"if they count the events in bins, give 'counts' as {option('kind')}"
    elif not options.kind:
        advice += f", or give 'intervals' as {option('kind')} if they are those"
    if len(seqs.trials) > 1 and not (table.bare or options.kind):
        advice += "; 'times' as that option sorts each sequence"
    elif not table.bare:
        advice += (
            f"; {option('trial_column')} names the trials if they restart, and '' sorts them all"
        )
    return InputError(
        f"The times are not sorted: {values[row]:.12g} at {table.where(row)} follows "
        f"{values[before]:.12g}; {advice}."
    )
