"""Drifts of several axes at once. Add them with `+`; give each parameter a number or a prior."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.drifts.base import Drift, Parameter, as_parameter, draw_parameter
from pyro_excursions.drifts.callables import as_drift
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError

__all__ = ["Coordinatewise", "Field", "Linear", "Network", "SharedSpline"]


def shape_of(value: Tensor | Distribution) -> torch.Size:
    """The shape of a parameter, or of a draw from its prior."""
    return value.shape if isinstance(value, Tensor) else value.batch_shape + value.event_shape


class Field(ABC):
    """A drift of the state alone, which maps [..., axes] to [..., axes].

    A subclass passes its parameters to `__init__` and writes `__call__`.

    Attributes:
        axes: The number of axes, or None if any will do.
        coupled: Whether the drift of one axis depends on another.
    """

    axes: int | None = None
    coupled: bool = True

    def __init__(self, *, name: str | None = None, **parameters: Any) -> None:
        self.name = name
        self.parameters: dict[str, Any] = {k: as_parameter(k, v) for k, v in parameters.items()}

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor: ...

    def __getitem__(self, key: str) -> Tensor:
        if isinstance(self.parameters[key], Distribution):
            raise InputError(f"The field's {key} is a prior: use a drawn or fitted process.")
        return self.parameters[key]

    def __add__(self, other: "Field") -> "Field":
        if not isinstance(other, Field):
            raise InputError("Only fields add to a field. Wrap a drift in Coordinatewise(drift).")
        return _Sum(self, other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.parameters)})"

    @property
    def terms(self) -> Sequence["Field"]:
        """The parts that add up to this field."""
        return (self,)

    def draw(self) -> Self:
        """Sample each prior at a Pyro site named after its parameter, prefixed by `name`."""
        prefix = f"{self.name}_" if self.name else ""
        drawn = copy.copy(self)
        drawn.parameters = {
            key: draw_parameter(prefix + key, value, len(shape_of(value)))
            for key, value in self.parameters.items()
        }
        return drawn


class _Sum(Field):
    def __init__(self, left: Field, right: Field) -> None:
        super().__init__()
        if left.axes and right.axes and left.axes != right.axes:
            raise InputError(f"Fields of {left.axes} and {right.axes} axes cannot be added.")
        self.left, self.right = left, right
        self.axes = left.axes or right.axes
        self.coupled = left.coupled or right.coupled

    def __call__(self, x: Tensor) -> Tensor:
        return self.left(x) + self.right(x)

    def __repr__(self) -> str:
        return f"{self.left!r} + {self.right!r}"

    @property
    def terms(self) -> Sequence[Field]:
        return (*self.left.terms, *self.right.terms)

    def draw(self) -> Self:
        return type(self)(self.left.draw(), self.right.draw())


class Linear(Field):
    """`matrix @ x + bias`. Entry (i, j) is how axis j pushes axis i."""

    def __init__(self, matrix: Any, bias: Parameter = 0.0, *, name: str | None = None) -> None:
        super().__init__(name=name, matrix=matrix, bias=bias)
        shape = shape_of(self.parameters["matrix"])
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"matrix must be square, but has shape {tuple(shape)}.")
        if shape_of(self.parameters["bias"]) not in ((), shape[:1]):
            raise InputError(f"bias must be one number, or {shape[0]}: one for each axis.")
        self.axes = shape[0]

    def __call__(self, x: Tensor) -> Tensor:
        return torch.nn.functional.linear(x, self["matrix"], self["bias"].expand(x.shape[-1]))


class Coordinatewise(Field):
    """One drift of x on every axis. A parameter is shared, or has one entry for each axis."""

    coupled = False

    def __init__(self, drift: Any) -> None:
        super().__init__()
        self.drift: Drift = as_drift(drift)
        zero = torch.zeros((), dtype=torch.float64)
        self._now = Now(zero, True, Past.alone(zero))

    def __call__(self, x: Tensor) -> Tensor:
        return self.drift.forward(x, self._now).expand(x.shape)

    def __repr__(self) -> str:
        return f"Coordinatewise({self.drift!r})"

    def draw(self) -> Self:
        return type(self)(self.drift.draw())


class SharedSpline(Field):
    """One continuous, piecewise linear function on every axis, with its own prior.

    It is `bias` at 0. Its `slopes` hold on `pieces` equal parts of (-reach, reach), and the outer
    two go on beyond. A priori each slope is Normal(`slope`, `scale`), and slopes within about
    reach / 2 of each other are alike. An `odd` spline has f(-x) = -f(x), and only the slopes of
    the positive half.
    """

    coupled = False

    def __init__(
        self,
        reach: float,
        *,
        slope: float = 0.0,
        scale: float = 1.0,
        pieces: int = 8,
        odd: bool = False,
        bias: Parameter = 0.0,
        name: str | None = None,
    ) -> None:
        if not (0 < reach < math.inf and 0 < scale < math.inf) or pieces < 2 or pieces % 2:
            raise InputError("A spline needs a positive reach and scale, and an even pieces.")
        edges = torch.linspace(-reach, reach, pieces + 1, dtype=torch.float64)
        edges = edges[pieces // 2 :] if odd else edges
        apart = (edges[1:] - edges[1:, None]).abs() * (2 * math.sqrt(3) / reach)
        covariance = scale**2 * (1 + apart) * torch.exp(-apart)
        prior = dist.MultivariateNormal(torch.full_like(edges[1:], slope), covariance)
        super().__init__(name=name, slopes=prior, bias=bias)
        self.odd, self._knots = odd, edges[1:-1]
        self._inner = 0 if odd else pieces // 2

    def __call__(self, x: Tensor) -> Tensor:
        slopes = self["slopes"]
        heights = torch.cat([slopes.new_zeros(1), -(slopes.diff() * self._knots).cumsum(0)])
        heights = heights - heights[self._inner]
        piece = torch.bucketize((x.abs() if self.odd else x).contiguous(), self._knots)
        height = heights[piece] * x.sign() if self.odd else heights[piece]
        return self["bias"] + height + slopes[piece] * x


class Network(Field):
    """A perceptron with `depth` hidden layers of `width` tanh units, with its own prior.

    A priori each output has mean 0 and a size of about `scale`, and bends over distances of about
    `length` on every axis. Hidden weights are Normal about a fixed random draw, so that units
    differ from the start of a fit.
    """

    def __init__(
        self,
        axes: int,
        *,
        width: int = 32,
        depth: int = 1,
        scale: float = 1.0,
        length: float = 1.0,
        name: str | None = None,
    ) -> None:
        if min(axes, width, depth) < 1 or not (0 < scale < math.inf and 0 < length < math.inf):
            raise InputError("A network's axes, width, depth, scale and length must be positive.")
        rng = np.random.default_rng(0)
        priors = {}
        for layer, inputs in enumerate([axes] + [width] * (depth - 1)):
            centre = np.linalg.qr(rng.normal(size=(max(width, inputs),) * 2))[0][:width, :inputs]
            centre = centre / np.linalg.norm(centre, axis=1, keepdims=True)
            priors[f"weight{layer}"] = dist.Normal(torch.tensor(centre), 0.5 / math.sqrt(inputs))
            priors[f"offset{layer}"] = dist.Normal(torch.zeros(width, dtype=torch.float64), 0.5)
        output = torch.zeros(axes, width, dtype=torch.float64)
        super().__init__(name=name, **priors, output=dist.Normal(output, scale / math.sqrt(width)))
        self.axes, self.depth, self.length = axes, depth, length

    def __call__(self, x: Tensor) -> Tensor:
        x = x / self.length
        for layer in range(self.depth):
            x = torch.nn.functional.linear(
                x, self[f"weight{layer}"], self[f"offset{layer}"]
            ).tanh_()
        return x @ self["output"].T
