"""A density's mode, and its Laplace approximation there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from pyro_excursions.infer.density import LogDensity, Whitening, value_and_gradient

# A line search copes with a high cliff better than with an astronomical one.
_CLIFF = 1e6
NOISY_STEPS = 200


class Mode(NamedTuple):
    log_density: float
    vector: Tensor
    reached: bool = True


def climb(
    log_density: LogDensity, start: Whitening, steps: int, flat: float, reach: float | None = None
) -> Mode:
    """L-BFGS in the coordinates of `start`, until the gradient there is below `flat`.

    `reach` bounds the vector's move along each axis.
    """

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(log_density, start(torch.from_numpy(white)))
        if value < level - _CLIFF:
            return _CLIFF, np.zeros_like(white)
        return level - value, -start.pull_back(gradient).numpy()

    with torch.no_grad():
        level = float(log_density(start.centre))
    size, bounds = len(start.centre), None
    if reach is not None:
        sds = start.factor.norm(dim=0) if start.factor.dim() == 2 else start.factor
        bounds = [(-limit, limit) for limit in (reach / sds).tolist()]
    options = {"maxiter": steps, "maxfun": 2 * steps, "gtol": flat, "ftol": 1e-7, "maxcor": 30}
    found = minimize(
        loss, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    reached = bool(found.success or abs(found.jac).max() < 0.5)
    return Mode(level - float(found.fun), start(torch.from_numpy(found.x)), reached)


def dip_between(log_density: LogDensity, mode: Whitening, other: Tensor) -> float:
    """How far below `other` any way from the mode must go, where it crosses the halfway plane."""
    along = torch.linalg.solve(mode.factor, other - mode.centre)
    across = torch.eye(len(along)) - along.outer(along) / (along @ along)
    halfway = Whitening((mode.centre + other) / 2, mode.factor @ across)
    return (
        value_and_gradient(log_density, other)[0] - climb(log_density, halfway, 30, 0.1).log_density
    )


def stiffness(log_density: LogDensity, vector: Tensor, axes: Tensor, step: float) -> Tensor:
    """Minus the Hessian times each column of `axes`, as rows, from differences of the gradient."""
    _, here = value_and_gradient(log_density, vector)
    nudged = vector + step * axes.T
    return torch.stack([here - value_and_gradient(log_density, one)[1] for one in nudged]) / step


def made_positive(precision: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The eigenvalues' sizes, none below `least`, and their axes."""
    values, axes = torch.linalg.eigh((precision + precision.T) / 2)
    return values.abs().clamp(min=least), axes


def _precision(log_density: LogDensity, vector: Tensor) -> Tensor:
    return stiffness(log_density, vector, torch.eye(len(vector), dtype=torch.float64), 1e-4)


def _whitening(centre: Tensor, precision: Tensor, least: float) -> Whitening:
    precisions, axes = made_positive(precision, least)
    return Whitening(centre, axes * precisions.rsqrt())


def laplace(log_density: LogDensity, mode: Tensor, least_precision: float) -> Whitening:
    """The Gaussian with the density's curvature at `mode`, with its widest axes first."""
    return _whitening(mode, _precision(log_density, mode), least_precision)


def fisher(
    terms: Callable[[Tensor], Tensor],
    weight: float,
    log_prior: LogDensity,
    vector: Tensor,
    least_precision: float,
) -> Whitening:
    """As `laplace`, with the outer products of the terms' scores for the likelihood's Hessian.

    That is never indefinite, even on a bent ridge (Berndt et al. 1974). Each
    term counts `weight` times.
    """
    step, unit = 1e-6, torch.eye(len(vector), dtype=torch.float64)
    with torch.no_grad():
        scores = (torch.stack([terms(one) for one in vector + step * unit]) - terms(vector)) / step
    scores = (scores - scores.mean(1, keepdim=True)).nan_to_num(0, 0, 0)
    prior = _precision(log_prior, vector)
    return _whitening(vector, weight * scores @ scores.T + prior, least_precision)


def ascend_noisily(gradient: Callable[[int, Tensor], Tensor], start: Tensor) -> tuple[Tensor, bool]:
    """Adam at a falling rate on `gradient(step, vector)`; and whether it came to rest."""
    vector, marched, travelled = start.clone().requires_grad_(), 0 * start, 0 * start
    optimiser = torch.optim.Adam([vector], lr=0.05, betas=(0.9, 0.95), maximize=True)
    for step in range(NOISY_STEPS):
        rate = optimiser.param_groups[0]["lr"] = 0.05 * min(1, 2.2 - 2 * step / NOISY_STEPS)
        before = vector.detach().clone()
        vector.grad = gradient(step, before)
        optimiser.step()
        if step >= NOISY_STEPS // 2:
            marched, travelled = marched + vector.detach() - before, travelled + rate
    return vector.detach(), bool((marched / travelled).square().mean().sqrt() < 0.15)
