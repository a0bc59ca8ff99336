"""Decide which column holds the times, and which the trials and marks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading import names
from pyro_excursions.events.reading.numbers import is_number, read_numbers
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import Table, spread, text_of
from pyro_excursions.events.reading.timestamps import holds_stamps, read_stamps
from pyro_excursions.events.reading.wording import listed, quoted


@dataclass(frozen=True)
class Roles:
    """The names of the columns with a meaning. `date` completes a `time` without dates."""

    time: str
    date: str | None
    trials: list[str]
    mark: str | None
    others: list[str]


def find_roles(table: Table, options: Options, *, sampled: bool = False) -> Roles:
    """Give columns their roles. The times of a `sampled` signal may simply count up."""
    trials = [] if table.trials and not options.trial_column else _trial_columns(table, options)
    mark = _named_or_usual(table, options.mark_column, "mark_column", names.names_marks)
    free = [name for name in table.names if name not in (*trials, mark)]
    if options.column:
        time = names.pick(table.names, options.column, "time_column" if sampled else "column")
    elif pair := _date_and_clock(table, free):
        time = pair[1]
    else:
        time = _time_column(table, free, options, sampled)
    pair = _date_and_clock(table, free)
    date = pair[0] if pair and pair[1] == time else None
    return Roles(time, date, trials, mark, [name for name in free if name not in (time, date)])


def holds_numbers(column: pd.Series) -> bool:
    """Whether most of a column's filled cells are numbers."""
    if column.dtype.kind in "iufbMmc":
        return column.dtype.kind in "iufb"
    cells = [cell for cell in text_of(column.iloc[spread(column, 100)]).to_pylist() if cell]
    cells = [cell for cell in cells if cell.lower() not in ("nan", "na", "n/a")]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _named_or_usual(
    table: Table, asked: str | None, setting: str, usual: Callable[[str], bool]
) -> str | None:
    if asked is not None:
        return names.pick(table.names, asked, setting) if asked else None
    found = [name for name in table.names if usual(name)] if len(table.names) > 1 else []
    if len(found) > 1:
        raise InputError(f"Choose one of the columns {listed(found)} with {option(setting)}.")
    return found[0] if found else None


def _trial_columns(table: Table, options: Options) -> list[str]:
    asked = options.trial_column
    if asked and table.trials:
        raise InputError(f"The data are already in trials; leave out {option('trial_column')}.")
    if asked and "," in asked and asked not in table.names:
        return [names.pick(table.names, part.strip(), "trial_column") for part in asked.split(",")]
    found = _named_or_usual(table, asked, "trial_column", names.names_trials)
    return [found] if found else []


def _date_and_clock(table: Table, free: list[str]) -> tuple[str, str] | None:
    """The columns of a timestamp that is split in two."""
    stamped = [name for name in free if holds_stamps(table.frame[name])]
    if len(stamped) < 2:
        return None
    samples = {name: text_of(table.frame[name].iloc[:20]) for name in stamped}

    def all_match(pattern: str) -> list[str]:
        return [n for n, cells in samples.items() if pd.Series(cells).str.match(pattern).all()]

    dates, clocks = all_match(r"[^:]+([ T]00:00:00)?$"), all_match(r"[0-9]+:")
    clocks = names.best_named(clocks, "times") or ([] if table.named else clocks)
    return (dates[0], clocks[0]) if len(dates) == len(clocks) == 1 else None


def _time_column(table: Table, free: list[str], options: Options, sampled: bool) -> str:
    if not free:
        raise InputError("The data have no column that could hold the times.")
    if len(free) == 1:
        return free[0]
    times, intervals = (names.best_named(free, kind) for kind in ("times", "intervals"))
    if len(times) == len(intervals) == 1 and not (options.kind or sampled):
        _check_agreement(table, times[0], intervals[0], options)
    found = (intervals or times) if options.kind == "intervals" else (times or intervals)
    if len(found) == 1:
        return found[0]
    if not found:
        numeric = [name for name in free if holds_numbers(table.frame[name])]
        found = [name for name in free if holds_stamps(table.frame[name])]
        if not found and len(numeric) > 1:
            shapes = {name: _shape(table, name, options) for name in numeric}
            numeric = [name for name in numeric if sampled or shapes[name] != "counter"]
            found = [name for name in numeric if shapes[name] != "other"]
            if options.kind == "intervals":
                found = []
        found = found or numeric
        if len(found) == 1:
            return found[0]
    if not found:
        raise InputError(f"None of the columns {listed(table.names)} holds numbers or timestamps.")
    raise InputError(
        f"Any of the columns {listed(found)} could hold the times; choose one with "
        f"{option('time_column' if sampled else 'column')}, "
        f"or give {option('layout')} if each row or column is a trial."
    )


def _shape(table: Table, name: str, options: Options) -> str:
    """Whether a column is a row "counter", is "ordered" as times are, or is some "other"."""
    values = read_numbers(table, name, options).values
    values = values[np.isfinite(values)]
    if (
        values.size > 2
        and values[0] in (0, 1)
        and (values == values[0] + np.arange(values.size)).all()
    ):
        return "counter"
    rises, falls = (values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum()
    # Trial numbers are in order too, but seldom change.
    return "ordered" if min(rises, falls) == 0 and 2 * (rises + falls) >= values.size else "other"


def _check_agreement(table: Table, time: str, interval: str, options: Options) -> None:
    """Beside intervals, a time column may only tell when a device delivered them."""
    if not holds_numbers(table.frame[interval]):
        return
    if holds_stamps(table.frame[time]):
        head = Table(table.frame.iloc[:1000], table.place)
        stamps = read_stamps(head, head.frame[time], options.date_order)
        times = stamps.since(stamps.earliest())
    else:
        times = read_numbers(table, time, options).values[:1000]
    intervals = read_numbers(table, interval, options).values[:1000]
    with np.errstate(all="ignore"):
        for aligned in (intervals[1:], intervals[:-1]):
            ratios = np.abs(np.diff(times)) / aligned
            ratios = ratios[np.isfinite(ratios)]
            if ratios.size < 2:
                return
            typical = np.median(ratios)
            if np.median(np.abs(ratios - typical)) < 0.005 * typical:
                return
    raise InputError(
        f"The times in {quoted(time)} and the intervals in {quoted(interval)} disagree; "
        f"choose one with {option('column')}."
    )
