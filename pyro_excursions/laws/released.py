"""Plumbing that a release exposed, kept so that programs which call it still work."""

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.laws.log_logistic import LogLogistic

_ANY_ROWS = torch.zeros(0, dtype=torch.long)


class ReleasedOutliers:
    probability: Tensor
    typical: float
    spread: float

    def log_density(self, lengths: Tensor) -> Tensor:
        return LogLogistic(self.typical, self.spread).log_density(lengths, _ANY_ROWS)

    def log_survival(self, lengths: Tensor) -> Tensor:
        return LogLogistic(self.typical, self.spread).log_survival(lengths, _ANY_ROWS)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        return LogLogistic(self.typical, self.spread).log_between(low, high, _ANY_ROWS)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return LogLogistic(self.typical, self.spread).sample(np.ones(count), rng).lengths

    def mix(self, ordinary: Tensor, outlying: Tensor, which: Tensor | None = None) -> Tensor:
        share = self.probability
        share = share if which is None or share.numel() == 1 else share[which]
        return torch.logaddexp(torch.log1p(-share) + ordinary, share.log() + outlying)
