"""Spike trains that know their windows: NWB units, and Neo and pynapple objects."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.names import pick
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import Table, empty_trial, table_of_trains
from pyro_excursions.events.reading.units import unit_named
from pyro_excursions.events.reading.wording import counted
from pyro_excursions.events.recording import Trial
from pyro_excursions.events.signal import checked_times

# A cell's spike times, and the (start, end) of each window in which it was observed.
_Cell = tuple[np.ndarray, np.ndarray]
_NO_WINDOWS = np.empty((0, 2))


def read_nwb(path: Path, options: Options) -> Table:
    """The spikes in the units table of an NWB file."""
    try:
        from pynwb import NWBHDF5IO
    except ImportError as error:
        raise InputError("NWB files need an extra: pip install 'pyro-excursions[nwb]'.") from error

    with NWBHDF5IO(str(path), "r") as file:
        units = file.read().units
        if units is None or "spike_times" not in units.colnames:
            raise InputError("The NWB file has no units table with spike times.")
        check_size(len(units), "trials")
        labels = [str(label) for label in units.id[:]]
        sizes = np.diff(units["spike_times"].data[:].astype(np.int64), prepend=0)
        rows = {label: row for row, label in enumerate(labels)}
        chosen = _chosen(labels, options)
        check_size(sum(int(sizes[rows[label]]) for label in chosen), "rows")
        windowed = "obs_intervals" in units.colnames
        cells = {
            label: (
                np.asarray(units["spike_times"][rows[label]]),
                np.asarray(units["obs_intervals"][rows[label]]) if windowed else _NO_WINDOWS,
            )
            for label in chosen
        }
    return _table_of_cells(cells, options)


def table_of_pynapple(source: Any, options: Options) -> Table:
    """The table of a Ts, Tsd, TsdFrame or TsGroup, with a trial for each epoch of its support."""
    if hasattr(source, "t"):
        cells = {"": (source.t, source.time_support.values)}
        table = _table_of_cells(cells, Options())
        if hasattr(source, "d") and source.ndim <= 2:
            names = [str(name) for name in source.columns] if source.ndim == 2 else ["value"]
            table.frame[names] = np.asarray(source.d).reshape(len(source), len(names))
        return table
    if not hasattr(source, "time_support"):
        raise InputError(f"A pynapple {type(source).__name__} holds no event times.")
    trains = {str(key): train for key, train in source.items()}
    windows = source.time_support.values
    cells = {label: (trains[label].t, windows) for label in _chosen(list(trains), options)}
    return _table_of_cells(cells, options)


def _chosen(labels: list[str], options: Options) -> list[str]:
    if not labels:
        raise InputError("The recording has no cells.")
    return [pick(labels, options.sheet, "sheet")] if options.sheet else labels


def _table_of_cells(cells: Mapping[str, _Cell], options: Options) -> Table:
    """A trial for each cell and window. Marked by "cell", the cells share their trials."""
    marks, notes = None, []
    cells = {name: (checked_times(t, "Spike times"), w) for name, (t, w) in cells.items()}
    if options.mark_column == "cell":
        cells, marks = _merged(cells)
    elif len(cells) > 1:
        notes.append(
            f"Each cell is a sequence of its own; choose one with {option('sheet')}, "
            f"or merge them by giving 'cell' as {option('mark_column')}."
        )
    trials: list[Trial] = []
    trains, kept_marks = [], []
    for name, (times, windows) in cells.items():
        check_size(len(trials) + len(windows), "trials")
        covariates = {"cell": name} if len(cells) > 1 else {}
        taken = 0
        for number, (start, end) in enumerate(windows.tolist() or [(None, None)], 1):
            first = 0 if start is None else max(taken, int(np.searchsorted(times, start)))
            taken = times.size if end is None else int(np.searchsorted(times, end, "right"))
            label = ":".join(filter(None, [name, str(number) if len(windows) > 1 else ""]))
            trains.append(times[first:taken])
            trials.append(empty_trial(start=start, end=end, label=label, covariates=covariates))
            if marks is not None:
                kept_marks.append(marks[first:taken])
    if outside := sum(times.size for times, _ in cells.values()) - sum(map(len, trains)):
        notes.append(f"Left out {counted(outside, 'spike')} outside the observation intervals.")
    table = table_of_trains(trains, trials, kind="times", unit="s", notes=notes)
    table.frame.columns, table.named = ["time"], True
    if marks is not None:
        table.frame["cell"] = np.concatenate(kept_marks)
    return table


def _merged(cells: Mapping[str, _Cell]) -> tuple[dict[str, _Cell], np.ndarray]:
    trains, windows = zip(*cells.values(), strict=True)
    if not all(np.array_equal(windows[0], other) for other in windows):
        raise InputError("Cells that were observed over different intervals cannot be merged.")
    times = np.concatenate(trains)
    order = np.argsort(times, kind="stable")
    marks = np.repeat(list(cells), [train.size for train in trains])
    return {"": (times[order], windows[0])}, marks[order]


def _unit_of(quantity: Any) -> str:
    name = quantity.dimensionality.string
    if str(quantity.dimensionality.simplified) != "s":
        raise InputError(f"Event times cannot be in {name}, which is no unit of time.")
    return unit_named(name) or name


def table_of_quantities(trains: Sequence[Any]) -> Table:
    """Neo spike trains, or other arrays with units, all in the unit of the first."""
    unit = trains[0].units

    def plain(quantity: Any) -> Any:
        _unit_of(quantity)
        factor = float(quantity.units.rescale(unit).magnitude)
        return np.asarray(quantity.magnitude, dtype=np.float64) * factor

    trials = [
        empty_trial(
            start=float(plain(train.t_start)) if hasattr(train, "t_start") else None,
            end=float(plain(train.t_stop)) if hasattr(train, "t_stop") else None,
            label=str(getattr(train, "name", None) or (number if len(trains) > 1 else "")),
        )
        for number, train in enumerate(trains, 1)
    ]
    arrays = [plain(train).ravel() for train in trains]
    return table_of_trains(arrays, trials, kind="times", unit=_unit_of(unit), bare=True)


def table_of_analog_signal(signal: Any) -> Table:
    """The samples of a Neo signal, with a column for each channel."""
    channels = np.asarray(signal.magnitude)
    names = [f"channel {n}" for n in range(1, channels.shape[1] + 1)]
    frame = pd.DataFrame(channels, pd.RangeIndex(1, len(channels) + 1), names)
    times = signal.times
    if hasattr(signal, "t_start"):
        times = times.rescale(signal.t_start.units)
    frame["time"] = times.magnitude
    return Table(frame, "sample", unit=_unit_of(times))
