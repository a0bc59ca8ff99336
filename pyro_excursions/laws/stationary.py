"""The wait for the first event of a train that was running long before it was watched."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.laws.base import IntervalLaw, Wrapper
from pyro_excursions.simulation.cycles import Cycles

# Tails are integrated over these multiples of the longest length, evenly spaced in their logarithm.
_SPACING = 0.1
_LOGS = torch.linspace(-9, 3.5, 126, dtype=torch.float64)[:, None]
# The interval under way at the start is picked by its length among so many draws.
_CANDIDATES = 128


@dataclass(frozen=True, eq=False)
class Stationary(Wrapper):
    """Where `opening` holds, an interval is the rest of one of `inner`, seen at a random moment.

    Attributes:
        longest: The scale of the lengths that will be asked about.
        whole: The mixture of which `inner` is a component, if it is one.
    """

    opening: Tensor
    longest: float
    whole: IntervalLaw | None = None

    def _beyond(
        self, law: IntervalLaw, waits: Tensor, rows: Tensor, signs: Tensor | None
    ) -> Tensor:
        """The log-integral from each wait on: of the survival, or with `signs` of the density."""
        points = (waits + self.longest * _LOGS.exp()).flatten()
        if signs is None:
            values = law.log_survival(points, rows.repeat(len(_LOGS)))
        else:
            values = law.log_density(points, rows.repeat(len(_LOGS)), signs.repeat(len(_LOGS)))
        weights = _LOGS + math.log(_SPACING * self.longest)
        weights[0] = _LOGS[0] + math.log((1 + _SPACING / 2) * self.longest)
        return (values.reshape(len(_LOGS), -1) + weights).logsumexp(0)

    def _opened(
        self, usual: Tensor, lengths: Tensor, rows: Tensor, signs: Tensor | None, density: bool
    ) -> Tensor:
        """`usual`, with the log-density or the log-survival of a wait at each opening row."""
        if not (first := self.opening[rows]).any():
            return usual
        waits, rows = lengths[first], rows[first]
        if density and signs is None:
            found = self.inner.log_survival(waits, rows)
        else:
            found = self._beyond(self.inner, waits, rows, None if signs is None else signs[first])
        log_mean = self._beyond(self.whole or self.inner, 0 * waits, rows, None)
        return usual.masked_scatter(first, found - log_mean)

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        return self._opened(
            self.inner.log_density(lengths, rows, signs), lengths, rows, signs, True
        )

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        return self._opened(self.inner.log_survival(lengths, rows), lengths, rows, None, False)

    def log_between(
        self, low: Tensor, high: Tensor, rows: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        # A wait's density is a survival function, which varies little over a tick.
        widths = (high - low).log()
        usual = self.inner.log_between(low, high, rows, signs) - widths
        return self._opened(usual, (low + high) / 2, rows, signs, True) + widths

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        first = self.opening.numpy() & (horizons > 0)
        drawn, best = (
            self.inner.sample(np.where(first, 0, horizons), rng),
            np.full(len(first), -np.inf),
        )
        for _ in range(_CANDIDATES * int(first.any())):
            other = self.inner.sample(np.where(first, np.inf, 0), rng)
            keys = np.log(other.lengths) + rng.gumbel(size=len(first))
            wins = first & (keys > best)
            best[wins], drawn.lengths[wins] = keys[wins], other.lengths[wins]
            drawn.signs[wins], drawn.stalled[wins] = other.signs[wins], other.stalled[wins]
        drawn.lengths[first] *= 1 - rng.random(first.sum())
        return drawn

    def components(self, rows: Tensor) -> list[tuple[Tensor, IntervalLaw]]:
        parts = self.inner.components(rows)
        return [(own, replace(self, inner=part, whole=self.inner)) for own, part in parts]
