"""Drifts of the state and the leg."""

from typing import Any

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Composite, Drift, Parameter
from pyro_excursions.drifts.past import Now


class Constant(Drift):
    """`bias`."""

    uses = frozenset()

    def __init__(self, bias: Parameter, *, name: str | None = None) -> None:
        super().__init__(name=name, bias=bias)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self["bias"]


class OrnsteinUhlenbeck(Drift):
    """`-theta * (x - centre)`."""

    uses = frozenset({"x"})

    def __init__(
        self, theta: Parameter = 1.0, centre: Parameter = 0.0, *, name: str | None = None
    ) -> None:
        super().__init__(name=name, theta=theta, centre=centre)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return torch.addcmul(self["theta"] * self["centre"], -self["theta"], x)


class Polynomial(Drift):
    """`coefficients[0] + coefficients[1] * x + coefficients[2] * x**2 + ...`."""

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
    """`-strength * tanh((x - centre) / width)`: a pull that levels off far away."""

    uses = frozenset({"x"})
    positive = ("width",)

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
    """One drift while the path rises to delta, and another while it falls back."""

    def __init__(self, rising: Any, falling: Any) -> None:
        from pyro_excursions.drifts.callables import as_drift

        super().__init__([as_drift(rising), as_drift(falling)])

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return super().uses | {"leg"}

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self.parts[0 if now.rising else 1].forward(x, now)


class Forward(Composite):
    """`speed` while the path rises and `-speed` while it falls: a push towards the next event.

    With a constant speed the intervals are inverse Gaussian.
    """

    def __init__(self, speed: Any) -> None:
        from pyro_excursions.drifts.callables import as_drift

        super().__init__([as_drift(speed)])

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return super().uses | {"leg"}

    def forward(self, x: Tensor, now: Now) -> Tensor:
        speed = self.parts[0].forward(x, now)
        return speed if now.rising else -speed


class Exp(Composite):
    """`exp` of a drift: for a speed that must stay positive."""

    def __init__(self, exponent: Drift) -> None:
        super().__init__([exponent])

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self.parts[0].forward(x, now).clamp(max=60).exp()
