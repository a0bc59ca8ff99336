"""Bounds that move while a choice is made. They are parts, so their parameters may be priors."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, Parameter
from pyro_excursions.drifts.functions.callables import Custom
from pyro_excursions.drifts.parts.transforms import at_time
from pyro_excursions.drifts.past import Now
from pyro_excursions.errors import InputError

Bound = Drift | Callable[[Tensor], Tensor] | Parameter


class LinearBound(Drift):
    """The bound `a - slope * age`. Under a steady drift its law has a series, and needs no grid.

    Args:
        a: Where it begins, which is half of the two bounds' separation.
        slope: How fast it closes. HSSM's `angle` has `tan(theta)`.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If `a` may be negative.

    Example:
        >>> law = px.ChoiceTime(0.5, px.drifts.LinearBound(1.5, 0.5))
        >>> round(float(law.log_prob([0.911, 1.0])), 3)
        -0.567
    """

    uses = frozenset({"age"})
    positive = ("a",)

    def __init__(self, a: Parameter, slope: Parameter, *, name: str | None = None) -> None:
        super().__init__(name=name, a=a, slope=slope)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self["a"] - self["slope"] * now.age


class WeibullBound(Drift):
    """The bound `a * exp(-(age / beta) ** alpha)`. With an `alpha` of 1 it is exponential.

    Args:
        a: Where it begins, which is half of the two bounds' separation.
        alpha: The larger it is, the later and the more abruptly the bounds close.
        beta: When they have shrunk by a factor of e.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If a parameter may be negative.

    Example:
        >>> law = px.ChoiceTime(-1.0, px.drifts.WeibullBound(1.4, 2.0, 1.6), 0.14)
        >>> round(float(law.log_prob([0.828, -1.0])), 2)
        -0.16
    """

    uses = frozenset({"age"})
    positive = ("a", "alpha", "beta")

    def __init__(
        self, a: Parameter, alpha: Parameter, beta: Parameter, *, name: str | None = None
    ) -> None:
        super().__init__(name=name, a=a, alpha=alpha, beta=beta)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        # The power's gradient is not finite at an age of 0.
        log_age = now.age.clamp(min=1e-300).log() - self["beta"].log()
        return self["a"] * torch.exp(-(self["alpha"] * log_age).clamp(max=6).exp())


def _of_age(function: Callable[[Tensor], Tensor], x: Tensor, now: Now) -> Tensor:
    return function(now.age)


def moving_bound(bound: Bound) -> Drift | None:
    """A part for a part or a function of the age; None for a number or a prior."""
    if isinstance(bound, Drift):
        return bound
    if callable(bound) and not isinstance(bound, torch.distributions.Distribution):
        return Custom(partial(_of_age, bound))
    return None


def first_level(bound: Drift) -> Tensor:
    """Where a drawn bound begins."""
    if bound.uses - {"age"}:
        raise InputError("A bound may depend only on the age, the time since the choice began.")
    now = at_time(0.0)
    return bound.forward(now.age, now)
