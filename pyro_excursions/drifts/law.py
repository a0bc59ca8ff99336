"""A batch of interval laws, as the engines and the simulator see it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.compiling import fast_kernel
from pyro_excursions.drifts.base import Drift, add_up, broadcast_shapes
from pyro_excursions.drifts.geometry import CYCLE, Geometry
from pyro_excursions.drifts.past import Now, Past, pick
from pyro_excursions.errors import InputError

# No drift that an engine could resolve comes near this, and its square does not overflow.
LARGEST_DRIFT = 1e30
# Bounds that close stay this share of delta from 0, which no path outlasts by a measurable time.
_CLOSED = 1e-3
# A path begins at least this share of delta inside its bounds.
_INSIDE = 1e-6


@dataclass(frozen=True, eq=False)
class Law:
    """`size` interval laws, in float64. Every tensor has them in its last dimension, or size 1.

    Engines put their own dimensions first: a state of shape [paths, steps, size], say. To have
    several lengths of one law in the last dimension, `take` that law several times; a law of
    size 1 also broadcasts over it.

    Only a geometry that `chooses` may have an `initial` state other than 0, or a `bound` that
    moves. That is a function of the age, which begins at delta.
    """

    drift: Drift
    delta: Tensor
    past: Past
    size: int
    geometry: Geometry = CYCLE
    initial: Tensor | None = None
    bound: Drift | None = None

    @classmethod
    def flatten(
        cls,
        drift: Drift,
        delta: Tensor,
        past: Past,
        geometry: Geometry = CYCLE,
        initial: Tensor | None = None,
        bound: Drift | None = None,
    ) -> tuple[Self, Tensor]:
        """The distinct laws of a batch, and a tensor in the batch's shape that indexes them."""
        parts = [drift] if bound is None else [drift, bound]
        shapes = [delta.shape, *(part.batch_shape for part in parts)]
        shapes += [] if initial is None else [initial.shape]
        if any(part.uses & {"time", "past", "trial"} for part in parts):
            shapes.append(past.start.shape)
        else:
            past = Past.alone(torch.zeros((), dtype=torch.float64))
        shape = broadcast_shapes(*shapes)
        index = torch.arange(shape.numel())
        delta = pick(delta.double(), shape, index).reshape(-1)
        initial = None if initial is None else pick(initial.double(), shape, index)
        if shape:
            drift, bound = drift.take(shape, index), bound and bound.take(shape, index)
            # A past that is flat already keeps its tables.
            past = past if past.start.shape == shape == index.shape else past.take(shape, index)
        return cls(drift, delta, past, len(index), geometry, initial, bound), index.reshape(shape)

    def take(self, index: Tensor, past: Past | None = None) -> Self:
        """The laws at `index`, a flat tensor that may repeat. Their `past` may be known."""
        if self.size == 1:
            return replace(self, size=len(index))
        shape = torch.Size([self.size])
        return replace(
            self,
            drift=self.drift.take(shape, index),
            delta=pick(self.delta, shape, index).reshape(-1),
            past=past or self.past.take(shape, index),
            size=len(index),
            initial=None if self.initial is None else pick(self.initial, shape, index),
            bound=self.bound and self.bound.take(shape, index),
        )

    @cached_property
    def uses(self) -> frozenset[str]:
        """What the drift and the bound depend on: some of x, age, leg, time, past and trial."""
        return self.drift.uses if self.bound is None else self.drift.uses | self.bound.uses

    @property
    def origin(self) -> Tensor:
        """Where each path begins, strictly between its bounds."""
        if self.initial is None:
            return torch.zeros_like(self.delta)
        room = (1 - _INSIDE) * self.delta
        return self.initial.clamp(-room, room)

    def bound_at(self, age: Tensor) -> Tensor:
        """The level that ends the rising leg. It only broadcasts to the shape of `age`."""
        if self.bound is None:
            return self.delta
        level = finite(self.bound.forward(age.new_zeros(()), Now(age, True, self.past)))
        return torch.maximum(level, _CLOSED * self.delta)

    @cached_property
    def separable(self) -> bool:
        """Whether the drift is f(x) + a(t), where x is measured in units of the bound."""
        of_state = [term.uses for term in self.drift.terms if "x" in term.uses]
        return not any(self.bound or uses & {"age", "time"} for uses in of_state)

    def __call__(self, x: Tensor, age: Tensor, rising: bool, step: Tensor | None = None) -> Tensor:
        """The drift. The result only broadcasts to the shape of `x`, `age` and the laws."""
        return finite(self.drift.forward(x, Now(age, rising, self.past, step)))

    def state_part(
        self, x: Tensor, age: Tensor, rising: bool, step: Tensor | None = None
    ) -> Tensor:
        """The terms that depend on the state. They ignore `age` if the law is `separable`."""
        terms = [term for term in self.drift.terms if "x" in term.uses]
        return finite(add_up(terms, x, Now(age, rising, self.past, step)))

    def input_part(self, age: Tensor, rising: bool, step: Tensor | None = None) -> Tensor:
        """The other terms."""
        return self.input_at(Now(age, rising, self.past, step))

    def input_at(self, now: Now) -> Tensor:
        terms = [term for term in self.drift.terms if "x" not in term.uses]
        return finite(add_up(terms, now.age.new_zeros(()), now))


class NanDriftError(InputError):
    """The drift returned NaN."""


@fast_kernel
def _sum_of_squares(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] * values[i]
    return total


def finite(values: Tensor) -> Tensor:
    """Drift values within the range that engines handle."""
    if _sum_of_squares(values.detach().numpy().ravel("K")) <= LARGEST_DRIFT**2:
        return values
    if values.isnan().any():
        raise NanDriftError(
            "The drift returned NaN; it must be finite for every x, negative ones too."
        )
    return values.clamp(-LARGEST_DRIFT, LARGEST_DRIFT)
