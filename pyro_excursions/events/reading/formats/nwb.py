"""NWB files: the units table, its windows and trials, and stimuli."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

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
from pyro_excursions.events.windows import (
    Windows,
    checked_windows,
    clipped,
    complement,
    inside,
    union,
)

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
    invalid = union(_windows_of(tables.pop(_INVALID, None)))
    trials = _trials(tables, options, notes)
    trains: list[Train] = []
    left_out: Counter[str] = Counter()
    for label in chosen:
        train = Train(np.asarray(units["spike_times"][rows[label]], float), label).in_order(notes)
        times = checked_times(train.times, f"The spikes of unit {label}")
        observed = units["obs_intervals"][rows[label]] if "obs_intervals" in units.colnames else []
        observed = union(checked_windows(observed, "NWB intervals")) if len(observed) else _ALWAYS
        unobserved = union(complement(observed))
        outside, hidden = inside(times, unobserved), union(unobserved, invalid)
        train = train.part(~inside(times, hidden))
        left_out["outside the observation intervals"] += int(outside.sum())
        left_out[f"inside the file's {_INVALID}"] += int((~outside).sum()) - train.times.size
        parts = in_windows(train, (observed if trials is None else trials[0]).tolist())
        if trials is not None:
            left_out["outside the trials"] += inside(
                train.times, complement(union(trials[0]))
            ).sum()
            facts = zip(parts, *trials[1:], strict=True)
            parts = [replace(part, trial=name, covariates=own) for part, name, own in facts]
        check_size(len(trains) + len(parts), "trials")
        trains += [replace(part, gaps=clipped(hidden, *part.window())) for part in parts]
    notes += [f"Left out {counted(n, 'spike')} {where}." for where, n in left_out.items() if n]
    if invalid.size:
        notes.append(f"The file's {_INVALID} are gaps in the observation.")
    if all(train.gaps.tolist() == [train.window()] for train in trains):
        raise InputError("No unit was observed at a valid time in any of the trials.")
    table = table_of_cells(trains, "s", options.without("cell", "sheet"), notes)
    table.settled |= {"trial_column"} if options.trial_column else set()
    return table


def _interval_tables(recording: Any) -> dict[str, Any]:
    usual = {name: getattr(recording, name) for name in ("trials", "epochs", _INVALID)}
    return {name: t for name, t in {**recording.intervals, **usual}.items() if t is not None}


def _windows_of(table: Any) -> Windows:
    if table is None:
        return np.empty((0, 2))
    check_size(len(table), "trials")
    edges = np.column_stack([table["start_time"][:], table["stop_time"][:]])
    return checked_windows(edges, "NWB intervals")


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
    if len(union(windows)) < np.count_nonzero(np.diff(windows)):
        notes.append("Some trials overlap, and a spike counts in each that holds it.")
    labels = numbered_apart([str(label) for label in table.id[:]])
    covariates = [
        {"trial": label, **{name: cells[row] for name, cells in columns.items()}}
        for row, label in enumerate(labels)
    ]
    return windows, labels, covariates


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
    check_size(int(np.prod(shape)), "fields")
    values = np.asarray(series.get_data_in_units(), dtype=np.float64)
    table = table_of_channels(series.get_timestamps()[:], values, "s")
    table.settled = {"sheet", "values"} if by_column and not by_sheet else {"sheet"}
    return table
