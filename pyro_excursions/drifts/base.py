"""Drifts as parts that add up, with parameters that are numbers or priors."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import singledispatch, wraps
from types import MethodType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.compat.torch import under_vmap, untraced
from pyro_excursions.drifts.arguments import KeepsArguments
from pyro_excursions.drifts.functions.binding import Binding
from pyro_excursions.drifts.functions.declared import EVERYTHING, check_uses, checked_forward
from pyro_excursions.drifts.handlers import under_handlers_of, with_handlers_noted
from pyro_excursions.drifts.past import Now, Past, pick
from pyro_excursions.drifts.printing import Row, Tabular, described
from pyro_excursions.errors import InputError

Parameter = float | Sequence[float] | Tensor | Distribution
# For each breakpoint, its law's place in the batch, and its age.
Breaks = tuple[np.ndarray, np.ndarray]


class PulseBreaks(NamedTuple):
    """Breaks of a part that can give its mean over a step, which serves where they are crowded."""

    owners: np.ndarray
    ages: np.ndarray


def as_parameter(name: str, value: Any) -> Tensor | Distribution:
    """A prior as it is, or a float64 tensor."""
    if isinstance(value, Distribution):
        return with_handlers_noted(value)
    if isinstance(value, Tensor):
        # Unlike `as_tensor`, this keeps the marks by which Pyro traces a value's parents.
        return value.double()
    try:
        return torch.as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a number, a tensor or a Pyro prior.") from error


def draw_parameter(name: str, value: Any, event_dim: int = 0) -> Tensor:
    """Sample a prior at the Pyro site `name`; leave a number as it is."""
    if not isinstance(value, Distribution):
        return value
    prior: Any = value
    with under_handlers_of(prior):
        drawn = pyro.sample(name, prior.to_event(max(event_dim - prior.event_dim, 0)))
    # A handler may give a plain number.
    return drawn.double() if isinstance(drawn, Tensor) else torch.tensor(drawn, dtype=torch.float64)


def check_positive(name: str, value: Tensor | Distribution) -> None:
    """Raise unless `value` is positive. A sampler's proposal passes, since raising ends its run."""
    if isinstance(value, Distribution):
        support: Any = value.support
        if support.check(torch.tensor(-1e-9).expand(value.event_shape)).any():
            raise InputError(f"{name} must be positive, but its prior allows negative values.")
    elif value.grad_fn is None and not under_vmap(value):
        with untraced():
            low, high = map(float, value.detach().aminmax()) if value.numel() else (1, 1)
        if not 0 < low <= high < np.inf:
            raise InputError(f"{name} must be positive and finite, but is {low:g}.")


@untraced()
def check_repeatable(evaluate: Callable[[], Tensor]) -> Tensor:
    """The value of a drift, or an error if a second call could give another."""
    first, state = evaluate(), torch.get_rng_state()
    second = evaluate()
    if not (state.equal(torch.get_rng_state()) and first.allclose(second, equal_nan=True)):
        raise InputError(
            "The drift is random, and must be one fixed function. Put a net with dropout in "
            "eval() mode, and read a PyroSample only within its module's forward or pyro_method."
        )
    return first


def _supervised(forward: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @wraps(forward)
    def supervised(self: "Drift", x: Tensor, now: Now) -> Tensor:
        if (binding := self._binding) is None:
            return checked_forward(forward, self, x, now)
        with binding.active():
            return checked_forward(binding.restored(forward), binding.restored(self), x, now)

    return supervised


class Drift(KeepsArguments, Tabular, ABC):
    """A drift, or one term of it. Terms add with `+`.

    A subclass passes its parameters to `__init__`, lists in `uses` what it depends on, and
    writes `forward`. Parameters may have batch dimensions, which line up with the state's last.

    Args:
        name: A prefix for the parameters' names in a fit.
        parameters: Each is a number, a tensor or a Pyro prior.

    Raises:
        InputError: If a parameter is none of those, or one named in `positive` is not.

    Example:
        >>> class Cubic(px.drifts.Drift):
        ...     uses = frozenset({"x"})
        ...     def forward(self, x, now):
        ...         return -self["strength"] * x**3
        >>> Cubic(strength=dist.LogNormal(0.0, 1.0)) + 0.5
        Cubic(strength) + Constant(bias)
    """

    uses: frozenset[str] = EVERYTHING
    # Parameters whose last dimensions belong to the value, not to the batch.
    event_dims: ClassVar[Mapping[str, int]] = {}
    positive: ClassVar[tuple[str, ...]] = ()
    # For printing. T is the unit of time, and {} that of the part's own value.
    _units: ClassVar[Mapping[str, str]] = {}
    _users_own: ClassVar[bool] = False
    _binding: Binding | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.forward.__module__.startswith("pyro_excursions."):
            cls._users_own = True
            cls.forward = _supervised(inspect.unwrap(cls.forward))  # type: ignore[method-assign]

    def __init__(self, *, name: str | None = None, **parameters: Any) -> None:
        self.name = name
        self.parameters: dict[str, Any] = {k: as_parameter(k, v) for k, v in parameters.items()}
        for key in self.positive:
            check_positive(key, self.parameters[key])

    @abstractmethod
    def forward(self, x: Tensor, now: Now) -> Tensor:
        """The drift at state `x`. The result need only broadcast to the full shape."""

    def __getitem__(self, key: str) -> Tensor:
        value = self.parameters[key]
        if isinstance(value, Distribution):
            raise InputError(
                f"The drift's {key} is a prior: call drift.draw() in the model, outside any "
                "plate, and use what it returns."
            )
        return value

    def __add__(self, other: "Drift | Callable[..., Any] | Tensor | float") -> "Drift":
        return Sum([*self.terms, *as_drift(other).terms])

    def __radd__(self, other: "Callable[..., Any] | float") -> "Drift":
        return self + other

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.parameters)})"

    def _title(self) -> str:
        return repr(self)

    def _rows(self, unit: str = "1/√T") -> Iterator[Row]:
        prefix = f"{self.name}_" if self.name else ""
        for key, value in self.parameters.items():
            own = self._units.get(key, "").format(unit)
            yield Row(prefix + key, type(self).__name__, own, described(value))

    @property
    def terms(self) -> Sequence["Drift"]:
        """The parts that add up to this drift."""
        return (self,)

    def event_dim(self, key: str) -> int:
        return self.event_dims.get(key, 0)

    @property
    def batch_shape(self) -> torch.Size:
        shapes = (self[k].shape[: self[k].dim() - self.event_dim(k)] for k in self.parameters)
        return broadcast_shapes(*shapes)

    def _with(self, parameters: dict[str, Any]) -> Self:
        changed = copy.copy(self)
        changed.parameters = parameters
        return changed

    @property
    def _black_box(self) -> bool:
        """Whether a user's code gives the values, so that only a scan can find narrow features."""
        return self._users_own

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        """The known ages, up to each law's horizon, at which the drift jumps."""
        return []

    def _lasting_scale(self, past: Past) -> float:
        """As `_time_scale`, long after the last jump, when the pushes of events have faded."""
        return self._time_scale(past)

    def _time_scale(self, past: Past) -> float:
        """The shortest time, on the recording's clock, over which the drift is known to change."""
        return np.inf

    def _integral(self, now: Now) -> Tensor | None:
        """The integral over the age, from 0 to `now`, if it has a closed form."""
        if self.uses & {"age", "time"}:
            return None
        return self.forward(now.age.new_zeros(()), now) * now.age

    def _bound(self) -> "Drift":
        """This drift, with any code of a user's tied to the values that it reads now."""
        if not self._users_own:
            return self
        check_uses(self)
        bound = copy.copy(self)
        bound._binding = None
        forward = MethodType(inspect.unwrap(type(self).forward), self)
        try:
            bound._binding = Binding(forward, bound._trial_value)
        except (InputError, LookupError):
            # It may need a recording. Any other fault shows again at the first real call.
            return self
        check_repeatable(bound._trial_value)
        return bound

    def _trial_value(self, past: Past | None = None) -> Tensor:
        """The drift at a few states and ages, on both legs; by default after one event at 0."""
        points = torch.tensor([0.3, 0.2, 0.1], dtype=torch.float64)
        points = points.reshape(-1, *(1,) * max(len(self.batch_shape), 1))
        past = past or Past.alone(points.new_zeros(()))
        return self.forward(points, Now(2 * points, True, past)) + 2 * self.forward(
            points, Now(2 * points, False, past)
        )

    def draw(self) -> "Drift":
        """Sample each prior at a Pyro site named after its parameter, prefixed by `name`."""
        prefix = f"{self.name}_" if self.name else ""
        items = self.parameters.items()
        return self._with({k: draw_parameter(prefix + k, v, self.event_dim(k)) for k, v in items})

    def take(self, shape: torch.Size, index: Tensor) -> "Drift":
        """The drifts at the flat positions `index` of a batch of this `shape`."""
        return self._with(
            {k: pick(self[k], shape, index, self.event_dim(k)) for k in self.parameters}
        )

    def stack(self, drifts: Sequence[Any]) -> "Drift":
        """A batch of `drifts`, which are unbatched draws of the same model as this one."""
        return self._with({k: torch.stack([one[k] for one in drifts]) for k in self.parameters})


@singledispatch
def as_drift(value: Any) -> Drift:
    """A `Drift` from a part, a function `drift(x, t)`, a number or a prior.

    The parts that wrap those are subclasses of `Drift`, so `callables` registers them here.
    """
    raise NotImplementedError


class Composite(Drift):
    """A drift made of other drifts."""

    def __init__(self, parts: Sequence[Drift]) -> None:
        super().__init__()
        self.parts = list(parts)

    def _rows(self, unit: str = "1/√T") -> Iterator[Row]:
        # Factors and exponents have no unit of their own.
        for part in self.parts:
            yield from part._rows(unit if isinstance(self, Sum) else "")

    def _over(self, parts: Sequence[Drift]) -> Self:
        changed = copy.copy(self)
        changed.parts = list(parts)
        return changed

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset().union(*(part.uses for part in self.parts))

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_shapes(*(part.batch_shape for part in self.parts))

    @property
    def _black_box(self) -> bool:
        return any(part._black_box for part in self.parts)

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        return [found for part in self.parts for found in part._breakpoints(past, horizons)]

    def _lasting_scale(self, past: Past) -> float:
        return min((part._lasting_scale(past) for part in self.parts), default=np.inf)

    def _time_scale(self, past: Past) -> float:
        return min((part._time_scale(past) for part in self.parts), default=np.inf)

    def _bound(self) -> Drift:
        return self._over([part._bound() for part in self.parts]) if self._black_box else self

    def draw(self) -> Drift:
        return self._over([part.draw() for part in self.parts])

    def take(self, shape: torch.Size, index: Tensor) -> Drift:
        return self._over([part.take(shape, index) for part in self.parts])

    def stack(self, drifts: Sequence[Any]) -> Drift:
        columns = zip(*(one.parts for one in drifts), strict=True)
        return self._over([column[0].stack(column) for column in columns])


class Sum(Composite):
    """What `+` makes."""

    @property
    def terms(self) -> Sequence[Drift]:
        return [term for part in self.parts for term in part.terms]

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return add_up(self.parts, x, now)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def leaves(drift: Drift) -> list[Drift]:
    """The parts of a drift that have no parts of their own."""
    if not isinstance(drift, Composite):
        return [drift]
    return [leaf for part in drift.parts for leaf in leaves(part)]


def add_up(terms: Sequence[Drift], x: Tensor, now: Now) -> Tensor:
    """The sum of `terms`, the smallest added first to spare large temporaries."""
    values = sorted((term.forward(x, now) for term in terms), key=Tensor.numel)
    return sum(values[1:], values[0]) if values else x.new_zeros(())


def broadcast_shapes(*shapes: torch.Size) -> torch.Size:
    """As torch's, which is slow, with an error that a user can act on."""
    distinct = {shape for shape in shapes if shape}
    if len(distinct) < 2:
        return torch.Size(*distinct)
    try:
        return torch.Size(np.broadcast_shapes(*distinct))
    except ValueError as error:
        listed = " and ".join(str(tuple(shape)) for shape in distinct)
        raise InputError(
            f"The shapes {listed} do not broadcast: the drift's result or parameters, delta, "
            "start and the lengths must share their last dimensions."
        ) from error
