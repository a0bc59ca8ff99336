"""The likelihood of a recording whose intervals each have a law."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.past import padded
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.events import Events, detect_tick
from pyro_excursions.events.choices import deadlines_of
from pyro_excursions.laws.base import Cases, IntervalLaw, tick_edges
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.laws.operational_time import OperationalClock
from pyro_excursions.laws.outliers import Outliers
from pyro_excursions.laws.solvers import Numerics, Solvers
from pyro_excursions.laws.terms import Terms
from pyro_excursions.processes.process import Likelihood

# A log-chance that any share of outliers outweighs.
_BELOW_OUTLIERS = -30.0
# A likelihood of several parts is named after the first of these that a part uses.
_METHODS = ("grid", "quadrature", "spectral", "exact")


class HasLaws(Protocol):
    """What this likelihood asks of a drawn process."""

    first: str
    replays_rows: bool
    outliers: Outliers | None
    tolerance: float | None

    @property
    def diffusions(self) -> Sequence["HasLaws"]:
        """The processes of one diffusion each that this one is made of."""

    def signs_of(self, events: Events) -> list[np.ndarray] | None: ...

    def interval_law(self, intervals: Intervals, solvers: Sequence[Solvers]) -> IntervalLaw:
        """The laws of these intervals, with solvers for each of `diffusions`."""

    def _clock(
        self, intervals: Intervals, lengths: Tensor, numerics: Numerics
    ) -> OperationalClock | None: ...

    def _clock_error(self, intervals: Intervals, lengths: Tensor, solvers: Solvers) -> float: ...


def leading(parts: Sequence[Any]) -> tuple[str, str]:
    """The `method` and `reason` that stand for several."""
    first = min(parts, key=lambda one: _METHODS.index(one.method) if one.method in _METHODS else -1)
    return first.method, first.reason


class IntervalLikelihood(Likelihood[HasLaws]):
    """Each term is scored by the law of its interval, given all before it.

    Attributes:
        terms: Those that are scored.
        every: The terms that have a law, which may include some that are only history.
        intervals: The past of each of those.
        places: Each scored term's place among them.
        solvers: For each of the process's diffusions.
    """

    terms: Terms

    def __init__(self, process: HasLaws, events: Events, numerics: Numerics) -> None:
        signs, self.events = process.signs_of(events), events
        self.every, places = self._terms_of(events, process.first != "condition", signs)
        self.terms, self.places = self.every[places], torch.from_numpy(places)
        self.observed, self.complete = self.terms.length, self.terms.complete
        self.intervals = Intervals.of(events, self.every, signs)
        self._use([self._tuned(one, numerics) for one in process.diffusions])

    def _terms_of(
        self, events: Events, opening: bool, signs: list[np.ndarray] | None
    ) -> tuple[Terms, np.ndarray]:
        """`every` and `places`."""
        terms = Terms.of(events, opening, signs)
        return terms, np.arange(len(terms.length))

    def _use(self, solvers: Sequence[Solvers]) -> Self:
        self.solvers, (self.method, self.reason) = tuple(solvers), leading(solvers)
        self.work, self.costly = sum(s.work for s in solvers), any(s.costly for s in solvers)
        return self

    def _tuned(self, process: HasLaws, numerics: Numerics) -> Solvers:
        numerics = replace(numerics, tolerance=numerics.tolerance or process.tolerance)
        solvers = Solvers(clock=process._clock(self.intervals, self._lengths, numerics))
        floor = -math.inf if process.outliers is None else _BELOW_OUTLIERS
        cases = self._cases(process, solvers)
        return solvers.tuned(cases, self.every.sides, numerics, self.events.tick, floor)

    @property
    def _lengths(self) -> Tensor:
        """Those on which the solvers are tuned and judged. A tie counts as part of a tick."""
        return torch.from_numpy(self.every.length).clamp(min=(self.events.tick or 0) / 4)

    @torch.no_grad()
    def _cases(self, process: HasLaws, solvers: Solvers) -> Cases:
        law = process.interval_law(self.intervals, [solvers])
        cases = law.cases(self._lengths, torch.arange(len(self.intervals)))
        assert cases is not None
        return cases

    @property
    def engine(self) -> Any:
        """That of the first diffusion."""
        return self.solvers[0].engine

    def intervals_under(self, process: HasLaws) -> Intervals:
        """With anything about them that is hidden, as this process infers it."""
        return self.intervals

    def law(self, process: HasLaws) -> IntervalLaw:
        """Of `intervals`."""
        return process.interval_law(self.intervals_under(process), self.solvers)

    def law_in_hindsight(self, process: HasLaws) -> IntervalLaw:
        """As `law`, given the later terms too."""
        return self.law(process)

    def __call__(self, process: HasLaws, rows: np.ndarray | None = None) -> Tensor:
        terms, places = (
            (self.terms, self.places) if rows is None else (self.terms[rows], self.places[rows])
        )
        return terms.score(self.law(process), places, apart=any(s.apart for s in self.solvers))

    @property
    def shared(self) -> bool:
        """Whether all terms have one law, which is solved without sampling."""
        own, *others = self.solvers
        return own.laws == 1 and not (others or own.clock or self.method == "importance")

    def for_each(self, process: HasLaws, count: int) -> Tensor:
        """[count, terms], for a `shared` law whose parameters each have `count` values."""
        distinct, back = self._distinct
        intervals = self.intervals.take(torch.from_numpy(distinct)).under_each(count)
        law = process.interval_law(intervals, self.solvers)
        scores = self.terms[np.tile(distinct, count)].score(law, torch.arange(len(intervals)))
        return scores.reshape(count, -1)[:, back]

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """One of each set of equal terms, which a clock makes many; and each term's set."""
        # Differences of times on one clock agree only to within rounding.
        lengths = self.observed.astype(np.float32) if self.events.tick else self.observed
        seen = np.stack([lengths, self.complete, self.terms.signs, self.terms.count == 0], 1)
        _, first, back = np.unique(seen, True, True, axis=0)
        return first, back.reshape(-1)

    def log_survival(self, process: HasLaws, lengths: Tensor, rows: np.ndarray) -> Tensor:
        """At `lengths[i]`, under the law of term `rows[i]`."""
        return self.law(process).log_survival(lengths, self.places[rows])

    def log_hazard(self, process: HasLaws, lengths: Tensor, rows: np.ndarray) -> Tensor:
        """As `log_survival`, for an event of either sign."""
        return torch.sub(*self.law(process).log_density_and_survival(lengths, self.places[rows]))

    @torch.no_grad()
    def residuals(self, process: HasLaws, rng: np.random.Generator) -> np.ndarray:
        rows, lengths = (
            np.flatnonzero(self.complete),
            torch.from_numpy(self.observed[self.complete]),
        )
        in_time = self._chance_in_time(process, rows)
        # Rounded lengths would pile the residuals on a few values, so each is spread over its tick.
        if not (tick := self.events.tick or detect_tick(self.events)):
            return -self.log_survival(process, lengths, rows).expm1().numpy() / in_time
        ends = self.log_survival(process, torch.cat(tick_edges(lengths, tick)), np.tile(rows, 2))
        early, late = ends.exp().reshape(2, -1).numpy()
        return (1 - (early + rng.random(len(rows)) * (late - early))) / in_time

    def _chance_in_time(self, process: HasLaws, rows: np.ndarray) -> np.ndarray:
        """Of a response before each of these terms' deadlines."""
        chances, terms = np.ones(len(rows)), self.terms[rows]
        if process.replays_rows:
            limits = padded([deadlines_of(t) for t in self.events.trials])[terms.trial, terms.count]
            if (set_ := np.isfinite(limits)).any():
                late = self.log_survival(process, torch.from_numpy(limits[set_]), rows[set_])
                chances[set_] = -late.expm1().numpy()
        return chances.clip(1e-300)

    def cases(self, process: HasLaws, rows: np.ndarray) -> Cases:
        """What these terms ask of the diffusion."""
        cases = self.law(process).cases(torch.from_numpy(self.observed[rows]), self.places[rows])
        assert cases is not None
        return cases

    def accuracy(self, process: HasLaws, state: int = 0) -> Accuracy:
        """Of one diffusion's engine, at `every` term."""
        own, solvers = process.diffusions[state], self.solvers[state]
        return solvers.engine.accuracy(*self._cases(own, solvers), self.every.sides)

    def typical_error(self, process: HasLaws) -> float:
        of_clock = process._clock_error(self.intervals, self._lengths, self.solvers[0])
        return float(self.accuracy(process).step_error.median()) + of_clock

    def finer(self, process: HasLaws) -> Self:
        def of(state: int, own: Solvers) -> Solvers:
            cases = None if own.method == "grid" else self._cases(process.diffusions[state], own)
            return own.finer(cases, self.every.sides)

        return copy.copy(self)._use([of(*pair) for pair in enumerate(self.solvers)])

    def refinements(self) -> list[Likelihood]:
        own, *others = self.solvers
        return [] if others else [copy.copy(self)._use([one]) for one in own.refinements()]
