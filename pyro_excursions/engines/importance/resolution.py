"""How many steps a drift needs, from its derivatives where paths are likely to be."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_excursions.engines.importance.queries import AWAY, Queries, in_chunks

FEWEST_STEPS = 16
MOST_STEPS = 1024


def _column(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)[:, None]


# Distances from a leg's level: shares of delta, then delta plus shares of sqrt(length).
_INNER = _column(0, 0.25, 0.5, 0.75, 1)
_OUTER = _column(1 / 64, 1 / 32, 1 / 16, 1 / 8, 0.19, 0.26, 0.36, 0.5, 0.7, 1, 1.4)
# Three neighbouring cells at each of these shares of the length; the narrow ones find a kick.
_AGES = _column(1.5 / 4096, 1.5 / 512, 1.5 / 64, 0.21, 0.38, 0.59, 0.8, 0.97)[:, None]
_CELLS = _column(1 / 4096, 1 / 512, *[1 / 64] * 6)[:, None]
_TIMED = _AGES + _CELLS * _column(-1, 0, 1)[:, None, None], _CELLS
_STEADY = _column(0.5)[None, None], _CELLS[-1:]
_CHUNK = 500
# Steps can be this many times too long for a brief kick and still be right, so it takes a far
# stronger one to put a law out of reach.
_KICK_SLACK = 4


def _root(squares: Tensor, power: float) -> Tensor:
    return (squares + 1e-12) ** power


def _leg_demands(queries: Queries, passing: bool) -> Tensor:
    """The steps that each leg needs. The drift is read in units in which the length is 1."""
    lengths, unit, geometry = queries.lengths, queries.lengths.sqrt(), queries.law.geometry
    delta = (queries.delta / unit).clamp(1e-5, 1e5)
    distance = torch.cat([_INNER * delta, delta + _OUTER])
    age, cells = _TIMED if queries.law.uses & {"age", "time"} else _STEADY
    below = delta - distance
    legs = [below.abs() if queries.reflected else below, distance]
    x = (torch.stack(legs[: len(geometry.legs)]) * unit)[:, None, None]
    drift = queries.drifts(x, age * lengths, cells * lengths) * (AWAY[: len(x), None] * unit)
    drift = drift.clamp(-1e15, 1e15).expand(len(x), *age.shape[:2], *distance.shape)
    early, now, late = drift[:, 0], drift[:, len(age) // 2], drift[:, -1]
    trend, swerve = (late - early) / (2 * cells), (late + early - 2 * now) / cells**2

    gap = distance.diff(dim=0)
    slope = now.diff(dim=2) / gap
    bend = 2 * slope.diff(dim=2) / (gap[1:] + gap[:-1])
    # Beyond delta a path thins out by the Boltzmann factor, and as a Brownian bridge does.
    edge = len(_INNER) - 1
    climb = ((now[:, :, edge + 1 :] + now[:, :, edge:-1]) * gap[edge:]).cumsum(2).clamp(-60, 0)
    beyond = (climb - 2 * _OUTER**2).exp()
    if queries.walled:
        beyond = torch.cat([beyond[:1] * torch.sigmoid(8 * (1 - _OUTER / delta)), beyond[1:]])
    visits = pad(beyond, (0, 0, edge, 0), value=1.0) * gap
    visits = visits / visits.sum(2, keepdim=True)

    stiffness = _root((visits * slope**2).sum(2), 1 / 2)
    force = _root((slope[:, :, 0] * now[:, :, 0]) ** 2 + trend[:, :, 0] ** 2, 1 / 3)
    wobble = _root((visits * swerve[:, :, 1:] ** 2).sum(2), 1 / 5)
    rates = torch.stack([1.7 * stiffness, 0.8 * force, 1.6 * wobble])
    # Errors add up along the path, so a rate that lasts needs finer steps than a passing one.
    lasting = rates[:, :, -5:].mean(2).amax(0)
    peak = rates.amax((0, 2))
    demands = [
        peak.clamp(max=4 * MOST_STEPS).maximum(peak / _KICK_SLACK) if passing else lasting,
        lasting * (lasting / 30) ** 0.25,
        _root(2.5 * (visits[:, :, :-1] * bend**2).sum(2).mean(1), 1 / 2),
    ]
    if queries.reflected:
        demands.append(pad(60 * (now[:1, :, edge] ** 2).amax(1), (0, 0, 0, 1)))
    return torch.stack(demands).amax(0)


def _demand(queries: Queries, passing: bool) -> Tensor:
    steps = _leg_demands(queries, passing)
    haste = queries.delta**2 / queries.lengths
    demands = [*steps, haste / 2]
    if queries.walled:
        demands.append(4 / haste)
    return torch.stack(demands).amax(0).clamp(1, 1e9)


def steps_wanted(queries: Queries, passing: bool = True) -> Tensor:
    """Steps for an error of about 0.01 nats, as a continuous function of the laws.

    Without `passing`, they resolve only what the drift does for most of the length.
    """
    costs = np.full(len(queries), 1 / _CHUNK)
    return in_chunks(lambda index: _demand(queries[index], passing), costs)
