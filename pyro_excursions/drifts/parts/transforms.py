"""Drifts under a change of the state's coordinate."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.drifts.base import Composite, Drift, as_parameter, draw_parameter
from pyro_excursions.drifts.fields import Field, shape_of
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.parts.basic import OrnsteinUhlenbeck
from pyro_excursions.drifts.parts.unit_scale import UnitScale, require_inside, require_positive
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError

WHOLE_LINE = (-math.inf, math.inf)


class Value(Drift):
    """One number or prior as a part of a drift, sampled at the site `key`."""

    uses = frozenset()

    def __init__(self, key: str, value: Any, *, positive: bool = False) -> None:
        self.key = key
        self.positive = (key,) if positive else ()  # type: ignore[misc]
        super().__init__(**{key: value})

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self[self.key]


class Product(Composite):
    """The product of two drifts, with which one term can scale or fade another.

    Args:
        left, right: Each a `Drift`, a function `drift(x, t)` or a number.

    Example:
        A leak that is stronger just after each event:

        >>> fading = px.drifts.Product(lambda x, t: -x, px.drifts.History(w=3.0, eta=0.2))
        >>> drift = px.drifts.OrnsteinUhlenbeck(1.0) + fading
        >>> px.simulate(drift, 0.5, num_events=20, seed=0).events
        Events(20 events in 1 trial(s))
    """

    def __init__(self, left: Any, right: Any) -> None:
        super().__init__([as_drift(left), as_drift(right)])

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self.parts[0].forward(x, now) * self.parts[1].forward(x, now)


def at_time(t: Any) -> Now:
    """The moment `t`, for a part that reads nothing else."""
    t = torch.as_tensor(t, dtype=torch.float64)
    return Now(t, True, Past.alone(t.new_zeros(())))


def has_priors(drift: Drift) -> bool:
    own = any(isinstance(value, Distribution) for value in drift.parameters.values())
    return own or any(map(has_priors, getattr(drift, "parts", ())))


def linear_pulls(drift: Drift) -> list[Drift] | None:
    """Terms `-theta x` that add up to `drift(x + c) - drift(c)`, if that holds for every c."""
    of_state = [term for term in drift.terms if "x" in term.uses]
    if any(type(term) is not OrnsteinUhlenbeck for term in of_state):
        return None
    return [term._with(term.parameters | {"centre": torch.zeros(()).double()}) for term in of_state]


class Lamperti(Composite):
    """The drift, at unit noise, of `dX = drift dt + sigma dW` seen from the curve `reference`.

    The new state is `Y = integral of dx / sigma, from the reference to X`, and delta is measured
    in Y. With `sigma=1` it is `X - reference(t)`.

    Args:
        drift: A `Drift` or a function `drift(x, t)`, on the user's scale.
        sigma: A number, a prior, a function `sigma(x, t)` or a `Drift` of the state and time.
        reference: A number, a prior, a continuous function `reference(t)` or a `Drift` of time.
        support: The open interval on which sigma is positive. The path must not reach its ends.

    Raises:
        InputError: If sigma is not positive, or the reference lies outside the support.

    Example:
        For a price whose noise is proportional to it, Y is the log-return over 0.4.

        >>> drift = px.drifts.Lamperti(
        ...     0.0, sigma=lambda x, t: 0.4 * x, reference=100.0, support=(0, np.inf)
        ... )
        >>> round(float(drift.to_unit_scale(100 * np.exp(0.4))), 3)
        1.0
    """

    # The table's cells on each side. A sigma that moves in time needs a table for each time.
    cells = (320, 80)

    def __init__(
        self,
        drift: Any,
        *,
        sigma: Any = 1.0,
        reference: Any = 0.0,
        support: tuple[float, float] = WHOLE_LINE,
    ) -> None:
        if len(support) != 2 or not support[0] < support[1]:
            raise InputError(f"support must be a lower and a higher bound, not {support}.")
        if not isinstance(reference, Drift):
            curve = reference
            reference = (
                (lambda x, t: curve(t)) if _is_function(curve) else Value("reference", curve)
            )
        if not (isinstance(sigma, Drift) or _is_function(sigma)):
            sigma = Value("sigma", sigma, positive=True)
        super().__init__([as_drift(drift), as_drift(sigma), as_drift(reference)])
        self.support = (float(support[0]), float(support[1]))

    def __repr__(self) -> str:
        return "Lamperti({!r}, sigma={!r}, reference={!r})".format(*self.parts)

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        _, sigma, reference = self.parts
        if sigma.uses - {"x", "time"} or reference.uses - {"time"}:
            raise InputError(
                "sigma may depend on the state and the time alone, and the reference on the time."
            )
        return super().uses | ({"x"} if sigma.uses else set())

    @property
    def moves(self) -> bool:
        """Whether the map between the scales changes with time."""
        return any("time" in part.uses for part in self.parts[1:])

    @property
    def terms(self) -> Sequence[Drift]:
        # Engines are far quicker on f(x) + a(t), which a linear drift stays about a moving curve.
        pulls = None if has_priors(self) or self.parts[1].uses else linear_pulls(self.parts[0])
        return (self,) if pulls is None else (*pulls, _OnTheCurve([self]))

    def _scale(self, like: Tensor, now: Now) -> tuple[UnitScale, Tensor | float]:
        """The table, and the reference's place in it."""
        _, sigma, reference = self.parts
        moving = "time" in sigma.uses
        curve = reference.forward(like.new_zeros(()), now)
        fixed = "time" in reference.uses and not moving
        anchor = reference.forward(like.new_zeros(()), at_time(0.0)) if fixed else curve
        when = now if moving else at_time(0.0)
        dims = max(like.dim(), now.t.dim() * self.moves, len(self.batch_shape), anchor.dim(), 1)
        scale = UnitScale(
            lambda x: sigma.forward(x, when), anchor, self.support, dims, self.cells[moving]
        )
        require_inside(curve, self.support, "The reference")
        return scale, scale.of(curve) if fixed else 0.0

    def _affine(self, now: Now) -> tuple[Tensor, Tensor]:
        """The reference, and a sigma that ignores the state."""
        sigma, curve = (part.forward(now.age.new_zeros(()), now) for part in self.parts[1:])
        return curve, require_positive(sigma)

    def state(self, y: Tensor, now: Now) -> tuple[Tensor, Tensor, Tensor | float]:
        """For the drift at `y`: the user's state, sigma, and sigma's slope."""
        sigma = self.parts[1]
        if "x" not in sigma.uses:
            curve, noise = self._affine(now)
            return curve + noise * y, noise, 0.0
        scale, offset = self._scale(y, now)
        x, stretch = scale.state(scale.short_of_the_ends(y + offset))
        nudge = 1e-4 * stretch.detach()
        above, below = sigma.forward(x + nudge, now), sigma.forward(x - nudge, now)
        return x, (above + below) / 2, (above - below) / (2 * nudge)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        state, sigma, slope = self.state(x, now)
        drift = self.parts[0].forward(state, now)
        if self.moves:
            span = now.age if now.step is None else now.age + now.step
            nudge = (1e-5 * span + 1e-11 * now.t.abs() + 1e-9).detach()
            later, earlier = (replace(now, age=now.age + side * nudge) for side in (1, -1))
            if "time" in self.parts[1].uses:
                moved = self.state(x, later)[0] - self.state(x, earlier)[0]
            else:
                moved = self._moved_with_curve(now, earlier, later) * sigma
            drift = drift - moved / (2 * nudge)
        return drift / sigma - slope / 2

    def _moved_with_curve(self, now: Now, earlier: Now, later: Now) -> Tensor:
        """The curve's move between two moments, in units of sigma on it."""
        _, sigma, reference = self.parts
        before, after = (reference.forward(now.age.new_zeros(()), at) for at in (earlier, later))
        return (after - before) / sigma.forward((after + before) / 2, now)

    def to_user_scale(self, y: Any, t: Any = 0.0) -> Tensor:
        """X, where the state at unit noise is `y` at time `t`."""
        y, now = torch.as_tensor(y, dtype=torch.float64), at_time(t)
        if "x" not in self.parts[1].uses:
            curve, noise = self._affine(now)
            return curve + noise * y
        scale, offset = self._scale(y, now)
        x = scale.state((y + offset).nan_to_num())[0]
        return self._unpadded(torch.where(y.isnan(), y, x), y, now)

    def to_unit_scale(self, x: Any, t: Any = 0.0) -> Tensor:
        """The inverse of `to_user_scale`."""
        x, now = torch.as_tensor(x, dtype=torch.float64), at_time(t)
        require_inside(x, self.support, "A state")
        if "x" not in self.parts[1].uses:
            curve, noise = self._affine(now)
            return (x - curve) / noise
        scale, offset = self._scale(x, now)
        return self._unpadded(scale.of(x) - offset, x, now)

    def _unpadded(self, result: Tensor, given: Tensor, now: Now) -> Tensor:
        scalar = not (given.dim() or now.t.dim() or self.batch_shape) and result.numel() == 1
        return result.reshape(()) if scalar else result


class _OnTheCurve(Composite):
    """A drift's value at the state 0."""

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return super().uses - {"x"}

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self.parts[0].forward(x.new_zeros(()), now)


class LampertiField(Field):
    """The field, at unit noise, of `dX = field(X) dt + sigma dW` seen from `reference`.

    `sigma` is a constant matrix, or else the diagonal in any form that `Lamperti` takes, each
    entry depending on its own axis alone. With a matrix, `Y = inverse(sigma) @ (X - reference)`.
    """

    def __init__(
        self,
        field: Field,
        *,
        sigma: Any,
        reference: Any = 0.0,
        support: tuple[float, float] = WHOLE_LINE,
    ) -> None:
        if not isinstance(field, Field):
            raise InputError("field must be a Field, such as Linear or Coordinatewise(drift).")
        super().__init__()
        self.field, self.axes, self.matrix = field, field.axes, None
        if not (isinstance(sigma, Drift) or _is_function(sigma)):
            sigma = as_parameter("sigma", sigma)
            if len(shape := shape_of(sigma)) > 1:
                if shape != (field.axes or shape[0],) * 2:
                    raise InputError(f"sigma must be square, with a row for each axis: {shape}.")
                self.matrix, self.axes, sigma = sigma, shape[0], 1.0
        self.coupled = field.coupled or self.matrix is not None
        self.diagonal: Any = Lamperti(0.0, sigma=sigma, reference=reference, support=support)

    def __repr__(self) -> str:
        return f"LampertiField({self.field!r})"

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.field, drawn.diagonal = self.field.draw(), self.diagonal.draw()
        drawn.matrix = draw_parameter("sigma", self.matrix, 2)
        return drawn

    def _mixed(self, y: Tensor) -> Tensor:
        if self.diagonal.uses - {"x"}:
            raise InputError("With several axes, sigma and the reference cannot depend on time.")
        if self.diagonal.batch_shape not in ((), (1,), y.shape[-1:]):
            raise InputError(f"sigma and the reference need one value, or {y.shape[-1]}.")
        if isinstance(self.matrix, Distribution):
            raise InputError("sigma is a prior: use a drawn or fitted process.")
        return y if self.matrix is None else y @ self.matrix.T

    def __call__(self, x: Tensor) -> Tensor:
        state, sigma, slope = self.diagonal.state(self._mixed(x), at_time(0.0))
        drift = self.field(state) / sigma - slope / 2
        if self.matrix is None:
            return drift
        inverse, singular = torch.linalg.inv_ex(self.matrix)
        if singular:
            raise InputError("The matrix sigma is singular.")
        return drift @ inverse.T

    def to_user_scale(self, y: Any) -> Tensor:
        """X, where the state at unit noise is `y`, of shape [..., axes]."""
        return self.diagonal.to_user_scale(self._mixed(torch.as_tensor(y, dtype=torch.float64)))


def _is_function(value: Any) -> bool:
    # Pyro's distributions can be called too.
    return callable(value) and not isinstance(value, Distribution)
