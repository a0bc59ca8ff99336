"""Bounds that a model's other sites put on its parameters.

An observed `Exponential` of `magnitudes - least` keeps `least` below the smallest magnitude, and
the posterior piles up there. Optimisers stall at such a cliff and trajectories diverge, so where it
bounds one coordinate whatever the others are, that coordinate is mapped to within it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

# In the priors' spreads: how far out a bound is looked for, and within what of it the map bends.
_REACH, _BEND = 6.0, 0.5
_BISECTIONS, _JUST_BEYOND = 36, 1e-9
# A bound must hold at all of so many random points that are possible, and those must not be few.
_POINTS, _FEWEST_POINTS = 12, 4

Refuses = Callable[[Tensor], bool]


class Bounds(NamedTuple):
    """The ends of each coordinate's range, which may be infinite."""

    low: Tensor
    high: Tensor

    def inside(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """A smooth clamp of `vector`, and its log-Jacobian."""
        low, high = self
        above, below = logsigmoid((vector - low) / _BEND), logsigmoid((high - vector) / _BEND)
        clamped = (vector + _BEND * (below - above)).clamp(low, high)
        return clamped, (above + below + _log_gap(low, high)).sum()

    def inverse(self, clamped: Tensor) -> Tensor:
        return clamped + _BEND * (_log_gap(self.low, clamped) - _log_gap(clamped, self.high))

    @classmethod
    def around_zero(cls, refuses: Refuses, size: int) -> Self | None:
        """Those of a model that allows the vector 0; None if it has none."""
        zero = torch.zeros(size, dtype=torch.float64)
        ends = {side: zero + side * math.inf for side in (-1, 1)}
        for side, own in ends.items():
            if refuses(zero + side * _REACH):
                for axis in range(size):
                    own[axis] = _edge(refuses, zero, axis, side)
        found = cls(*ends.values())
        if not (edges := [(a, s) for s, own in ends.items() for a in own.isfinite().nonzero()]):
            return None
        draws = torch.from_numpy(np.random.default_rng(0).standard_normal((_POINTS, size)))
        points = [point for draw in draws if not refuses(point := found.inside(draw)[0])]
        for axis, side in edges:
            edge = float(ends[side][axis])
            holds = (_is_edge(refuses, point, int(axis), edge, side) for point in points)
            if len(points) < _FEWEST_POINTS or not all(holds):
                ends[side][axis] = side * math.inf
        bounded = any(own.isfinite().any() for own in found)
        return found if bounded and not refuses(found.inside(zero)[0]) else None


def _log_gap(low: Tensor, high: Tensor) -> Tensor:
    return torch.log(-torch.expm1((low - high) / _BEND))


def _moved(point: Tensor, axis: int, value: float) -> Tensor:
    return point.index_fill(0, torch.tensor(axis), value)


def _edge(refuses: Refuses, zero: Tensor, axis: int, side: int) -> float:
    """The last value that is allowed along one axis."""
    inside, outside = 0.0, side * _REACH
    if not refuses(_moved(zero, axis, outside)):
        return side * math.inf
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        refused = refuses(_moved(zero, axis, middle))
        inside, outside = (inside, middle) if refused else (middle, outside)
    return inside


def _is_edge(refuses: Refuses, point: Tensor, axis: int, edge: float, side: int) -> bool:
    at, *beyond = (_moved(point, axis, edge + side * step) for step in (0, _JUST_BEYOND, 1))
    return not refuses(at) and all(map(refuses, beyond))
