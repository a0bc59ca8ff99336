"""Build a stimulus from a table."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, quoted
from pyro_excursions.events.reading.assembly.meaning import read_timeline
from pyro_excursions.events.reading.assembly.observation import split_at_gaps
from pyro_excursions.events.reading.assembly.timeline import Timeline
from pyro_excursions.events.reading.columns.roles import Roles, find_roles, trial_columns
from pyro_excursions.events.reading.columns.sequences import gather_rows
from pyro_excursions.events.reading.names import (
    best_named,
    distinct,
    kind_of,
    means,
    means_ids,
    named,
    pick_several,
    plainness,
    stem,
)
from pyro_excursions.events.reading.objects import neo_objects
from pyro_excursions.events.reading.objects.arrays import (
    channels_of,
    comes_from,
    native,
    table_of_object,
)
from pyro_excursions.events.reading.options import Options, no_sampling_rate
from pyro_excursions.events.reading.parsing.moments import columns_of
from pyro_excursions.events.reading.parsing.numbers import (
    holds_numbers,
    read_numbers,
    without_placeholders,
)
from pyro_excursions.events.reading.parsing.shapes import Values
from pyro_excursions.events.reading.parsing.timestamps import is_stamp, read_stamps
from pyro_excursions.events.reading.table import Table, is_flat, numbered, spread
from pyro_excursions.events.signal import Signal
from pyro_excursions.events.units import unit_named

# A signal with fewer levels than this may well have one that looks like a placeholder.
_FEWEST_LEVELS = 10


def _is_pair(source: Any) -> bool:
    if not isinstance(source, tuple) or len(source) != 2:
        return False
    return all(
        isinstance(part, list | tuple | range) or getattr(part, "ndim", 0) for part in source
    )


def stimuli_in(source: Any, options: Options) -> list[tuple[Any, Options]]:
    """The source of each trial's stimulus, with the options that remain for it."""
    parts = [source]
    if isinstance(source, list | tuple | Mapping) or _is_neo_list(source):
        items = list(source.values() if isinstance(source, Mapping) else source)
        # Among trains, the options choose a cell. Signals are one for each trial.
        trains = (options.cell or options.sheet) and not any(map(_is_sampled, items))
        if items and not trains and all(map(_is_whole_stimulus, items)):
            parts = items
    found = []
    for part in parts:
        if comes_from(part, "neo") and neo_objects.is_container(part):
            found += [
                neo_objects.signal_in(one, options) for one in neo_objects.segments_in([part])
            ]
        else:
            found.append((part, options))
    return found


def _is_neo_list(source: Any) -> bool:
    return comes_from(source, "neo") and hasattr(source, "append")


def _is_sampled(item: Any) -> bool:
    if comes_from(item, "quantities"):
        return neo_objects.is_signal(item)
    return not comes_from(item, "pynapple") or hasattr(item, "d")


def _is_whole_stimulus(item: Any) -> bool:
    """Whether a list's item is one trial's stimulus, rather than a time or a train of them."""
    return (
        isinstance(item, Signal | os.PathLike | pd.DataFrame)
        or _is_pair(item)
        or comes_from(item, "neo")
        or comes_from(item, "pynapple")
    )


def table_of_samples(source: Any, options: Options) -> Table | None:
    """The table of a (times, values) pair, or of an array whose first column holds the times."""
    array = type(source) is np.ndarray or comes_from(source, "torch")
    if array and source.ndim == 2 and not (options.layout or options.rate):
        matrix = native(source)
        if matrix.shape[1] == 2 or _opens_with_times(matrix):
            source = matrix[:, 0], matrix[:, 1:]
    if not _is_pair(source):
        return None
    times, values = table_of_object(source[0], Options()), native(source[1])
    if is_flat(values.shape):
        columns = {"value": values.ravel()}
    elif values.ndim == 2:
        values = values if len(values) == len(times.frame) else values.T
        titles = distinct(getattr(source[1], "columns", ()))
        columns = dict(zip(titles, values.T, strict=False)) or channels_of("channel", values)
    else:
        raise InputError(f"A stimulus has a row for each time, not the shape {values.shape}.")
    if (count := len(next(iter(columns.values())))) != len(times.frame):
        raise InputError(f"The stimulus has {len(times.frame)} times but {count} values.")
    frame = pd.DataFrame({**columns, "time": times.frame.iloc[:, 0]})
    return Table(frame, "sample", unit=times.unit, bare=True, time="time")


def _opens_with_times(matrix: np.ndarray) -> bool:
    """Whether a tall matrix has times in its first column, rather than a train in each row."""
    if matrix.dtype.kind not in "iuf" or not 2 < matrix.shape[1] < len(matrix):
        return False
    return bool((matrix[1:, 0] > matrix[:-1, 0]).all() and (matrix[:, 1:] < matrix[:, :-1]).any())


def _with_sample_times(table: Table, rate: float, options: Options) -> Table:
    """With the time of each sample, from 0 in each trial. An empty line is a lost sample."""
    if table.time or any(kind_of(name) == "times" and plainness(name) for name in table.names):
        raise InputError("The stimulus has its own times; leave out --stimulus-rate (rate=).")
    if keys := trial_columns(table, options):
        places = table.frame.groupby(keys, dropna=False).cumcount().to_numpy()
    elif table.trials:
        places = table.frame.index.to_numpy() - 1
    else:
        places = table.frame.index.to_numpy() - table.frame.index[0]
        places = places // max(np.gcd.reduce(places), 1)
    name = distinct([*table.names, "time"])[-1]
    frame = table.frame.assign(**{name: places / rate})
    return replace(
        table, frame=frame, time=name, unit="s" if unit_named(options.unit or "") else None
    )


def signals_of(table: Table, options: Options, origin: str | None) -> list[Signal]:
    """A stimulus for each trial of a table."""
    if options.rate:
        table = _with_sample_times(table, options.rate, options)
    band = next((name for name in named(table.names, "bands") if _lists_bands(table, name)), None)
    table.cells = table.cells or band
    roles, zero = find_roles(table, options), None
    if origin is not None:
        if not is_stamp(str(origin)):
            raise InputError(f"origin must be an ISO timestamp, not {quoted(origin)}.")
        cell = numbered({"origin": [str(origin)]})
        zero = read_stamps(Table(cell), cell["origin"], None)
    columns = _value_columns(table, roles, options)
    if columns:
        table.kind = "times"
    elif means(str(roles.events.source), "stimulus values") and not options.kind:
        raise no_sampling_rate()
    seqs = gather_rows(table, roles.grouping, options)
    timeline = read_timeline(table, roles, seqs, options, zero)
    if timeline.origin and zero is None:
        raise InputError(
            "The stimulus has timestamps, so the events need them too, to share a clock "
            "(in Python, pass origin=events.origin)."
        )
    if not columns:
        return _trains(timeline)
    values = [timeline.seqs.parts(_samples(table, name, options), np.nan) for name in columns]
    samples = [np.column_stack(parts) for parts in zip(*values, strict=True)]
    if band and band == roles.grouping.cells and len(columns) == 1:
        return _with_bands_as_channels(timeline, samples)
    channels = columns if len(columns) > 1 else ()
    pairs = zip(timeline.trains(), samples, strict=True)
    return [Signal(times, values, channels=channels) for times, values in pairs]


def _value_columns(table: Table, roles: Roles, options: Options) -> list[str]:
    """The channels of a sampled signal, or none for a train."""
    times = columns_of(roles.events.source)
    if options.values:
        matrix = [name for name in table.names if re.sub(r" \d+$", "", name) == options.values]
        asked = matrix or pick_several(table.names, options.values, "column")
        return [name for name in asked if name not in times]
    # A table of onsets and durations, as BIDS has it, lists events.
    if stem(times[0]) in ("onset", "onsets") or means(times[0], "starts"):
        return []
    numeric = [name for name in roles.others if holds_numbers(table.frame[name])]
    # An index that pandas wrote has no name.
    unwanted = {*roles.grouping.pooled, *["column 1"] * table.named}
    found = [n for n in numeric if n not in unwanted and table.frame[n].notna().any()]
    described = [name for name in found if not (means_ids(name) or means(name, "durations"))]
    return named(roles.others, "stimulus values") or described


def _samples(table: Table, name: str, options: Options) -> Values:
    numbers = read_numbers(table, name, options)
    if (wrong := numbers.unreadable | np.isinf(numbers.values)).any():
        place = table.where(int(np.argmax(wrong)))
        raise InputError(f"The stimulus value at {place} is infinite or not a number.")
    varied = pd.unique(numbers.values[spread(numbers.values)]).size >= _FEWEST_LEVELS
    return without_placeholders(table, numbers.values, "any") if varied else numbers.values


def _trains(timeline: Timeline) -> list[Signal]:
    """One train serves every trial. Several are split at their gaps, as events are."""
    pairs = list(zip(timeline.seqs.trials, timeline.trains(), strict=True))
    if len(pairs) == 1 or not any(trial.gaps.size for trial, _ in pairs):
        return [Signal(times, gaps=trial.gaps) for trial, times in pairs]
    trials = [replace(trial, times=times) for trial, times in pairs]
    return [Signal(part.times) for trial in trials for part in split_at_gaps(trial)]


def _lists_bands(table: Table, name: str) -> bool:
    """Whether each time has a row for each label of a column, rather than one value of it."""
    times = best_named(table.names, "times")
    if not times or len(table.names) < 3 or table.frame[name].nunique() < 2:
        return False
    return bool(table.frame.duplicated([times[0], *named(table.names, "trials")]).any())


def _with_bands_as_channels(timeline: Timeline, samples: list[Values]) -> list[Signal]:
    """A signal for each trial, from a sequence for each band in each trial."""
    trials: dict[str, dict[str, pd.Series]] = {}
    for trial, times, values in zip(timeline.seqs.trials, timeline.trains(), samples, strict=True):
        band = str(trial.covariates["cell"])
        if (np.diff(times) == 0).any():
            raise InputError(f"The band {quoted(band)} has two values at one time.")
        trials.setdefault(trial.label.removeprefix(band), {})[band] = pd.Series(values[:, 0], times)
    frames = [pd.DataFrame(bands) for bands in trials.values()]
    return [Signal(frame.index, frame, channels=list(frame)) for frame in frames]
