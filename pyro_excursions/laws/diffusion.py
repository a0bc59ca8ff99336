"""The law of a diffusion's time from one event to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.geometry import Geometry
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.columns import what_differs
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.laws.base import Cases, IntervalLaw
from pyro_excursions.laws.intervals import Grouping, Intervals
from pyro_excursions.laws.solvers import Solvers
from pyro_excursions.simulation.cycles import Cycles


@dataclass(frozen=True, eq=False)
class Diffusion(IntervalLaw):
    """Interval i has law `which[i]`, so that intervals which agree share a solve.

    Attributes:
        judge: If given, it is shown the numerical error of each result.
        intervals, groups: What a simulation needs to know of the batch.
    """

    law: Law
    which: Tensor
    solvers: Solvers
    judge: Callable[[Accuracy], None] | None = None
    intervals: Intervals | None = None
    groups: Grouping | None = None

    @classmethod
    def of(
        cls,
        drift: Drift,
        delta: Tensor,
        geometry: Geometry,
        intervals: Intervals,
        groups: Grouping | None,
        solvers: Solvers,
    ) -> Self:
        uses, columns = what_differs(drift)
        some, which = intervals.distinct(uses, groups, columns)
        own = some.values(drift, groups), some.values(delta, groups).reshape(-1)
        return cls(
            Law(*own, some.past, len(some), geometry), which, solvers, None, intervals, groups
        )

    def cases(self, lengths: Tensor, rows: Tensor) -> Cases:
        law, which = self.law, self.which[rows]
        # A minibatch should not pay for the other laws. A larger part keeps the past's tables.
        if 2 * len(rows) <= law.size:
            used, which = which.unique(return_inverse=True)
            law = law.take(used)
        return Cases(law, lengths, which)

    def _solved(self, name: str, *arguments: Any) -> Tensor:
        engine = self.solvers.engine
        if self.judge is None or not hasattr(engine, f"{name}_and_accuracy"):
            return getattr(engine, name)(*arguments)
        result, accuracy = getattr(engine, f"{name}_and_accuracy")(*arguments)
        self.judge(accuracy)
        return result

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        return self._solved("log_density", *self.cases(lengths, rows), signs)

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        return self._solved("log_survival", *self.cases(lengths, rows))

    def log_density_and_survival(
        self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        if self.judge is None and hasattr(self.solvers.engine, "log_density_and_survival"):
            return self.solvers.engine.log_density_and_survival(*self.cases(lengths, rows), signs)
        return super().log_density_and_survival(lengths, rows, signs)

    def points_in(self, width: float) -> int:
        return self.solvers.engine.points_in(width)

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        simulator, intervals = self.solvers.simulator, self.intervals
        assert simulator is not None and intervals is not None
        members = intervals.members(self.groups)
        return simulator.sample(
            self.law, self.which.numpy(), intervals.past, members, horizons, rng
        )
