"""The log-posterior that optimisers and samplers climb."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.borrowing import without_validation
from pyro_excursions.model.process import Likelihood
from pyro_excursions.model.program import Program

# Finite, so that a line search can back away from it.
IMPOSSIBLE = -1e25
# No prior reaches this many of its own spreads, and exponentials overflow not far beyond.
_FARTHEST = 1e4


@dataclass(frozen=True)
class Target:
    program: Program
    likelihood: Likelihood

    @property
    def terms(self) -> int:
        return len(self.likelihood.observed)

    def __call__(self, vector: Tensor, rows: np.ndarray | None = None) -> Tensor:
        """The log-posterior, from `rows` if they are given. A bad proposal is very low."""
        value = None
        if float(vector.detach().abs().max()) < _FARTHEST:
            try:
                with without_validation():
                    run = self.program.at(vector)
                terms = self.likelihood(run.process, rows)
                value = run.log_prior + terms.sum() * (
                    1 if rows is None else self.terms / len(rows)
                )
            except (ValueError, OverflowError):
                # The model already ran at the priors' medians, so the values are at fault.
                value = None
        if value is None or not IMPOSSIBLE < float(value.detach()) < np.inf:
            return IMPOSSIBLE + 0 * vector.nan_to_num(0, 0, 0).sum()
        return value

    def tilt(self, vector: Tensor) -> float:
        """What this target adds to the log-prior and the likelihood's terms."""
        return 0.0

    def value_and_gradient(
        self, vector: Tensor, rows: np.ndarray | None = None
    ) -> tuple[float, Tensor]:
        with torch.enable_grad():
            point = vector.detach().requires_grad_()
            value = self(point, rows)
            (gradient,) = torch.autograd.grad(value, point)
        if not gradient.isfinite().all():
            return IMPOSSIBLE, torch.zeros_like(gradient)
        return float(value.detach()), gradient


@dataclass(frozen=True)
class Frame:
    """Coordinates in which the posterior is roughly standard normal.

    `factor` is a matrix, or a vector of scales.
    """

    centre: Tensor
    factor: Tensor

    def __call__(self, white: Tensor) -> Tensor:
        return self.centre + (
            white @ self.factor.T if self.factor.dim() == 2 else white * self.factor
        )

    def forward(self, white: Tensor) -> tuple[Tensor, float]:
        """The vector, and the log-determinant of the map, up to a constant."""
        return self(white), 0.0

    def pull_back(self, gradient: Tensor) -> Tensor:
        return gradient @ self.factor if self.factor.dim() == 2 else gradient * self.factor
