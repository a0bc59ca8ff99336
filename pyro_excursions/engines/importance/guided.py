"""Guided paths as a differentiable torch function, at given numbers of steps and paths."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.engines.importance.average import average_weights
from pyro_excursions.engines.importance.noise import Noise, path_noise
from pyro_excursions.engines.importance.queries import AWAY, Estimate, Queries, in_chunks

# How far a mesh reaches beyond delta, in standard deviations of Brownian motion.
Room = float | np.ndarray
ROOM = 2.5

# Drift values held at once, on each leg and half step.
_CHUNK = 2**17
_WIDEST_MESH = 300
_CRAMPED_SHARE = 2e-3
# The relative step of the differences that give second derivatives. The estimate is only piecewise
# smooth, and a step this wide averages over its small kinks.
_NUDGE = 0.03


def _average(
    sizes: np.ndarray,
    settings: tuple[Any, ...],
    differentiate: bool,
    drifts: np.ndarray,
    heights: np.ndarray,
) -> tuple[Arrays, Pullback]:
    by_drifts = np.zeros(drifts.shape if differentiate else (0, 0, 0, 0))
    results = average_weights(drifts, heights, sizes, *settings, by_drifts)

    def pullback(pulls: np.ndarray) -> Arrays:
        grads = by_drifts * pulls[0].repeat(sizes[:, 0]), results[3] * pulls[0]
        return [g if np.isfinite(g.sum()) else np.nan_to_num(g, False, 0, 0, 0) for g in grads]

    return [results[:3].copy()], pullback


def _nudges(drifts: Tensor, heights: Tensor) -> list[Tensor]:
    return [_NUDGE * (drifts.abs() + 0.1), _NUDGE * heights]


def _tabulate(queries: Queries, steps: np.ndarray, width: int) -> Tensor:
    """Each leg's drift away from its level, in the units of one step."""
    rows = queries[np.repeat(np.arange(len(steps)), steps)]
    step = rows.lengths / torch.from_numpy(np.repeat(steps, steps))
    count = np.arange(len(rows)) - np.repeat(np.cumsum(steps) - steps, steps)
    age = torch.from_numpy(count + np.array([0.25, 0.75])[:, None, None]) * step
    unit = step.sqrt()
    distance = torch.arange(-1, width + 1, dtype=torch.float64)[None, :, None] * unit
    below, reflected = rows.delta - distance, queries.law.geometry == "reflected"
    x = torch.stack(
        [below.abs() if reflected else below, distance][: 2 if queries.turns.any() else 1]
    )
    factor = AWAY[: len(x)] * unit
    if reflected:
        # The odd extension jumps at 0, so each point of the mesh takes its cell's mean sign.
        factor = factor * torch.stack([(2 * below / unit).clamp(-1, 1), 1 + 0 * below][: len(x)])
    return (rows.drifts(x, age, step / 2) * factor).expand(len(x), 2, *distance.shape[1:])


def _mean_weights(queries: Queries, sizes: np.ndarray, noise: Noise) -> Tensor:
    drifts = _tabulate(queries, sizes[:, 0], int(sizes[:, 1].max()))
    heights = queries.delta * (torch.from_numpy(sizes[:, 0]) / queries.lengths).sqrt()
    kinds = np.stack([queries.turns, queries.free], 1)
    run = partial(_average, sizes, (kinds, queries.walled, noise))
    return Solver(run, _nudges)(drifts, heights)[0]


def monte_carlo_error(ess: np.ndarray, paths: np.ndarray | int) -> np.ndarray:
    """The standard error of a log mean weight, as if the paths were independent."""
    error = np.sqrt(np.maximum(paths / ess - 1, 0) / np.maximum(paths - 1, 1))
    # When a few paths hold the weight, the ones that matter may be missing altogether.
    return np.where((ess < 8) | (ess < 0.05 * paths), np.maximum(error, 1.0), error)


def estimate_within(
    queries: Queries,
    steps: np.ndarray,
    paths: np.ndarray,
    room: np.ndarray,
    seed: int,
) -> Estimate:
    """The log mean weights on meshes that reach `room` Brownian deviations beyond delta.

    The step error is 1 where the mesh holds paths back, and otherwise 0.
    """
    width = (np.sqrt(queries.haste * steps) + room * np.sqrt(steps) + 5).astype(np.int64)
    sizes = np.stack([steps, width, paths], 1)
    noise = path_noise(int(paths.max()), int(steps.max()), seed)
    results = in_chunks(
        lambda i: _mean_weights(queries[i], sizes[i], noise), steps * width / _CHUNK
    )
    ess, cramped = results[1:].detach().numpy()
    per_step = torch.from_numpy(~queries.free) * (torch.from_numpy(steps) / queries.lengths).log()
    value = results[0] + per_step
    if queries.law.geometry == "reflected":
        value = value + torch.from_numpy(queries.turns * math.log(2))
    return Estimate(value, ess, monte_carlo_error(ess, paths), 1.0 * (cramped > _CRAMPED_SHARE))


def guided_estimate(
    queries: Queries,
    steps: np.ndarray,
    paths: np.ndarray,
    seed: int,
    room: Room = ROOM,
) -> Estimate:
    """The log mean weights, on meshes that are widened until they hold the paths."""
    room = np.broadcast_to(room, steps.shape)
    estimate = estimate_within(queries, steps, paths, room, seed)
    more = np.maximum(2.5 * room, ROOM)
    widen = np.flatnonzero(
        (estimate.step_error > 0) & (more * np.sqrt(steps) < _WIDEST_MESH) & (more < 20)
    )
    if len(widen):
        wider = guided_estimate(queries[widen], steps[widen], paths[widen], seed, more[widen])
        return estimate.updated(widen, wider)
    return estimate
