"""Intervals that the diffusion did not make: missed events and extra ones."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_excursions.drifts.base import as_parameter, check_positive, draw_parameter
from pyro_excursions.errors import InputError


class Outliers:
    """With this `probability`, a number or a prior, an interval comes from a broad law instead.

    Args:
        probability: The share of such intervals. It is reported as `outlier_probability`.
        typical: The median of that law, which is log-logistic.
        spread: Its scale in the logarithm.

    Raises:
        InputError: If `probability` is not between 0 and 1, or the others are not positive.

    Example:
        >>> errors = px.Outliers(dist.Beta(1.0, 30.0), typical=events.mean_interval)
        >>> process = px.ExcursionProcess(px.drifts.Forward(20.0), 0.1, outliers=errors)
    """

    def __init__(self, probability: Any, typical: float, spread: float = 0.4) -> None:
        check_positive("typical and spread", torch.tensor([typical, spread]))
        self.probability: Any = as_parameter("probability", probability)
        if isinstance(probability, int | float) and not 0 < probability < 1:
            raise InputError(
                f"The outliers' probability must be between 0 and 1, not {probability}."
            )
        self.typical, self.spread = float(typical), float(spread)

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.probability = draw_parameter("outlier_probability", self.probability)
        return drawn

    def _standard(self, lengths: Tensor) -> Tensor:
        return (lengths / self.typical).log() / self.spread

    def log_density(self, lengths: Tensor) -> Tensor:
        z = self._standard(lengths)
        return logsigmoid(z) + logsigmoid(-z) - (lengths * self.spread).log()

    def log_survival(self, lengths: Tensor) -> Tensor:
        return logsigmoid(-self._standard(lengths))

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        a, b = self._standard(low), self._standard(high)
        return logsigmoid(b) + logsigmoid(-a) + torch.log(-torch.expm1(a - b))

    def mix(self, ordinary: Tensor, outlying: Tensor, which: Tensor | None = None) -> Tensor:
        """The log of the mixture of two probabilities, given their logs.

        If each law has a probability of its own, `which` gives each value's law.
        """
        share = self.probability.clamp(1e-300, 1 - 1e-12)
        share = share if which is None or share.numel() == 1 else share[which]
        return torch.logaddexp(torch.log1p(-share) + ordinary, share.log() + outlying)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.typical * np.exp(rng.logistic(0, self.spread, count))
