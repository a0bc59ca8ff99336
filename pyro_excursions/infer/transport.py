"""A triangular transport map that makes a bent posterior nearly normal.

Given a few leading parameters, such as a leak and a threshold, the weights of a drift are nearly
Gaussian, but their mean and covariance move with those few. So the map is quadratic, and each of
its products holds a leading parameter. It is fitted to gradients, by the Fisher divergence, since
a gradient tells as much as dozens of values. A poor map wastes time, and biases nothing.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_excursions.infer.density import (
    IMPOSSIBLE,
    LogDensity,
    Whitening,
    log_densities_at,
    value_and_gradient,
)

_LEADING = 6
# A round's points for each parameter and at least, and the rounds whose points a fit uses.
_POINTS, _FEWEST_POINTS, _REMEMBERED = 6, 60, 4
# The first points stay near the Laplace approximation's centre. The last reach into the tails.
_FIRST_SPREAD, _LAST_SPREAD = 0.5, 1.2
_STEPS = 40
# Most products matter little, and are shrunk. The few that exceed `_STRONG` are left almost free.
_PENALTY, _STRONG = 5e-4, 0.3
# Beyond this squared miss of its gradient, a point counts less, and so cannot spoil the fit.
_ROBUST = 10.0
# With a mean squared miss below this for each parameter, NUTS takes its longest steps.
_LEARNT = 0.05


@dataclass(frozen=True)
class Transport:
    """With y the coordinates of `centre` and `factor`, and a the leading ones among them, the
    normal variable is `exp(scales @ [1, a]) * (y + (mixing @ [1, a]) @ y + shift)`.
    """

    centre: Tensor
    factor: Tensor
    mixing: Tensor
    scales: Tensor
    shift: Tensor

    def _parts(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """For points [n, size]: the triangular matrices, and the log-scales."""
        size, _, terms = self.mixing.shape
        leading = pad(y[:, : terms - 1], (1, 0), value=1)
        mixed = (leading @ self.mixing.reshape(-1, terms).T).reshape(-1, size, size)
        return mixed + torch.eye(size), leading @ self.scales.T

    def _normal(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The normal variable, its log-scales, and its Jacobian without those scales."""
        matrix, log_scales = self._parts(y)
        unscaled = (matrix @ y[..., None])[..., 0] + self.shift
        by_leading = torch.einsum("nj,ijl->nil", y, self.mixing[..., 1:])
        by_leading = by_leading + unscaled[..., None] * self.scales[:, 1:]
        jacobian = matrix + pad(by_leading, (0, y.shape[1] - by_leading.shape[2]))
        return unscaled * log_scales.exp(), log_scales, jacobian

    def _whitened(self, vectors: Tensor) -> Tensor:
        return torch.linalg.solve(self.factor, (vectors - self.centre).T).T

    def _undone(self, normal: Tensor) -> Tensor:
        # Each pass settles one more leading coordinate, and the last all the others.
        y = torch.zeros_like(normal)
        for _ in range(self.scales.shape[1]):
            matrix, log_scales = self._parts(y)
            right = (normal / log_scales.exp() - self.shift)[..., None]
            y = torch.linalg.solve_triangular(matrix, right, upper=False)[..., 0]
        return y

    def to_normal(self, vectors: Tensor) -> Tensor:
        return self._normal(self._whitened(vectors))[0]

    def from_normal(self, normal: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors, and the log of the volume that a unit about each normal point becomes."""
        with torch.no_grad():
            y = self._undone(normal)
        if normal.requires_grad:
            _, log_scales, jacobian = self._normal(y)
            # This adds 0, and gives the first derivative by the inverse function theorem.
            nudge = ((normal - normal.detach()) / log_scales.exp())[..., None]
            y = y + torch.linalg.solve_triangular(jacobian, nudge, upper=False)[..., 0]
        slopes = self.scales.sum(0)
        return self.centre + y @ self.factor.T, -slopes[0] - y[:, : len(slopes) - 1] @ slopes[1:]

    def misses(self, vectors: Tensor, gradients: Tensor) -> Tensor:
        """For each point, the squared error of a standard normal's gradient."""
        normal, log_scales, jacobian = self._normal(self._whitened(vectors))
        slopes = self.scales[:, 1:].sum(0)
        pull = gradients @ self.factor - pad(slopes, (0, len(self.shift) - len(slopes)))
        pull = torch.linalg.solve_triangular(jacobian.mT, pull[..., None], upper=True)[..., 0]
        return (pull / log_scales.exp() + normal).square().sum(1)

    def fitted(self, vectors: Tensor, gradients: Tensor) -> "Transport":
        size, _, terms = self.mixing.shape
        below, term = torch.ones(size, size).tril(-1)[..., None], torch.arange(terms)
        masks = {
            "mixing": below * (term <= torch.arange(size)[:, None] + 1),
            "scales": term <= torch.arange(size)[:, None],
            "shift": torch.ones(size),
        }
        free = {name: getattr(self, name).clone().requires_grad_() for name in masks}
        optimiser = torch.optim.LBFGS(
            list(free.values()), max_iter=_STEPS, line_search_fn="strong_wolfe"
        )

        def current() -> Transport:
            return replace(self, **{name: free[name] * masks[name] for name in masks})

        def loss() -> Tensor:
            optimiser.zero_grad()
            trial = current()
            misses = trial.misses(vectors, gradients).nan_to_num(1e30, 1e30)
            value = (misses + _ROBUST).log().mean()
            value = value + _PENALTY * (trial.mixing[..., 1:] / _STRONG).square().log1p().sum()
            value.backward()
            return value

        with torch.enable_grad():
            optimiser.step(loss)
        with torch.no_grad():
            return current()


@dataclass(frozen=True)
class Pulled:
    """The log-density of a map's normal variable.

    Where the map overflows, its volume could outweigh even an impossible point, and is left out.
    """

    transport: Transport
    log_density: LogDensity

    def __call__(self, normal: Tensor) -> Tensor:
        [vector], [volume] = self.transport.from_normal(normal[None])
        height = self.log_density(vector)
        return height + volume if height > IMPOSSIBLE else height

    def each(self, normals: Tensor) -> np.ndarray:
        vectors, volumes = self.transport.from_normal(normals)
        log_densities = log_densities_at(self.log_density, vectors)
        return np.where(log_densities > IMPOSSIBLE, log_densities + volumes.numpy(), log_densities)


@torch.no_grad()
def misfit_of(log_density: LogDensity, laplace: Whitening, rng: np.random.Generator) -> float:
    """The interquartile range of the Gaussian's log-weights: its error in the bulk, in nats."""
    white = torch.from_numpy(rng.standard_normal((_FEWEST_POINTS, len(laplace.centre))))
    weights = log_densities_at(log_density, laplace(white)) + white.square().sum(1).numpy() / 2
    return float(np.ptp(np.quantile(weights, [0.25, 0.75])))


@torch.no_grad()
def _leading_first(log_density: LogDensity, laplace: Whitening) -> Tensor:
    """A Cholesky factor of the covariance, whose pivots are the parameters that bend it most."""
    centre, rest = laplace.centre, laplace.factor @ laplace.factor.T
    top, left, columns = float(log_density(centre)), list(range(len(centre))), list[Tensor]()

    def column(pivot: int) -> Tensor:
        return rest[pivot] / rest[pivot, pivot].sqrt()

    def bend(pivot: int) -> float:
        # Two sds from its centre, a Gaussian is 2 nats lower.
        sides = (float(log_density(centre + side * column(pivot))) for side in (-2, 2))
        return abs(top - 2 - sum(sides) / 2)

    while left:
        pivot = max(left, key=bend) if len(columns) < _LEADING else left[0]
        left.remove(pivot)
        columns.append(column(pivot))
        rest = rest - columns[-1].outer(columns[-1])
    return torch.stack(columns, 1)


def learn_transport(
    log_density: LogDensity, laplace: Whitening, rounds: int, rng: np.random.Generator
) -> Transport:
    """In up to `rounds`, each of which draws points from the map and fits it to their gradients."""
    size, zeros = len(laplace.centre), laplace.centre.new_zeros
    terms = 1 + min(_LEADING, size)
    factor = _leading_first(log_density, laplace)
    found = Transport(
        laplace.centre, factor, zeros(size, size, terms), zeros(size, terms), zeros(size)
    )
    batches: list[tuple[Tensor, Tensor]] = []
    for done in range(rounds):
        spread = np.interp(done, [0, _REMEMBERED - 1], [_FIRST_SPREAD, _LAST_SPREAD])
        normal = torch.from_numpy(
            rng.normal(0, spread, (max(_POINTS * size, _FEWEST_POINTS), size))
        )
        vectors = found.from_normal(normal)[0]
        values, gradients = zip(*(value_and_gradient(log_density, v) for v in vectors), strict=True)
        possible = torch.from_numpy(np.array(values) > IMPOSSIBLE / 2)
        if not possible.any():
            break
        batches.append((vectors[possible], torch.stack(gradients)[possible]))
        miss = float(found.misses(*batches[-1]).mean())
        found = found.fitted(*map(torch.cat, zip(*batches[-_REMEMBERED:], strict=True)))
        if spread == _LAST_SPREAD and miss < _LEARNT * size:
            break
    return found
