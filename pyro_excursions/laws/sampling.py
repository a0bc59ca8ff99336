"""Draws of a diffusion's intervals: by its paths, or where that is allowed, a quicker way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Past
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.engines.summaries import quantiles
from pyro_excursions.errors import warn
from pyro_excursions.laws.operational_time import Inverter
from pyro_excursions.simulation.cycles import Cycles, Recorder, draw_cycles
from pyro_excursions.simulation.windows import Tabulator

# The logs of the cumulative hazards at which a shared law's quantiles are tabulated.
LOG_HAZARDS = np.linspace(-16, 3, 191)
# The grid's typical error, and one at which it has plainly failed, in nats.
_TOLERANCE, _MOST_ERROR = 0.02, 0.2
# Bisection looks this far from log(delta**2). The log-length of an event that never comes.
_REACH, _HALVINGS, _NEVER = 40.0, 40, 700


def log_quantiles(law: Law) -> np.ndarray:
    """[laws, hazards]: the log-length at which each law has spent each of `LOG_HAZARDS`."""
    levels = -torch.expm1(-torch.from_numpy(LOG_HAZARDS).exp())
    which = torch.arange(law.size).repeat_interleave(len(levels))
    if ClosedFormEngine.applies(law):
        logs = _by_bisection(law, torch.log1p(-levels).repeat(law.size), which)
    else:
        logs = quantiles(GridEngine(_TOLERANCE), law, levels.repeat(law.size), which, _judge).log()
    return np.maximum.accumulate(logs.clamp(max=_NEVER).reshape(law.size, -1).numpy(), 1)


def _judge(accuracy: Accuracy) -> None:
    if accuracy.step_error.median() > _MOST_ERROR:
        warn(
            "These simulated events cannot be trusted: the drift is too strong for the grid. "
            "Tighten its priors, or use drifts.Forward for a steady push."
        )


def _by_bisection(law: Law, log_survivals: Tensor, which: Tensor) -> Tensor:
    """The log-lengths at which inverse Gaussian laws have these survivals."""
    engine, logs = ClosedFormEngine(), 2 * law.delta.expand(law.size)[which].log()
    for halving in range(1, _HALVINGS):
        early = engine.log_survival(law, logs.exp(), which) > log_survivals
        logs = logs + (2 * early - 1) * (_REACH / 2**halving)
    ends = engine.log_survival(law, (logs + 1).exp(), which) < log_survivals
    return logs.where(ends, torch.inf)


def _inverse_gaussian(speed: np.ndarray, distance: np.ndarray, rng: np.random.Generator) -> Any:
    """First passages over `distance`. Against the drift, some never happen."""
    # Beyond this, NumPy's sampler loses its digits, and the law has long been Levy's.
    push = np.maximum(abs(speed), 1e-6 / distance)
    lengths = rng.wald(distance / push, distance**2)
    arrives = rng.exponential(size=len(speed)) > -2 * speed * distance
    return np.where(arrives, lengths, np.inf)


@dataclass(eq=False)
class Simulator:
    """It keeps, from one round of a simulation to the next, the tables that still hold.

    Attributes:
        quantiles: Whether a law that many intervals share may be drawn from a table of them.
        step, most_steps: As for `walk`.
        initial: The state in which each train begins.
        paths: An array [trains, times] to fill with the paths, and its time step.
    """

    quantiles: bool = False
    step: float | None = None
    most_steps: int = 10**9
    initial: np.ndarray | None = None
    paths: tuple[np.ndarray, float] | None = None
    tabulator: Tabulator = field(default_factory=Tabulator, init=False)
    inverter: Inverter = field(default_factory=Inverter, init=False)
    _table: np.ndarray | None = field(default=None, init=False)

    def sample(
        self,
        law: Law,
        which: np.ndarray,
        past: Past,
        members: tuple[Tensor, int],
        horizons: np.ndarray,
        rng: np.random.Generator,
    ) -> Cycles:
        """For each interval of `past`, whose `members` are as `Intervals.members` gives them."""
        if self.step is not None or self.initial is not None or self.paths is not None:
            return self._by_paths(law, which, past, horizons, rng)
        if ClosedFormEngine.applies(law):
            journey = ClosedFormEngine.journey(law, torch.from_numpy(which))
            lengths = _inverse_gaussian(journey[0].numpy(), journey[1].numpy(), rng)
        elif self.quantiles and not (
            law.uses & {"time", "past", "trial"} or law.geometry.two_sided
        ):
            lengths = self._by_quantiles(law, which, members[0].numpy(), members[1], rng)
        else:
            return self._by_paths(law, which, past, horizons, rng)
        return Cycles(lengths, np.ones(len(which)), np.isinf(lengths) & np.isinf(horizons))

    def _by_paths(
        self,
        law: Law,
        which: np.ndarray,
        past: Past,
        horizons: np.ndarray,
        rng: np.random.Generator,
    ) -> Cycles:
        options: dict[str, Any] = {"step": self.step, "most_steps": self.most_steps}
        trains = past.row.numpy()
        if self.initial is not None:
            options["initial"] = self.initial[trains] * (past.count.numpy() == 0)
        if self.paths is not None:
            options["recorder"] = Recorder(self.paths[0], trains, past.start.numpy(), self.paths[1])
        return draw_cycles(law, which, rng, horizons=horizons, tabulator=self.tabulator, **options)

    def _by_quantiles(
        self, law: Law, which: np.ndarray, member: np.ndarray, size: int, rng: np.random.Generator
    ) -> np.ndarray:
        if self._table is None:
            self._table = np.full((size, len(LOG_HAZARDS)), np.nan)
        if np.isnan(self._table[member, 0]).any():
            self._table[member[np.unique(which, return_index=True)[1]]] = log_quantiles(law)
        spent = np.log(rng.exponential(size=len(which)))
        place = np.interp(spent, LOG_HAZARDS, np.arange(len(LOG_HAZARDS)))
        row = place.astype(int).clip(max=len(LOG_HAZARDS) - 2)
        low, high = self._table[member, row], self._table[member, row + 1]
        return np.where(high < _NEVER, np.exp(low + (high - low) * (place - row)), np.inf)
