"""The reader's two entry points."""

import math
import os
from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.assembly.events import events_of
from pyro_excursions.events.reading.assembly.observation import Window, within
from pyro_excursions.events.reading.assembly.stimuli import signals_of, stimuli_in, table_of_samples
from pyro_excursions.events.reading.columns.roles import with_one_cell
from pyro_excursions.events.reading.columns.wide import arranged
from pyro_excursions.events.reading.formats.files import table_of_file
from pyro_excursions.events.reading.names import pick_cell
from pyro_excursions.events.reading.objects.arrays import table_of_object
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import Table
from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.signal import Signal
from pyro_excursions.events.ticks import detect_tick
from pyro_excursions.events.units import in_unit


def read_events(
    source: Any,
    *,
    column: str | None = None,
    kind: str | None = None,
    unit: str | None = None,
    trial_column: str | None = None,
    mark_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layout: str | None = None,
    start: float | None = None,
    end: float | None = None,
    tick: float | str | None = None,
    cell: str | int | None = None,
    bin_width: float | None = None,
    crop: bool = False,
    trials: int | str | Iterable[int | str] | None = None,
    missing: str | None = None,
    censored: str | None = None,
) -> Events:
    """Read a recording. Options are needed only where the source is ambiguous.

    Args:
        source: A path, `Events`, one or more `Trial`s, a list of times, a list with a sequence
            for each trial, or an object of NumPy, torch, pandas, Neo, pynapple or ObsPy.
        column: The column of times, intervals or counts, by name or by position from 1. The
            pieces of a timestamp are joined by commas, from the year down.
        kind: "times", "intervals", "counts" or "choices". Intervals are added up from a first event
            at 0. Counts are the numbers of events in bins. Choices are a row for each response,
            and are given in seconds.
        unit: The unit of the times. If the source declares another, they are converted.
        trial_column: The column that names trials, several joined by commas, or "" for one
            sequence. For an NWB file, the table of intervals to cut by, such as "trials".
        mark_column: The column that labels events, or "" for none.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file.
        sheet: The part of the source to read: a sheet, variable, zipped file or signal. If it
            has no such parts, a cell.
        layout: "table", or "rows" or "columns" if each of those is one trial.
        start: When the observation of every trial began. Negative times need it.
        end: When the observation of every trial stopped.
        tick: The step of the clock that times were rounded to, or "auto" to detect it.
        cell: The one cell, channel or subject to read, by its label.
        bin_width: The length of a bin in `unit`, for counts that have no time axis.
        crop: Whether to leave out the events before `start` and after `end`.
        trials: Every trial, so that those without a row are kept: how many, a range such as
            "0-7", or their labels.
        missing: What a row without a time means: "gap" if an event was lost there, or "skip".
            By default a missing interval is a gap, and a missing response time is skipped.
        censored: The column that tells which rows ended without an event, and its code for
            those, as in "status=0"; or "" for none.

    Returns:
        The events, ties included. Their `notes` say what was read, assumed and skipped.

    Raises:
        InputError: If the source is unreadable, invalid, too large or ambiguous.

    Example:
        >>> px.read_events([[0.1, 0.4, 0.9], [0.2, 0.7]], unit="s")
        Events(5 events in 2 trial(s))
        >>> px.read_events([812, 790, 805], kind="intervals", unit="ms").trials[0].times.tolist()
        [0.0, 812.0, 1602.0, 2407.0]
    """
    if isinstance(trials, Iterable) and not isinstance(trials, str):
        trials = ",".join(map(str, trials)) + ","
    options = _options(locals(), bin_width=_number(bin_width, "bin_width"))
    window = Window(_number(start, "start"), _number(end, "end"), crop)
    if isinstance(source, Trial):
        source = [source]
    if isinstance(source, list | tuple) and source and all(isinstance(s, Trial) for s in source):
        source = Events(source)
    if isinstance(source, Events):
        events = within(_with_cell(in_unit(source, unit) if unit else source, options), window)
    else:
        events = events_of(*_table_of(source, options), window)
        if isinstance(source, str | os.PathLike):
            events = replace(events, source=Path(source).name)
    if tick is None:
        return events
    return replace(events, tick=detect_tick(events) if tick == "auto" else _number(tick, "tick"))


def read_stimulus(
    source: Any,
    *,
    column: str | None = None,
    time_column: str | None = None,
    kind: str | None = None,
    unit: str | None = None,
    origin: str | None = None,
    trial_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layout: str | None = None,
    cell: str | int | None = None,
    rate: float | None = None,
) -> Signal | list[Signal]:
    """Read a sampled signal (times and values) or another train's events (times alone).

    Args:
        source: Any file or array that `read_events` takes, a `Signal`, a (times, values) tuple,
            a Neo AnalogSignal, a pynapple Tsd, or a list of these with one for each trial.
        column: The column of values, or several joined by commas. By default every column of
            numbers is a channel. Naming the time column takes the times alone.
        time_column: The column of times.
        unit: The events' unit. If the source declares another, its times are converted.
        origin: The events' `origin`, from which the source's timestamps are counted.
        rate: For samples without times: how many there are in a second, or in one unit of time
            if `unit` is not given. The first is at 0.

    The other options are those of `read_events`.

    Returns:
        One signal, or a list of them if the source has several trials.

    Raises:
        InputError: If the source is unreadable, invalid, too large or ambiguous.

    Example:
        >>> signal = px.read_stimulus(([0.0, 0.5, 1.0], [0.0, 1.5, 0.5]))
        >>> signal.values.tolist()
        [0.0, 1.5, 0.5]
    """
    rate = _number(rate, "rate")
    options = _options(locals(), column=time_column, values=column, stimulus=True)
    signals: list[Signal] = []
    for part, own in stimuli_in(source, options):
        if isinstance(part, Signal):
            signals.append(part)
        elif isinstance(part, Events | Trial):
            trials = read_events(part, cell=cell, unit=unit).trials
            signals += [Signal(trial.times, gaps=trial.gaps) for trial in trials]
        else:
            table = table_of_samples(part, own)
            signals += signals_of(*((table, own) if table else _table_of(part, own)), origin)
    return signals[0] if len(signals) == 1 else signals


def _table_of(source: Any, options: Options) -> tuple[Table, Options]:
    """The table to read, and the options that are still to be applied to it."""
    if isinstance(source, str | os.PathLike):
        table = table_of_file(Path(source), options)
        if table.frame.empty and len(table.trials) < 2:
            raise InputError("The file holds no events.")
    else:
        table = table_of_object(source, options)
    table = arranged(table, options.without(*table.settled))
    options = options.without(*table.settled)
    return with_one_cell(table, options), options


def _options(arguments: dict[str, Any], **changes: Any) -> Options:
    """The options among an entry point's arguments."""
    given = {one.name: arguments[one.name] for one in fields(Options) if one.name in arguments}
    return Options(**given | changes)


def _with_cell(events: Events, options: Options) -> Events:
    if not options.cell:
        return events
    labels = [str(trial.covariates.get("cell", trial.label)) for trial in events.trials]
    chosen = pick_cell(list(dict.fromkeys(labels)), options)
    pairs = zip(events.trials, labels, strict=True)
    return replace(events, trials=[trial for trial, label in pairs if label == chosen])


def _number(value: Any, setting: str) -> float | None:
    if value is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{option(setting)} must be a finite number, not {value!r}.")
    return number
