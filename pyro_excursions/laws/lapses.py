"""Responses that the evidence did not make: guesses, at any time."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Parameter
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.laws.outliers import Outliers
from pyro_excursions.simulation.cycles import Cycles

_NEVER = -1e30


@dataclass(frozen=True)
class Uniform(IntervalLaw):
    """Any length up to the `longest`. If it is `signed`, either sign is as likely."""

    longest: float
    signed: bool

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        level = -math.log(self.longest * (1 + (self.signed and signs is not None)))
        return torch.full_like(lengths, level).masked_fill(lengths > self.longest, _NEVER)

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        return (1 - lengths / self.longest).clamp(min=1e-300).log()

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        count = len(horizons)
        signs = rng.choice([1.0, -1.0], count) if self.signed else np.ones(count)
        return Cycles(self.longest * (1 - rng.random(count)), signs, np.zeros(count, bool))


class Lapses(Outliers):
    """Outliers as studies of choices have them: with this `probability`, a response is a guess.

    Args:
        probability: A number or a prior. It is reported as `outlier_probability`.
        longest: A guess comes at any time up to this, and is either response.

    Raises:
        InputError: If `probability` is not between 0 and 1, or `longest` is not positive.

    Example:
        >>> process = px.ChoiceProcess(1.0, 0.8, delay=0.3, outliers=px.Lapses(0.02, longest=2.0))
    """

    def __init__(self, probability: Parameter, longest: float) -> None:
        super().__init__(probability, typical=longest / 2)

    def _law(self, signed: bool) -> IntervalLaw:
        return Uniform(2 * self.typical, signed)
