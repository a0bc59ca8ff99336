"""What every engine for interval laws offers."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law


@dataclass(frozen=True)
class Accuracy:
    """How far each log-density can be trusted. Errors are in nats.

    Attributes:
        ess: The effective number of paths; inf for an engine without noise.
        monte_carlo_error: The standard error from the paths' noise.
        step_error: The estimated error from finite steps.
        trusted: Whether these errors are small enough to ignore.
    """

    ess: Tensor
    monte_carlo_error: Tensor
    step_error: Tensor
    trusted: Tensor


class Engine(Protocol):
    """A frozen, picklable rule that turns laws into log-probabilities, smoothly.

    `lengths` is a flat float64 tensor of positive values, and `which[i]` is the place in `law`
    of the law of `lengths[i]`. `signs`, of +1 and -1, is for the signed geometry alone.
    Results are differentiable in the drift's parameters and delta, and are never NaN or -inf.
    """

    def applies(self, law: Law) -> bool:
        """Whether this engine can solve `law` at all."""

    def points_in(self, tick: float) -> int:
        """How many densities give the chance of a tick; 0 to take a difference of survival."""

    def log_density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Tensor: ...

    def log_survival(self, law: Law, lengths: Tensor, which: Tensor) -> Tensor: ...

    def accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Accuracy: ...


def leeway(log_density: Tensor, lengths: Tensor) -> Tensor:
    """Errors grow with the depth of a tail, and tolerances with them: 1 down to about e**-10."""
    depth = -(log_density + lengths.log()) / 10
    return torch.minimum(depth**3, 4 * depth).clamp(min=1)
