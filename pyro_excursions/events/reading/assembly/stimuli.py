"""Build a stimulus from a table."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, listed, quoted
from pyro_excursions.events.reading.assembly.timeline import read_timeline
from pyro_excursions.events.reading.columns.roles import Roles, find_roles
from pyro_excursions.events.reading.names import pick, stem
from pyro_excursions.events.reading.objects import neo_objects
from pyro_excursions.events.reading.objects.arrays import comes_from, table_of_object, vector_of
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.parsing.moments import columns_of
from pyro_excursions.events.reading.parsing.numbers import holds_numbers, read_numbers
from pyro_excursions.events.reading.parsing.timestamps import is_stamp, read_stamps
from pyro_excursions.events.reading.table import Table
from pyro_excursions.events.signal import Signal

_VALUE_NAMES = ("value", "values", "stimulus", "stim", "signal")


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
    """The table of a (times, values) pair or a two-column array, if `source` is one."""
    array = type(source) is np.ndarray or comes_from(source, "torch")
    if array and source.shape[1:] == (2,) and not options.layout:
        source = source[:, 0], source[:, 1]
    if not _is_pair(source):
        return None
    times, values = table_of_object(source[0], Options()), vector_of(source[1])
    if len(values) != len(times.frame):
        raise InputError(f"The stimulus has {len(times.frame)} times but {len(values)} values.")
    columns = {"time": times.frame.iloc[:, 0], "value": np.asarray(values)}
    return Table(pd.DataFrame(columns), "sample", unit=times.unit, bare=True)


def signals_of(table: Table, options: Options, origin: str | None) -> list[Signal]:
    """A stimulus for each trial of a table."""
    chosen = pick(table.names, options.values, "column") if options.values else None
    roles = find_roles(table, options)
    zero = None
    if origin is not None:
        if not is_stamp(str(origin)):
            raise InputError(f"origin must be an ISO timestamp, not {quoted(origin)}.")
        cell = pd.DataFrame({"origin": [str(origin)]}, index=[1])
        zero = read_stamps(Table(cell), cell["origin"], None)
    value = chosen or _value_column(table, roles)
    if value in columns_of(roles.events.source):
        value = None
    if value is not None:
        table.kind = "times"
    timeline = read_timeline(table, roles, options, zero)
    if timeline.origin and zero is None:
        raise InputError(
            "The stimulus has timestamps, so the events need them too, to share a clock "
            "(in Python, pass origin=events.origin)."
        )
    if value is None:
        return [Signal(times) for times in timeline.trains()]
    numbers = read_numbers(table, value, options).values
    if not np.isfinite(numbers).all():
        place = table.where(int(np.argmin(np.isfinite(numbers))))
        raise InputError(f"The stimulus value at {place} is NaN, infinite or not a number.")
    samples = zip(timeline.trains(), timeline.seqs.parts(numbers, np.nan), strict=True)
    return [Signal(times, values) for times, values in samples]


def _value_column(table: Table, roles: Roles) -> str | None:
    named = [name for name in roles.others if stem(name) in _VALUE_NAMES]
    numeric = [name for name in roles.others if holds_numbers(table.frame[name])]
    if table.named:
        numeric = [name for name in numeric if name != "column 1"]  # An index that pandas wrote.
    found = named or [name for name in numeric if name not in roles.grouping.pooled]
    if len(found) > 1:
        raise InputError(
            f"Any of the columns {listed(found)} could hold the stimulus; choose one with "
            "--stimulus-column (column= in Python), or the time column for the times alone."
        )
    return found[0] if found else None
