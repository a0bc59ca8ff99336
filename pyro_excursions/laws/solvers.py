"""The numerical settings that a user asks for, and the frozen solvers that they lead to."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from pyro_excursions.drifts.features import horizons_of
from pyro_excursions.engines.choice import Request, choose, formula_for
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.errors import InputError
from pyro_excursions.laws.base import Cases
from pyro_excursions.laws.operational_time import OperationalClock
from pyro_excursions.laws.sampling import Simulator

# Typical errors, in nats. Those of a shared law add up over the intervals, and are cheap to cut.
_SHARED_TOLERANCE, _OWN_TOLERANCE, _ROUGH_TOLERANCE = 0.005, 0.04, 0.1
FEW_LAWS, _FEW_LENGTHS = 32, 16


@dataclass(frozen=True)
class Numerics:
    """How a likelihood is to be computed.

    Attributes:
        method: A key of `ENGINES`.
        tolerance: The typical error of a term, in nats. By default it suits the work.
        rough: Whether to trade accuracy for speed, as in the search that precedes sampling.
        paths: Whether "auto" may choose importance sampling.
        importance: That engine, untuned, if it has settings of its own.
        worst_case: Whether the tolerance bounds the error of every term.
    """

    method: str = "auto"
    tolerance: float | None = None
    seed: int = 0
    rough: bool = False
    paths: bool = True
    importance: ImportanceEngine | None = None
    worst_case: bool = False

    def without_paths(self, process: object) -> Self:
        """For a process that asks about other lengths than those for which paths would be tuned."""
        if self.method == "importance":
            name = type(process).__name__
            raise InputError(f"A {name} has no importance engine: use the method auto.")
        return replace(self, paths=False)


def _own_laws(laws: int, lengths: int) -> bool:
    """Whether there are many laws, each for few lengths. Those of many groups are still shared."""
    return laws > max(FEW_LAWS, lengths / _FEW_LENGTHS)


def _grid_for(cases: Cases, tolerance: float | None = None) -> GridEngine:
    usual = _OWN_TOLERANCE if _own_laws(cases.law.size, len(cases.lengths)) else _SHARED_TOLERANCE
    return GridEngine(tolerance or usual)


@dataclass(frozen=True)
class Solvers:
    """All that one diffusion's law needs besides its parameters.

    Attributes:
        engine, method, reason: What gives its probabilities, that engine's name, and why it runs.
        engine_work: Of a call, in node updates of the grid.
        laws, lengths: How many distinct laws, and how many lengths, the engine was tuned for.
        clock: Integrates the rate of a time change.
        simulator: Draws its intervals.
    """

    engine: Any = None
    method: str = ""
    reason: str = ""
    engine_work: float = 0.0
    laws: int = 1
    clock: OperationalClock | None = None
    simulator: Simulator | None = None
    lengths: int = 1

    def tuned(
        self,
        cases: Cases,
        signs: Tensor | None,
        numerics: Numerics,
        tick: float | None,
        floor: float = -math.inf,
    ) -> Self:
        """With an engine for these cases. Log-chances below `floor` need not be resolved."""
        method = numerics.method
        if numerics.rough or (method == "auto" and not numerics.paths):
            method = "auto" if method == "auto" and formula_for(cases.law) else "grid"
        grid = _grid_for(cases, _ROUGH_TOLERANCE if numerics.rough else numerics.tolerance)
        importance = numerics.importance or ImportanceEngine(seed=numerics.seed, normalise=True)
        typical = not numerics.worst_case
        choice = choose(method, Request(*cases, signs, importance, grid, typical, floor))
        engine: Any = choice.engine
        method, reason, work = choice.method, choice.reason, 0.0
        if method == "grid":
            work = engine.work(horizons_of(*cases)) * max(engine.points_in(tick) if tick else 1, 1)
        if self.clock is not None and method != "exact":
            reason = "One solve in operational time serves for all the intervals of a law."
        elif self.clock is not None and self.clock.first:
            method = "quadrature"
            reason = "The law is inverse Gaussian, and Gauss's rule integrates the rate."
        laws, lengths = cases.law.size, len(cases.lengths)
        return type(self)(engine, method, reason, work, laws, self.clock, None, lengths)

    @property
    def work(self) -> float:
        return self.engine_work + (self.clock.work if self.clock else 0.0)

    @property
    def costly(self) -> bool:
        """Whether each interval takes a solve of its own."""
        return _own_laws(self.laws, self.lengths) and not isinstance(self.engine, ClosedFormEngine)

    @property
    def apart(self) -> bool:
        """Whether a survival takes work that the same interval's density does not share."""
        return self.costly or isinstance(self.engine, ClosedFormEngine)

    def finer(self, cases: Cases | None, signs: Tensor | None) -> Self:
        """With much smaller errors. Only an engine that is no grid needs the `cases`."""
        finer = replace(self, clock=self.clock and self.clock.finer())
        if isinstance(self.engine, ClosedFormEngine):
            return replace(finer, engine=self.engine.finer())
        grid = self.engine if cases is None else _grid_for(cases).tuned(*cases, signs, typical=True)
        return replace(finer, engine=grid.finer(), method="grid")

    def refinements(self) -> list[Self]:
        """Ways to cut the error, each at about twice the work."""
        engines = self.engine.refinements() if self.method == "grid" else []
        found = [replace(self, engine=one, engine_work=2 * self.engine_work) for one in engines]
        if self.clock is not None and self.clock.first:
            found.append(replace(self, clock=self.clock.finer()))
        return found
