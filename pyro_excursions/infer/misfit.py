"""How far a posterior is from its Laplace approximation, and which parameters bend it."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.infer.density import LogDensity, Whitening, log_densities_at

_POINTS = 60


@torch.no_grad()
def misfit_of(log_density: LogDensity, laplace: Whitening, rng: np.random.Generator) -> float:
    """The interquartile range of the Gaussian's log-weights: its error in the bulk, in nats."""
    white = torch.from_numpy(rng.standard_normal((_POINTS, len(laplace.centre))))
    weights = log_densities_at(log_density, laplace(white)) + white.square().sum(1).numpy() / 2
    return float(np.ptp(np.quantile(weights, [0.25, 0.75])))


def _bend(log_density: LogDensity, centre: Tensor, top: float, sd: Tensor) -> float:
    """Two sds from its centre, a Gaussian is 2 nats below its `top`. This is the error in that."""
    return abs(top - 2 - sum(float(log_density(centre + side * sd)) for side in (-2, 2)) / 2)


@torch.no_grad()
def worst_bend(log_density: LogDensity, laplace: Whitening, curved: Collection[int]) -> float:
    """The Gaussian's largest error, in nats, where one of the `curved` parameters is 2 sds out."""
    factor = laplace.factor if laplace.factor.dim() == 2 else laplace.factor.diag()
    top = float(log_density(laplace.centre))
    sds = (factor @ factor[axis] / factor[axis].norm() for axis in curved)
    return max((_bend(log_density, laplace.centre, top, sd) for sd in sds), default=0.0)


@torch.no_grad()
def leading_first(
    log_density: LogDensity, laplace: Whitening, curved: Collection[int], count: int
) -> Tensor:
    """A factor of the covariance, whose first `count` pivots are the parameters that bend it most.

    The other columns are principal axes, the widest first.
    """
    centre, rest = laplace.centre, laplace.factor @ laplace.factor.T
    top, left, columns = float(log_density(centre)), list(range(len(centre))), list[Tensor]()

    def column(pivot: int) -> Tensor:
        return rest[pivot] / rest[pivot, pivot].sqrt()

    def bend(pivot: int) -> float:
        return _bend(log_density, centre, top, column(pivot))

    for _ in range(count):
        pivot = max([one for one in left if one in curved] or left, key=bend)
        left.remove(pivot)
        columns.append(column(pivot))
        rest = rest - columns[-1].outer(columns[-1])
    variances, axes = torch.linalg.eigh(rest)
    return torch.column_stack([*columns, (axes[:, count:] * variances[count:].sqrt()).flip(1)])
