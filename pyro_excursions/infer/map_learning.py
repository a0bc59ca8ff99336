"""Learning a transport map.

The weights' part comes from Hessians. The leading parameters' part is fitted to gradients of their
marginal density, by score matching (Hyvärinen 2005), since a gradient tells as much as many values.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_excursions.infer.density import IMPOSSIBLE, LogDensity, Whitening
from pyro_excursions.infer.embedded_laplace import EmbeddedLaplace
from pyro_excursions.infer.misfit import leading_first
from pyro_excursions.infer.transport import Transport

_FEWEST_LEADING, _MOST_LEADING = 5, 6
_POINTS_A_ROUND = 60
# The spread of the points begins small, and widens by rounds into the tails. Their centre moves at
# most a stride in a round, since the ridge is known only near the points so far.
_SPREADS, _STRIDE = (0.4, 0.6, 0.8, 1.0, 1.2), 0.6
# The most that an sd of the normal variable may be, and may still grow in the last round.
_WIDEST, _SETTLED = 2.0, 1.15
# The first rounds' points crowd the centre, and would keep the map from the tails.
_ROUNDS_KEPT = 3
_STEPS = 80
# Most products matter little, and are shrunk. The few that exceed `_STRONG` are left almost free.
_PENALTY, _STRONG = 5e-4, 0.3
# Beyond this squared miss of its gradient, a point counts less, and so cannot spoil the fit.
_ROBUST = 10.0
# Median squared misses for each parameter. Below the first, the points may skip a spread, and more
# rounds hardly lengthen the step. Above the second, they should spread no farther yet.
_LEARNT, _LOST = 0.07, 0.25


def _misses(found: Transport, y: Tensor, gradients: Tensor) -> Tensor:
    """For each point, the squared error of a standard normal's gradient in the map's variable.

    A map that is too wide magnifies the gradients, and one that is too narrow the points.
    """
    plain, log_scales, jacobian = found.unskewed(y)
    root, k = (1 + plain.square()).sqrt(), found.slant
    slope = 1 + k * plain / root
    pulls = (plain + k * (root - 1)) * slope - k / root**3 / slope
    own = (gradients - found.scales.sum(0)[1:])[..., None]
    carried = torch.linalg.solve_triangular(jacobian.mT, own, upper=True)[..., 0]
    return (carried * (-log_scales).exp() + pulls).square().sum(1)


def _loss(found: Transport, y: Tensor, gradients: Tensor) -> Tensor:
    products = (found.mixing[..., 1:] / _STRONG).square().log1p().sum()
    misses = _misses(found, y, gradients).nan_to_num(1e30, 1e30)
    return (misses + _ROBUST).log().mean() + _PENALTY * products


def _fitted(found: Transport, y: Tensor, gradients: Tensor) -> Transport:
    """The best map that the optimiser meets, since its last may have overflowed."""
    size = y.shape[1]
    rows, term = torch.arange(size)[:, None], torch.arange(size + 1)
    masks = {
        "mixing": torch.ones(size, size).tril(-1)[..., None] * (term <= rows + 1),
        "scales": term <= rows,
        "shift": torch.ones(size),
        "skews": torch.ones(size),
    }
    free = {name: getattr(found, name).clone().requires_grad_() for name in masks}
    optimiser = torch.optim.LBFGS(
        list(free.values()), max_iter=_STEPS, line_search_fn="strong_wolfe"
    )

    best, least = found, math.inf

    def loss() -> Tensor:
        nonlocal best, least
        optimiser.zero_grad()
        parts = {name: free[name] * masks[name] for name in masks}
        value = _loss(replace(found, **parts), y, gradients)
        if value.item() < least:
            best = replace(found, **{name: part.detach() for name, part in parts.items()})
            least = value.item()
        value.backward()
        return value

    with torch.enable_grad():
        optimiser.step(loss)
    return best


def _moments(found: Transport, weighed: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """The normal variable's means, and its sds or 1, from importance samples."""
    points, weights = map(torch.cat, zip(*weighed, strict=True))
    normal = found.to_normal(points)
    mean = weights @ normal / weights.sum()
    return mean, (weights @ (normal - mean).square() / weights.sum()).sqrt().clamp(1, _WIDEST)


def _marginal_map(
    marginal: EmbeddedLaplace, rounds: int, rng: np.random.Generator
) -> tuple[Transport, Whitening]:
    """Each round draws points from the map, and fits it to their gradients.

    Gradients tell nothing of a long tail that no point has reached. So the last rounds follow the
    importance weights, and the Gaussian that those give the normal variable is returned too.
    """
    size, others, zeros = marginal.count, marginal.others, marginal.conditional.centre.new_zeros
    stage, centre, mean, sds = 0, zeros(size), zeros(size), zeros(size) + 1
    parts = zeros(size, size, size + 1), zeros(size, size + 1), zeros(size)
    found = Transport(zeros(size), sds.diag(), *parts, skews=zeros(size))
    batches: list[tuple[Tensor, Tensor]] = []
    weighed: list[tuple[Tensor, Tensor]] = []
    left_over: list[Tensor] = []
    for _ in range(rounds):
        noise = torch.from_numpy(rng.normal(size=(_POINTS_A_ROUND, size)))
        points, volumes = found.from_normal(centre + _SPREADS[stage] * sds * noise)
        heights, gradients, residuals = marginal(points, rng)
        if not (possible := heights > IMPOSSIBLE / 2).any():
            break
        points, gradients = points[possible], gradients[possible]
        batches.append((points, gradients))
        left_over.append(residuals[possible])
        misses = _misses(found, points, gradients)
        miss = float((misses + left_over[-1].square().sum(1)).median()) / (size + others)
        found = _fitted(found, *map(torch.cat, zip(*batches[-_ROUNDS_KEPT:], strict=True)))
        widened = 1.0
        if last := stage == len(_SPREADS) - 1 and miss < _LOST:
            weights = (heights + volumes + noise.square().sum(1) / 2)[possible].softmax(0)
            # Each round counts by its effective number of points.
            weighed.append((points, weights / weights.square().sum()))
            mean, wider = _moments(found, weighed)
            widened, sds = float((wider / sds).max()), wider
        centre = found.to_normal(points).median(0).values
        left = float((centre - mean).norm())
        centre += (mean - centre) * _STRIDE / max(left, _STRIDE)
        settled = miss < _LEARNT and left < _STRIDE and widened < _SETTLED
        if last and settled and len(weighed) >= _ROUNDS_KEPT:
            break
        stage += (miss < _LOST or len(batches) == 1) + (miss < _LEARNT)
        stage = min(stage, len(_SPREADS) - 1)
    # Skewed weights have their mean beside their mode, by about the gradient that is left over.
    shifts = torch.cat(left_over).median(0).values if left_over else zeros(others)
    return found, Whitening(torch.cat([mean, shifts]), pad(sds, (0, others), value=1))


def learn_transport(
    log_density: LogDensity,
    laplace: Whitening,
    rounds: int,
    rng: np.random.Generator,
    curved: Collection[int] = (),
) -> tuple[Transport, Whitening]:
    """The map, in up to `rounds`; and a Gaussian for its normal variable.

    The `curved` parameters are the first choice for the leading ones. A weight that merely moves
    with one of them seems to bend the density as much, but holding it fixed straightens nothing.
    """
    size = len(laplace.centre)
    count = min(max(len(curved), _FEWEST_LEADING), _MOST_LEADING, size)
    ordered = replace(laplace, factor=leading_first(log_density, laplace, curved, count))
    marginal = EmbeddedLaplace(log_density, ordered, count)
    leading, gaussian = _marginal_map(marginal, rounds, rng)
    weights, rest = marginal.conditional, (0, size - count)
    whole = replace(
        weights,
        mixing=weights.mixing + pad(leading.mixing, (0, 0, *rest, *rest)),
        scales=weights.scales + pad(leading.scales, (0, 0, *rest)),
        shift=pad(leading.shift, rest),
        skews=None if leading.skews is None else pad(leading.skews, rest),
    )
    return whole, gaussian
