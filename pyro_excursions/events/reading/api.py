"""The reader's two entry points."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_excursions.events.reading.ticks import detect_tick
from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.signal import Signal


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
) -> Events:
    """Read event times from a file or an object."""
    name = None
    if isinstance(source, str | Path):
        name, source = Path(source).name, pd.read_csv(source)
    if isinstance(source, Events):
        events = source
    elif isinstance(source, Trial):
        events = Events([source], unit=unit)
    elif isinstance(source, pd.DataFrame):
        time, trial, mark = column or "time", trial_column or "trial", mark_column or "mark"
        others = [c for c in source.select_dtypes("number") if c not in (time, trial, mark)]
        groups = source.groupby(trial, sort=False) if trial in source else [("", source)]
        trials = [
            Trial(
                _times(rows[time], kind),
                marks=rows[mark].fillna("").to_numpy() if mark in rows else None,
                values={c.lower(): rows[c].to_numpy() for c in others},
                label=str(label),
            )
            for label, rows in groups
        ]
        events = Events(trials, unit=unit, source=name)
    else:
        nested = len(source) and np.ndim(_plain(source[0]))
        events = Events(
            [Trial(_times(row, kind)) for row in (source if nested else [source])], unit=unit
        )
    window: dict[str, Any] = {
        k: v for k, v in {"start": start, "end": end}.items() if v is not None
    }
    if window:
        events = replace(events, trials=[replace(one, **window) for one in events.trials])
    if tick is not None:
        events = replace(events, tick=detect_tick(events) if tick == "auto" else float(tick))
    return events


def read_stimulus(
    source: Any, *, column: str | None = None, origin: str | None = None
) -> Signal | list[Signal]:
    """Read a stimulus from a file or an object."""
    if isinstance(source, Signal):
        return source
    if isinstance(source, tuple):
        return Signal(*map(_plain, source))
    trials = read_events(source).trials
    signals = [Signal(trial.times, trial.values.get(column or "value")) for trial in trials]
    return signals if len(signals) > 1 else signals[0]


def _plain(values: Any) -> Any:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def _times(values: Any, kind: str | None) -> Any:
    values = _plain(values)
    return np.cumsum([0.0, *values]) if kind == "intervals" else values
