"""What every interval law offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.simulation.cycles import Cycles

# Survival has no sign, so the chance of a signed length's range always integrates the density.
_SIGNED_POINTS = 5
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


class Cases(NamedTuple):
    """An engine's arguments: distinct laws, lengths on their own clock, and each length's law."""

    law: Law
    lengths: Tensor
    which: Tensor


class IntervalLaw(ABC):
    """The laws of a batch of intervals, each given all that came before it.

    `rows[i]` is the interval whose law judges `lengths[i]`. Without `signs`, a density is that of
    an event of either sign.
    """

    @abstractmethod
    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor: ...

    @abstractmethod
    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        """A draw of every interval. One beyond its horizon may be inf; a horizon of 0 skips it."""

    def log_density_and_survival(
        self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Both, from one solve where that is possible."""
        return self.log_density(lengths, rows, signs), self.log_survival(lengths, rows)

    def points_in(self, width: float) -> int:
        """How many densities give the chance of a range so wide; 0 to subtract survivals."""
        return 0

    def log_between(
        self, low: Tensor, high: Tensor, rows: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        """The log-probability of a length from `low` to `high`, which are close together."""
        middle, width = (low + high) / 2, high - low
        widest = float(width.detach().max())
        if count := self.points_in(widest) if signs is None else _SIGNED_POINTS:
            nodes, weights = map(torch.from_numpy, _gauss_legendre(count))
            points = (middle + nodes[:, None] * width / 2).flatten()
            sides = None if signs is None else signs.repeat(count)
            values = self.log_density(points, rows.repeat(count), sides)
            return (values.reshape(count, -1) + (weights[:, None] * width / 2).log()).logsumexp(0)
        before, after = self.log_survival(torch.cat([low, high]), rows.repeat(2)).chunk(2)
        spent = before - after
        # In a deep tail the difference is lost to rounding, and the density is the better guide.
        lost = spent <= 1e-7 * (1 + 1e-3 * after.abs())
        result = before + torch.log(-torch.expm1(-spent.masked_fill(lost, 1)))
        if not lost.any():
            return result
        density = self.log_density(middle[lost], rows[lost])
        return result.masked_scatter(lost, density + width[lost].log())

    def components(self, rows: Tensor) -> list[tuple[Tensor, "IntervalLaw"]]:
        """The unmixed laws that may have made these intervals, each after its log-weight."""
        return [(torch.zeros(len(rows), dtype=torch.float64), self)]

    def cases(self, lengths: Tensor, rows: Tensor) -> Cases | None:
        """What these lengths ask of the diffusion inside this law; None if it has none."""
        return None


@dataclass(frozen=True, eq=False)
class Wrapper(IntervalLaw, ABC):
    """A law made by changing an `inner` one. One that changes the lengths overrides `cases`."""

    inner: IntervalLaw

    def cases(self, lengths: Tensor, rows: Tensor) -> Cases | None:
        return self.inner.cases(lengths, rows)


def tick_edges(lengths: Tensor, tick: float) -> tuple[Tensor, Tensor]:
    """The ends of the tick around each length. A tie's begins just above 0."""
    return (lengths - tick / 2).clamp(min=1e-9 * tick), lengths + tick / 2
