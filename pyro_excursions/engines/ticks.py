"""The probability that an interval ends within one tick of a clock."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.interface import Engine

# Survival has no sign, so a signed tick always integrates the density.
_SIGNED_POINTS = 5
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


def tick_edges(lengths: Tensor, tick: float) -> tuple[Tensor, Tensor]:
    """The ends of the tick around each length. A tie's begins just above 0."""
    return (lengths - tick / 2).clamp(min=1e-9 * tick), lengths + tick / 2


def density_and_survival(
    engine: Engine, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Both logs, from one solve where the engine can."""
    if hasattr(engine, "log_density_and_survival"):
        return engine.log_density_and_survival(law, lengths, which, signs)
    return engine.log_density(law, lengths, which, signs), engine.log_survival(law, lengths, which)


def log_tick_probability(
    engine: Engine, law: Law, lengths: Tensor, which: Tensor, tick: float, signs: Tensor | None
) -> Tensor:
    low, high = tick_edges(lengths, tick)
    middle, width = (low + high) / 2, high - low
    if count := engine.points_in(tick) if signs is None else _SIGNED_POINTS:
        nodes, weights = map(torch.from_numpy, _gauss_legendre(count))
        points = (middle + nodes[:, None] * width / 2).flatten()
        sides = None if signs is None else signs.repeat(count)
        values = engine.log_density(law, points, which.repeat(count), sides)
        weighted = values.reshape(count, -1) + (weights[:, None] * width / 2).log()
        return weighted.logsumexp(0)
    before, after = engine.log_survival(law, torch.cat([low, high]), which.repeat(2)).chunk(2)
    spent = before - after
    # In a deep tail the difference is lost to rounding, and the density is the better guide.
    lost = spent <= 1e-7 * (1 + 1e-3 * after.abs())
    result = before + torch.log(-torch.expm1(-spent.masked_fill(lost, 1)))
    if not lost.any():
        return result
    density = engine.log_density(law, middle[lost], which[lost])
    return result.masked_scatter(lost, density + width[lost].log())
