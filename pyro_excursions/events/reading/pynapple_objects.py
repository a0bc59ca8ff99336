"""pynapple's objects, which are in seconds and know their time support."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.cells import Train, in_windows, table_of_cells
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import Table


def table_of_pynapple(source: Any, options: Options) -> Table:
    """The table of a Ts, Tsd, TsdFrame or TsGroup, with a trial for each epoch of its support."""
    if hasattr(source, "t") or not hasattr(source, "time_support"):
        return table_of_series({"": source}, options)
    trains = [
        part
        for key, series in source.items()
        for part in _in_epochs(Train(series.t, str(key)), source)
    ]
    return table_of_cells(trains, "s", options, [])


def table_of_series(cells: Mapping[str, Any], options: Options) -> Table:
    """A cell from each Ts, Tsd or TsdFrame."""
    trains = [part for label, series in cells.items() for part in _trains(series, label)]
    return table_of_cells(trains, "s", options, [])


def table_of_trials(items: Sequence[Any], options: Options) -> Table:
    """A trial from each epoch of each item of a list."""
    trains: list[Train] = []
    counts: dict[str, int] = {}
    for item in items:
        if hasattr(item, "t") or not hasattr(item, "time_support"):
            parts = _trains(item, "")
        else:
            parts = [p for key in item for p in _in_epochs(Train(item[key].t, str(key)), item)]
        for part in parts:
            counts[part.cell] = counts.get(part.cell, 0) + 1
            trains.append(replace(part, trial=str(counts[part.cell])))
    return table_of_cells(trains, "s", options, [])


def _trains(series: Any, cell: str) -> list[Train]:
    if not hasattr(series, "t"):
        raise InputError(f"A pynapple {type(series).__name__} holds no event times of its own.")
    columns = {}
    if hasattr(series, "d") and series.ndim <= 2:
        names = [str(name) for name in series.columns] if series.ndim == 2 else ["value"]
        values = np.asarray(series.d).reshape(len(series), len(names))
        columns = dict(zip(names, values.T, strict=True))
    return _in_epochs(Train(series.t, cell, columns=columns), series)


def _in_epochs(train: Train, owner: Any) -> list[Train]:
    return in_windows(train, owner.time_support.values.tolist()) or [train]
