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


@dataclass(frozen=True, eq=False)
class Law:
    """`size` interval laws, in float64. Every tensor has them in its last dimension, or size 1.

    Engines put their own dimensions first: a state of shape [paths, steps, size], say. To have
    several lengths of one law in the last dimension, `take` that law several times; a law of
    size 1 also broadcasts over it.
    """

    drift: Drift
    delta: Tensor
    past: Past
    size: int
    geometry: Geometry = CYCLE

    @classmethod
    def flatten(
        cls, drift: Drift, delta: Tensor, past: Past, geometry: Geometry = CYCLE
    ) -> tuple[Self, Tensor]:
        """The distinct laws of a batch, and a tensor in the batch's shape that indexes them."""
        shapes = [drift.batch_shape, delta.shape]
        if drift.uses & {"time", "past", "trial"}:
            shapes.append(past.start.shape)
        else:
            past = Past.alone(torch.zeros((), dtype=torch.float64))
        shape = broadcast_shapes(*shapes)
        index = torch.arange(shape.numel())
        delta = pick(delta.double(), shape, index).reshape(-1)
        if shape:
            drift = drift.take(shape, index)
            # A past that is flat already keeps its tables.
            past = past if past.start.shape == shape == index.shape else past.take(shape, index)
        return cls(drift, delta, past, len(index), geometry), index.reshape(shape)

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
        )

    @cached_property
    def uses(self) -> frozenset[str]:
        """What the drift depends on: some of x, age, leg, time, past and trial."""
        return self.drift.uses

    @cached_property
    def separable(self) -> bool:
        """Whether the drift is f(x) + a(t)."""
        return not any("x" in t.uses and t.uses & {"age", "time"} for t in self.drift.terms)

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
