"""Find the columns that together make a timestamp, by their names or their content."""

import re
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from pyro_excursions.errors import InputError, listed, option
from pyro_excursions.events.reading import names
from pyro_excursions.events.reading.columns.survey import Survey
from pyro_excursions.events.reading.parsing.moments import (
    COMPACT_DATE,
    ODD_CLOCK,
    SHORT_DATE,
    Pieces,
)
from pyro_excursions.events.reading.parsing.shapes import (
    ENOUGH,
    Values,
    are_years,
    is_constant,
    is_whole,
    packed_clock,
    share_in_order,
)
from pyro_excursions.events.reading.parsing.timestamps import is_stamp
from pyro_excursions.events.units import parts_of_a_second

_DATE = re.compile(r"[^:]+([ T]00:00:00)?")
_CLOCK = re.compile(r"(0 days )?([01]?[0-9]|2[0-4]):.*")
# Catalogues that were merged have a few rows out of place.
_MOSTLY = 0.9
# Plain numbers avoid 60 to 99 in this many different tens less than once in a thousand files.
_TENS_OF_A_CLOCK = 15

Names = tuple[str, ...]


def find_pieces(survey: Survey, free: list[str]) -> list[Pieces]:
    """Every timestamp that two or more of the `free` columns make."""
    if len(free) < 2:
        return []
    numeric = [name for name in free if name in survey.numbers]
    worded = [name for name in free if name in numeric or names.piece_named(name) == "month"]
    named = {piece: name for name in worded[::-1] if (piece := names.piece_named(name))}
    odd = [name for name in free if _holds_odd_clocks(survey, name)]
    dates: list[Names] = [(n,) for n in free if n not in odd and holds_dates(survey, n)]
    if not dates and (date := _named_date(survey, named) or _date_by_content(survey, numeric)):
        dates = [date]
    clocks: list[Names] = [
        (name, *_halves_of_the_day(survey, name))
        for name in free
        if _holds_clocks(survey, name) or (dates and name in odd)
    ]
    if not clocks and "hour" in named and (dates or "minute" in named):
        clocks = _named_clock(survey, dates[0] if dates else (), named)
    if dates and clocks:
        pairs = zip(dates, clocks, strict=True) if len(dates) == len(clocks) else None
        found = [Pieces(*pair) for pair in pairs or product(dates, clocks)]
    elif len(dates) == 1:
        found = [_with_numeric_clock(survey, dates[0], numeric)]
    else:
        found = [Pieces((), clock) for clock in clocks]
    used = {name for pieces in found for name in pieces.columns}
    found += [Pieces((name,)) for name in free if name in survey.stamps and name not in used]
    found = [_with_fraction(survey, pieces, free) for pieces in found]
    return [pieces for pieces in found if len(pieces.columns) > 1]


def pieces_asked(survey: Survey, columns: Names, setting: str) -> Pieces:
    """The timestamp in columns that the user listed, from the year down."""
    rest, fraction = columns, columns[:0]
    if len(columns) > 2 and parts_of_a_second(columns[-1]):
        rest, fraction = columns[:-1], columns[-1:]
    if rest[0] in survey.stamps or holds_dates(survey, rest[0]):
        size = 1
    elif rest[0] in survey.numbers and are_years(survey.finite(rest[0])):
        size = 2 if names.piece_named(rest[1]) == "day of year" else 3
    else:
        size = None
    if size is None or not size <= len(rest) <= size + 3:
        raise InputError(
            f"The columns {listed(columns)} make no timestamp; in {option(setting)}, list a date "
            "or the year in full, month and day, and then a time or the hour, minute and second."
        )
    date, clock = rest[:size], rest[size:]
    if len(clock) == 2 and clock[1] in survey.numbers and _has_minutes(survey, clock[0]):
        clock, fraction = clock[:1], clock[1:] + fraction
    return Pieces(date, clock, fraction)


def holds_dates(survey: Survey, name: str) -> bool:
    """Whether a column holds dates without times of day."""
    cells = survey.texts(name) if name in survey.stamps or name in survey.numbers else []
    if name in survey.numbers:
        forms = [COMPACT_DATE, SHORT_DATE] if names.means(name, "dates") else [COMPACT_DATE]
        fits = any(all(re.fullmatch(form, cell) for cell in cells) for form in forms)
        return bool(cells) and fits and not names.means_ids(name)
    stamps = list(filter(is_stamp, cells))
    return bool(stamps) and all(map(_DATE.fullmatch, stamps))


def _holds_clocks(survey: Survey, name: str) -> bool:
    if name not in survey.stamps or names.means_lengths(name):
        return False
    cells = survey.texts(name)
    return 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in cells) > len(cells)


def _holds_odd_clocks(survey: Survey, name: str) -> bool:
    """Whether a column holds times such as 23.39.11, which could not all be dates."""
    if name in survey.numbers or names.means_lengths(name) or names.means(name, "dates"):
        return False
    found = [re.match(ODD_CLOCK, cell) for cell in survey.texts(name)]
    return all(found) and any(one and (int(one[2]) > 31 or not is_stamp(one[0])) for one in found)


def _following(survey: Survey, columns: Names) -> list[str]:
    """The column right after some others, if there is one."""
    return survey.table.names[max(map(survey.table.names.index, columns)) + 1 :][:1]


def _halves_of_the_day(survey: Survey, clock: str) -> list[str]:
    following = _following(survey, (clock,))
    cells = {cell.lower() for name in following for cell in survey.texts(name)}
    return following if cells and cells <= {"am", "pm"} else []


def _has_minutes(survey: Survey, name: str) -> bool:
    """Whether one column holds both hours and minutes, and no seconds."""
    if name in survey.numbers:
        return packed_clock(survey.finite(name)) == "HHMM"
    return all(re.fullmatch(r"(.*[ T])?\d\d?:\d\d", cell) for cell in survey.texts(name))


def _refines(survey: Survey, coarser: Names, name: str) -> bool:
    """Whether a column's content is that of the minutes or seconds after `coarser` pieces."""
    if name not in survey.numbers or names.means_no_time(name):
        return False
    values = survey.finite(name)
    restarts = share_in_order(values) < 1 or is_constant(_combined(survey, coarser))
    return (
        restarts
        and _within(np.floor(values), 0, 60)
        and (_is_evenly_spread(values, 60) or _orders_ties(survey, coarser, name))
    )


def _named_clock(survey: Survey, date: Names, named: dict[str, str]) -> list[Names]:
    """The hour by its name, then the minute and second by theirs or else by their content."""
    clock: Names = (named["hour"],)
    if not _within(np.floor(survey.finite(clock[0])), 0, 24):
        return []
    for piece in ("minute", "second"):
        unnamed = [n for n in _following(survey, clock) if _refines(survey, date + clock, n)]
        if not (found := [named[piece]] if piece in named else unnamed):
            break
        clock += (found[0],)
    return [clock]


def _within(values: Values, low: int, high: int) -> bool:
    return bool(values.size and is_whole(values) and low <= values.min() and values.max() <= high)


def _named_date(survey: Survey, named: dict[str, str]) -> Names:
    years = survey.finite(named["year"]) if "year" in named else np.empty(0)
    if years.size and is_whole(years):
        for pieces in (("year", "month", "day"), ("year", "day of year")):
            if all(piece in named for piece in pieces):
                return tuple(named[piece] for piece in pieces)
    return ()


def _date_by_content(survey: Survey, numeric: list[str]) -> Names:
    """A year beside a month and a day, if just one reading of them puts the rows in order."""
    values = {name: survey.finite(name) for name in numeric if not names.means_no_time(name)}
    years = [name for name, column in values.items() if are_years(column) and is_whole(column)]
    row = [name for name, column in values.items() if name in years or _within(column, 1, 31)]
    for year in years:
        at = row.index(year)
        before = row[max(at - 2, 0) : at]
        for sides in ([row[at + 1 : at + 3]], [before, before[::-1]]):
            dates = [(year, *pair) for pair in sides if _is_month_and_day(survey, year, pair)]
            if len(dates) == 1:
                return dates[0]
    return ()


def _is_month_and_day(survey: Survey, year: str, pair: list[str]) -> bool:
    if len(pair) < 2 or len(survey.sample.frame) < ENOUGH / 2:
        return False
    month, day = map(survey.finite, pair)
    if not (_within(month, 1, 12) and _within(day, 1, 31)):
        return False
    days = _combined(survey, (year, *pair))
    # On a single day, only a clock that follows can show that these are a date.
    if is_constant(days):
        return len(_clock_by_content(survey, (year, *pair), list(survey.numbers))) == 3
    return not is_constant(day) and share_in_order(days) >= _MOSTLY


def _combined(survey: Survey, columns: Names) -> Values:
    """A number for each sampled row that sorts as the pieces do."""
    key = np.zeros(len(survey.sample.frame))
    for name in columns:
        if name in survey.numbers:
            key = 100 * key + survey.numbers[name]
        else:
            key = survey.sample.frame[name].factorize()[0].astype(float)
    return key


def _is_evenly_spread(values: Values, top: int) -> bool:
    """Whether numbers could be uniform below `top`, as minutes and seconds of events are."""
    # Events come in bursts, so only a few count as independent.
    values = np.sort(values[:: max(1, values.size // 50)])
    distance = np.abs(values / top - (np.arange(values.size) + 0.5) / values.size).max()
    # The Dvoretzky-Kiefer-Wolfowitz bound, at a level of 1 in 1,000.
    return bool(2 * values.size * distance**2 < np.log(2000))


def _orders_ties(survey: Survey, coarser: Names, name: str) -> bool:
    """Whether a column is in order among neighbours that the `coarser` pieces leave tied."""
    steps = np.diff(survey.numbers[name])[np.diff(_combined(survey, coarser)) == 0]
    steps = steps[np.abs(steps) > 0]
    return steps.size >= ENOUGH / 2 and share_in_order(np.cumsum(np.append(0, steps))) >= _MOSTLY


def _clock_by_content(survey: Survey, date: Names, numeric: list[str]) -> Names:
    """Neighbouring hours, minutes and perhaps seconds, somewhere after the date."""
    last = max(map(survey.table.names.index, date))
    one_day = is_constant(_combined(survey, date))
    row = [
        name
        for name in survey.table.names[last + 1 :]
        if name in numeric and not names.means_no_time(name)
        if _within(np.floor(survey.finite(name)), 0, 60)
        # Over several days a piece of the clock rises and falls, unlike a constant or a counter.
        if one_day or share_in_order(survey.finite(name)) < 1
    ]

    for at, (hour, minute) in enumerate(zip(row, row[1:], strict=False)):
        ranges = _within(survey.finite(hour), 0, 24) and _within(survey.finite(minute), 0, 59)
        if ranges and (
            is_constant(survey.finite(minute)) or _refines(survey, (*date, hour), minute)
        ):
            seconds = filter(partial(_refines, survey, (*date, hour, minute)), row[at + 2 :][:1])
            return (hour, minute, *seconds)
    return ()


def _with_numeric_clock(survey: Survey, date: Names, numeric: list[str]) -> Pieces:
    """A date with the time of day that columns of plain numbers hold, if any do."""
    if clock := _clock_by_content(survey, date, numeric):
        return Pieces(date, clock)
    several_days = not is_constant(_combined(survey, date))
    for name in numeric:
        if name in date or names.means_no_time(name) or names.means_lengths(name):
            continue
        values, as_time = survey.finite(name), names.kind_of(name) == "times"
        as_time = as_time or names.piece_named(name) == "hour"
        if (as_time or name in _following(survey, date)) and (form := packed_clock(values)):
            tens = values // (10_000 if form == "HHMMSSmmm" else 10)
            certain = np.unique(tens).size >= _TENS_OF_A_CLOCK
            if certain or (as_time and (several_days or values.min() >= 10_000)):
                return Pieces(date, (name,), certain=certain)
        restarts = share_in_order(values) < 1
        if several_days and restarts and _orders_ties(survey, date, name):
            return Pieces(date, (name,), certain=False)
    return Pieces(date)


def _with_fraction(survey: Survey, pieces: Pieces, free: list[str]) -> Pieces:
    """The pieces, with the seconds or milliseconds that follow in a column of their own."""
    last = pieces.columns[-1]
    if len(pieces.clock) < 2 and _has_minutes(survey, last):
        for name in (name for name in _following(survey, (last,)) if name in free):
            named = names.piece_named(name) == "second" and name in survey.numbers
            named = named and _within(np.floor(survey.finite(name)), 0, 60)
            enough = len(survey.sample.frame) >= 3 * ENOUGH and pieces.clock
            if pieces.date and (named or (enough and _refines(survey, pieces.columns, name))):
                return replace(pieces, fraction=(name,))
    whole_seconds = all(re.search(r":\d\d:\d\d$", cell) for cell in survey.texts(last))
    if whole_seconds or (len(pieces.clock) == 3 and is_whole(survey.finite(last))):
        for name in free[free.index(last) + 1 :]:
            if (top := parts_of_a_second(name)) and name in survey.numbers:
                values = survey.finite(name)
                if _within(values, 0, top - 1) and _is_evenly_spread(values, top):
                    return replace(pieces, fraction=(name,))
    return pieces
