"""Read the times in one column, or in the pieces of a timestamp."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pyro_excursions.errors import InputError, listed, option, quoted
from pyro_excursions.events.reading.names import means, piece_named, unit_in
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing.numbers import blanks_in, holds_numbers, read_numbers
from pyro_excursions.events.reading.parsing.shapes import Values, epoch_unit, packed_clock
from pyro_excursions.events.reading.parsing.timestamps import (
    Stamps,
    from_nanoseconds,
    holds_stamps,
    read_stamps,
)
from pyro_excursions.events.reading.table import TEXT, Table, text_of
from pyro_excursions.events.units import is_longer, parts_of_a_second, unit_named, unit_ratio

# Sums and squares of times below this stay finite.
LARGEST = 1e100
_MONTH_AND_DAY = "(?:0[1-9]|1[0-2])(?:0[1-9]|[12][0-9]|3[01])"
COMPACT_DATE = f"[12][0-9]{{3}}{_MONTH_AND_DAY}"
COMPACT_STAMP = rf"^({COMPACT_DATE})([01][0-9]|2[0-3])([0-5][0-9])([0-5][0-9])\.?([0-9]*)$"
SHORT_DATE = "^([0-9]{2})([0-3][0-9])([0-9]{2})$"
# Such as 23.39.11 and 23h39m11s.
ODD_CLOCK = (
    r"^([01]?[0-9]|2[0-4])[^0-9:]{1,2}([0-5][0-9])[^0-9:]{1,4}([0-5][0-9](?:[.,][0-9]+)?)[^0-9]?$"
)


@dataclass(frozen=True)
class Pieces:
    """The columns of one timestamp.

    Attributes:
        date: One column of dates; or the year and its day; or the year, month and day.
        clock: The time of day, and perhaps AM or PM; or the hour, minute and second.
        fraction: The seconds or milliseconds that the clock lacks.
        certain: False if the clock could as well be plain numbers.
    """

    date: tuple[str, ...]
    clock: tuple[str, ...] = ()
    fraction: tuple[str, ...] = ()
    certain: bool = True

    @property
    def columns(self) -> tuple[str, ...]:
        return self.date + self.clock + self.fraction


Source = str | Pieces


@dataclass(frozen=True)
class Moments:
    """A number for each row of a table.

    Attributes:
        unit: The unit that the source declares or shows.
        origin: The moment of time 0, if the cells are timestamps.
        dated: Whether each value is a moment in the calendar, which no trial restarts.
        on_clock: Whether the cells are times of day or durations, without a date.
    """

    values: Values
    unit: str | None
    origin: Stamps | None = None
    dated: bool = False
    on_clock: bool = False


def columns_of(source: Source) -> tuple[str, ...]:
    """The names of the columns that a time is read from."""
    return (source,) if isinstance(source, str) else source.columns


def read_moments(
    table: Table, source: Source, options: Options, origin: Stamps | None = None
) -> Moments:
    """The numbers in `source`. Timestamps count from `origin`, or else from the earliest."""
    if isinstance(source, Pieces):
        stamps = _joined(table, source, options)
    elif (found := _stamps_in(table, source, options)) is not None:
        stamps = found
    else:
        return _plain(table, source, options)
    if not stamps.dated:
        table.notes.append("Clock times became seconds since 00:00:00.")
        return Moments(stamps.since(None), "s", on_clock=True)
    if origin is None:
        origin = stamps.earliest()
        local = "" if stamps.zoned else "; without a UTC offset, a change of clocks goes unseen"
        table.notes.append(f"Timestamps became seconds since {origin.iso()}{local}.")
    elif origin.zoned != stamps.zoned:
        raise InputError("Only one of the events and the stimulus has a time zone; give both one.")
    return Moments(stamps.since(origin), "s", origin, dated=True)


def read_moments_or_nan(
    table: Table, source: Source, options: Options, origin: Stamps | None = None
) -> Moments:
    """The same, with NaN for the rows that are blank."""
    try:
        return read_moments(table, source, options, origin)
    except InputError:
        blank = np.any([blanks_in(table.frame[name]) for name in columns_of(source)], axis=0)
        if blank.all() or not blank.any():
            raise
    found = read_moments(table.select(~blank), source, options, origin)
    values = np.full(blank.size, np.nan)
    values[~blank] = found.values
    return replace(found, values=values)


def _plain(table: Table, name: str, options: Options) -> Moments:
    values = finite_numbers(table, name, options)
    declared = table.unit_of(name)
    epoch = None if table.bare or options.kind == "intervals" else epoch_unit(values)
    if epoch is None or declared:
        return Moments(values, declared, dated=epoch is not None and epoch == declared)
    # A recording's own clock can reach such numbers in a finer unit, but not in a longer one.
    if options.unit and not is_longer(unit_named(options.unit), epoch):
        return Moments(values, None, dated=unit_named(options.unit) == epoch)
    table.notes.append(f"Numbers of this size were taken for {epoch} since 1970.")
    return Moments(values, epoch, dated=True)


def _stamps_in(table: Table, name: str, options: Options) -> Stamps | None:
    column = table.frame[name]
    if not len(column):
        return None
    if holds_stamps(column):
        return read_stamps(table, column, options.date_order)
    if means(name, "dates") and (
        _all_match(column, "^[12][0-9]{7}$") or _all_match(column, SHORT_DATE)
    ):
        dates = pd.Series(_date_text(table, (name,), options), dtype=TEXT)
        return read_stamps(table, dates, options.date_order)
    if not table.bare and options.kind != "intervals" and _all_match(column, COMPACT_STAMP, 17):
        cells = pc.replace_substring_regex(text_of(column), COMPACT_STAMP, r"\1 \2:\3:\4.\50")
        return read_stamps(table, pd.Series(cells, dtype=TEXT), None)
    if (stamps := _epoch_nanoseconds(column)) is not None:
        table.notes.append("Whole numbers this large were read as nanoseconds since 1970.")
    return stamps


def _all_match(column: pd.Series, pattern: str, most_digits: int = 8) -> bool:
    """Whether every cell has a form. The first settles it for most columns."""
    first = text_of(column.iloc[:1])[0].as_py()
    if len(first.partition(".")[0]) > most_digits or not re.match(pattern, first):
        return False
    return bool(pc.all(pc.match_substring_regex(text_of(column), pattern)).as_py())


def _epoch_nanoseconds(column: pd.Series) -> Stamps | None:
    """Integers too large for a float to hold, as exchanges and sensors log them."""
    if len(column) and column.dtype.kind != "f":
        first = text_of(column.iloc[:1])[0].as_py()
        if len(first) in (18, 19) and first.isdigit() and first[0] != "0":
            with suppress(pa.ArrowInvalid):
                return from_nanoseconds(pc.cast(text_of(column), pa.int64()).to_numpy(), zoned=True)
    return None


def finite_numbers(table: Table, name: str, options: Options) -> Values:
    """A column in which every cell must be a number."""
    numbers = read_numbers(table, name, options)
    fine = np.abs(numbers.values) < LARGEST
    if fine.all():
        return numbers.values
    row = int(np.argmin(fine))
    if numbers.unreadable[row]:
        cell = text_of(table.frame[name].iloc[row : row + 1])[0].as_py()
        raise InputError(f"Times must be numbers, but {table.where(row)} has {quoted(cell)}.")
    fault = "missing or NaN" if np.isnan(numbers.values[row]) else "infinite or too large"
    raise InputError(f"Times must be finite, but the one at {table.where(row)} is {fault}.")


def _joined(table: Table, pieces: Pieces, options: Options) -> Stamps:
    """The pieces are written out as one text, so that one parser checks every timestamp."""
    parts = [_date_text(table, pieces.date, options)] if pieces.date else []
    parts += [_clock_text(table, pieces.clock, options)] if pieces.clock else []
    column = pd.Series(_glued(parts, " "), dtype=TEXT)
    table.notes.append(f"Joined the columns {listed(pieces.columns)} into one time.")
    stamps = read_stamps(table, column, options.date_order)
    for name in pieces.fraction:
        count = parts_of_a_second(name) or 1
        values = _piece(table, name, options, max(count, 61), whole=False)
        extra = np.rint(values * (10**9 // count)).astype(np.int64)
        carry, rest = np.divmod(stamps.nanoseconds + extra, 10**9)
        stamps = replace(stamps, seconds=stamps.seconds + carry, nanoseconds=rest)
    return stamps


def _glued(parts: list[pa.Array], glue: str) -> pa.Array:
    texts = [pc.cast(part, pa.large_string()) for part in parts]
    return pc.binary_join_element_wise(*texts, pa.scalar(glue, pa.large_string()))


def _digits(values: Any, width: int) -> pa.Array:
    return pc.utf8_lpad(pc.cast(pa.array(values.astype(np.int64)), pa.string()), width, "0")


def _piece(table: Table, name: str, options: Options, top: float, *, whole: bool = True) -> Values:
    values = read_numbers(table, name, options).values
    fine = (values >= 0) & (values <= top) & ((values == np.rint(values)) | (not whole))
    if not fine.all():
        raise InputError(
            f"The field of {quoted(name)} at {table.where(int(np.argmin(fine)))} is no piece of a "
            f"timestamp; correct it, or list the columns to read with {option('column')}."
        )
    return values


def _date_text(table: Table, columns: tuple[str, ...], options: Options) -> pa.Array:
    if len(columns) == 1 and _all_match(table.frame[columns[0]], SHORT_DATE):
        if not options.date_order:
            raise InputError(
                f"The dates in {quoted(columns[0])} have six digits; "
                f"say 'ymd', 'dmy' or 'mdy' with {option('date_order')}."
            )
        return pc.replace_substring_regex(text_of(table.frame[columns[0]]), SHORT_DATE, r"\1/\2/\3")
    if len(columns) == 1:
        return pc.replace_substring_regex(text_of(table.frame[columns[0]]), "[ T]00:00:00$", "")
    years = _piece(table, columns[0], options, 9999)
    if years.max() < 100:
        raise InputError(f"The years in {quoted(columns[0])} have no century; write them in full.")
    if len(columns) == 2:
        days = _piece(table, columns[1], options, 366).astype(np.int64) - 1
        new_year = (years.astype(np.int64) - 1970).astype("M8[Y]").astype("M8[D]")
        return pc.cast(pa.array(new_year + days.astype("m8[D]")), pa.string())
    month = text_of(table.frame[columns[1]])
    if holds_numbers(table.frame[columns[1]]):
        month = _digits(_piece(table, columns[1], options, 12), 2)
    return _glued(
        [_digits(years, 4), month, _digits(_piece(table, columns[2], options, 31), 2)], "-"
    )


def _clock_text(table: Table, columns: tuple[str, ...], options: Options) -> pa.Array:
    if not holds_numbers(table.frame[columns[0]]):
        clock, *halves = (text_of(table.frame[name]) for name in columns)
        clock = pc.replace_substring_regex(clock, "^0 days ", "")
        return _glued([pc.replace_substring_regex(clock, ODD_CLOCK, r"\1:\2:\3"), *halves], " ")
    if len(columns) > 1:
        seconds = sum(
            length * _piece(table, name, options, top, whole=name != columns[-1])
            for name, length, top in zip(columns, (3600, 60, 1), (24, 60, 61), strict=False)
        )
    else:
        seconds = _seconds_of_day(table, columns[0], options)
    whole, nanoseconds = np.divmod(np.rint(seconds * 1e9).astype(np.int64), 10**9)
    clock = [_digits(part, 2) for part in (whole // 3600, whole // 60 % 60, whole % 60)]
    return _glued([_glued(clock, ":"), _digits(nanoseconds, 9)], ".")


def _seconds_of_day(table: Table, name: str, options: Options) -> Values:
    """Numbers such as 93005 for 09:30:05, or else times since midnight."""
    values = _piece(table, name, options, 86_400e9, whole=False)
    form = packed_clock(values)
    unit = "h" if piece_named(name) == "hour" and not form else unit_in(name)
    if form and unit in (None, "h"):
        table.notes.append(f"The numbers in {quoted(name)} were read as {form}.")
        values = values * 10.0 ** (len("HHMMSS") - len(form))
        return 3600 * (values // 10_000) + 60 * (values // 100 % 100) + values % 100
    factor, divisor = unit_ratio(unit or "s", "s")
    table.notes.append(f"The numbers in {quoted(name)} were read as {unit or 's'} since midnight.")
    return _piece(table, name, options, 86_400 * divisor / factor, whole=False) * factor / divisor
