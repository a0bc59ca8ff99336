"""A triangular transport map that makes a bent posterior nearly normal.

Given a few leading parameters, such as a leak and a threshold, the weights of a drift are nearly
Gaussian, but their mean and covariance move with those few. So the map takes off a polynomial in
them, the ridge, and then mixes and scales what is left by amounts that depend on them. It is fitted
to gradients, by score matching (Hyvärinen 2005), since a gradient tells as much as dozens of
values. A poor map wastes time, and biases nothing.
"""

from collections.abc import Collection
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
from pyro_excursions.infer.ridge import monomials, regressed

_FEWEST_LEADING, _MOST_LEADING = 5, 6
# A round's points for each parameter, and at least.
_POINTS, _FEWEST_POINTS = 3, 60
# The spread of the leading coordinates begins small, and widens by rounds into the tails. Their
# centre moves at most a stride in a round, since the ridge is known only near the points so far.
_SPREADS, _STRIDE = (0.4, 0.6, 0.8, 1.0, 1.2), 0.6
# The most that an sd of the normal variable may be, and may still grow in the last round.
_WIDEST, _SETTLED = 2.0, 1.15
# The ridge and the rest of the map each need the other, and so are fitted in turn.
_TURNS = 2
_STEPS = 40
# One tail may be up to nine times as long as the other, as where only a prior ends it.
_MOST_SLANT = 0.8
# Most products matter little, and are shrunk. The few that exceed `_STRONG` are left almost free.
_PENALTY, _STRONG = 5e-4, 0.3
# Beyond this squared miss of its gradient, a point counts less, and so cannot spoil the fit.
_ROBUST = 10.0
# Median squared misses for each parameter. Below the first, more rounds hardly lengthen the step.
# Above the second, the points should spread no farther yet.
_LEARNT, _LOST = 0.07, 0.25


@dataclass(frozen=True)
class Transport:
    """With y the coordinates of `centre` and `factor`, and a the leading ones among them, the
    normal variable is `exp(scales @ [1, a]) * (r + (mixing @ [1, a]) @ r + shift)`, where r is y
    less the `ridge`, a polynomial in a. `skews` then shorten one tail and lengthen the other.
    Maps from earlier releases have neither.
    """

    centre: Tensor
    factor: Tensor
    mixing: Tensor
    scales: Tensor
    shift: Tensor
    ridge: Tensor | None = None
    skews: Tensor | None = None

    @property
    def _slant(self) -> Tensor:
        """k in `n + k * (sqrt(1 + n**2) - 1)`, whose slope runs from 1 - k to 1 + k."""
        return 0 * self.shift if self.skews is None else _MOST_SLANT * self.skews.tanh()

    def _bend(self, y: Tensor) -> Tensor:
        """How far the ridge lies from a straight line. It is 0 along the leading coordinates."""
        count = self.scales.shape[1] - 1
        if self.ridge is None:
            return 0 * y
        return pad(monomials(y[:, :count]) @ self.ridge, (count, 0))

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
        y = self._whitened(vectors)
        plain = self._normal(y - self._bend(y))[0]
        return plain + self._slant * ((1 + plain.square()).sqrt() - 1)

    def from_normal(self, normal: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors, and the log of the volume that a unit about each normal point becomes."""
        k, raised = self._slant, normal + self._slant
        normal = (raised - k * (raised.square() + 1 - k * k).sqrt()) / (1 - k * k)
        stretch = -torch.log1p(k * normal * (1 + normal.square()).rsqrt()).sum(1)
        with torch.no_grad():
            y = self._undone(normal)
        if normal.requires_grad:
            _, log_scales, jacobian = self._normal(y)
            # This adds 0, and gives the first derivative by the inverse function theorem.
            nudge = ((normal - normal.detach()) / log_scales.exp())[..., None]
            y = y + torch.linalg.solve_triangular(jacobian, nudge, upper=False)[..., 0]
        slopes = self.scales.sum(0)
        vectors = self.centre + (y + self._bend(y)) @ self.factor.T
        return vectors, stretch - slopes[0] - y[:, : len(slopes) - 1] @ slopes[1:]

    def _straightened(self, vectors: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """Points and gradients in the coordinates y."""
        y, gradients = self._whitened(vectors), gradients @ self.factor
        bend, through = torch.autograd.functional.vjp(self._bend, y, gradients)
        return y - bend, gradients + through

    def misses(self, vectors: Tensor, gradients: Tensor) -> Tensor:
        """For each point, the squared error of a standard normal's gradient."""
        y, gradients = self._straightened(vectors, gradients)
        return ((gradients - self._gradients(y))[:, None] @ self._metric(y)).square().sum((1, 2))

    def _metric(self, y: Tensor) -> Tensor:
        """For each point, the matrix that turns a gradient in y into one in the normal variable."""
        _, log_scales, jacobian = self._normal(y)
        unscale = (-log_scales).exp().diag_embed()
        return torch.linalg.solve_triangular(jacobian, unscale, upper=False).contiguous()

    def with_ridge(self, vectors: Tensor, gradients: Tensor) -> "Transport":
        """A Newton step from each point, with its leading coordinates held, ends near the ridge."""
        count, y = self.scales.shape[1] - 1, self._whitened(vectors)
        if count == y.shape[1]:
            return self
        matrix, log_scales = self._parts(y)
        root = (log_scales.exp()[..., None] * matrix)[:, count:, count:]
        slopes = (gradients @ self.factor)[:, count:, None]
        white = torch.linalg.solve_triangular(root.mT, slopes, upper=True)
        steps = torch.linalg.solve_triangular(root, white, upper=False)[..., 0]
        # The curvature is a guess, so a step errs in proportion to its length.
        lengths = white.square().sum((1, 2)) + steps.square().sum(1)
        weights = (lengths + 2 * steps.shape[1]) ** -2
        return replace(self, ridge=regressed(y[:, :count], y[:, count:] + steps, weights))

    def _gradients(self, y: Tensor) -> Tensor:
        """Of the log-density under which the normal variable is standard. It forms no Jacobian."""
        size, _, terms = self.mixing.shape
        leading = pad(y[:, : terms - 1], (1, 0), value=1)
        by_term = (y @ self.mixing.permute(1, 2, 0).flatten(1)).view(-1, terms, size)
        unscaled = y + (by_term * leading[..., None]).sum(1) + self.shift
        scales, k = (leading @ self.scales.T).exp(), self._slant
        plain = unscaled * scales
        root = (1 + plain.square()).sqrt()
        slope = 1 + k * plain / root
        scaled = ((plain + k * (root - 1)) * slope - k / root**3 / slope) * scales
        back = (leading[..., None] * scaled[:, None]).flatten(1)
        direct = scaled + back @ self.mixing.permute(2, 0, 1).flatten(0, 1)
        by_leading = (by_term * scaled[:, None]).sum(2) + (scaled * unscaled - 1) @ self.scales
        return -direct - pad(by_leading[:, 1:], (0, size - terms + 1))

    def fitted(self, vectors: Tensor, gradients: Tensor) -> "Transport":
        """The errors are measured in the normal variable as it is before this fit."""
        y, gradients = self._straightened(vectors, gradients)
        size, _, terms = self.mixing.shape
        metric = self._metric(y)
        below, term = torch.ones(size, size).tril(-1)[..., None], torch.arange(terms)
        masks = {
            "mixing": below * (term <= torch.arange(size)[:, None] + 1),
            "scales": term <= torch.arange(size)[:, None],
            "shift": torch.ones(size),
            "skews": torch.arange(size) < terms - 1,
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
            errors = (gradients - trial._gradients(y))[:, None] @ metric
            value = (errors.square().sum((1, 2)).nan_to_num(1e30, 1e30) + _ROBUST).log().mean()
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
def _leading_first(
    log_density: LogDensity, laplace: Whitening, curved: Collection[int], count: int
) -> Tensor:
    """A factor of the covariance, whose first `count` pivots are the parameters that bend it most.

    The other columns are principal axes, the widest first. So the map can tilt each narrow axis by
    all the wide ones, which matters far more than the reverse.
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


def _moments(found: Transport, weighed: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """The leading normal coordinates' means, and their sds or 1, from importance samples."""
    vectors, weights = map(torch.cat, zip(*weighed, strict=True))
    leading = found.to_normal(vectors)[:, : found.scales.shape[1] - 1]
    mean = weights @ leading / weights.sum()
    return mean, (weights @ (leading - mean).square() / weights.sum()).sqrt().clamp(1, _WIDEST)


def learn_transport(
    log_density: LogDensity,
    laplace: Whitening,
    rounds: int,
    rng: np.random.Generator,
    curved: Collection[int] = (),
) -> tuple[Transport, Whitening]:
    """In up to `rounds`, each of which draws points from the map and fits it to their gradients.

    The `curved` parameters are the first choice for the leading ones. A weight that merely moves
    with one of them seems to bend the density as much, but holding it fixed straightens nothing.

    Gradients tell nothing of a long tail that no point has reached. So the last rounds follow the
    importance weights, and the Gaussian that those give the normal variable is returned too.
    """
    size, zeros = len(laplace.centre), laplace.centre.new_zeros
    count = min(max(len(curved), _FEWEST_LEADING), _MOST_LEADING, size)
    factor = _leading_first(log_density, laplace, curved, count)
    mixing, scales = zeros(size, size, count + 1), zeros(size, count + 1)
    found = Transport(laplace.centre, factor, mixing, scales, zeros(size), skews=zeros(size))
    batches: list[tuple[Tensor, Tensor]] = []
    weighed: list[tuple[Tensor, Tensor]] = []
    stage, centre, mean, sds = 0, zeros(size), zeros(size), zeros(size) + 1
    for _ in range(rounds):
        spreads = _SPREADS[stage] * sds
        spreads[count:] = spreads[count:].clamp(max=1)
        noise = torch.from_numpy(rng.normal(size=(max(_POINTS * size, _FEWEST_POINTS), size)))
        vectors, volumes = found.from_normal(centre + spreads * noise)
        values, gradients = zip(*(value_and_gradient(log_density, v) for v in vectors), strict=True)
        heights = torch.from_numpy(np.array(values))
        if not (possible := heights > IMPOSSIBLE / 2).any():
            break
        batches.append((vectors[possible], torch.stack(gradients)[possible]))
        miss = float(found.misses(*batches[-1]).median()) / size
        seen = tuple(map(torch.cat, zip(*batches, strict=True)))
        for _ in range(_TURNS):
            found = found.with_ridge(*seen).fitted(*seen)
        widened = 1.0
        if last := stage == len(_SPREADS) - 1 and miss < _LOST:
            weights = (heights + volumes + noise.square().sum(1) / 2)[possible].softmax(0)
            # Each round counts by its effective number of points.
            weighed.append((vectors[possible], weights / weights.square().sum()))
            mean[:count], wider = _moments(found, weighed)
            widened, sds[:count] = float((wider / sds[:count]).max()), wider
        centre[:count] = found.to_normal(batches[-1][0]).median(0).values[:count]
        left = float((centre - mean).norm())
        centre += (mean - centre) * _STRIDE / max(left, _STRIDE)
        if last and len(weighed) > 1 and miss < _LEARNT and left < _STRIDE and widened < _SETTLED:
            break
        stage = min(stage + (miss < _LOST or len(batches) == 1), len(_SPREADS) - 1)
    return found, Whitening(mean, sds)
