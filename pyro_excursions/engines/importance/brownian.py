"""Estimators on plain Brownian paths: exact cycles, and the paper's single excursions."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.engines.importance.average import HOPELESS
from pyro_excursions.engines.importance.paths import monte_carlo_error
from pyro_excursions.engines.importance.queries import (
    Estimate,
    Queries,
    brownian_log_density,
    in_chunks,
)

Estimator = Literal["weighted", "jensen", "vervaat"]

_CHUNK = 2**19


def _bridges(generator: torch.Generator, steps: int, *shape: int) -> Tensor:
    """Brownian bridges of length 1 from 0 to 0, with time in the first dimension."""
    moves = torch.randn(steps, *shape, dtype=torch.float64, generator=generator) / steps**0.5
    inner = (moves - moves.mean(0)).cumsum(0)[:-1]
    return torch.cat([torch.zeros_like(moves[:1]), inner, torch.zeros_like(moves[:1])])


def _girsanov(queries: Queries, x: Tensor, start: Tensor, span: Tensor, rising: bool) -> Tensor:
    """The log weight of a leg by the midpoint rule. `x` is by time, path and length."""
    steps = len(x) - 1
    step = (span / steps)[None]
    age = start + (torch.arange(steps, dtype=torch.float64)[:, None, None] + 0.5) * step
    # A bridge spreads this far about its chord, so two points give the mean drift and slope.
    middle, spread = 0.5 * (x[1:] + x[:-1]), 0.5 * step.sqrt()
    low, high = (
        queries.drift(point.abs(), age, True, step) * point.sign()
        if rising and queries.reflected
        else queries.drift(point, age, rising, step)
        for point in (middle - spread, middle + spread)
    )
    drift = 0.5 * (low + high)
    return (drift * x.diff(dim=0) - 0.5 * drift**2 * step - 0.5 * (high - low) * spread).sum(0)


def _cycles(queries: Queries, normal: Tensor, bridges: Tensor) -> tuple[Tensor, Tensor]:
    """Girsanov's log weight of exact cycles, and the log chance that they avoid -delta."""
    delta, lengths = queries.delta, queries.lengths
    logit = 2 * torch.asinh(normal * lengths.sqrt() / (2 * delta))
    spans = [lengths * logit.sigmoid(), lengths * (-logit).sigmoid()]
    if not queries.law.geometry.returns:
        spans = [lengths.expand(len(normal), -1)]
    line = torch.linspace(1, 0, len(bridges), dtype=torch.float64)[:, None, None] * delta
    weight = clear = torch.zeros_like(logit)
    for leg, span in enumerate(spans):
        along, across = bridges[:, leg, 0], bridges[:, leg, 1:].square().sum(1)
        distance = ((line + along * span.sqrt()) ** 2 + across * span + 1e-300).sqrt()
        x, start = (distance, spans[0]) if leg else (delta - distance, torch.zeros_like(span))
        weight = weight + _girsanov(queries, x, start, span, not leg)
        if queries.walled and not leg:
            room = (x + delta).clamp(min=0)
            overlap = 2 * room[1:] * room[:-1] * (len(x) - 1) / span
            clear = (-torch.expm1(-overlap.clamp(min=1e-100))).log().sum(0)
    if queries.reflected:
        clear = clear + np.log(2)
    return weight, clear


def _excursions(queries: Queries, bridges: Tensor) -> tuple[Tensor, Tensor]:
    """The Ito log weight of Vervaat's excursions, and the log of whether each is accepted."""
    steps = len(bridges) - 1
    lowest, place = bridges[:-1].min(0)
    times = torch.arange(steps + 1)[:, None, None]
    x = (bridges.gather(0, (place + times) % steps) - lowest) * queries.lengths.sqrt()
    step = queries.lengths / steps
    highest = x.cummax(0).values
    drift = queries.drift(x[:-1], times[:-1] * step, True, step)
    if "leg" in queries.law.uses:
        falling = queries.drift(x[:-1], times[:-1] * step, False, step)
        drift = torch.where(highest[:-1] < queries.delta, drift, falling)
    weight = (drift * x.diff(dim=0) - 0.5 * drift**2 * step).sum(0)
    return weight, (highest[-1] >= queries.delta).double().log()


def _average(
    queries: Queries, estimator: Estimator, normal: Tensor, bridges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    if estimator == "vervaat":
        weight, kept = _excursions(queries, bridges[:, 0, 0])
        count = kept.exp().sum(0)
        kept = kept.clamp(min=HOPELESS) - count.clamp(min=1).log()
    else:
        weight, kept = _cycles(queries, normal, bridges)
        kept = kept - np.log(len(normal))
    total = kept.logsumexp(0)
    if estimator == "weighted":
        share, spread = (weight + kept).softmax(0), torch.zeros_like(total)
        value = (weight + kept).logsumexp(0)
    else:
        share = kept.softmax(0)
        mean = (share * weight).sum(0)
        value, spread = mean + total, (share * (weight - mean)).detach().norm(dim=0)
    return value, 1 / share.detach().square().sum(0), spread


def brownian_estimate(
    queries: Queries, estimator: Estimator, paths: int, steps: int, seed: int, check: bool
) -> Estimate:
    """Log-densities from `paths` paths of `steps` steps a leg, which must be even."""
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(paths, 1, dtype=torch.float64, generator=generator)
    legs, axes = (1, 1) if estimator == "vervaat" else (2, 3)
    bridges = _bridges(generator, steps, legs, axes, paths, 1)

    def work(index: np.ndarray) -> Tensor:
        value, ess, spread = _average(queries[index], estimator, normal, bridges)
        with torch.no_grad():
            coarse = (
                _average(queries[index], estimator, normal, bridges[::2])[0] if check else value
            )
        return torch.stack([value, ess, spread, (value - coarse).abs()])

    results = in_chunks(work, np.full(len(queries), paths * steps / _CHUNK))
    ess, noise, step_error = results[1:].detach().numpy()
    base = brownian_log_density(queries.law, queries.delta, queries.lengths)
    if estimator == "weighted":
        noise = monte_carlo_error(ess, paths)
    noise = np.where(results[0].detach().numpy() > HOPELESS / 2, noise, 1.0)
    return Estimate(results[0] + base, ess, noise, step_error)
