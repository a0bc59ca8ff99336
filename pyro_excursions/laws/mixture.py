"""Intervals that each come from one of several laws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.laws.base import Cases, IntervalLaw
from pyro_excursions.simulation.cycles import Cycles


@dataclass(frozen=True, eq=False)
class Mixture(IntervalLaw):
    """`log_weights` is [intervals, laws], or one row for all. A draw's `states` are its laws."""

    laws: Sequence[IntervalLaw]
    log_weights: Tensor

    def _weights(self, rows: Tensor) -> Sequence[Tensor]:
        return (self.log_weights[rows] if len(self.log_weights) > 1 else self.log_weights).unbind(1)

    def _mixed(self, logs: Sequence[Tensor], rows: Tensor) -> Tensor:
        first, *others = (one + own for one, own in zip(logs, self._weights(rows), strict=True))
        for other in others:
            first = torch.logaddexp(first, other)
        return first

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        return self._mixed([law.log_density(lengths, rows, signs) for law in self.laws], rows)

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        return self._mixed([law.log_survival(lengths, rows) for law in self.laws], rows)

    def log_density_and_survival(
        self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        each = (law.log_density_and_survival(lengths, rows, signs) for law in self.laws)
        densities, survivals = zip(*each, strict=True)
        return self._mixed(densities, rows), self._mixed(survivals, rows)

    def log_between(
        self, low: Tensor, high: Tensor, rows: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        return self._mixed([law.log_between(low, high, rows, signs) for law in self.laws], rows)

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        edges = self.log_weights.exp().numpy().cumsum(1)[:, :-1]
        states = (edges < rng.random((len(horizons), 1))).sum(1)
        lengths, signs = np.empty((2, len(horizons)))
        stalled = np.empty(len(horizons), bool)
        for state in np.unique(states):
            own = states == state
            drawn = self.laws[state].sample(np.where(own, horizons, 0), rng)
            lengths[own], signs[own] = drawn.lengths[own], drawn.signs[own]
            stalled[own] = drawn.stalled[own]
        return Cycles(lengths, signs, stalled, states)

    def components(self, rows: Tensor) -> list[tuple[Tensor, IntervalLaw]]:
        pairs = zip(self._weights(rows), self.laws, strict=True)
        return [(own + inner, part) for own, law in pairs for inner, part in law.components(rows)]

    def cases(self, lengths: Tensor, rows: Tensor) -> Cases | None:
        """Those of the first law."""
        return self.laws[0].cases(lengths, rows)
