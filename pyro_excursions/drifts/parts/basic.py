"""Drifts of the state and the leg."""

from typing import Any

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Composite, Drift, Parameter, as_drift
from pyro_excursions.drifts.past import Now


class Constant(Drift):
    """A steady push, `bias`, which is the same at every state and time.

    Args:
        bias: The push. A positive one is upwards. A number, a tensor or a Pyro prior.
        name: A prefix for the parameter's name in a fit, as in `name_bias`.

    Example:
        >>> px.drifts.OrnsteinUhlenbeck(1.0) + px.drifts.Constant(dist.Normal(0.0, 1.0))
        OrnsteinUhlenbeck(theta, centre) + Constant(bias)
    """

    uses = frozenset()
    _units = {"bias": "{}"}

    def __init__(self, bias: Parameter, *, name: str | None = None) -> None:
        super().__init__(name=name, bias=bias)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self["bias"]


class OrnsteinUhlenbeck(Drift):
    """A leak, `-theta * (x - centre)`, which pulls the path towards a resting level.

    Args:
        theta: The rate of the leak: one over its time constant.
        centre: The resting level.
        name: A prefix for the parameters' names in a fit, as in `name_theta`.

    Example:
        >>> leak = px.drifts.OrnsteinUhlenbeck(theta=1.0)
        >>> round(float(px.ExcursionLength(leak, delta=0.5).mean), 1)
        1.9
    """

    uses = frozenset({"x"})
    _units = {"theta": "1/T", "centre": "√T"}

    def __init__(
        self, theta: Parameter = 1.0, centre: Parameter = 0.0, *, name: str | None = None
    ) -> None:
        super().__init__(name=name, theta=theta, centre=centre)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return torch.addcmul(self["theta"] * self["centre"], -self["theta"], x)


class Polynomial(Drift):
    """`coefficients[0] + coefficients[1] * x + coefficients[2] * x**2 + ...`.

    Args:
        coefficients: A vector, or a prior on one. For the path to be sure of coming back, end it
            with a negative coefficient of an odd power.
        name: A prefix for the parameter's name in a fit.

    Example:
        >>> double_well = px.drifts.Polynomial([0.0, 1.0, 0.0, -1.0])
        >>> px.drifts.check_recurrence(double_well).recurrent
        True
    """

    uses = frozenset({"x"})
    event_dims = {"coefficients": 1}

    def __init__(self, coefficients: Parameter, *, name: str | None = None) -> None:
        super().__init__(name=name, coefficients=coefficients)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        *lower, value = self["coefficients"].unbind(-1)
        for coefficient in reversed(lower):
            value = torch.addcmul(coefficient, value, x)
        return value


class Tanh(Drift):
    """`-strength * tanh((x - centre) / width)`: a pull that levels off far away.

    A path that has strayed comes back more slowly than under a leak, which makes long pauses.

    Args:
        strength: The pull far from the centre.
        width: The distance over which the pull builds up.
        centre: The resting level.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If `width`, or its prior, is not positive.

    Example:
        >>> pull = px.drifts.Tanh(strength=2.0, width=0.5)
        >>> px.simulate(pull, delta=0.5, num_events=20, seed=0).events
        Events(20 events in 1 trial(s))
    """

    uses = frozenset({"x"})
    positive = ("width",)
    _units = {"strength": "{}", "width": "√T", "centre": "√T"}

    def __init__(
        self,
        strength: Parameter = 1.0,
        width: Parameter = 1.0,
        centre: Parameter = 0.0,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(name=name, strength=strength, width=width, centre=centre)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return -self["strength"] * torch.tanh((x - self["centre"]) / self["width"])


class ByLeg(Composite):
    """One drift while the path rises to delta, and another while it falls back.

    Args:
        rising: The drift until the path reaches delta: a `Drift`, a function or a number.
        falling: The drift from then until the event.

    Example:
        Going up a height of 1 at speed 2, and down at speed 4, takes 1/2 + 1/4 on average.

        >>> drift = px.drifts.ByLeg(rising=2.0, falling=-4.0)
        >>> round(float(px.ExcursionLength(drift, delta=1.0).mean), 2)
        0.75
    """

    def __init__(self, rising: Any, falling: Any) -> None:
        super().__init__([as_drift(rising), as_drift(falling)])

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return super().uses | {"leg"}

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self.parts[0 if now.rising else 1].forward(x, now)


class Forward(Composite):
    """`speed` while the path rises and `-speed` while it falls: a push towards the next event.

    With a constant speed the intervals are inverse Gaussian, with the mean `2 * delta / speed`.

    Args:
        speed: A number, a function or another `Drift`.

    Example:
        >>> law = px.ExcursionLength(px.drifts.Forward(4.0), delta=2.0)
        >>> round(float(law.mean), 2)
        1.0
    """

    def __init__(self, speed: Any) -> None:
        super().__init__([as_drift(speed)])

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return super().uses | {"leg"}

    def forward(self, x: Tensor, now: Now) -> Tensor:
        speed = self.parts[0].forward(x, now)
        return speed if now.rising else -speed


class Exp(Composite):
    """The exponential of a drift, for a speed that must stay positive.

    Args:
        exponent: A `Drift`, whose terms then multiply the speed instead of adding to it.

    Example:
        >>> speed = px.drifts.Exp(px.drifts.Constant(np.log(4.0)))
        >>> round(float(px.ExcursionLength(px.drifts.Forward(speed), delta=2.0).mean), 2)
        1.0
    """

    def __init__(self, exponent: Drift) -> None:
        super().__init__([exponent])

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self.parts[0].forward(x, now).clamp(max=60).exp()
