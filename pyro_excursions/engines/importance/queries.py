"""What is asked of the paths, and what they answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_excursions.drifts.law import Law

# For each leg, the direction away from the level that ends it.
AWAY = torch.tensor([-1.0, 1.0], dtype=torch.float64)[:, None, None, None]
# The terms of a drift: those that depend on the state, the others, or both.
Part = Literal["state", "input", "all"]


class Outcome(IntEnum):
    """Where a path is at the end of the length."""

    RETURNED = 0
    FALLING = 1
    RISING = 2


@dataclass(frozen=True, eq=False)
class Queries:
    """Lengths, each with its place in `law`, its `Outcome`, and the side on which it hits delta."""

    law: Law
    lengths: Tensor
    which: Tensor
    outcomes: Tensor
    signs: Tensor

    @classmethod
    def densities(cls, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None) -> Self:
        signed = law.geometry.two_sided and signs is not None
        sides = signs.double() if signed and signs is not None else torch.ones_like(lengths)
        return cls(law, lengths, which, torch.full_like(which, Outcome.RETURNED), sides)

    @classmethod
    def survivals(cls, law: Law, lengths: Tensor, which: Tensor) -> Self:
        """Every way of being unfinished: all the lengths for one way, then for the next."""
        ways = [(Outcome.RISING, 1.0)]
        if law.geometry.returns:
            ways += [(Outcome.FALLING, side) for side in sides_of(law)]
        outcomes, signs = (
            torch.tensor(column).repeat_interleave(len(lengths))
            for column in zip(*ways, strict=True)
        )
        return cls(
            law, lengths.repeat(len(ways)), which.repeat(len(ways)), outcomes, signs.double()
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: np.ndarray) -> Self:
        # Always a new object, since `laws` may have been kept without its gradient.
        rows = torch.from_numpy(index)
        return type(self)(self.law, *(getattr(self, one).index_select(0, rows) for one in _COLUMNS))

    def __add__(self, other: Self) -> Self:
        joined = (torch.cat([getattr(self, one), getattr(other, one)]) for one in _COLUMNS)
        return type(self)(self.law, *joined)

    @cached_property
    def laws(self) -> Law:
        """The law of each length."""
        return self.law.take(self.which)

    @property
    def delta(self) -> Tensor:
        return self.laws.delta

    @property
    def free(self) -> np.ndarray:
        """Whether a path is unfinished, so that its mean weight is a probability."""
        return self.outcomes.numpy() != Outcome.RETURNED

    @property
    def hits(self) -> np.ndarray:
        """Whether a path hits delta, and has a falling leg."""
        return (self.outcomes.numpy() != Outcome.RISING) & self.law.geometry.returns

    @property
    def walled(self) -> bool:
        """Whether a rising path must avoid -delta."""
        return self.law.geometry.bounded

    @property
    def reflected(self) -> bool:
        """Whether a rising path is the absolute value of one between -delta and delta."""
        return self.law.geometry.reflected

    @cached_property
    def haste(self) -> np.ndarray:
        """delta**2 / length: large where a path has little time to diffuse so far."""
        return (self.delta.detach() ** 2 / self.lengths.detach()).numpy()

    def drift(
        self, x: Tensor, age: Tensor, rising: bool, step: Tensor, part: Part = "all"
    ) -> Tensor:
        """The drift, mirrored for the lengths that hit delta on the negative side."""
        signed = self.law.geometry.two_sided
        if part == "input":
            found = self.laws.input_part(age, rising, step)
        else:
            read = self.laws.state_part if part == "state" else self.laws
            found = read(self.signs * x if signed else x, age, rising, step)
        return self.signs * found if signed else found

    def drifts(self, x: Tensor, age: Tensor, step: Tensor, part: Part = "all") -> Tensor:
        """As `drift`, for an `x` whose first dimension has the legs, the rising one first."""
        if "leg" not in self.law.uses:
            return self.drift(x, age, True, step, part)
        legs = [self.drift(own, age, not leg, step, part) for leg, own in enumerate(x)]
        return torch.stack(torch.broadcast_tensors(*legs, x[0])[:-1])


_COLUMNS = ("lengths", "which", "outcomes", "signs")


class Estimate(NamedTuple):
    """Log-probabilities, and their errors in nats. Only `value` has a gradient."""

    value: Tensor
    ess: np.ndarray
    noise: np.ndarray
    step_error: np.ndarray

    def take(self, index: np.ndarray) -> "Estimate":
        return Estimate(self.value[torch.from_numpy(index)], *(one[index] for one in self[1:]))

    def join(self, other: "Estimate") -> "Estimate":
        errors = map(np.concatenate, zip(self[1:], other[1:], strict=True))
        return Estimate(torch.cat([self.value, other.value]), *errors)

    def updated(self, index: np.ndarray, other: "Estimate") -> "Estimate":
        """A copy with `other` at `index`."""
        source = np.arange(len(self.ess))
        source[index] = len(source) + np.arange(len(index))
        return self.join(other).take(source)

    def summed(self, count: int) -> "Estimate":
        """The `count` sums of probabilities that lie `count` apart."""
        values = self.value.reshape(-1, count)
        share = values.detach().softmax(0).numpy()
        errors = ((share * one.reshape(-1, count)).sum(0) for one in self[1:])
        return Estimate(values.logsumexp(0), *errors)


def sides_of(law: Law) -> tuple[float, ...]:
    return (1.0, -1.0) if law.geometry.two_sided else (1.0,)


def brownian_log_density(law: Law, delta: Tensor, lengths: Tensor) -> Tensor:
    """The law of a cycle without drift, or of its rising leg for a passage."""
    distance = delta * len(law.geometry.legs)
    scale = distance.log() - 0.5 * math.log(2 * math.pi)
    return scale - 1.5 * lengths.log() - 0.5 * distance**2 / lengths


def in_chunks(work: Callable[[np.ndarray], Tensor], costs: Sequence | np.ndarray) -> Tensor:
    """`work` on groups of positions whose costs add up to about 1, joined in the last dimension."""
    costs = np.asarray(costs)
    if costs.sum() <= 1:
        return work(np.arange(len(costs)))
    order = np.argsort(costs, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(np.floor(np.cumsum(costs[order])))) + 1)
    if len(groups) > 8 and torch.is_grad_enabled():
        # Recomputing each chunk for its gradient keeps the memory that of one chunk.
        parts = [checkpoint(work, i, use_reentrant=False, preserve_rng_state=False) for i in groups]
    else:
        parts = [work(index) for index in groups]
    return torch.cat(parts, -1)[..., torch.from_numpy(np.argsort(order))]
