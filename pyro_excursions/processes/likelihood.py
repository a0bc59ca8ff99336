"""The likelihood of a recording under an `ExcursionProcess`."""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.features import horizons_of
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Past
from pyro_excursions.engines.choice import Request, choose
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.engines.interface import Accuracy, Engine
from pyro_excursions.engines.ticks import density_and_survival, log_tick_probability, tick_edges
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, detect_tick
from pyro_excursions.processes.process import Likelihood
from pyro_excursions.processes.terms import Terms

# Typical errors, in nats. Those of a shared law add up over the intervals, and are cheap to cut.
_TOLERANCE = {"shared": 0.005, "own": 0.04, "rough": 0.1}
_FEW_LAWS = 32
# A log-chance that any share of outliers outweighs.
_BELOW_OUTLIERS = -30.0


# As "auto", without the importance engine, whose paths suit only the lengths it was tuned for.
WITHOUT_PATHS = "without paths"


class TermLikelihood(Likelihood):
    """A likelihood that has the whole law of each of its `terms`, given all before it."""

    events: Events
    terms: Terms

    @abstractmethod
    def log_survival(self, process: Any, lengths: Tensor, rows: np.ndarray | None = None) -> Tensor:
        """At `lengths[i]`, under the law of term `rows[i]`."""

    @abstractmethod
    def log_density_and_survival(
        self, process: Any, lengths: Tensor, rows: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """As `log_survival`. The density is that of an event of either sign."""

    def log_hazard(self, process: Any, lengths: Tensor, rows: np.ndarray) -> Tensor:
        """At `lengths[i]`, under the law of term `rows[i]`, for an event of either sign."""
        return torch.sub(*self.log_density_and_survival(process, lengths, rows))

    @torch.no_grad()
    def residuals(self, process: Any, rng: np.random.Generator) -> np.ndarray:
        rows = np.flatnonzero(self.complete)
        lengths = torch.from_numpy(self.observed[rows])
        # Rounded lengths would pile the residuals on a few values, so each is spread over its tick.
        tick = self.events.tick or detect_tick(self.events) or 0.0
        ends = torch.cat(tick_edges(lengths, tick))
        early, late = (
            self.log_survival(process, ends, np.tile(rows, 2)).exp().reshape(2, -1).numpy()
        )
        return 1 - (early + rng.random(len(rows)) * (late - early))


class IntervalLikelihood(TermLikelihood):
    def __init__(self, process: Any, events: Events, method: str, seed: int, rough: bool) -> None:
        self.events, self.signed = events, process.geometry == "signed"
        signs = process.signs_of(events)
        self.terms = terms = Terms.of(events, process.first != "condition", signs)
        self.observed, self.complete = terms.length, terms.complete
        if process.first == "stationary" and not process.renewal:
            raise InputError(
                "first='stationary' needs a drift of the state, leg and age alone; use 'reset' or "
                "'condition'."
            )
        # Terms that agree in all that the drift can see share a law.
        uses, group = process.drift.uses, process.group_of(events)[terms.trial]
        keys = [group, terms.trial * bool(uses & {"trial", "past"})]
        keys += [terms.start * ("time" in uses), terms.count * ("past" in uses)]
        seen = np.stack([key for key in keys if key.any()] or keys[:1], 1)
        _, first, which = np.unique(seen if seen.shape[1] > 1 else seen[:, 0], True, True, axis=0)
        self.which = torch.from_numpy(which.reshape(-1))
        self.group = torch.from_numpy(group[first])
        self.past = Past.within(
            events.trials, terms.trial[first], terms.count[first], terms.start[first], signs
        )
        kind = "rough" if rough else "own" if len(first) > _FEW_LAWS else "shared"
        self._prepare(process, signs)
        law, lengths, index, sides = self._solved_at(process)
        if rough or method == WITHOUT_PATHS:
            exact = method in ("auto", WITHOUT_PATHS) and ClosedFormEngine.applies(law)
            method = "auto" if exact else "grid"
        request = Request(
            law,
            lengths,
            index,
            sides,
            typical=True,
            floor=-np.inf if process.outliers is None else _BELOW_OUTLIERS,
            importance=ImportanceEngine(seed=seed, normalise=True),
            grid=GridEngine((not rough and process.tolerance) or _TOLERANCE[kind]),
        )
        choice = choose(method, request)
        self.engine = cast(Any, choice.engine)
        self.method, self.reason = choice.method, choice.reason
        self.costly = len(first) > _FEW_LAWS and choice.method != "exact"
        if self.method == "grid":
            self.work = self.engine.work(horizons_of(law, lengths, index))
            self.work *= max(self.engine.points_in(events.tick), 1) if events.tick else 1

    def _prepare(self, process: Any, signs: list[np.ndarray] | None) -> None:
        """Whatever else must be tuned before the engine is."""

    def elapsed(self, process: Any, lengths: Tensor, rows: np.ndarray) -> Tensor:
        """The time on the diffusion's clock from the start of term `rows[i]` to `lengths[i]`."""
        return lengths

    def log_pace(self, process: Any, lengths: Tensor, rows: np.ndarray) -> Tensor:
        """The log of that clock's rate there."""
        return torch.zeros_like(lengths)

    def _positive(self, lengths: Tensor) -> Tensor:
        return lengths if self.events.tick is None else lengths.clamp(min=self.events.tick / 4)

    def laws(self, process: Any, rows: np.ndarray | None) -> tuple[Law, Tensor]:
        """The laws of these terms, and each term's place among them."""
        past = self.past
        group = self.group
        which = self.which if rows is None else self.which[rows]
        if rows is not None and len(group) > 1:
            used, which = which.unique(return_inverse=True)
            past, group = past.take(group.shape, used), group[used]
        return process.law(past, group), which

    def _engine_for(self, process: Any, rows: np.ndarray | None) -> tuple[Any, Law, Tensor]:
        """What solves these terms, their laws, and each term's place among them."""
        return self.engine, *self.laws(process, rows)

    def _mixture(self, process: Any, rows: np.ndarray | None) -> tuple["_Mixture", Tensor]:
        engine, law, which = self._engine_for(process, rows)
        return _Mixture(engine, law, process.outliers), which

    def _observed(self, rows: np.ndarray | None) -> tuple[Tensor, Any]:
        at = slice(None) if rows is None else rows
        signs = torch.from_numpy(self.terms.signs[at]) if self.signed else None
        return torch.from_numpy(self.terms.length[at]), signs

    def _solved_at(self, process: Any) -> tuple[Law, Tensor, Tensor, Any]:
        """The arguments on which `engine` is tuned and judged."""
        (law, which), (lengths, signs) = self.laws(process, None), self._observed(None)
        return law, self._positive(lengths), which, signs

    def __call__(self, process: Any, rows: np.ndarray | None = None) -> Tensor:
        return self._scored(process, *self._mixture(process, rows), rows)

    @property
    def shared(self) -> bool:
        """Whether all terms have one law, which is solved without sampling."""
        return len(self.group) == 1 and self.method != "importance"

    def for_each(self, process: Any, count: int) -> Tensor:
        """[count, terms], for a `shared` law whose parameters each have `count` values."""
        law = Law(process.drift, process.delta, self.past, count, process.geometry)
        distinct, back = self._distinct
        which, rows = torch.arange(count).repeat_interleave(len(distinct)), np.tile(distinct, count)
        mixture = _Mixture(self.engine, law, process.outliers)
        return self._scored(process, mixture, which, rows).reshape(count, -1)[:, back]

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """One of each set of equal terms, which a clock makes many; and each term's set."""
        # Differences of times on one clock agree only to within rounding.
        lengths = self.observed.astype(np.float32) if self.events.tick else self.observed
        seen = np.stack([lengths, self.complete, *[self.terms.signs] * self.signed], 1)
        _, first, back = np.unique(seen, True, True, axis=0)
        return first, back.reshape(-1)

    def _scored(
        self, process: Any, mixture: "_Mixture", which: Tensor, rows: np.ndarray | None
    ) -> Tensor:
        lengths, signs = self._observed(rows)
        at = slice(None) if rows is None else rows
        complete, tick = torch.from_numpy(self.complete[at]), self.events.tick
        if tick is not None:
            result = mixture.log_per_tick(lengths, which, tick, signs)
            if not complete.all():
                censored = mixture.log_survival(lengths[~complete], which[~complete])
                result = result.masked_scatter(~complete, censored)
        elif complete.all():
            result = mixture.log_density(lengths, which, signs)
        elif self.costly:
            sides = None if signs is None else signs[complete]
            ended = mixture.log_density(lengths[complete], which[complete], sides)
            result = torch.zeros_like(lengths).masked_scatter(complete, ended)
            result[~complete] = mixture.log_survival(lengths[~complete], which[~complete])
        else:
            result = torch.where(complete, *mixture.both(lengths, which, signs))
        if (
            process.first == "stationary"
            and (opening := torch.from_numpy(self.terms.count[at] == 0)).any()
        ):
            parts = lengths[opening], which[opening], complete[opening]
            result = result.masked_scatter(opening, mixture.log_wait(*parts, self.observed.max()))
        return result

    def log_survival(self, process: Any, lengths: Tensor, rows: np.ndarray | None = None) -> Tensor:
        mixture, which = self._mixture(process, rows)
        return mixture.log_survival(lengths, which)

    def log_density_and_survival(
        self, process: Any, lengths: Tensor, rows: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        mixture, which = self._mixture(process, rows)
        return mixture.both(lengths, which, None)

    def accuracy(self, process: Any) -> Accuracy:
        return self.engine.accuracy(*self._solved_at(process))

    def typical_error(self, process: Any) -> float:
        return float(self.accuracy(process).step_error.median())

    def finer(self, process: Any) -> Self:
        finer, grid = copy.copy(self), self.engine
        if isinstance(grid, ClosedFormEngine):
            # A formula has no error, and a grid would only add its own.
            return finer
        if self.method != "grid":
            law, lengths, which, signs = self._solved_at(process)
            grid = GridEngine(_TOLERANCE["shared" if law.size <= _FEW_LAWS else "own"])
            grid = grid.tuned(law, lengths, which, signs, typical=True)
        finer.engine, finer.method = grid.finer(), "grid"
        finer.costly = len(self.group) > _FEW_LAWS
        return finer

    def refinements(self) -> list[Likelihood]:
        if self.method != "grid":
            return []
        found: list[Likelihood] = []
        for engine in self.engine.refinements():
            refined = copy.copy(self)
            refined.engine, refined.work = engine, 2 * self.work
            found.append(refined)
        return found

    @torch.no_grad()
    def residuals(self, process: Any, rng: np.random.Generator) -> np.ndarray:
        uniform, rows = super().residuals(process, rng), np.flatnonzero(self.complete)
        if process.first == "stationary" and (opening := self.terms.count[rows] == 0).any():
            mixture, which = self._mixture(process, rows[opening])
            waits = self._observed(rows[opening])[0]
            never = torch.tensor(False)
            uniform[opening] = (
                -mixture.log_wait(waits, which, never, self.observed.max()).expm1().numpy()
            )
        return uniform


class _Mixture:
    """An engine's probabilities, with the outliers mixed in."""

    def __init__(self, engine: Engine, law: Law, outliers: Any) -> None:
        self.engine, self.law, self.outliers = engine, law, outliers

    def _mixed(
        self, ordinary: Tensor, which: Tensor, name: str, *at: Tensor, signed: bool = False
    ) -> Tensor:
        if self.outliers is None:
            return ordinary
        outlying = getattr(self.outliers, name)(*at) - signed * np.log(2)
        return self.outliers.mix(ordinary, outlying, which)

    def log_density(self, lengths: Tensor, which: Tensor, signs: Tensor | None) -> Tensor:
        ordinary = self.engine.log_density(self.law, lengths, which, signs)
        return self._mixed(ordinary, which, "log_density", lengths, signed=signs is not None)

    def log_survival(self, lengths: Tensor, which: Tensor) -> Tensor:
        ordinary = self.engine.log_survival(self.law, lengths, which)
        return self._mixed(ordinary, which, "log_survival", lengths)

    def both(self, lengths: Tensor, which: Tensor, signs: Tensor | None) -> tuple[Tensor, Tensor]:
        density, survival = density_and_survival(self.engine, self.law, lengths, which, signs)
        density = self._mixed(density, which, "log_density", lengths, signed=signs is not None)
        return density, self._mixed(survival, which, "log_survival", lengths)

    def log_per_tick(
        self, lengths: Tensor, which: Tensor, tick: float, signs: Tensor | None
    ) -> Tensor:
        ordinary = log_tick_probability(self.engine, self.law, lengths, which, tick, signs)
        edges = tick_edges(lengths, tick)
        mixed = self._mixed(ordinary, which, "log_between", *edges, signed=signs is not None)
        return mixed - np.log(tick)

    def log_wait(self, waits: Tensor, which: Tensor, complete: Tensor, longest: float) -> Tensor:
        """The first event of a stationary train: its density if `complete`, else its survival."""
        logs = torch.linspace(-9, 3.5, 126, dtype=torch.float64)[:, None]
        origins = torch.cat([0 * waits, waits])
        points = origins + longest * logs.exp()
        survival = self.log_survival(
            torch.cat([waits, points.flatten()]), which.repeat(1 + 2 * len(logs))
        )
        weights = logs + np.log(0.1 * longest)
        weights[0] = logs[0] + np.log(1.05 * longest)
        mean, beyond = (
            (survival[len(waits) :].reshape(points.shape) + weights).logsumexp(0).chunk(2)
        )
        either_sign = np.log(2) * (self.law.geometry == "signed")
        return torch.where(complete, survival[: len(waits)] - either_sign, beyond) - mean
