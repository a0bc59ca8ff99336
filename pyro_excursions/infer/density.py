"""What every algorithm is given: a log-density, and coordinates that whiten it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]
# The log-density of what cannot be. It is finite, so that a line search can back away from it.
IMPOSSIBLE = -1e25


@torch.no_grad()
def log_densities_at(log_density: LogDensity, vectors: Tensor) -> np.ndarray:
    """The value at each row. A density that can do many at once has a method `each`."""
    if hasattr(log_density, "each"):
        return log_density.each(vectors)
    return np.array([float(log_density(vector)) for vector in vectors])


def value_and_gradient(log_density: LogDensity, vector: Tensor) -> tuple[float, Tensor]:
    with torch.enable_grad():
        point = vector.detach().requires_grad_()
        value = log_density(point)
        (gradient,) = torch.autograd.grad(value, point)
    if not gradient.isfinite().all():
        return IMPOSSIBLE, torch.zeros_like(gradient)
    return float(value.detach()), gradient


@dataclass(frozen=True)
class Whitening:
    """Linear coordinates. `factor` is a matrix, or a vector of scales."""

    centre: Tensor
    factor: Tensor

    def __call__(self, white: Tensor) -> Tensor:
        return self.centre + (
            white @ self.factor.T if self.factor.dim() == 2 else white * self.factor
        )

    def pull_back(self, gradient: Tensor) -> Tensor:
        return gradient @ self.factor if self.factor.dim() == 2 else gradient * self.factor
