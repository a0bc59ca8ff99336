"""The likelihood of a `Population`, event by event."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.events import Events
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.laws.terms import Terms
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.likelihood import IntervalLikelihood, leading
from pyro_excursions.processes.offers import Cells
from pyro_excursions.processes.population.cells import by_cell, marks_of, watched
from pyro_excursions.processes.process import Likelihood


class _Cell:
    """One cell's likelihood, shared out among the stretches between the events of all the cells.

    Stretch `lasting[i]` lies in the cell's term `rows[i]`, and ends at `ages[i]` in it. Stretch
    `fired[i]` ends the cell's term `ended[i]`.
    """

    def __init__(
        self, likelihood: IntervalLikelihood, events: Events, pooled: Terms, name: str
    ) -> None:
        self.likelihood, terms, self.size = likelihood, likelihood.terms, len(pooled.trial)
        # Each trial has a slot for every count of events, in which to look its terms up.
        own = [np.append(marks_of(trial) == name, False) for trial in events.trials]
        firsts = np.cumsum([0, *map(len, own)])
        before = np.concatenate([one.cumsum() - one for one in own])
        slots, term_at = firsts[pooled.trial] + pooled.count, np.full(firsts[-1], -1)
        term_at[firsts[terms.trial] + terms.count] = np.arange(len(terms.trial))
        rows = term_at[firsts[pooled.trial] + before[slots]]
        fires = np.concatenate(own)[slots] & pooled.complete & terms.complete[rows]
        self.fired = np.flatnonzero(fires & (rows >= 0))
        self.ended = rows[self.fired]
        begun, ages = (
            (pooled.start - terms.start[rows] + span).clip(0, terms.length[rows])
            for span in (0, pooled.length)
        )
        self.lasting = np.flatnonzero((rows >= 0) & (ages > begun))
        self.rows, self.ages = rows[self.lasting], torch.from_numpy(ages[self.lasting])
        # A stretch begins where the one before ended, or with its term, or where scoring began.
        self.goes_on = np.diff(self.rows, prepend=-1) == 0
        self.cut = np.flatnonzero(~self.goes_on & (begun[self.lasting] > 0))
        self.cut_ages = torch.from_numpy(begun[self.lasting][self.cut])

    def hazards(self, process: IntervalProcess) -> tuple[Tensor, Tensor]:
        """The integral of the cell's intensity over each stretch, and over each term."""
        ages, rows = (
            torch.cat([self.ages, self.cut_ages]),
            np.append(self.rows, self.rows[self.cut]),
        )
        survival = self.likelihood.log_survival(process, ages, rows)
        after, at_cuts = survival.split([len(self.ages), len(self.cut)])
        before = after.roll(1).where(torch.from_numpy(self.goes_on), 0)
        before = before.index_put((torch.from_numpy(self.cut),), at_cuts)
        last = np.flatnonzero(~np.roll(self.goes_on, -1))
        return (
            _scattered(before - after, self.lasting, self.size),
            _scattered(-after[last], self.rows[last], len(self.likelihood.observed)),
        )

    def terms(self, process: IntervalProcess) -> Tensor:
        by_stretch, by_term = self.hazards(process)
        if not len(self.fired):
            return -by_stretch
        # What is left of a term's score, beyond its survival, goes to the stretch that ends it.
        rates = self.likelihood(process, self.ended) + by_term[self.ended]
        return _scattered(rates, self.fired, self.size) - by_stretch


def _scattered(values: Tensor, places: np.ndarray, size: int) -> Tensor:
    return values.new_zeros(size).index_put((torch.from_numpy(places),), values)


class PopulationLikelihood(Likelihood[Cells]):
    """A term is the density of the next event's time and cell. Their sum is the cells' sum."""

    costly = True

    def __init__(self, process: Cells, events: Events, numerics: Numerics) -> None:
        cells = process.cells
        own = by_cell(events, process.names)
        spans = map(watched, events.trials)
        trials = [
            replace(t, start=a, end=b) for t, (a, b) in zip(events.trials, spans, strict=True)
        ]
        # Two cells may fire at once, on any clock or none.
        pooled = Terms.of(replace(events, trials=trials), True, None, ties=True)
        self.observed, self.complete = pooled.length, pooled.complete
        self.cells = {
            name: _Cell(cell._likelihood(own[name], numerics), events, pooled, name)
            for name, cell in cells.items()
        }
        parts = [cell.likelihood for cell in self.cells.values()]
        (self.method, self.reason), self.work = leading(parts), sum(one.work for one in parts)

    def __call__(self, process: Cells, rows: np.ndarray | None = None) -> Tensor:
        each = (self.cells[name].terms(cell) for name, cell in process.cells.items())
        total = sum(each, torch.zeros(()))
        return total if rows is None else total[rows]

    def finer(self, process: Cells) -> Self:
        finer = copy.copy(self)
        finer.cells = {name: copy.copy(cell) for name, cell in self.cells.items()}
        for name, cell in process.cells.items():
            finer.cells[name].likelihood = self.cells[name].likelihood.finer(cell)
        return finer

    def typical_error(self, process: Cells) -> float:
        errors = [self.cells[k].likelihood.typical_error(one) for k, one in process.cells.items()]
        counts = [len(cell.fired) + 1 for cell in self.cells.values()]
        return float(np.average(errors, weights=counts))

    @torch.no_grad()
    def residuals(self, process: Cells, rng: np.random.Generator) -> np.ndarray:
        """Each event has its own cell's residual, given any silence before scoring began."""
        values = rng.random(len(self.observed))
        for name, cell in process.cells.items():
            own, lasted = self.cells[name], np.ones(len(self.cells[name].likelihood.observed))
            if len(own.cut):
                rows = own.rows[own.cut]
                lasted[rows] = own.likelihood.log_survival(cell, own.cut_ages, rows).exp().numpy()
            if len(own.fired):
                place = own.likelihood.complete.cumsum()[own.ended] - 1
                uniform = own.likelihood.residuals(cell, rng)[place]
                values[own.fired] = 1 - (1 - uniform) / lasted[own.ended].clip(1e-300)
        return values[self.complete]
