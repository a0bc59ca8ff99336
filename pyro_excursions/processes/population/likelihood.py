"""The likelihood of a `Population`, event by event."""

import copy
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.processes.likelihood import WITHOUT_PATHS, TermLikelihood
from pyro_excursions.processes.population.cells import by_cell, marks_of, watched
from pyro_excursions.processes.process import Likelihood


@dataclass(frozen=True)
class _Pooled:
    """The stretches between the events of all the cells. `mark` is the cell that ends each."""

    trial: np.ndarray
    start: np.ndarray
    end: np.ndarray
    mark: np.ndarray
    complete: np.ndarray

    @classmethod
    def of(cls, events: Events) -> Self:
        columns = []
        for index, trial in enumerate(events.trials):
            (start, end), size = watched(trial), trial.times.size
            edges = np.concatenate([[start], trial.times, [end]])
            count = np.arange(trial.given, size + 1)
            count = count[(edges[count + 1] > edges[count]) | ((count > 0) & (count < size))]
            marks = np.append(marks_of(trial), "")[count]
            columns.append((0 * count + index, edges[count], edges[count + 1], marks, count < size))
        pooled = cls(*map(np.concatenate, zip(*columns, strict=True)))
        if not len(pooled.trial):
            raise InputError("There are too few events: an interval needs two in one trial.")
        return pooled


class _Cell:
    """One cell's likelihood, read at the ends of the pooled stretches.

    Stretch i lies in the cell's term `rows[i]`, and ends at `ages[i]` in it.
    """

    def __init__(self, likelihood: TermLikelihood, pooled: _Pooled, name: str) -> None:
        self.likelihood, terms = likelihood, likelihood.terms
        rows = np.full(len(pooled.trial), -1)
        for trial in np.unique(terms.trial):
            own, at = np.flatnonzero(terms.trial == trial), pooled.trial == trial
            place = np.searchsorted(terms.start[own], pooled.end[at]) - 1
            rows[at] = np.where(place < 0, -1, own[place])
        ages = pooled.end - terms.start[rows]
        self.fired = np.flatnonzero(pooled.complete & (pooled.mark == name) & (rows >= 0))
        self.fired_at = torch.from_numpy(ages[self.fired]), rows[self.fired]
        self.lasting = np.flatnonzero((rows >= 0) & (pooled.end > pooled.start))
        self.rows, self.ages = rows[self.lasting], torch.from_numpy(ages[self.lasting])
        # A stretch begins where the one before ended, or with its term, or where scoring began.
        self.goes_on = np.diff(self.rows, prepend=-1) == 0
        begun = pooled.start[self.lasting] - terms.start[self.rows]
        self.cut = np.flatnonzero(~self.goes_on & (begun > 0))
        self.cut_ages, self.size = torch.from_numpy(begun[self.cut]), len(rows)

    def hazards(self, process: Any) -> Tensor:
        """The integral of the cell's intensity over each stretch."""
        ages, rows = (
            torch.cat([self.ages, self.cut_ages]),
            np.append(self.rows, self.rows[self.cut]),
        )
        survival = self.likelihood.log_survival(process, ages, rows)
        after, at_cuts = survival.split([len(self.ages), len(self.cut)])
        before = after.roll(1).where(torch.from_numpy(self.goes_on), 0)
        before = before.index_put((torch.from_numpy(self.cut),), at_cuts)
        return after.new_zeros(self.size).index_put(
            (torch.from_numpy(self.lasting),), before - after
        )

    def terms(self, process: Any) -> Tensor:
        result = -self.hazards(process)
        if not len(self.fired):
            return result
        rates = self.likelihood.log_hazard(process, *self.fired_at)
        return result.index_add(0, torch.from_numpy(self.fired), rates)


class PopulationLikelihood(Likelihood):
    """A term is the density of the next event's time and cell. Their sum is the cells' sum."""

    def __init__(self, process: Any, events: Events, method: str, seed: int, rough: bool) -> None:
        if method == "importance":
            raise InputError("A Population has no importance engine: use the method auto.")
        own, pooled = by_cell(events, process.names), _Pooled.of(events)
        self.observed, self.complete, self.cells = pooled.end - pooled.start, pooled.complete, {}
        # The first event's time is conditioned on, so it never ends a stretch; one that ties with
        # it has no intensity to be scored by.
        method = WITHOUT_PATHS if method == "auto" else method
        for name, cell in process.cells.items():
            likelihood = cell.likelihood(own[name], method=method, seed=seed, rough=rough)
            self.cells[name] = _Cell(likelihood, pooled, name)
        parts = [cell.likelihood for cell in self.cells.values()]
        leading = min(parts, key=lambda one: ("grid", "quadrature", "exact").index(one.method))
        self.method, self.reason = leading.method, leading.reason
        self.costly, self.work = True, sum(one.work for one in parts)

    def __call__(self, process: Any, rows: np.ndarray | None = None) -> Tensor:
        each = (self.cells[name].terms(cell) for name, cell in process.cells.items())
        total = sum(each, torch.zeros(()))
        return total if rows is None else total[rows]

    def finer(self, process: Any) -> Self:
        finer = copy.copy(self)
        finer.cells = {name: copy.copy(cell) for name, cell in self.cells.items()}
        for name, cell in process.cells.items():
            finer.cells[name].likelihood = cast(
                TermLikelihood, self.cells[name].likelihood.finer(cell)
            )
        return finer

    def typical_error(self, process: Any) -> float:
        errors = [self.cells[k].likelihood.typical_error(one) for k, one in process.cells.items()]
        counts = [len(cell.fired) + 1 for cell in self.cells.values()]
        return float(np.average(errors, weights=counts))

    @torch.no_grad()
    def residuals(self, process: Any, rng: np.random.Generator) -> np.ndarray:
        """Each event is judged by the intensity of its own cell since that cell's last event."""
        values = rng.random(len(self.observed))
        for name, cell in process.cells.items():
            own = self.cells[name]
            spent = np.diff(own.hazards(cell).numpy().cumsum()[own.fired], prepend=0)
            values[own.fired] = -np.expm1(-spent)
        return values[self.complete]
