"""Stochastic variational inference, with a Gaussian guide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from pyro_excursions.fitting.search import minibatch
from pyro_excursions.fitting.target import IMPOSSIBLE, Frame, Target

GUIDES = ("auto", "full", "low_rank", "diagonal")
_MOST_FULL, _MOST_FULL_IF_CURVED, _RANK = 300, 80, 8
_WINDOW = 100
_RATES = (0.05, 0.015, 0.005)


@dataclass(frozen=True)
class Approximation:
    vectors: Tensor
    elbo: np.ndarray
    converged: bool
    guide: str


class _Gaussian:
    """The guide's parameters, held here so that Pyro's global store is never touched."""

    def __init__(self, size: int, kind: str) -> None:
        self.kind = kind
        columns = {"full": size, "low_rank": _RANK, "diagonal": 0}[kind]
        self.parameters = [
            torch.zeros(shape, dtype=torch.float64) for shape in (size, size, (size, columns))
        ]
        if kind == "low_rank":
            self.parameters[2].normal_(0, 0.1)
        for parameter in self.parameters:
            parameter.requires_grad_()

    def law(self, parameters: list[Tensor]) -> Any:
        centre, log_scale, mixing = parameters
        scale = log_scale.exp()
        # Scaled so that noise in the many mixing entries does not swell the variances.
        mixing = mixing * scale[:, None] / len(centre) ** 0.5
        if self.kind == "full":
            return dist.MultivariateNormal(
                centre, scale_tril=mixing.tril(-1) + scale.diag(), validate_args=False
            )
        if self.kind == "low_rank":
            return dist.LowRankMultivariateNormal(centre, mixing, scale**2, validate_args=False)
        return dist.Normal(centre, scale, validate_args=False).to_event(1)


def _kind_for(frame: Frame) -> str:
    size = len(frame.centre)
    if frame.factor.dim() == 2:
        # The Hessian has removed most correlations, and learning many more would add noise.
        return "full" if size <= _MOST_FULL_IF_CURVED else "diagonal"
    return "full" if size <= _MOST_FULL else "low_rank"


def run_svi(
    target: Target,
    frame: Frame,
    *,
    guide: str,
    steps: int,
    batch_size: int | None,
    draws: int,
    rng: np.random.Generator,
    reach: Callable[[int], None],
) -> Approximation:
    """Adam on the ELBO. The rate falls each time a window of steps brings no clear gain, and the
    run has converged when that happens at the lowest rate. The result averages the last windows.
    """
    size = len(frame.centre)
    kind = _kind_for(frame) if guide == "auto" else guide
    gaussian = _Gaussian(size, kind)
    flat = dist.ImproperUniform(dist.constraints.real, (), (size,))

    def model(rows: np.ndarray | None) -> None:
        pyro.factor("posterior", target(frame(pyro.sample("white", flat)), rows))

    def approximation(rows: np.ndarray | None) -> None:
        pyro.sample("white", gaussian.law(gaussian.parameters))

    optimiser = torch.optim.Adam(gaussian.parameters, betas=(0.9, 0.98))
    loss_of = Trace_ELBO(max_plate_nesting=0).differentiable_loss
    elbo = list[float]()
    level = 0
    means: list[list[Tensor]] = []
    while len(elbo) < steps and level < len(_RATES):
        optimiser.param_groups[0]["lr"] = _RATES[level]
        count = min(_WINDOW, steps - len(elbo))
        totals = [torch.zeros_like(parameter) for parameter in gaussian.parameters]
        for _ in range(count):
            optimiser.zero_grad()
            loss = loss_of(model, approximation, minibatch(target, rng, batch_size))
            loss.backward()
            grads = [p.grad for p in gaussian.parameters if p.grad is not None]
            if -loss.item() > IMPOSSIBLE / 2 and all(grad.isfinite().all() for grad in grads):
                optimiser.step()
            elbo.append(-loss.item())
            for total, parameter in zip(totals, gaussian.parameters, strict=True):
                total += parameter.detach() / count
            reach(len(elbo))
        means.append(totals)
        if len(means) > 1 and count == _WINDOW and not _still_moving(elbo, means, level):
            level += 1
    converged = level == len(_RATES)
    kept = means[-2:] if converged else means[-1:]
    final = gaussian.law([torch.stack(parts).mean(0) for parts in zip(*kept, strict=True)])
    return Approximation(frame(final.sample((draws,))), np.array(elbo), converged, kind)


def _still_moving(elbo: list[float], means: list[list[Tensor]], level: int) -> bool:
    before, after = np.reshape(elbo[-2 * _WINDOW :], (2, -1))
    noise = np.subtract(*np.quantile(after, [0.84, 0.16])) / _WINDOW**0.5
    if np.median(after) - np.median(before) > max(1.5 * noise, 0.2):
        return True
    # Minibatch noise can hide a gain, but not a steady march of the guide's centre or scale.
    (centre, log_scale, _), (new_centre, new_log_scale, _) = means[-2:]
    march = ((new_centre - centre) / new_log_scale.exp().clamp(min=1)).square().mean().sqrt()
    growth = (new_log_scale - log_scale).square().mean().sqrt()
    return bool(max(march, growth) > 0.3 * _WINDOW * _RATES[level])
