"""A triangular transport map (Parno and Marzouk 2018), so that NUTS can take long steps.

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

from pyro_excursions.infer.density import Coordinates, LogDensity, Whitening

_POINTS_PER_PARAMETER = 40
# A whitening whose log-density is this close to the posterior's, in nats, is left alone.
_CLOSE = 0.25
# The polynomials level off about this many linear standard deviations out.
_REACH = 8.0
_WIDEST_LOG_SCALE = 2.5


@dataclass(frozen=True)
class TransportMap:
    """Each coordinate of `whitening` is shifted and scaled by polynomials of those before it.

    `factors` [degree, terms] picks each monomial's factors from (1, coordinates). `weights`
    [terms, 2 * size] gives the shifts and then the log-scales.
    """

    whitening: Whitening
    factors: np.ndarray
    weights: np.ndarray

    @property
    def centre(self) -> Tensor:
        return self.whitening.centre

    def pieces(self, straight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Monomials, shifts and log-scales at points [points, size] of the whitening."""
        level = np.ones((len(straight), straight.shape[1] + 1), straight.dtype)
        level[:, 1:] = np.tanh(straight / _REACH) * (_REACH / 3)
        monomials = level[:, self.factors].prod(1)
        values, size = monomials @ self.weights, straight.shape[1]
        return monomials, values[:, :size], np.tanh(values[:, size:]) * _WIDEST_LOG_SCALE

    def straighten(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the whitening, and the log-determinant of the map."""
        straight = np.zeros_like(white)
        # Each pass settles one more coordinate.
        for _ in range(white.shape[1]):
            _, shift, log_scale = self.pieces(straight)
            straight = shift + white * np.exp(log_scale)
        return straight, log_scale.sum(1)

    def forward(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The vector, and the log-determinant of the map, up to a constant."""
        straight, log_volume = _Straighten.apply(self, white)
        return self.whitening(straight), log_volume


class _Straighten(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, transport: TransportMap, white: Tensor) -> Any:
        # A complex step along each axis gives the values and their exact Jacobian at once.
        straight, log_volume = transport.straighten(
            white.detach().numpy() + 1e-30j * np.eye(len(white))
        )
        ctx.jacobians = (
            torch.from_numpy(straight.imag * 1e30),
            torch.from_numpy(log_volume.imag * 1e30),
        )
        return torch.from_numpy(straight[0].real.copy()), torch.tensor(log_volume[0].real)

    @staticmethod
    def backward(ctx: Any, *pulls: Tensor) -> Any:
        return None, ctx.jacobians[0] @ pulls[0] + ctx.jacobians[1] * pulls[1]


@torch.no_grad()
def fit_transport(
    target: LogDensity, whitening: Whitening, rounds: int, rng: np.random.Generator
) -> tuple[Coordinates, bool]:
    """A map built on `whitening`, whose widest axes come first; and whether it fits well.

    Without `rounds`, or if no map does better, it is `whitening` itself.
    """
    size = len(whitening.centre)
    if not rounds:
        white = rng.standard_normal((_POINTS_PER_PARAMETER, size))
        return whitening, _misfit(_depths(target, whitening, white), white, 0.0) < 3 * _CLOSE
    factors = np.array(list(combinations_with_replacement(range(size), 3))).T
    degree = (factors > 0).sum(0)[:, None]
    earlier = factors.max(0)[:, None] <= np.arange(size)
    free = np.concatenate([earlier, earlier & (degree <= 2)], 1)
    stiffness = (np.array([0.01, 0.02, 0.05, 0.1])[degree] * np.repeat([1, 20], size))[free]
    transport = TransportMap(whitening, factors, np.zeros(free.shape))
    # Wide axes are explored further than the posterior reaches, so that the map covers its tails.
    widening = np.linspace(1.7, 1.2, size)
    points, depths = np.empty((0, size)), np.empty(0)
    for done in range(rounds):
        white = rng.standard_normal((_POINTS_PER_PARAMETER * size, size)) * widening
        straight, log_volumes = transport.straighten(white)
        new = _depths(target, whitening, straight)
        misfit = _misfit(new, white, log_volumes)
        if misfit < _CLOSE:
            return (transport if done else whitening), True
        points = np.concatenate([points, straight])
        depths = np.concatenate([depths, new])
        transport = _refitted(transport, free, stiffness, points, depths)
    return (transport, True) if misfit < 1.5 else (whitening, False)


def _depths(target: LogDensity, whitening: Whitening, straight: np.ndarray) -> np.ndarray:
    heights = [float(target(vector)) for vector in whitening(torch.from_numpy(straight))]
    return float(target(whitening.centre)) - np.array(heights)


def _misfit(depths: np.ndarray, white: np.ndarray, log_volumes: np.ndarray | float) -> float:
    errors = depths - log_volumes - (white**2).sum(1) / 2
    return float(np.median(abs(errors - np.median(errors))))


def _refitted(
    transport: TransportMap,
    free: np.ndarray,
    stiffness: np.ndarray,
    points: np.ndarray,
    depths: np.ndarray,
) -> TransportMap:
    """Least squares on the log of the depth below the peak, to which far points add little."""
    kept = depths < 1000
    points, depths = points[kept], depths[kept] - depths.min()
    cushion = 2.0 + points.shape[1]
    weight = 6 / np.sqrt(1 + depths / (3 * cushion))

    def built(values: np.ndarray) -> TransportMap:
        weights = np.zeros(free.shape)
        weights[free] = values[1:]
        return replace(transport, weights=weights)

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

    start = np.append(0, transport.weights[free])
    start[0] = np.median(depths + cushion - predicted(start)[0]).clip(-3, 3)
    found = least_squares(residuals, start, jacobian, loss="soft_l1", x_scale="jac", max_nfev=15)
    return built(found.x)
