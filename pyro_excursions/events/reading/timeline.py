"""Turn a table's time column into checked times, trial by trial."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.columns import Roles
from pyro_excursions.events.reading.labels import read_trials
from pyro_excursions.events.reading.names import kind_of, stem, unit_in
from pyro_excursions.events.reading.numbers import read_numbers
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import TEXT, Table, empty_trial, text_of
from pyro_excursions.events.reading.timestamps import (
    Stamps,
    from_nanoseconds,
    holds_stamps,
    read_stamps,
)
from pyro_excursions.events.reading.units import unit_named, unit_ratio
from pyro_excursions.events.reading.wording import counted, quoted
from pyro_excursions.events.recording import Trial

# Sums and squares of times below this stay finite.
_LARGEST = 1e100


@dataclass(frozen=True)
class Timeline:
    """A table's events in order.

    Attributes:
        trials: The trials, without their events.
        times: Each trial's times. Intervals give one time more than they have rows.
        rows: The table's rows, sorted by trial and time.
        sizes: How many of `rows` each trial has.
        unit: The unit of `times`.
        origin: The moment of time 0, if the column holds timestamps.
    """

    trials: list[Trial]
    times: list[NDArray[np.float64]]
    rows: NDArray[np.intp]
    sizes: NDArray[np.intp]
    unit: str | None
    origin: str | None

    def split(self, column: NDArray[Any], filler: Any) -> list[NDArray[Any]]:
        """A column by trial. The event that opens a run of intervals gets `filler`."""
        parts = np.split(column[self.rows], np.cumsum(self.sizes)[:-1])
        return [
            part if part.size == times.size else np.concatenate([[filler], part])
            for part, times in zip(parts, self.times, strict=True)
        ]


def read_timeline(
    table: Table, roles: Roles, options: Options, origin: Stamps | None = None
) -> Timeline:
    """Read, order and check the times. Timestamps count from `origin`, or else the first."""
    values, declared, origin = _read_column(table, roles, options, origin)
    trials, rows, sizes = _group(table, roles, options)
    values = values[rows]
    steps = np.diff(values)
    borders = np.cumsum(sizes)[:-1]
    steps[borders[(borders > 0) & (borders < values.size)] - 1] = 0
    if origin is not None and options.kind == "intervals":
        raise InputError(f"Timestamps cannot be intervals; leave out {option('kind')}.")
    kind = options.kind or ("times" if origin else table.kind or kind_of(roles.time))
    guessed = kind is None
    kind = kind or _guess_kind(table, values, steps, rows)
    what = f"the column {quoted(roles.time)}" if table.named or roles.others else "the values"
    doubt = f", judging by their order; {option('kind')} changes that" if guessed else ""
    table.notes.append(f"Read {what} as {'event times' if kind == 'times' else kind}{doubt}.")
    if kind == "intervals" and (values < 0).any():
        at = int(np.argmax(values < 0))
        raise InputError(f"The interval at {table.where(rows[at])} is negative ({values[at]:g}).")
    if kind == "times" and (steps < 0).any():
        if table.bare or (steps > 0).any():
            raise _not_sorted(table, values, steps, rows)
        backward = np.concatenate([part[::-1] for part in np.split(np.arange(rows.size), borders)])
        values, rows = values[backward], rows[backward]
        table.notes.append("The rows run newest first, and were reversed.")
    times = np.split(values, borders)
    if kind == "intervals":
        times = [np.cumsum(np.append(0.0, part)) if part.size else part for part in times]
        table.notes.append("The intervals were added up from a first event at time 0.")
    unit = (unit_named(options.unit) or options.unit) if options.unit else declared
    if declared and unit and unit != declared:
        factor, divisor = unit_ratio(declared, unit)
        times = [part * factor / divisor for part in times]
        trials = [_rescaled(trial, factor, divisor) for trial in trials]
        table.notes.append(f"Times were converted from {declared} to {unit}.")
    return Timeline(trials, times, rows, sizes, unit, origin.iso() if origin else None)


def _rescaled(trial: Trial, factor: float, divisor: float) -> Trial:
    start, end = (None if t is None else t * factor / divisor for t in (trial.start, trial.end))
    return empty_trial(start=start, end=end, label=trial.label, covariates=trial.covariates)


def _read_column(
    table: Table, roles: Roles, options: Options, origin: Stamps | None
) -> tuple[NDArray[np.float64], str | None, Stamps | None]:
    """The column's numbers, their declared unit, and the origin if they are timestamps."""
    column = table.frame[roles.time]
    if column.dtype.kind == "b":
        raise InputError("The times are true or false; give the times at which events occur.")
    if roles.date:
        dates = table.frame[roles.date].astype(TEXT).str.replace("[ T]00:00:00$", "", regex=True)
        column = dates + " " + column.astype(TEXT)
        table.notes.append(f"Joined the dates in {quoted(roles.date)} to the times of day.")
    stamps = None
    if len(column) and (holds_stamps(column) or _holds_compact_dates(roles.time, column)):
        stamps = read_stamps(table, column, options.date_order)
    elif (stamps := _epoch_nanoseconds(column)) is not None:
        table.notes.append("Whole numbers this large were read as nanoseconds since 1970.")
    if stamps is None:
        declared = table.unit or unit_named(table.units.get(roles.time, "")) or unit_in(roles.time)
        return _finite_numbers(table, roles.time, options), declared, None
    if not stamps.dated:
        table.notes.append("Clock times became seconds since 00:00:00.")
        return stamps.since(None), "s", None
    if origin is None:
        origin = stamps.earliest()
        local = "" if stamps.zoned else "; without a UTC offset, a change of clocks goes unseen"
        table.notes.append(f"Timestamps became seconds since {origin.iso()}{local}.")
    elif origin.zoned != stamps.zoned:
        raise InputError("Only one of the events and the stimulus has a time zone; give both one.")
    return stamps.since(origin), "s", origin


def _holds_compact_dates(name: str, column: pd.Series) -> bool:
    """Only its name tells a column of dates such as 20240131 from one of numbers."""
    if "date" not in stem(name).split():
        return False
    return bool(pc.all(pc.match_substring_regex(text_of(column), r"^[12][0-9]{7}$")).as_py())


def _epoch_nanoseconds(column: pd.Series) -> Stamps | None:
    """Integers too large for a float to hold, as exchanges and sensors log them."""
    if len(column) and column.dtype.kind != "f":
        first = text_of(column.iloc[:1])[0].as_py()
        if len(first) in (18, 19) and first.isdigit() and first[0] != "0":
            with suppress(pa.ArrowInvalid):
                return from_nanoseconds(pc.cast(text_of(column), pa.int64()).to_numpy(), zoned=True)
    return None


def _finite_numbers(table: Table, name: str, options: Options) -> NDArray[np.float64]:
    numbers = read_numbers(table, name, options)
    fine = np.abs(numbers.values) < _LARGEST
    if fine.all():
        return numbers.values
    row = int(np.argmin(fine))
    if numbers.unreadable[row]:
        cell = text_of(table.frame[name].iloc[row : row + 1])[0].as_py()
        raise InputError(f"Times must be numbers, but {table.where(row)} has {quoted(cell)}.")
    fault = "missing or NaN" if np.isnan(numbers.values[row]) else "infinite or too large"
    raise InputError(f"Times must be finite, but the one at {table.where(row)} is {fault}.")


def _group(
    table: Table, roles: Roles, options: Options
) -> tuple[list[Trial], NDArray[np.intp], NDArray[np.intp]]:
    """The trials, the rows in their order, and how many rows each has."""
    count = len(table.frame)
    if not roles.trials or not count:
        trials = list(table.trials) or [empty_trial()]
        return trials, np.arange(count), np.array(table.sizes or [count])
    labels = read_trials(table, roles.trials, options)
    by = " and ".join(map(quoted, roles.trials))
    table.notes.append(f"Split the rows into {counted(len(labels.names), 'trial')} by {by}.")
    trials = [empty_trial(label=label) for label in labels.names]
    return trials, np.argsort(labels.codes, kind="stable"), np.bincount(labels.codes)


def _guess_kind(
    table: Table, values: NDArray[np.float64], steps: NDArray[np.float64], rows: NDArray[np.intp]
) -> str:
    """Times keep to one direction. Intervals rise and fall about as often, and about as far."""
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if not rises.size and not falls.size and values.size > max(1, len(table.trials)):
        cause = "The values never change"
    elif not rises.size or not falls.size:
        return "times"
    else:
        fewer, more = sorted([rises.size, falls.size])
        shorter, longer = sorted([rises.sum(), falls.sum()])
        if fewer >= max(2, 0.4 * more) and shorter >= 0.5 * longer and values.min() >= 0:
            return "intervals"
        at = _first_out_of_order(steps)
        cause = f"The values are not sorted at {table.where(rows[at + 1])}"
    raise InputError(
        f"{cause}, so they could be times or intervals; say which with {option('kind')}."
    )


def _first_out_of_order(steps: NDArray[np.float64]) -> int:
    newest_first = (steps < 0).sum() > 4 * (steps > 0).sum() > 0
    return int(np.argmax(steps > 0 if newest_first else steps < 0))


def _not_sorted(
    table: Table, values: NDArray[np.float64], steps: NDArray[np.float64], rows: NDArray[np.intp]
) -> InputError:
    at = _first_out_of_order(steps)
    trials = "" if table.trials else f", or {option('trial_column')} if they restart in each trial"
    return InputError(
        f"The times are not sorted: {values[at + 1]:.12g} at {table.where(rows[at + 1])} follows "
        f"{values[at]:.12g}; sort them, or give {option('kind')} if they are intervals{trials}."
    )
