"""A diffusion whose clock runs at a varying rate."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, broadcast_shapes, leaves
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.engines.interface import Accuracy, Engine
from pyro_excursions.engines.ticks import density_and_survival
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.intervals import IntervalProcess, Stepper, with_outliers
from pyro_excursions.processes.likelihood import WITHOUT_PATHS, IntervalLikelihood
from pyro_excursions.processes.operational_time import Inverter, OperationalClock, RateOf, rate_at
from pyro_excursions.processes.process import Likelihood
from pyro_excursions.processes.stepping import ByTrain, cycle_stepper, stacked
from pyro_excursions.simulation.cycles import Cycles
from pyro_excursions.simulation.trains import Trains

# The typical error of the rate's integral, in nats.
_TOLERANCE, _ROUGH_TOLERANCE = 0.01, 0.05
# In node updates of the grid: one part of the rate at one node, and in closed form over a term.
_WORK_AT_A_NODE, _WORK_OF_A_KERNEL = 2, 40


class ModulatedProcess(ExcursionProcess):
    """An `ExcursionProcess` whose clock runs at a `rate` that follows inputs and past events.

    The path obeys `dZ = rate * drift dt + sqrt(rate) dW`. In operational time, which is the
    integral of the rate, it is the plain process, so one solve of the Fokker-Planck equation
    serves every interval. This is a modulated renewal process. It suits rates that range over
    orders of magnitude, as in aftershocks or place cells, and it is quick on long recordings.

    Args:
        drift: A drift of the state, the leg and the age, all in operational time. It may also
            have terms that stay fixed during an interval, such as `PreviousIntervals`.
        delta: A number or a prior.
        rate: Parts of a drift that do not read the state, and whose sum is positive. A sum of
            `Constant`, `History` and `PowerLaw` is integrated exactly. Anything else, such as
            `Exp` of a sum of inputs, is integrated by Gauss's rule.
        options: Those of `ExcursionProcess`. `first` cannot be "stationary".

    Raises:
        InputError: If the rate reads the state, or the drift reads the recording's clock.

    Example:
        >>> rate = px.drifts.Constant(50.0) + px.drifts.History(20.0, 0.05, last=None)
        >>> process = px.ModulatedProcess(px.drifts.Forward(1.0), 0.5, rate)
        >>> px.checks.residuals(process, events).values.shape
        (121,)
    """

    def __init__(self, drift: Any, delta: Any, rate: Any, **options: Any) -> None:
        super().__init__(drift, delta, **options)
        self.rate: Drift = as_drift(rate)
        if self.first == "stationary":
            raise InputError("A ModulatedProcess cannot be stationary: use first='reset'.")

    def _check_parts(self) -> None:
        """A function's parameters must be drawn before it can show what it reads."""
        if self.rate.uses & {"x", "leg"}:
            raise InputError("The rate must not depend on the state or the leg; the drift may.")
        for part in leaves(self.drift):
            if "time" in part.uses or part.uses >= {"age", "past"}:
                raise InputError(
                    f"The drift runs in operational time, so its {type(part).__name__} cannot "
                    "follow the recording's clock: move that part to the rate."
                )

    def draw(self) -> Self:
        drawn = super().draw()
        drawn.rate = self.rate.draw()
        return drawn

    @property
    def drifts(self) -> list[Drift]:
        return [self.drift, self.rate]

    def likelihood(
        self, events: Events, *, method: str, seed: int, rough: bool = False
    ) -> "ModulatedLikelihood":
        self._check_parts()
        if method == "importance":
            raise InputError("A ModulatedProcess has no importance engine: use the method auto.")
        return ModulatedLikelihood(self, events, method, seed, rough)

    @property
    def _batch_shape(self) -> torch.Size:
        return broadcast_shapes(super()._batch_shape, self.rate.batch_shape)

    def rate_of(self, group: Tensor) -> Drift:
        """The rate, with the parameters of each of these groups."""
        if self.groups is None:
            return self.rate
        return self.rate.take(torch.Size([len(self.groups)]), group)

    def fingerprint(self, events: Events) -> list[float]:
        past, group = self._typical_past(events)
        ages = torch.tensor([[0.1], [0.4], [1.3]], dtype=torch.float64) * self._typical(events)
        rate = rate_at(self.rate_of(group), Now(ages, True, past))
        return [*super().fingerprint(events), float(rate.mean())]

    @classmethod
    def _grow(cls, *arguments: Any, **options: Any) -> None:  # type: ignore[override]
        IntervalProcess._grow.__func__(cls, *arguments, **options)  # type: ignore[attr-defined]

    @classmethod
    def _stepper(
        cls,
        draws: Sequence[Self],
        template: Events,
        trains: Trains,
        rng: np.random.Generator,
        **options: Any,
    ) -> Stepper:
        draws[0]._check_parts()
        batch, members, groups = cls._batch(draws, template, trains)
        rates = stacked([draw.rate_of(torch.tensor([g])) for draw in draws for g in groups])
        inner, rate_of = cycle_stepper(batch, members, rng, **options), ByTrain(rates, members)
        inverter = Inverter()

        def step(rows: np.ndarray, past: Past, horizons: np.ndarray) -> Cycles:
            drawn = inner(rows, past, np.where(horizons > 0, np.inf, 0))
            lengths = inverter.ages(rate_of(rows), past, drawn.lengths, horizons)
            return Cycles(lengths, drawn.signs, np.isinf(lengths) & np.isinf(horizons))

        return with_outliers(step, draws, trains, rng)


@dataclass(frozen=True)
class _InRealTime:
    """An engine for lengths on the recording's clock. Its `which` picks among `rows`, the terms."""

    engine: Engine
    clock: OperationalClock
    rate_of: RateOf
    rows: Tensor
    laws: Tensor

    def applies(self, law: Law) -> bool:
        return self.engine.applies(law)

    def points_in(self, tick: float) -> int:
        return 0

    def _within_reach(self, law: Law, elapsed: Tensor, which: Tensor) -> tuple[Law, Tensor, Tensor]:
        # Far outside these, the log-density is too low to matter, and a solver's work unbounded.
        square = float(law.delta.detach().mean()) ** 2
        return law, elapsed.clamp(1e-14 * square, 1e14 * square), self.laws[which]

    def _elapsed(self, law: Law, lengths: Tensor, which: Tensor) -> tuple[Law, Tensor, Tensor]:
        elapsed = self.clock.elapsed(self.rate_of, self.rows[which], lengths)
        return self._within_reach(law, elapsed, which)

    def _with_log_rate(self, law: Law, lengths: Tensor, which: Tensor) -> tuple[Any, Tensor]:
        elapsed, rate = self.clock.elapsed_and_rate(self.rate_of, self.rows[which], lengths)
        return self._within_reach(law, elapsed, which), rate.clamp(min=1e-300).log()

    def log_density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        (law, elapsed, which), log_rate = self._with_log_rate(law, lengths, which)
        return self.engine.log_density(law, elapsed, which, signs) + log_rate

    def log_survival(self, law: Law, lengths: Tensor, which: Tensor) -> Tensor:
        return self.engine.log_survival(*self._elapsed(law, lengths, which))

    def log_density_and_survival(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        (law, elapsed, which), log_rate = self._with_log_rate(law, lengths, which)
        density, survival = density_and_survival(self.engine, law, elapsed, which, signs)
        return density + log_rate, survival

    def accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Accuracy:
        return self.engine.accuracy(*self._elapsed(law, lengths, which), signs)


def _rate_in_terms(process: ModulatedProcess, group: Tensor, rows: Tensor) -> Drift:
    return process.rate if process.groups is None else process.rate_of(group[rows])


class ModulatedLikelihood(IntervalLikelihood):
    """The engine solves the law in operational time, and a clock gives each length there."""

    def __init__(self, process: Any, events: Events, method: str, seed: int, rough: bool) -> None:
        self._tolerance = _ROUGH_TOLERANCE if rough else process.tolerance or _TOLERANCE
        super().__init__(
            process, events, WITHOUT_PATHS if method == "auto" else method, seed, rough
        )
        parts = [part for part in leaves(process.rate) if part.uses & {"age", "time"}]
        nodes = 2 * self.clock.panels(self._lengths)
        each = nodes * _WORK_AT_A_NODE if nodes else len(self.observed) * _WORK_OF_A_KERNEL
        self.work += each * len(parts)
        if self.method != "exact":
            self.reason = "One solve in operational time serves for all the intervals of a law."
        elif nodes:
            self.method = "quadrature"
            self.reason = "The law is inverse Gaussian, and Gauss's rule integrates the rate."

    @property
    def _lengths(self) -> Tensor:
        return self._positive(torch.from_numpy(self.observed))

    def _rate_of(self, process: Any) -> RateOf:
        return partial(_rate_in_terms, process, self.group[self.which])

    def _prepare(self, process: Any, signs: list[np.ndarray] | None) -> None:
        terms = self.terms
        past = Past.within(self.events.trials, terms.trial, terms.count, terms.start, signs)
        rate_of = self._rate_of(process)
        self.clock = OperationalClock.tuned(rate_of, past, self._lengths, self._tolerance)

    def elapsed(self, process: Any, lengths: Tensor, rows: np.ndarray) -> Tensor:
        return self.clock.elapsed(self._rate_of(process), torch.from_numpy(rows), lengths)

    def log_pace(self, process: Any, lengths: Tensor, rows: np.ndarray) -> Tensor:
        at = self._rate_of(process), torch.from_numpy(rows), lengths
        return self.clock.elapsed_and_rate(*at)[1].log()

    def _engine_for(self, process: Any, rows: np.ndarray | None) -> tuple[Any, Law, Tensor]:
        law, which = self.laws(process, rows)
        places = torch.arange(len(which))
        terms = places if rows is None else torch.from_numpy(rows)
        return (
            _InRealTime(self.engine, self.clock, self._rate_of(process), terms, which),
            law,
            places,
        )

    @torch.no_grad()
    def _solved_at(self, process: Any) -> tuple[Law, Tensor, Tensor, Any]:
        law, lengths, which, signs = super()._solved_at(process)
        places = torch.arange(len(which))
        timed = _InRealTime(None, self.clock, self._rate_of(process), places, which)  # type: ignore[arg-type]
        return *timed._elapsed(law, lengths, places), signs

    def typical_error(self, process: Any) -> float:
        own = self.clock.error(self._rate_of(process), self._lengths)
        return super().typical_error(process) + own

    def finer(self, process: Any) -> Self:
        finer = super().finer(process)
        finer.clock = self.clock.finer()
        return finer

    def refinements(self) -> list[Likelihood]:
        if not self.clock.first:
            return super().refinements()
        refined = copy.copy(self)
        refined.clock, refined.work = replace(self.clock.finer()), 2 * self.work
        return [*super().refinements(), refined]
