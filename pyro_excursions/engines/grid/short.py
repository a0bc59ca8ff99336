"""Lengths so short that only the straight path up and down can make them.

There the density falls faster than any grid can follow, and the change of measure along that one
path is nearly exact.
"""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.tables import safe_delta

_POINTS = 12


def too_short(lengths: Tensor, delta: Tensor, log_density: Tensor) -> Tensor:
    """The places of all lengths at which `straight_path` may have some weight."""
    spans, heights, logs = (one.detach().numpy() for one in (lengths, delta, log_density))
    short = np.flatnonzero(spans < heights**2 / 4)
    return torch.from_numpy(short[logs[short] + np.log(spans[short]) < -7])


def _ramp(value: Tensor, start: float, end: float) -> Tensor:
    fraction = ((value - start) / (end - start)).clamp(0, 1)
    return fraction**2 * (3 - 2 * fraction)


def straight_path(law: Law, lengths: Tensor, signs: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The log-density, its likely error, and the weight it deserves; one law for each length."""
    delta = safe_delta(law)
    legs = law.geometry.legs
    duration, distance = lengths / len(legs), delta * len(legs)
    side, origin, last = 1 if signs is None else signs, law.origin, law.bound_at(lengths)
    top, distance = side * (delta if law.bound is None else last), distance - side * origin
    along = (torch.arange(_POINTS, dtype=torch.float64)[:, None] + 0.5) / _POINTS
    exponent = distance**2 / (2 * lengths)
    log_density = distance.log() - 0.5 * math.log(2 * math.pi) - 1.5 * lengths.log()
    error = torch.zeros_like(lengths)
    if law.geometry.reflected:
        log_density = log_density + math.log(2)
    if law.geometry.chooses:
        # The other bound, and any bend in this one, are left out.
        error = torch.exp(-4 * delta * (2 * delta - distance) / lengths)
        error = error + 2 * (delta + last - 2 * law.bound_at(lengths / 2)).abs() / distance
    at_top = []
    for rising in legs:
        x = origin + (top - origin) * along if rising else top * (1 - along)
        age = duration * (along if rising else 1 + along)
        step, nudge = duration / _POINTS, 1e-3 * delta
        above, below = (law(x + way * nudge, age, rising, step) + 0 * age for way in (1, -1))
        drift, slope = (above + below) / 2, (above - below) / (2 * nudge)
        speed = (top - origin if rising else -top) / duration
        log_density = log_density - duration * ((drift - speed) ** 2 + slope).mean(0) / 2
        # What would bend the likeliest path away from the straight one.
        force = drift.diff(dim=0) / step + ((drift - speed) * slope)[1:]
        error = (
            error + duration**3 * (force**2).mean(0) / 24 + duration**2 * (slope**2).mean(0) / 12
        )
        error = error + duration**2 * force.abs().mean(0) / (2 * delta)
        at_top.append(drift[-1 if rising else 0])
    error = error + (at_top[0] ** 2 - at_top[-1] ** 2) ** 2 * lengths**3 / (128 * delta**2)
    if law.geometry.reflected:
        error = error + at_top[0].abs() * lengths / delta
    error = error.nan_to_num(1e30).clamp(max=1e30)
    depth = log_density + lengths.log()
    weight = (
        _ramp(depth, -8, -11)
        * _ramp(exponent, 8, 10)
        * _ramp(error / -depth.clamp(max=-1), 0.05, 0.02)
    )
    return log_density.clamp(min=-1e100), error, weight
