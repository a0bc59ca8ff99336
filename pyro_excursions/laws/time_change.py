"""A law whose clock runs at a varying rate."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.past import Past
from pyro_excursions.laws.base import Cases, Wrapper
from pyro_excursions.laws.operational_time import RateOf
from pyro_excursions.laws.solvers import Solvers
from pyro_excursions.simulation.cycles import Cycles

# Beyond this factor from the inner law's scale, a log-density is too low to matter, and a solver's
# work has no bound.
_REACH = 1e14


@dataclass(frozen=True, eq=False)
class TimeChanged(Wrapper):
    """`inner` holds in operational time, the integral of the rate, where its lengths have about
    the size `scale`.
    """

    rate_of: RateOf
    past: Past
    solvers: Solvers
    scale: float

    def _elapsed(self, lengths: Tensor, rows: Tensor, rate: bool = False) -> tuple[Tensor, Tensor]:
        """Operational time at each length; and, if it is asked for, the log of the `rate` there."""
        clock, log_rate = self.solvers.clock, torch.zeros(())
        assert clock is not None
        if rate:
            elapsed, rates = clock.elapsed_and_rate(self.rate_of, rows, lengths)
            log_rate = rates.clamp(min=1e-300).log()
        else:
            elapsed = clock.elapsed(self.rate_of, rows, lengths)
        return elapsed.clamp(self.scale / _REACH, self.scale * _REACH), log_rate

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        elapsed, log_rate = self._elapsed(lengths, rows, True)
        return self.inner.log_density(elapsed, rows, signs) + log_rate

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        return self.inner.log_survival(self._elapsed(lengths, rows)[0], rows)

    def log_density_and_survival(
        self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        elapsed, log_rate = self._elapsed(lengths, rows, True)
        density, survival = self.inner.log_density_and_survival(elapsed, rows, signs)
        return density + log_rate, survival

    def cases(self, lengths: Tensor, rows: Tensor) -> Cases | None:
        return self.inner.cases(self._elapsed(lengths, rows)[0], rows)

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        assert self.solvers.simulator is not None
        drawn = self.inner.sample(np.where(horizons > 0, np.inf, 0), rng)
        inverter = self.solvers.simulator.inverter
        lengths = inverter.ages(self.rate_of(None), self.past, drawn.lengths, horizons)
        return Cycles(lengths, drawn.signs, np.isinf(lengths) & np.isinf(horizons))
