"""NWB files: the units table, its windows and trials, and stimuli."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.reading.names import matching, pick
from pyro_excursions.events.reading.objects.trains import (
    Train,
    chosen_cells,
    in_windows,
    numbered_apart,
    table_of_cells,
)
from pyro_excursions.events.reading.options import Options, check_size, import_extra
from pyro_excursions.events.reading.table import Table, table_of_channels
from pyro_excursions.events.signal import checked_times

# A row of start and end for each window.
Windows = NDArray[np.float64]
_ALWAYS = np.array([[-np.inf, np.inf]])
_INVALID = "invalid_times"


def read_nwb(path: Path, options: Options) -> Table:
    """The spikes of an NWB file, or its stimulus if one is wanted."""
    with import_extra("pynwb", "nwb", "NWB files").NWBHDF5IO(str(path), "r") as file:
        recording = file.read()
        signal = _signal(recording, options) if options.stimulus and not options.cell else None
        return signal or _spikes(recording, options)


def _spikes(recording: Any, options: Options) -> Table:
    units, notes = recording.units, list[str]()
    if units is None or "spike_times" not in units.colnames:
        raise InputError("The NWB file has no units table with spike times.")
    check_size(len(units), "trials")
    ids = [str(label) for label in units.id[:]]
    rows = {label: row for row, label in enumerate(numbered_apart(ids))}
    if repeated := [label for label, count in Counter(ids).items() if count > 1]:
        notes.append(f"Several units have the id {listed(repeated)}, and were numbered apart.")
    chosen = chosen_cells(list(rows), options, notes)
    sizes = np.diff(units["spike_times"].data[:].astype(np.int64), prepend=0)
    check_size(sum(int(sizes[rows[label]]) for label in chosen), "rows")
    tables = _interval_tables(recording)
    invalid = _union(_windows_of(tables.pop(_INVALID, None)))
    trials = _trials(tables, options, notes)
    trains: list[Train] = []
    left_out: Counter[str] = Counter()
    for label in chosen:
        times = checked_times(units["spike_times"][rows[label]], f"The spikes of unit {label}")
        observed = units["obs_intervals"][rows[label]] if "obs_intervals" in units.colnames else []
        observed = _union(_checked(observed)) if len(observed) else _ALWAYS
        valid = _within(observed, _between(invalid))
        parts = _cut(Train(times, label), valid, trials, invalid)
        check_size(len(trains) + len(parts), "trials")
        trains += parts
        kept = _inside(times, observed)
        left_out["outside the observation intervals"] += int((~kept).sum())
        left_out[f"inside the file's {_INVALID}"] += int((kept & ~_inside(times, valid)).sum())
        if trials is not None:
            outside = _inside(times, valid) & ~_inside(times, _union(trials[0]))
            left_out["outside the trials"] += int(outside.sum())
    notes += [f"Left out {counted(n, 'spike')} {where}." for where, n in left_out.items() if n]
    if invalid.size:
        notes.append(f"The sequences are split at the file's {_INVALID}.")
    if not trains:
        raise InputError("No unit was observed at a valid time in any of the trials.")
    table = table_of_cells(trains, "s", options.without("cell", "sheet"), notes)
    table.settled.add("trial_column")
    return table


def _interval_tables(recording: Any) -> dict[str, Any]:
    usual = {name: getattr(recording, name) for name in ("trials", "epochs", _INVALID)}
    return {name: t for name, t in {**recording.intervals, **usual}.items() if t is not None}


def _checked(windows: Any) -> Windows:
    windows = np.asarray(windows, dtype=np.float64).reshape(-1, 2)
    if not (fine := windows[:, 0] <= windows[:, 1]).all():
        start, end = windows[np.argmin(fine)]
        raise InputError(f"The NWB file has an interval from {start:g} to {end:g}, which is none.")
    return windows


def _windows_of(table: Any) -> Windows:
    if table is None:
        return np.empty((0, 2))
    check_size(len(table), "trials")
    return _checked(np.column_stack([table["start_time"][:], table["stop_time"][:]]))


def _union(windows: Windows) -> Windows:
    """The same times as sorted windows that do not overlap. Those that only touch stay apart."""
    if not windows.size:
        return windows
    starts, ends = windows[np.argsort(windows[:, 0], kind="stable")].T
    reach = np.maximum.accumulate(ends)
    opens = np.append(True, starts[1:] >= reach[:-1])
    return np.column_stack([starts[opens], reach[np.roll(opens, -1)]])


def _between(windows: Windows) -> Windows:
    """The times outside sorted windows."""
    return np.concatenate([[-np.inf], windows.ravel(), [np.inf]]).reshape(-1, 2)


def _within(windows: Windows, limits: Windows) -> Windows:
    """The parts of each window that lie in the sorted `limits`."""
    firsts = np.searchsorted(limits[:, 1], windows[:, 0], "right")
    lasts = np.searchsorted(limits[:, 0], windows[:, 1], "left")
    parts = [
        np.clip(limits[first:last], *window)
        for window, first, last in zip(windows, firsts, lasts, strict=True)
    ]
    joined = np.concatenate([np.empty((0, 2)), *parts])
    return joined[joined[:, 0] < joined[:, 1]]


def _inside(times: NDArray[np.float64], windows: Windows) -> NDArray[np.bool_]:
    opened = np.searchsorted(windows[:, 0], times, "right")
    return opened > np.searchsorted(windows[:, 1], times, "left")


_Trials = tuple[Windows, list[str], list[dict[str, Any]]]


def _trials(tables: dict[str, Any], options: Options, notes: list[str]) -> _Trials | None:
    """The window, label and covariates of each row of the table that `trial_column` names."""
    if not options.trial_column:
        if tables:
            notes.append(
                f"Did not use the intervals in {listed(tables)}; "
                f"to cut by such a table, give its name as {option('trial_column')}."
            )
        return None
    if not tables:
        raise InputError(f"The NWB file has no trials table; leave out {option('trial_column')}.")
    wanted = "trials" if options.trial_column.lower() == "trial" else options.trial_column
    table = tables[pick(list(tables), wanted, "trial_column")]
    windows = _windows_of(table)
    columns = {}
    for name in table.colnames:
        # Columns of lists and of references are indexes into other columns.
        if type(table[name]).__name__ == "VectorData" and name not in ("start_time", "stop_time"):
            cells = np.asarray(table[name][:])
            if cells.ndim == 1 and cells.dtype.kind in "iufb":
                columns[name] = cells.astype(float).tolist()
            elif cells.ndim == 1 and all(isinstance(cell, str) for cell in cells):
                columns[name] = cells.tolist()
    notes.append(f"Cut by the table {quoted(table.name)}; times stay on the session's clock.")
    if len(_union(windows)) < len(windows):
        notes.append("Some trials overlap, and a spike counts in each that holds it.")
    labels = numbered_apart([str(label) for label in table.id[:]])
    covariates = [
        {"trial": label, **{name: cells[row] for name, cells in columns.items()}}
        for row, label in enumerate(labels)
    ]
    return windows, labels, covariates


def _cut(train: Train, valid: Windows, trials: _Trials | None, invalid: Windows) -> list[Train]:
    """A unit's train in each valid window, or in each valid part of each trial."""
    restarts = set(invalid[:, 1].tolist())
    if trials is None:
        # Before an invalid stretch at the very start, nothing shows that the unit was observed.
        valid = valid[1:] if len(valid) > 1 and _is_before_zero(valid[0], train) else valid
        parts = in_windows(train, valid.tolist())
        return [replace(p, resumed=bool(at) and p.start in restarts) for at, p in enumerate(parts)]
    pieces = [_within(window[None], valid).tolist() for window in trials[0]]
    cut, parts = iter(in_windows(train, [one for piece in pieces for one in piece])), []
    for piece, label, covariates in zip(pieces, *trials[1:], strict=True):
        for at in range(len(piece)):
            name = f"{label}:{at + 1}" if len(piece) > 1 else label
            parts.append(replace(next(cut), trial=name, covariates=covariates, resumed=at > 0))
    return parts


def _is_before_zero(window: Windows, train: Train) -> bool:
    return bool(np.isinf(window[0]) and window[1] <= 0 and not (train.times < window[1]).any())


def _signal(recording: Any, options: Options) -> Table | None:
    """The time series that the options name, or else the file's one stimulus."""
    from pynwb import TimeSeries

    def series_in(group: Any) -> dict[str, Any]:
        return {name: item for name, item in group.items() if isinstance(item, TimeSeries)}

    stimuli = series_in(recording.stimulus)
    known = {**series_in(recording.acquisition), **stimuli}
    by_sheet, by_column = (matching(list(known), n or "") for n in (options.sheet, options.values))
    found = by_sheet or by_column or ([] if options.sheet else list(stimuli))
    if len(found) > 1:
        raise InputError(
            f"The NWB file has the stimuli {listed(found)}; "
            "choose one with --stimulus-column (column= in Python)."
        )
    if not found:
        if recording.stimulus and not options.sheet:
            raise InputError(
                f"The stimuli {listed(recording.stimulus)} are no time series; to use a unit's "
                "spikes instead, name it with --stimulus-cell (cell= in Python)."
            )
        return None
    series = known[found[0]]
    shape = series.data.shape
    if len(shape) > 2 or series.data.dtype.kind not in "iufb":
        raise InputError(f"The series {quoted(found[0])} is no number or vector for each time.")
    check_size(shape[0], "rows")
    check_size(int(np.prod(shape)), "cells")
    values = np.asarray(series.get_data_in_units(), dtype=np.float64)
    table = table_of_channels(series.get_timestamps()[:], values, "s")
    table.settled = {"sheet", "values"} if by_column and not by_sheet else {"sheet"}
    return table
