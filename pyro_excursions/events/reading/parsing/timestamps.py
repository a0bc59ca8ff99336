"""Timestamps and clock times, kept as whole seconds and nanoseconds until they are subtracted."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, listed, option, quoted
from pyro_excursions.events.reading.parsing.numbers import is_missing
from pyro_excursions.events.reading.table import Table, integers_of, mask_of, spread, text_of

_BILLION = 10**9
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"[0-9]{1,2}(?:st|nd|rd|th|\.)?"
_DATE = (
    r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.](?:[0-9]{4}|[0-9]{2})"
    rf"|{_DAY}[- /]?{_MONTH}[- /]?(?:[0-9]{{4}}|[0-9]{{2}})|{_MONTH} {_DAY},? [0-9]{{4}}"
    rf"|[0-9]{{4}}[- /]{_MONTH}[- /][0-9]{{1,2}}"
)
_STAMP = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
    rf"(?:(?P<date>{_DATE}|[0-9]{{8}})(?:$|t|_|,? +(?:at )?))?"
    r"(?:(?P<minus>-)?(?P<hour>[0-9]{1,6}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9]|60))?"
    r"(?:[.,](?P<fraction>[0-9]{1,9})[0-9]*)?(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|[a-z]{2,4}t|utc|(?:utc|gmt)?[-+][0-9]{1,2}(?::?[0-9]{2})?)?)?$"
)
_PATTERN = re.compile(_STAMP)
_COMPACT = r"^([0-9]{8})T([0-9]{2})([0-9]{2})([0-9]{2})"
_NUMERIC_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
_PLAIN_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%Y %b %d")


@dataclass(frozen=True)
class Stamps:
    """Moments since 1970 (in UTC if `zoned`), or times on a clock if not `dated`."""

    seconds: NDArray[np.int64]
    nanoseconds: NDArray[np.int64]
    zoned: bool = False
    dated: bool = True

    def earliest(self) -> "Stamps":
        first = self.seconds.min()
        nanoseconds = self.nanoseconds[self.seconds == first].min()
        return Stamps(np.array([first]), np.array([nanoseconds]), self.zoned)

    def since(self, origin: "Stamps | None") -> NDArray[np.float64]:
        """Seconds since `origin`, rounded only after the subtraction."""
        seconds, nanoseconds = (origin.seconds, origin.nanoseconds) if origin else (0, 0)
        return ((self.seconds - seconds) * 1e9 + (self.nanoseconds - nanoseconds)) / 1e9

    def shifted(self, seconds: float) -> "Stamps":
        """These moments, `seconds` later."""
        carry, nanoseconds = np.divmod(self.nanoseconds + round(seconds * 1e9), _BILLION)
        return Stamps(self.seconds + carry, nanoseconds, self.zoned, self.dated)

    def iso(self) -> str:
        """The first moment as ISO 8601 text."""
        fraction = f".{self.nanoseconds[0]:09d}".rstrip("0").rstrip(".")
        return f"{np.datetime64(int(self.seconds[0]), 's')}{fraction}{'+00:00' * self.zoned}"


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a clock time, or both."""
    if not 0 < len(cell) < 80 or cell.isdigit():
        return False
    match = _PATTERN.match(re.sub(_COMPACT, r"\1T\2:\3:\4", " ".join(cell.split())))
    return bool(match and (match["date"] or match["hour"]))


def holds_stamps(column: pd.Series) -> bool:
    """Whether most of a column's cells are timestamps, clock times or durations."""
    if column.dtype.kind in "Mmiufbc":
        return column.dtype.kind in "Mm"
    cells = [cell for cell in text_of(column.iloc[spread(column, 20)]).to_pylist() if cell]
    return 2 * sum(map(is_stamp, cells)) > len(cells)


def from_nanoseconds(counts: NDArray[np.int64], *, zoned: bool) -> Stamps:
    """Stamps from nanoseconds since 1970."""
    return Stamps(counts // _BILLION, counts % _BILLION, zoned)


def read_stamps(table: Table, column: pd.Series, date_order: str | None) -> Stamps:
    """A column of `table` as stamps. Every cell must hold one."""
    if column.dtype.kind in "Mm" and not isinstance(column.dtype, pd.ArrowDtype):
        _require(table, column, column.notna().to_numpy())
        zoned = getattr(column.dtype, "tz", None) is not None
        moments = (column.dt.tz_convert(None) if zoned else column).to_numpy()
        whole = moments.astype(f"{moments.dtype.kind}8[s]")
        rest = (moments - whole).astype("m8[ns]").astype(np.int64)
        return Stamps(whole.astype(np.int64), rest, zoned, dated=moments.dtype.kind == "M")
    cells = text_of(column)
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            pc.cast(cells[:1], pa.timestamp("ns", zone))
            counts = pc.cast(pc.cast(cells, pa.timestamp("ns", zone)), pa.int64())
            return from_nanoseconds(counts.to_numpy(), zoned=zone is not None)
    return _read_spellings(table, column, cells, date_order)


def _require(
    table: Table, column: pd.Series, fine: NDArray[np.bool_], fault: str = "is not a date or time"
) -> None:
    if not fine.all():
        row = int(np.argmin(fine))
        cell = text_of(column.iloc[row : row + 1])
        if is_missing(cell)[0]:
            raise InputError(f"The time at {table.where(row)} is missing or NaN.")
        raise InputError(f"{quoted(cell[0].as_py())} at {table.where(row)} {fault}.")


def _read_spellings(table: Table, column: pd.Series, cells: pa.Array, order: str | None) -> Stamps:
    cells = pc.replace_substring_regex(cells, "[ \u00a0\u202f]{2,}|[\u00a0\u202f]", " ")
    parts = pc.extract_regex(pc.replace_substring_regex(cells, _COMPACT, r"\1T\2:\3:\4"), _STAMP)
    _require(table, column, mask_of(parts.is_valid()))

    def has(part: str) -> NDArray[np.bool_]:
        return mask_of(pc.not_equal(parts.field(part), ""))

    _require(table, column, has("date") | has("hour"))
    dated, zoned = bool(has("date").any()), bool(has("zone").any())
    _require(table, column, has("date") == dated, "has no date, unlike other rows")
    _require(table, column, has("zone") == zoned, "has no time zone, unlike other rows")
    hour, minute, second = (integers_of(parts.field(part)) for part in ("hour", "minute", "second"))
    afternoon = mask_of(pc.equal(pc.utf8_lower(parts.field("half")), "p"))
    hour = np.where(has("half"), hour % 12 + 12 * afternoon, hour)
    seconds = 3600 * hour + 60 * minute + second
    if dated:
        fine = (seconds <= 86_400) & (has("second") | ~has("fraction")) & ~has("minus")
        _require(table, column, fine, "is not a valid time of day")
        seconds = seconds + 86_400 * _days(table, column, parts.field("date"), order)
    elif not has("second").all():
        stopwatch = has("second").any() or has("fraction").any()
        if stopwatch:
            seconds = np.where(has("second") | has("half"), seconds, seconds // 60)
        meaning = "minutes and seconds" if stopwatch else "hours and minutes"
        table.notes.append(f"Times such as 12:30 were read as {meaning}.")
    sign = np.where(has("minus"), -1, 1)
    seconds = sign * seconds
    nanoseconds = sign * integers_of(pc.utf8_rpad(parts.field("fraction"), 9, "0"))
    if zoned:
        offsets, zoned = _zone_offsets(parts.field("zone"))
        seconds = seconds - offsets
    return Stamps(seconds, nanoseconds, zoned, dated)


def _zone_offsets(zones: pa.Array) -> tuple[Any, bool]:
    """Each row's seconds ahead of UTC, and whether those are known."""
    coded = pc.utf8_upper(zones).dictionary_encode()
    names, offsets = coded.dictionary.to_pylist(), []
    for name in names:
        match = re.fullmatch(r"(?:Z|UTC|GMT)?(?:([-+])(\d\d?):?(\d\d)?)?", name)
        if match is None:
            if len(names) == 1:
                return 0, False
            raise InputError(
                f"The time zones {listed(names)} do not fix an offset; write them like +01:00."
            )
        sign, hours, minutes = match.groups("0")
        offsets.append((-60 if sign == "-" else 60) * (60 * int(hours) + int(minutes)))
    return np.array(offsets)[coded.indices.to_numpy()], True


def _day_number(text: str, order: str) -> float:
    """Days since 1970, or NaN if `text` is no date in that order."""
    words = re.findall(r"[0-9]+|[a-z]+", re.sub(r"(?<=[0-9])(st|nd|rd|th)", "", text.lower()))
    spaced = " ".join(word if word.isdigit() else word[:3] for word in words)
    plain = len(words[0]) >= 4 or not all(word.isdigit() for word in words)
    for form in _PLAIN_FORMATS if plain else _NUMERIC_FORMATS[order]:
        with suppress(ValueError):
            return (datetime.strptime(spaced, form).date() - date(1970, 1, 1)).days
    return np.nan


def _days(table: Table, column: pd.Series, dates: pa.Array, order: str | None) -> Any:
    """Each row's day number, in the one order of day and month that the dates allow."""
    coded = dates.dictionary_encode()
    texts, rows = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    readings = {
        name: np.array([_day_number(text, name) for text in texts])
        for name in ([order] if order else ["dmy", "mdy"])
    }
    best = min(readings, key=lambda name: np.isnan(readings[name]).sum())
    _require(table, column, ~np.isnan(readings[best])[rows], "is not a valid date")
    if not order and not np.array_equal(readings["dmy"], readings["mdy"]):
        example = quoted(texts[int(np.argmax(readings["dmy"] != readings["mdy"]))])
        both = not np.isnan(readings["dmy"] + readings["mdy"]).any()
        # Dates with dots put the day first, and on a single date the order changes no interval.
        if both and len(texts) > 1 and "." not in texts[0]:
            raise InputError(
                f"Dates such as {example} could have the day or the month first; "
                f"say 'dmy' or 'mdy' with {option('date_order')}."
            )
        first = "day" if best == "dmy" else "month"
        table.notes.append(f"Dates such as {example} were read with the {first} first.")
    return readings[best].astype(np.int64)[rows]
