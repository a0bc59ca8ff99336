"""Quadrature nodes for one axis, and the transitions between them.

The state is a layer and a distance to the level that ends it. For sign changes the layers are
the two sides of 0. For cycles they are the rising leg, which ends at delta, and the falling one.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
import torch
from scipy.special import bernoulli, comb
from torch import Tensor

from pyro_excursions.engines.signs.recursions import BLOCK, GROUP
from pyro_excursions.engines.signs.ticks import Ticks

_END_NODES = 5
_IMPOSSIBLE = -1e4


@cache
def _end_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that replace the first few of the trapezoid rule on a half line.

    They are the Gauss rule for the Euler-Maclaurin remainder, so the sum keeps a high order
    although the integrand does not vanish at 0.
    """
    n = _END_NODES
    numbers = bernoulli(2 * n)
    moments = np.array(
        [
            sum(comb(r, k) * numbers[k] * float(n) ** (r - k) for k in range(r + 1)) / r
            for r in range(1, 2 * n + 1)
        ]
    )
    hankel = np.array([moments[i : i + n] for i in range(n)])
    nodes = np.sort(np.roots([1, *np.linalg.solve(hankel, -moments[n:])[::-1]]).real)
    return nodes, np.linalg.solve(np.vander(nodes, increasing=True).T, moments[:n])


@dataclass(frozen=True)
class Lattice:
    """Distances from 0 to `reach`, with `density` nodes to each standard deviation of a step.

    A step goes no further than about `jump` standard deviations. Paths that would leave these
    limits are dropped, so a limit that binds can only lower a likelihood.
    """

    step: float
    reach: float
    density: float = 1.0
    jump: float = 7.0

    @classmethod
    def covering(cls, ticks: Ticks, delta: Tensor | None) -> Self:
        """A lattice that holds a Brownian path through the longest gap."""
        height = 0.0 if delta is None else float(delta.detach().max())
        return cls(ticks.step, 3.5 * math.sqrt(ticks.gaps.max()) + height)

    def wider(self) -> Self:
        return replace(self, reach=1.5 * self.reach, jump=self.jump + 3)

    def finer(self) -> Self:
        return replace(self.wider(), density=1.25 * self.density)

    @property
    def spacing(self) -> float:
        return math.sqrt(self.step) / self.density

    @property
    def half_band(self) -> int:
        return math.ceil(self.jump * self.density / GROUP - 0.5) * GROUP + GROUP // 2

    @property
    def size(self) -> int:
        return BLOCK * math.ceil(max(self.reach / self.spacing, 2 * self.half_band) / BLOCK)

    @cached_property
    def nodes(self) -> Tensor:
        nodes = np.arange(self.size, dtype=float)
        nodes[:_END_NODES] = _end_rule()[0]
        return torch.as_tensor(nodes * self.spacing)

    @cached_property
    def weights(self) -> Tensor:
        weights = np.ones(self.size)
        weights[:_END_NODES] = _end_rule()[1]
        return torch.as_tensor(weights * self.spacing)

    @cached_property
    def sources(self) -> Tensor:
        """[band, size]: the nodes from which a step reaches each node. Some are out of range."""
        offsets = torch.arange(-self.half_band, self.half_band + 1)
        return torch.arange(self.size) + offsets[:, None]

    def log_gauss(self, jump: Tensor) -> Tensor:
        """The log-density of a Brownian step."""
        return -0.5 * (jump**2 / self.step + math.log(2 * math.pi * self.step))


@dataclass(frozen=True, eq=False)
class Brownian:
    """The transitions of a path without drift. `tables` below is 1, or one for each axis.

    Attributes:
        position: [tables, layer, node], the value of the path.
        log_stay: [band, node], into each node from `lattice.sources` on the same layer.
        log_move: [tables, events, layer, next layer, node, next node], through a level.
        routes: [events, layer, next layer], which blocks of `log_move` can happen.
    """

    lattice: Lattice
    delta: Tensor | None
    position: Tensor
    log_stay: Tensor
    log_move: Tensor
    routes: np.ndarray

    @classmethod
    def on(cls, lattice: Lattice, delta: Tensor | None, most_events: int) -> Self:
        """The transitions for cycles of height `delta`, or for sign changes if it is None."""
        nodes, log_weights = lattice.nodes, lattice.weights.log()
        near = nodes[: lattice.half_band + 1, None]
        source = nodes[lattice.sources.clamp(0, lattice.size - 1)]
        log_stay = lattice.log_gauss(nodes - source) + log_weights
        log_stay[(lattice.sources < 0) | (lattice.sources >= lattice.size)] = _IMPOSSIBLE
        if delta is None:
            routes = np.array([np.zeros((2, 2)), 1 - np.eye(2)], dtype=bool)
            across = lattice.log_gauss(near + near.T) + log_weights[: len(near)]
            log_move = across.expand(1, 2, 2, 2, -1, -1)
            position = torch.stack([nodes, -nodes])[None]
        else:
            log_stay = log_stay + torch.log(-torch.expm1(-2 * nodes * source / lattice.step))
            layer = np.arange(2)
            levels = 2 * np.arange(most_events + 1)[:, None, None] + layer - layer[:, None]
            routes = levels > 0
            height = delta.reshape(-1, 1, 1, 1, 1, 1)
            further = torch.as_tensor(np.maximum(levels - 1, 0))[..., None, None]
            count = int(float(delta.detach().max()) / lattice.spacing) + lattice.half_band + 3
            log_move = _log_arrival(near + further * height, height, nodes[:count], lattice.step)
            rising = delta.reshape(-1, 1) - nodes
            position = torch.stack([rising, nodes.expand_as(rising)], 1)
        return cls(lattice, delta, position, log_stay, log_move, routes)

    def with_drift(self, drift: Tensor) -> tuple[Tensor, Tensor]:
        """The probabilities to stay and to move under `drift`, of shape [tables, layer, node]."""
        lattice, x = self.lattice, self.position
        sources = lattice.sources.clamp(0, lattice.size - 1)
        jump = x[:, :, None] - x[:, :, sources]
        stay = self.log_stay + girsanov(drift[:, :, sources], jump, lattice.step)
        near, far = self.log_move.shape[-2:]
        jump = x[:, None, None, :, None, :far] - x[:, None, :, None, :near, None]
        move = self.log_move + girsanov(drift[:, None, :, None, :near, None], jump, lattice.step)
        return _exp(stay), _exp(move)

    def log_initial(self, ticks: Ticks, drift_at_zero: Tensor) -> Tensor:
        """[axes, trials, layer, node] at the first tick, given the drift as [axes, trials]."""
        lattice = self.lattice
        log_weights = lattice.weights.log()
        diffuse = (log_weights - 0.5 * (lattice.nodes / ticks.spread) ** 2).log_softmax(-1)
        x = self.position[:, None]
        if self.delta is None:
            shift = drift_at_zero[..., None, None] * lattice.step
            known = lattice.log_gauss(x - shift) + log_weights
        else:
            # A point between two nodes becomes the narrowest bump that moves smoothly with delta.
            known = (log_weights - 0.5 * (x / (0.6 * lattice.spacing)) ** 2).log_softmax(-1)
            known = known + torch.tensor([[0.0], [_IMPOSSIBLE]])
        from_zero = torch.as_tensor(ticks.from_zero)[:, None, None]
        either = torch.where(from_zero, known, diffuse - math.log(2))
        excluded = torch.as_tensor(ticks.sides.T[..., None] * np.array([1, -1]) < 0)
        return either + _IMPOSSIBLE * excluded[..., None]


def girsanov(drift: Tensor, jump: Tensor, step: float) -> Tensor:
    """The log-ratio of a step's density with a constant drift to that without."""
    return drift * (jump - 0.5 * step * drift)


def _exp(log: Tensor) -> Tensor:
    # Subnormal numbers would slow the recursions a hundredfold.
    return log.clamp(-200, 0.5).exp() * (log > -200)


def _log_arrival(travel: Tensor, delta: Tensor, nodes: Tensor, step: float) -> Tensor:
    """The mass at each node of paths that `travel` to a level and end on the leg it begins.

    By reflection the density at distance b is g(travel + |b - delta|) - g(travel + b + delta),
    with g that of a step. It has a kink at delta, so it is not sampled at the nodes but shared
    between neighbours, which keeps its mass and its mean.
    """
    sd = math.sqrt(step)
    travel, delta, nodes = travel / sd, delta / sd, nodes / sd

    def tail(z: Tensor) -> Tensor:
        return 0.5 * torch.erfc(z / math.sqrt(2))

    def integrated_twice(z: Tensor) -> Tensor:
        return torch.exp(-0.5 * z**2) / math.sqrt(2 * math.pi) - z * tail(z)

    smooth = integrated_twice(travel + (nodes - delta).abs())
    smooth = smooth - integrated_twice(travel + nodes + delta)
    slopes = torch.cat([2 * tail(travel + delta), smooth.diff() / nodes.diff()], -1)
    corner = ((nodes[1:] + nodes[:-1] - 2 * delta) / nodes.diff()).clamp(-1, 1)
    corner = corner.diff(prepend=-torch.ones_like(delta))
    return (slopes.diff() + tail(travel) * corner).clamp(min=1e-300).log()
