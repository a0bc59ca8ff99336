"""The distinct rows of a design. Each is a group, so intervals that agree share a solve."""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.drifts.past import MARK, Past, column_of, padded
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.formulas.design import level_name
from pyro_excursions.processes.groups import Groups
from pyro_excursions.simulation.trains import Trains

Row = tuple[Any, ...]
# For each site, its first dimensions: their names, and those of their entries.
Levels = dict[str, list[tuple[str, tuple[str, ...]]]]
_TRIAL = "trial"


def _is_missing(entry: object) -> bool:
    return entry in ("", None) or entry != entry


def _of_events(trial: Trial) -> list[str]:
    return [*trial.values, *[MARK] * (trial.marks is not None)]


class Rows(Groups):
    """The values that the columns of a model's formulas take together.

    A column is a trial's covariate, "trial" for its label, or a value or the mark of an event.
    An interval reads the event that opens it, or if `ending` the one that ends it. Where there is
    no such event, it reads the column's median.

    Attributes:
        fitted: The row of each trial that was fitted; with events' columns, of each interval.
        parameters: In a drawn process, each formula's value in each of those rows.
    """

    def __init__(
        self, events: Events, columns: Sequence[str], ending: bool, others: Sequence[Events] = ()
    ) -> None:
        covariates = {name: None for trial in events.trials for name in trial.covariates}
        values = {name: None for trial in events.trials for name in _of_events(trial)}
        if ending:
            # It is the response itself.
            values.pop(MARK, None)
        known = [*covariates, *values, _TRIAL]
        if unknown := [name for name in columns if name not in known]:
            raise InputError(
                f"A formula reads {unknown[0]!r}, but the recording has only {', '.join(known)}."
            )
        self.of_events = [name for name in columns if name in values and name not in covariates]
        self.of_trials = [name for name in columns if name not in self.of_events]
        self._by_label = _TRIAL in self.of_trials and _TRIAL not in covariates
        self.by, self._trials, self.ending = _TRIAL, events.trials, ending
        self.by_event = bool(self.of_events)
        self._usual = tuple(_usual(events, name) for name in self.of_events)
        self.fitted = self._framed(list(self._rows(events, scored=True)))
        rows = dict.fromkeys(row for one in (events, *others) for row in self._rows(one))
        self._places = {row: place for place, row in enumerate(rows)}
        self._table = self._framed(list(rows))
        self.names = tuple(map(self._name, rows))
        self.parameters: dict[str, Tensor] = {}
        self.levels: Levels = {}
        self._key = hash((ending, self.names, tuple(rows)))

    @property
    def key(self) -> Hashable:
        return self._key

    @property
    def table(self) -> pd.DataFrame:
        """The distinct rows: of the fitted events, then of any `others` to be predicted."""
        return self._table

    def _with_levels(self, draws: xr.Dataset, sites: Collection[str]) -> xr.Dataset:
        for site, dims in self.levels.items():
            if site in draws:
                old = {f"{site}_dim_{place}": dim for place, (dim, _) in enumerate(dims)}
                coords = {dim: list(labels) for dim, labels in dims}
                own = draws[site].rename(old).assign_coords(coords)
                draws = draws.assign({site: own}).drop_vars(list(old))
        # Each group's own offsets go last, so that a summary begins with the answers.
        offsets = [site for site in self.levels if f"{site}_sigma" in self.levels]
        return draws[sorted(draws.data_vars, key=offsets.__contains__)]

    def _name(self, row: Row) -> str:
        pairs = zip(self.of_trials + self.of_events, row, strict=True)
        return ", ".join(f"{column}={level_name(entry)}" for column, entry in pairs)

    def _framed(self, rows: list[Row]) -> pd.DataFrame:
        table = pd.DataFrame(rows, columns=self.of_trials + self.of_events)
        for name, column in table.items():
            if column.dtype.kind not in "fiub":
                table[name] = column.map(level_name)
            elif (column % 1 == 0).all():
                # As categories, these are then named 1 and 2, and not 1.0 and 2.0.
                table[name] = column.astype(int)
        return table

    def _covariates(self, events: Events) -> list[Row]:
        """Each trial's part of a row."""
        labels = self._keys(events) if self._by_label else [None] * len(events.trials)
        rows = []
        for place, (trial, label) in enumerate(zip(events.trials, labels, strict=True)):
            own = {_TRIAL: label, **trial.covariates}
            if lacking := [name for name in self.of_trials if _is_missing(own.get(name))]:
                raise InputError(
                    f"A formula reads {lacking[0]!r}, which trial {trial.label or place} lacks."
                )
            rows.append(tuple(own[name] for name in self.of_trials))
        return rows

    def _values(self, trial: Trial) -> list[Row]:
        """The events' part of the row of the interval after 0, 1, ... of a trial's events."""
        columns = [column_of(trial, name).tolist() for name in self.of_events]
        rows: list[Row] = list(zip(*columns, strict=True))
        for place, row in enumerate(rows):
            if any(map(_is_missing, row)):
                if place + (not self.ending) in trial.scored:
                    raise InputError(
                        f"A formula reads {', '.join(self.of_events)}, and the event at "
                        f"{trial.times[place]:g} lacks a value: fill it in, or drop the event."
                    )
                rows[place] = self._usual
        return [*rows, self._usual] if self.ending else [self._usual, *rows]

    def _rows(self, events: Events, scored: bool = False) -> Iterator[Row]:
        for trial, own in zip(events.trials, self._covariates(events), strict=True):
            values = self._values(trial)
            chosen = trial.scored if scored and self.of_events else range(len(values))
            yield from (own + values[count] for count in chosen)

    def _find(self, rows: Iterator[Row] | Sequence[Row]) -> np.ndarray:
        try:
            return np.array([self._places[row] for row in rows], int)
        except KeyError as error:
            raise InputError(
                f"This process has no values for {self._name(error.args[0])}. Ask the fit itself, "
                "as in fit.score(events) or fit.simulate(like=events)."
            ) from error

    def _labelled(self, events: Events) -> Events:
        return super()._labelled(events) if self._by_label else events

    def index(self, events: Events) -> np.ndarray:
        """Each trial's row, with the usual entry in each column of the events."""
        return self._find([own + self._usual for own in self._covariates(events)])

    def present(self, events: Events) -> np.ndarray:
        return np.arange(len(self)) if self.of_events else super().present(events)

    def finder(self, events: Events) -> Callable[[Past], Tensor]:
        if not self.of_events:
            return super().finder(events)
        covariates = self._covariates(events)
        pairs = zip(events.trials, covariates, strict=True)
        recorded = padded([self._find([own + one for one in self._values(t)]) for t, own in pairs])
        return partial(self._of_intervals, covariates, torch.from_numpy(recorded).long())

    def _of_intervals(self, covariates: list[Row], recorded: Tensor, past: Past) -> Tensor:
        if self.ending or past.columns is None:
            return recorded[past.trial, past.count]
        at = past.row.numpy(), past.count.numpy() - 1
        values = zip(*(past.columns[name][at].tolist() for name in self.of_events), strict=True)
        rows = (
            covariates[trial] + (own if count and not any(map(_is_missing, own)) else self._usual)
            for trial, count, own in zip(past.trial.tolist(), at[1] + 1, values, strict=True)
        )
        return torch.from_numpy(self._find(rows))

    def _describe(self, trains: Trains, events: Events, rng: np.random.Generator) -> None:
        if self.ending or not self.of_events:
            return
        recorded: dict[Row, list[Row]] = {}
        for row in self.fitted.itertuples(index=False):
            recorded.setdefault(row[: len(self.of_trials)], []).append(row[len(self.of_trials) :])
        # A trial of a new kind draws from the distinct rows that it was given.
        size = len(self.of_trials)
        pools = [
            recorded.get(own) or [row[size:] for row in self._places if row[:size] == own]
            for own in self._covariates(events)
        ]
        # The marks of a signed process are simulated, and no mere draws.
        drawn = [name for name in self.of_events if name != MARK or name not in trains.columns]

        def fill(rows: np.ndarray, places: np.ndarray) -> None:
            for row, place, share in zip(rows, places, rng.random(len(rows)), strict=True):
                pool = pools[trains.trial[row]]
                for name, entry in zip(self.of_events, pool[int(share * len(pool))], strict=True):
                    if name in drawn:
                        trains.columns[name][row, place] = entry

        for name in drawn:
            trains.keep(name)
        trains.describers.append(fill)


def _usual(events: Events, name: str) -> object:
    entries = [one for trial in events.trials for one in column_of(trial, name).tolist()]
    column = pd.Series([one for one in entries if not _is_missing(one)])
    if column.empty:
        raise InputError(f"A formula reads {name!r}, which no event has.")
    # A mean could be no level of a column that a formula takes as categories.
    return column.sort_values().tolist()[len(column) // 2]
