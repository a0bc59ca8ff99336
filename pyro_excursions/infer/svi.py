"""Stochastic variational inference, with one of Pyro's Gaussian autoguides."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO, autoguide
from torch import Tensor
from torch.nn.functional import softplus

from pyro_excursions.infer.density import IMPOSSIBLE, LogDensity, Whitening

GUIDES: dict[str, Callable[..., Any]] = {
    "full": autoguide.AutoMultivariateNormal,
    "low_rank": partial(autoguide.AutoLowRankMultivariateNormal, rank=8),
    "diagonal": autoguide.AutoDiagonalNormal,
}
_WINDOW = 100
_RATES = (0.05, 0.015, 0.005)


class Approximation(NamedTuple):
    gaussian: Whitening
    elbo: np.ndarray
    converged: bool


def run_svi(
    estimate: LogDensity,
    whitening: Whitening,
    kind: str,
    steps: int,
    reach: Callable[[int], None],
    offer: Callable[[Callable[[], Approximation]], None] = lambda _: None,
) -> Approximation:
    """Adam on the ELBO of a log-density, of which `estimate` may be a noisy one.

    The rate falls each time a window of steps brings no clear gain, and the run has converged when
    that happens at the lowest rate. The result averages the last windows. After the first step,
    `offer` is given a function that returns the approximation as it then stands.
    """
    zero = torch.zeros_like(whitening.centre)
    flat = dist.ImproperUniform(dist.constraints.real, (), zero.shape)

    def model() -> None:
        pyro.factor("posterior", estimate(whitening(pyro.sample("white", flat))))

    with pyro.get_param_store().scope():
        start = autoguide.init_to_value(values={"white": zero})
        guide = GUIDES[kind](model, init_loc_fn=start, init_scale=1.0)
        guide()
        # The centre, the scales, and any matrix that mixes them.
        parameters = [guide.loc, guide.scale_unconstrained]
        parameters += [one for one in guide.parameters() if one.dim() == 2]
        loss = partial(Trace_ELBO(max_plate_nesting=0).differentiable_loss, model, guide)
        elbo = list[float]()

        def stepped(done: int) -> None:
            if done == 1:
                offer(lambda: Approximation(_gaussian(guide, whitening), np.array(elbo), False))
            reach(done)

        converged = _optimise(loss, parameters, steps, elbo, stepped)
        return Approximation(_gaussian(guide, whitening), np.array(elbo), converged)


@torch.no_grad()
def _gaussian(guide: autoguide.AutoContinuous, whitening: Whitening) -> Whitening:
    found, outer = guide.get_posterior(), whitening.factor
    inner = found.base_dist.scale if isinstance(found, dist.Independent) else found.scale_tril
    outer = outer[:, None] if outer.dim() < inner.dim() else outer
    factor = outer @ inner if whitening.factor.dim() == inner.dim() == 2 else outer * inner
    return Whitening(whitening(found.mean), factor)


def _optimise(
    loss_now: Callable[[], Tensor],
    parameters: list[Tensor],
    steps: int,
    elbo: list[float],
    reach: Callable[[int], None],
) -> bool:
    """Whether it converged. Each step is added to `elbo`."""
    optimiser = torch.optim.Adam([{"params": [one]} for one in parameters], betas=(0.9, 0.98))
    level, means = 0, list[list[Tensor]]()
    while len(elbo) < steps and level < len(_RATES):
        for group, one in zip(optimiser.param_groups, parameters, strict=True):
            # Slower for a matrix, so that noise in its many entries does not swell the variances.
            group["lr"] = _RATES[level] / (len(one) ** 0.5 if one.dim() == 2 else 1)
        count = min(_WINDOW, steps - len(elbo))
        totals = [torch.zeros_like(one) for one in parameters]
        for _ in range(count):
            optimiser.zero_grad()
            loss = loss_now()
            loss.backward()
            grads = [one.grad for one in parameters if one.grad is not None]
            if -loss.item() > IMPOSSIBLE / 2 and all(grad.isfinite().all() for grad in grads):
                optimiser.step()
            elbo.append(-loss.item())
            for total, one in zip(totals, parameters, strict=True):
                total += one.detach() / count
            reach(len(elbo))
        means.append(totals)
        if len(means) > 1 and count == _WINDOW and not _still_moving(elbo, means, level):
            level += 1
    converged = level == len(_RATES)
    for one, *kept in zip(parameters, *means[-1 - converged :], strict=True):
        one.data = torch.stack(kept).mean(0)
    return converged


def _still_moving(elbo: list[float], means: list[list[Tensor]], level: int) -> bool:
    before, after = np.reshape(elbo[-2 * _WINDOW :], (2, -1))
    noise = np.subtract(*np.quantile(after, [0.84, 0.16])) / _WINDOW**0.5
    if np.median(after) - np.median(before) > max(1.5 * noise, 0.2):
        return True
    # Minibatch noise can hide a gain, but not a steady march of the guide's centre or scale.
    (centre, scale), (new_centre, new_scale) = ((one[0], softplus(one[1])) for one in means[-2:])
    march = ((new_centre - centre) / new_scale.clamp(min=1)).square().mean().sqrt()
    growth = ((new_scale - scale) / new_scale.clamp(max=1)).square().mean().sqrt()
    return bool(max(march, growth) > 0.3 * _WINDOW * _RATES[level])
