"""Put times in order, where the data show why they are not."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, option, quoted
from pyro_excursions.events.reading.columns.sequences import Sequences
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing.labels import read_labels
from pyro_excursions.events.reading.parsing.moments import Moments
from pyro_excursions.events.reading.parsing.shapes import Values, could_be_counts, is_binary
from pyro_excursions.events.reading.table import Table

_HOUR, _DAY = 3_600, 86_400


def in_order(
    table: Table, moments: Moments, seqs: Sequences, groups: list[str], options: Options
) -> tuple[Values, Sequences] | None:
    """The values and their rows in order of time, or None if nothing explains the disorder.

    `groups` are the columns by which the rows may have been listed.
    """
    values, steps = moments.values, seqs.steps(moments.values)
    if not (steps < 0).any():
        return values, seqs
    if table.bare:
        return None
    if moments.on_clock and values.max() <= _DAY and (steps[steps < 0] < -_DAY / 2).all():
        days = np.append(0, np.cumsum(steps < 0))
        values = values.copy()
        values[seqs.rows] += _DAY * (days - days[seqs.firsts[seqs.owners]])
        table.notes.append("Where the clock passes midnight, a day was added.")
        return values, seqs
    if not (steps > 0).any():
        table.notes.append("The rows run newest first, and were reversed.")
        parts = np.split(seqs.rows, seqs.firsts[1:])
        return values, replace(seqs, rows=np.concatenate([part[::-1] for part in parts]))
    if moments.dated:
        _check_clock_change(table, moments, seqs, steps)
        table.notes.append("The timestamps were out of order, and were sorted.")
    elif by := next((n for n in groups if _sorted_by(table, n, values, seqs, options)), None):
        table.notes.append(f"The rows were grouped by {quoted(by)}, and were sorted by time.")
    else:
        return None
    return values, replace(seqs, rows=seqs.rows[np.lexsort((values[seqs.rows], seqs.owners))])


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


def not_sorted(table: Table, values: Values, seqs: Sequences) -> InputError:
    """The error for times in an order that nothing explains."""
    at = first_out_of_order(seqs.steps(values))
    before, row = seqs.rows[at : at + 2]
    trials = "" if table.trials else f", or {option('trial_column')} if they restart in each trial"
    advice = f"sort them, or give {option('kind')} if they are intervals{trials}"
    if is_binary(values) or could_be_counts(values):
        advice = f"if they count the events in bins, give 'counts' as {option('kind')}"
    return InputError(
        f"The times are not sorted: {values[row]:.12g} at {table.where(row)} follows "
        f"{values[before]:.12g}; {advice}."
    )
