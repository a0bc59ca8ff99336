"""How many steps a drift needs, from its derivatives where paths are likely to be."""

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.engines.importance.queries import Queries, in_chunks

FEWEST_STEPS = 16
MOST_STEPS = 1024

# Distances from a leg's level: shares of delta, then delta plus shares of sqrt(length).
_INNER = [0, 0.25, 0.5, 0.75, 1]
_OUTER = [1 / 64, 1 / 32, 1 / 16, 1 / 8, 0.19, 0.26, 0.36, 0.5, 0.7, 1, 1.4]
# Three neighbouring cells at each of these shares of the length; the narrow ones find a kick.
_AGES = [1.5 / 4096, 1.5 / 512, 1.5 / 64, 0.21, 0.38, 0.59, 0.8, 0.97]
_CELLS = [1 / 4096, 1 / 512, *[1 / 64] * 6]
_CHUNK = 500


def _root(squares: Tensor, power: float) -> Tensor:
    return (squares + 1e-12) ** power


def _leg_demands(queries: Queries, rising: bool) -> tuple[Tensor, Tensor]:
    """The steps that one leg needs, and its squared drift, in units in which the length is 1."""
    lengths, unit = queries.lengths, queries.lengths.sqrt()
    inner, outer, ages, cells = (
        lengths.new_tensor(values)[:, None] for values in (_INNER, _OUTER, _AGES, _CELLS)
    )
    height = (queries.delta / unit).clamp(1e-5, 1e5)
    distance = torch.cat([inner * height, height + outer])
    if queries.law.uses & {"age", "time"}:
        age = (ages + cells * lengths.new_tensor([-1, 0, 1])[:, None, None])[:, :, None]
    else:
        age, cells = lengths.new_full((1, 1, 1, 1), 0.5), cells[-1:]
    x = ((height - distance if rising else distance) * unit)[None, None]
    reflected = rising and queries.law.geometry == "reflected"
    drift = queries.drift(
        x.abs() if reflected else x, age * lengths, rising, cells[:, None] * lengths
    )
    drift = (drift * (-unit if rising else unit)).clamp(-1e15, 1e15)
    drift = drift.expand(*age.shape[:2], *distance.shape)
    now = drift[len(drift) // 2]
    trend = (drift[-1] - drift[0]) / (2 * cells[:, None])
    swerve = (drift[-1] + drift[0] - 2 * now) / cells[:, None] ** 2

    gap = distance.diff(dim=0)
    slope = now.diff(dim=1) / gap
    bend = 2 * slope.diff(dim=1) / (gap[1:] + gap[:-1])
    # Beyond delta a path thins out by the Boltzmann factor, and as a Brownian bridge does.
    edge = len(_INNER) - 1
    climb = ((now[:, 1:] + now[:, :-1]) * gap)[:, edge:].cumsum(1).clamp(-60, 0)
    beyond = (climb - 2 * outer**2).exp()
    if rising and queries.walled:
        beyond = beyond * torch.sigmoid(8 * (1 - outer / height))
    visits = torch.cat([torch.ones_like(now[:, :edge]), beyond], 1) * gap
    visits = visits / visits.sum(1, keepdim=True)

    stiffness = _root((visits * slope**2).sum(1), 1 / 2)
    force = _root((slope[:, 0] * now[:, 0]) ** 2 + trend[:, 0] ** 2, 1 / 3)
    wobble = _root((visits * swerve[:, 1:] ** 2).sum(1), 1 / 5)
    rates = torch.stack([1.7 * stiffness, 0.8 * force, 1.6 * wobble])
    # Errors add up along the path, so a rate that lasts needs finer steps than a passing one.
    lasting = rates[:, -5:].mean(1)
    demands = [
        rates.amax((0, 1)),
        (lasting * (lasting / 30) ** 0.25).amax(0),
        _root(2.5 * (visits[:, :-1] * bend**2).sum(1).mean(0), 1 / 2),
    ]
    if reflected:
        demands.append(60 * (now[:, edge] ** 2).amax(0))
    return torch.stack(demands).amax(0), (now[:, : edge + 1] ** 2).mean(1)


def _demand(queries: Queries) -> Tensor:
    steps, speed = _leg_demands(queries, True)
    contrast = torch.zeros_like(steps)
    if queries.law.geometry != "passage":
        falling, other = _leg_demands(queries, False)
        steps = torch.maximum(steps, falling)
        if "leg" in queries.law.uses:
            contrast = (speed - other).abs().amax(0)
        speed = torch.maximum(speed, other)
    # A guide looks only so far in one step: a free end must not outrun it, nor a short leg.
    pace = torch.where(torch.from_numpy(queries.free), speed.amin(0), contrast)
    haste = queries.delta**2 / queries.lengths
    demands = [steps, (pace / 4).clamp(max=256), haste / 2]
    if queries.walled:
        demands.append(4 / haste)
    return torch.stack(demands).amax(0).clamp(1, 1e9)


def steps_wanted(queries: Queries) -> Tensor:
    """Steps for an error of about 0.01 nats, as a continuous function of the laws."""
    return in_chunks(lambda index: _demand(queries[index]), np.full(len(queries), 1 / _CHUNK))
