"""Coordinates that straighten a curved posterior, so that NUTS can take long steps.

A drift's parameters trade off along thin, bent ridges, which no mass matrix can follow. A
triangular polynomial map is fitted to the log-posterior at points drawn from the map itself, round
after round. NUTS samples the exact posterior through it; a poor map only makes it slower.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from pyro_excursions.fitting.target import Frame, Target

# The most parameters and rounds, by whether the likelihood is costly.
_MOST_BENT = {False: 7, True: 3}
_ROUNDS = {False: 7, True: 2}
_POINTS_PER_PARAMETER = 40
# A linear frame whose log-density is this close to the posterior's, in nats, is left alone.
_CLOSE = 0.25
# The polynomials level off about this many linear standard deviations out.
_REACH = 8.0
_WIDEST_LOG_SCALE = 2.5


@dataclass(frozen=True)
class BentFrame:
    """Each coordinate of `frame` is shifted and scaled by polynomials of those before it.

    `factors` [degree, terms] picks each monomial's factors from (1, coordinates). `weights`
    [terms, 2 * size] gives the shifts and then the log-scales.
    """

    frame: Frame
    factors: np.ndarray
    weights: np.ndarray

    @property
    def centre(self) -> Tensor:
        return self.frame.centre

    def pieces(self, straight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Monomials, shifts and log-scales at points [points, size] of the linear frame."""
        level = np.ones((len(straight), straight.shape[1] + 1), straight.dtype)
        level[:, 1:] = np.tanh(straight / _REACH) * (_REACH / 3)
        monomials = level[:, self.factors].prod(1)
        values, size = monomials @ self.weights, straight.shape[1]
        return monomials, values[:, :size], np.tanh(values[:, size:]) * _WIDEST_LOG_SCALE

    def straighten(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the linear frame, and the log-determinant of the map."""
        straight = np.zeros_like(white)
        # Each pass settles one more coordinate.
        for _ in range(white.shape[1]):
            _, shift, log_scale = self.pieces(straight)
            straight = shift + white * np.exp(log_scale)
        return straight, log_scale.sum(1)

    def forward(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The vector, and the log-determinant of the map, up to a constant."""
        straight, log_volume = _Straighten.apply(self, white)
        return self.frame(straight), log_volume


class _Straighten(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, bent: BentFrame, white: Tensor) -> Any:
        # A complex step along each axis gives the values and their exact Jacobian at once.
        straight, log_volume = bent.straighten(white.detach().numpy() + 1e-30j * np.eye(len(white)))
        ctx.jacobians = (
            torch.from_numpy(straight.imag * 1e30),
            torch.from_numpy(log_volume.imag * 1e30),
        )
        return torch.from_numpy(straight[0].real.copy()), torch.tensor(log_volume[0].real)

    @staticmethod
    def backward(ctx: Any, *pulls: Tensor) -> Any:
        return None, ctx.jacobians[0] @ pulls[0] + ctx.jacobians[1] * pulls[1]


@torch.no_grad()
def bend(target: Target, frame: Frame, rng: np.random.Generator) -> tuple[Frame | BentFrame, bool]:
    """`frame`, whose widest axes come first, bent to the posterior; and whether it fits well."""
    size = len(frame.centre)
    if size > _MOST_BENT[target.likelihood.costly]:
        white = rng.standard_normal((_POINTS_PER_PARAMETER, size))
        return frame, _misfit(_depths(target, frame, white), white, 0.0) < 3 * _CLOSE
    factors = np.array(list(combinations_with_replacement(range(size), 3))).T
    degree = (factors > 0).sum(0)[:, None]
    earlier = factors.max(0)[:, None] <= np.arange(size)
    free = np.concatenate([earlier, earlier & (degree <= 2)], 1)
    stiffness = (np.array([0.01, 0.02, 0.05, 0.1])[degree] * np.repeat([1, 20], size))[free]
    bent = BentFrame(frame, factors, np.zeros(free.shape))
    # Wide axes are explored further than the posterior reaches, so that the map covers its tails.
    widening = np.linspace(1.7, 1.2, size)
    points, depths = np.empty((0, size)), np.empty(0)
    for done in range(_ROUNDS[target.likelihood.costly]):
        white = rng.standard_normal((_POINTS_PER_PARAMETER * size, size)) * widening
        straight, log_volumes = bent.straighten(white)
        new = _depths(target, frame, straight)
        misfit = _misfit(new, white, log_volumes)
        if misfit < _CLOSE:
            return (bent if done else frame), True
        points = np.concatenate([points, straight])
        depths = np.concatenate([depths, new])
        bent = _refitted(bent, free, stiffness, points, depths)
    return (bent, True) if misfit < 1.5 else (frame, False)


def _depths(target: Target, frame: Frame, straight: np.ndarray) -> np.ndarray:
    heights = [float(target(vector)) for vector in frame(torch.from_numpy(straight))]
    return float(target(frame.centre)) - np.array(heights)


def _misfit(depths: np.ndarray, white: np.ndarray, log_volumes: np.ndarray | float) -> float:
    errors = depths - log_volumes - (white**2).sum(1) / 2
    return float(np.median(abs(errors - np.median(errors))))


def _refitted(
    bent: BentFrame, free: np.ndarray, stiffness: np.ndarray, points: np.ndarray, depths: np.ndarray
) -> BentFrame:
    """Least squares on the log of the depth below the peak, to which far points add little."""
    kept = depths < 1000
    points, depths = points[kept], depths[kept] - depths.min()
    cushion = 2.0 + points.shape[1]
    weight = 6 / np.sqrt(1 + depths / (3 * cushion))

    def built(values: np.ndarray) -> BentFrame:
        weights = np.zeros(free.shape)
        weights[free] = values[1:]
        return replace(bent, weights=weights)

    def predicted(values: np.ndarray) -> tuple[np.ndarray, ...]:
        monomials, shift, log_scale = built(values).pieces(points)
        white = (points - shift) * np.exp(-log_scale)
        depth = (white**2).sum(1) / 2 + log_scale.sum(1) + values[0]
        return np.maximum(depth + cushion, 0.1), monomials, white, log_scale

    def residuals(values: np.ndarray) -> np.ndarray:
        misses = weight * np.log(predicted(values)[0] / (depths + cushion))
        return np.concatenate([misses, stiffness * values[1:]])

    def jacobian(values: np.ndarray) -> np.ndarray:
        depth, monomials, white, log_scale = predicted(values)
        by_scale = (1 - white**2) * (_WIDEST_LOG_SCALE - log_scale**2 / _WIDEST_LOG_SCALE)
        slopes = np.hstack([-white * np.exp(-log_scale), by_scale])
        (term, column) = free.nonzero()
        table = np.column_stack([np.ones(len(points)), monomials[:, term] * slopes[:, column]])
        return np.vstack([table * (weight / depth)[:, None], np.diag(np.append(0, stiffness))[1:]])

    start = np.append(0, bent.weights[free])
    start[0] = np.median(depths + cushion - predicted(start)[0]).clip(-3, 3)
    found = least_squares(residuals, start, jacobian, loss="soft_l1", x_scale="jac", max_nfev=15)
    return built(found.x)
