"""The broad law of outliers."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.simulation.cycles import Cycles


@dataclass(frozen=True)
class LogLogistic(IntervalLaw):
    """One broad law for every interval. If it is `signed`, either sign is as likely."""

    median: float
    spread: float
    signed: bool = False

    def _standard(self, lengths: Tensor) -> Tensor:
        return (lengths / self.median).log() / self.spread

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        z, scale = self._standard(lengths), self.spread * (1 if signs is None else 2)
        return logsigmoid(z) + logsigmoid(-z) - (lengths * scale).log()

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        return logsigmoid(-self._standard(lengths))

    def log_between(
        self, low: Tensor, high: Tensor, rows: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        a, b, sides = self._standard(low), self._standard(high), 1 if signs is None else 2
        return logsigmoid(b) + logsigmoid(-a) + torch.log(torch.expm1(a - b) / -sides)

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        count = len(horizons)
        signs = rng.choice([1.0, -1.0], count) if self.signed else np.ones(count)
        lengths = self.median * np.exp(rng.logistic(0, self.spread, count))
        return Cycles(lengths, signs, np.zeros(count, bool))
