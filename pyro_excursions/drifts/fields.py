"""Drifts of several axes at once. Add them with `+`; give each parameter a number or a prior."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.drifts.base import Drift, Parameter, as_parameter, draw_parameter
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.drifts.printing import Row, Tabular, described
from pyro_excursions.errors import InputError

__all__ = ["Coordinatewise", "Field", "Linear", "Network", "SharedSpline"]


def shape_of(value: Tensor | Distribution) -> torch.Size:
    """The shape of a parameter, or of a draw from its prior."""
    return value.shape if isinstance(value, Tensor) else value.batch_shape + value.event_shape


class Field(Tabular, ABC):
    """A drift of the state alone, which maps [..., axes] to [..., axes].

    A subclass passes its parameters to `__init__` and writes `__call__`.

    Attributes:
        axes: The number of axes, or None if any will do.
        coupled: Whether the drift of one axis depends on another.

    Example:
        >>> class Rotation(px.drifts.fields.Field):
        ...     axes = 2
        ...     def __call__(self, x):
        ...         return self["rate"] * torch.stack([-x[..., 1], x[..., 0]], -1)
        >>> Rotation(rate=2.0)(torch.tensor([1.0, 0.5])).tolist()
        [-1.0, 2.0]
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

    def _rows(self) -> Iterator[Row]:
        prefix = f"{self.name}_" if self.name else ""
        for key, value in self.parameters.items():
            yield Row(prefix + key, type(self).__name__, prior=described(value))
        yield from super()._rows()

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
    """`matrix @ x + bias`. Entry (i, j) of the matrix is how axis j pushes axis i.

    Args:
        matrix: A square matrix, or a prior on one.
        bias: One number, or one for each axis.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If the shapes do not agree.

    Example:
        >>> field = px.drifts.fields.Linear([[-1.0, 0.0], [3.0, -1.0]])
        >>> field(torch.tensor([1.0, 0.0], dtype=torch.float64)).tolist()
        [-1.0, 3.0]
    """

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
    """One drift of the state on every axis, so that the axes do not interact.

    Args:
        drift: A `Drift` or a function. Each parameter is shared, or has one entry for each axis.

    Example:
        >>> field = px.drifts.fields.Coordinatewise(px.drifts.OrnsteinUhlenbeck([1.0, 2.0]))
        >>> field(torch.ones(2, dtype=torch.float64)).tolist()
        [-1.0, -2.0]
    """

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
    """One learned, piecewise linear function on every axis. It brings its own prior.

    Args:
        reach: The slopes hold on equal parts of (-reach, reach), and the outer two go on beyond.
        slope, scale: The mean and the standard deviation of each slope's normal prior. Slopes
            within about `reach / 2` of each other are alike under that prior.
        pieces: The number of parts, which must be even.
        odd: Whether f(-x) = -f(x). Only the positive half then has slopes of its own.
        bias: The function's value at 0.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If `reach` or `scale` is not positive, or `pieces` is odd.

    Example:
        >>> spline = px.drifts.fields.SharedSpline(reach=2.0, slope=-1.0, pieces=4)
        >>> spline.draw()["slopes"].shape
        torch.Size([4])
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
    """A neural net of tanh units that couples all the axes. It brings its own prior.

    Hidden weights are normal about a fixed random draw, so that no two units start out alike.

    Args:
        axes: The number of axes.
        width, depth: The units in each hidden layer, and the number of those layers.
        scale: The typical size of each output under the prior, whose mean is 0.
        length: The distance over which an output typically bends, on every axis.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If a size is not positive.

    Example:
        >>> net = px.drifts.fields.Network(axes=3, width=8).draw()
        >>> net(torch.zeros(5, 3, dtype=torch.float64)).shape
        torch.Size([5, 3])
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
