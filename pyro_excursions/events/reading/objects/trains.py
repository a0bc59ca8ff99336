"""Trains that know their cell and their window, as NWB, Neo and pynapple hold them."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, option, quoted
from pyro_excursions.events.reading.names import pick_cell
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.table import Table, empty_trial, table_of_trains
from pyro_excursions.events.recording import Trial
from pyro_excursions.events.windows import NO_WINDOWS, Windows


@dataclass(frozen=True)
class Train:
    """One cell's events in one trial.

    Attributes:
        columns: What stands beside each event, by name.
    """

    times: NDArray[Any]
    cell: str = ""
    trial: str = ""
    start: float | None = None
    end: float | None = None
    columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    covariates: Mapping[str, float | str] = field(default_factory=dict)
    gaps: Windows = field(default_factory=lambda: NO_WINDOWS)

    def part(self, rows: Any, **changes: Any) -> "Train":
        """Some of the events."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, times=self.times[rows], columns=columns, **changes)

    def window(self) -> list[float]:
        """The start and the end, which are infinite if they are unknown."""
        start = -np.inf if self.start is None else self.start
        return [start, np.inf if self.end is None else self.end]

    def in_order(self, notes: list[str]) -> "Train":
        """The events in order of time, for a format that holds times but need not sort them."""
        if not (np.diff(self.times) < 0).any():
            return self
        notes.append("Events that were out of order were sorted.")
        return self.part(np.argsort(self.times, kind="stable"))

    def header(self) -> Trial:
        """The trial without its events."""
        label = ":".join(filter(None, [self.cell, self.trial]))
        window = {"start": self.start, "end": self.end, "gaps": self.gaps}
        return empty_trial(label=label, covariates=self.covariates, **window)


def in_windows(train: Train, windows: Sequence[Sequence[float]]) -> list[Train]:
    """A part of a sorted train for each window. An event where two touch is in the first."""
    check_size(len(windows), "trials")
    parts, previous = [], None
    for number, (start, end) in enumerate(windows, 1):
        first = np.searchsorted(train.times, start, "right" if start == previous else "left")
        rows = slice(first, np.searchsorted(train.times, end, "right"))
        edges = {"start": start, "end": end}
        known = {name: float(edge) if np.isfinite(edge) else None for name, edge in edges.items()}
        parts.append(train.part(rows, trial=str(number) if len(windows) > 1 else "", **known))
        previous = end
    return parts


def chosen_cells(labels: Sequence[str], options: Options, notes: list[str]) -> list[str]:
    """The one cell that was asked for, or else all."""
    different = list(dict.fromkeys(labels))
    if not different:
        raise InputError("The recording has no cells.")
    if not (options.cell or (options.sheet and different != [""])):
        return different
    chosen = pick_cell(different, options)
    notes.append(f"Read only the cell {quoted(chosen)}.")
    return [chosen]


def table_of_cells(
    trains: Sequence[Train], unit: str | None, options: Options, notes: list[str]
) -> Table:
    """A sequence for each cell and trial. Marked by "cell", the cells share their trials."""
    check_size(len(trains), "trials")
    chosen = set(chosen_cells([train.cell for train in trains], options, notes))
    trains = [train for train in trains if train.cell in chosen]
    if options.mark_column == "cell":
        trains = _merged(trains)
    elif len(chosen) > 1:
        trains = [replace(t, covariates={**t.covariates, "cell": t.cell}) for t in trains]
        notes.append(
            f"Each of the {len(chosen):,} cells has sequences of its own; choose one with "
            f"{option('cell')}, or merge them by giving 'cell' as {option('mark_column')}."
        )
    trials = [train.header() for train in trains]
    table = table_of_trains([train.times for train in trains], trials, kind="times", unit=unit)
    table.frame.columns, table.named, table.notes = ["time"], True, notes
    for name, column in _joined_columns(trains).items():
        table.frame[name] = column
    table.settled = {"cell", "sheet"}
    return table


def _joined_columns(trains: Sequence[Train]) -> dict[str, NDArray[Any]]:
    """Each column of any train, blank in the trains that lack it."""
    joined = {}
    for name, kind in {n: c.dtype.kind for one in trains for n, c in one.columns.items()}.items():
        blank = "" if kind in "UO" else np.nan
        parts = [one.columns.get(name, np.full(len(one.times), blank)) for one in trains]
        joined[name] = np.concatenate(parts)
    return joined


def _merged(trains: Sequence[Train]) -> list[Train]:
    trials: dict[str, list[Train]] = {}
    for train in trains:
        marked = {**train.columns, "cell": np.full(len(train.times), train.cell)}
        trials.setdefault(train.trial, []).append(replace(train, columns=marked))
    merged, cells = [], len({train.cell for train in trains})
    for first, *others in trials.values():
        windows = {(train.start, train.end, train.gaps.tobytes()) for train in (first, *others)}
        if len(windows) > 1 or len(others) + 1 < cells:
            raise InputError(
                "Cells that were observed over different intervals cannot be merged; "
                f"leave out {option('mark_column')}, or choose one with {option('cell')}."
            )
        times = np.concatenate([train.times for train in (first, *others)])
        order = np.argsort(times, kind="stable")
        columns = {name: one[order] for name, one in _joined_columns([first, *others]).items()}
        merged.append(replace(first, times=times[order], cell="", columns=columns))
    return merged


def numbered_apart(labels: Sequence[str]) -> list[str]:
    """The labels, with a number in brackets on each one that repeats."""
    numbers = {label: count(1) for label, times in Counter(labels).items() if times > 1}
    return [f"{label} ({next(numbers[label])})" if label in numbers else label for label in labels]


def table_of_pynapple(source: Any, options: Options) -> Table:
    """A trial for each epoch of pynapple's time support. A list holds trials, and a dict cells."""
    if not isinstance(source, list):
        cells = source if isinstance(source, dict) else {"": source}
        trains = [train for cell, one in cells.items() for train in _in_epochs(one, cell)]
        return table_of_cells(trains, "s", options, [])
    numbers = defaultdict[str, Iterator[int]](lambda: count(1))
    trains = [train for one in source for train in _in_epochs(one, "")]
    trains = [replace(train, trial=str(next(numbers[train.cell]))) for train in trains]
    return table_of_cells(trains, "s", options, [])


def _in_epochs(series: Any, cell: str) -> list[Train]:
    """The trains of a Ts, Tsd, TsdFrame or TsGroup."""
    if hasattr(series, "t"):
        columns = {}
        if hasattr(series, "d") and series.ndim <= 2:
            names = [str(name) for name in series.columns] if series.ndim == 2 else ["value"]
            values = np.asarray(series.d).reshape(len(series), len(names))
            columns = dict(zip(names, values.T, strict=True))
        trains = [Train(series.t, cell, columns=columns)]
    elif hasattr(series, "time_support") and not cell:
        trains = [Train(one.t, str(key)) for key, one in series.items()]
    else:
        raise InputError(f"A pynapple {type(series).__name__} holds no event times of its own.")
    epochs = series.time_support.values.tolist()
    return [part for train in trains for part in in_windows(train, epochs) or [train]]
