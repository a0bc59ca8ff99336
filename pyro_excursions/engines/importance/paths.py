"""The mean weight as a differentiable torch function, at given numbers of steps and paths."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.engines.importance.average import Drifts, average_weights, mesh_widths
from pyro_excursions.engines.importance.noise import Noise, path_noise
from pyro_excursions.engines.importance.queries import AWAY, Estimate, Queries, in_chunks

# How far a mesh reaches beyond the noiseless path, in standard deviations of Brownian motion.
Room = float | np.ndarray
ROOM = 2.5
# And by this many points more.
LEAST_MARGIN = 5

# Drift values held at once, on each leg and half step.
_CHUNK = 2**17
_WIDEST_MARGIN = 300
_CRAMPED_SHARE = 2e-3
# A table of the drift is made again if the mesh outgrows it, so it starts with points to spare:
# many if the drift separates into state and time, since its table is then small.
_SPARE_POINTS = {False: 8, True: 128}
# The relative step of the differences that give second derivatives. The estimate is only piecewise
# smooth, and a step this wide averages over its small kinks.
_NUDGE = 0.03


def _average(
    widths: np.ndarray, sizes: np.ndarray, kinds: np.ndarray, walled: bool, noise: Noise,
    differentiate: bool, by_state: np.ndarray, by_time: np.ndarray, deltas: np.ndarray,
) -> tuple[Arrays, Pullback]:  # fmt: skip
    drifts = Drifts(by_state, by_time)
    slopes = Drifts(*(np.zeros_like(one if differentiate else one[:0]) for one in drifts))
    results = average_weights(drifts, deltas, widths, sizes, kinds, walled, noise, slopes)

    def pullback(cotangents: np.ndarray) -> Arrays:
        by_length = cotangents[0]
        by_step = by_length.repeat(sizes[:, 0])
        by_row = by_step if by_state.shape[1] == 2 else by_length
        grads = slopes.by_state * by_row[:, None], slopes.by_time * by_step, results[3] * by_length
        return [g if np.isfinite(g.sum()) else np.nan_to_num(g, False, 0, 0, 0) for g in grads]

    return [results[:3].copy()], pullback


def _nudges(by_state: Tensor, by_time: Tensor, deltas: Tensor) -> list[Tensor]:
    return [_NUDGE * (by_state.abs() + 0.1), _NUDGE * (by_time.abs() + 0.1), _NUDGE * deltas]


def _separates(queries: Queries) -> bool:
    # Unfolding a reflection multiplies the whole drift by the state's sign.
    return queries.law.separable and not queries.reflected


def _tabulate(queries: Queries, steps: np.ndarray, width: int) -> tuple[Tensor, Tensor]:
    """The two parts of `Drifts`."""
    rows, legs = queries[np.repeat(np.arange(len(steps)), steps)], 1 + int(queries.hits.any())
    step = rows.lengths / torch.from_numpy(np.repeat(steps, steps))
    count = np.arange(len(rows)) - np.repeat(np.cumsum(steps) - steps, steps)
    age = torch.from_numpy(count + np.array([0.25, 0.75])[:, None, None]) * step
    separate = _separates(queries)
    own, own_step = (
        (queries, queries.lengths / torch.from_numpy(steps)) if separate else (rows, step)
    )
    unit = own_step.sqrt()
    distance = torch.arange(-1, width + 1, dtype=torch.float64)[None, :, None] * unit
    below, factor = own.delta - distance, AWAY[:legs] * unit
    x = torch.stack([below.abs() if queries.reflected else below, distance][:legs])
    if queries.reflected:
        # The odd extension jumps at 0, so each point of the mesh takes its cell's mean sign.
        factor = factor * torch.stack([(2 * below / unit).clamp(-1, 1), 1 + 0 * below][:legs])
    if separate:
        by_state = own.drifts(x, own_step, own_step, "state") * factor
        by_time = rows.drifts(AWAY[:legs], age, step / 2, "input") * (AWAY[:legs] * step.sqrt())
    else:
        by_state, by_time = own.drifts(x, age, step / 2) * factor, age.new_zeros(())
    by_state = by_state.expand(legs, 1 if separate else 2, *distance.shape[1:])
    return by_state.mT.contiguous(), by_time.expand(legs, *age.shape)[:, :, 0].contiguous()


def _mean_weights(
    queries: Queries, sizes: np.ndarray, margins: np.ndarray, points: np.ndarray, noise: Noise
) -> Tensor:
    """`points` are how many each length's table of the drift has at first."""
    steps = sizes[:, 0]

    def within_memory(index: np.ndarray) -> Tensor:
        some, own = queries[index], steps[index]
        tables = _tabulate(some, own, width := int(points[index].max()))
        deltas = some.delta * (torch.from_numpy(own) / some.lengths).sqrt()
        drifts = Drifts(*(table.detach().numpy() for table in tables))
        widths = mesh_widths(drifts, deltas.detach().numpy(), own, margins[index])
        if widths.max() > width:
            needed = np.maximum.reduceat(widths.max(0), np.cumsum(own + 1) - own - 1)
            wider = np.maximum(needed + needed // 4, points[index])
            return _mean_weights(some, sizes[index], margins[index], wider, noise)
        kinds = np.stack([some.hits, some.free], 1)
        run = partial(_average, widths, sizes[index], kinds, some.walled, noise)
        return Solver(run, _nudges)(*tables, deltas)[0]

    values = steps + points if _separates(queries) else steps * points
    return in_chunks(within_memory, values / _CHUNK)


def monte_carlo_error(ess: np.ndarray, paths: np.ndarray | int) -> np.ndarray:
    """The standard error of a log mean weight, as if the paths were independent."""
    error = np.sqrt(np.maximum(paths / ess - 1, 0) / np.maximum(paths - 1, 1))
    # When a few paths hold the weight, the ones that matter may be missing altogether.
    return np.where((ess < 8) | (ess < 0.05 * paths), np.maximum(error, 1.0), error)


def estimate_within(
    queries: Queries, steps: np.ndarray, paths: np.ndarray, room: Room, seed: int
) -> Estimate:
    """The log mean weights on meshes with this much `room`.

    The step error is 1 where the mesh holds paths back, and otherwise 0.
    """
    margins = room * np.sqrt(steps) + LEAST_MARGIN
    points = np.sqrt(queries.haste * steps) + margins + _SPARE_POINTS[_separates(queries)]
    noise = path_noise(int(paths.max()), int(steps.max()), seed)
    results = _mean_weights(
        queries, np.stack([steps, paths], 1), margins, points.astype(np.int64), noise
    )
    ess, cramped = results[1:].detach().numpy()
    per_step = torch.from_numpy(~queries.free) * (torch.from_numpy(steps) / queries.lengths).log()
    value = results[0] + per_step
    if queries.reflected:
        value = value + torch.from_numpy(queries.hits * math.log(2))
    return Estimate(value, ess, monte_carlo_error(ess, paths), 1.0 * (cramped > _CRAMPED_SHARE))


def path_estimate(
    queries: Queries, steps: np.ndarray, paths: np.ndarray, seed: int, room: Room = ROOM
) -> Estimate:
    """The log mean weights, on meshes that are widened until they hold the paths."""
    room = np.broadcast_to(room, steps.shape)
    estimate = estimate_within(queries, steps, paths, room, seed)
    more = np.maximum(2.5 * room, ROOM)
    widen = np.flatnonzero(
        (estimate.step_error > 0) & (more * np.sqrt(steps) < _WIDEST_MARGIN) & (more < 20)
    )
    if len(widen):
        wider = path_estimate(queries[widen], steps[widen], paths[widen], seed, more[widen])
        return estimate.updated(widen, wider)
    return estimate
