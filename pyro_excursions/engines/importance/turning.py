"""The proposal for the moment when a cycle reaches delta, and its adjoint.

Its density is the Brownian one times what each leg's guide expects the drift to add. It is
tabulated on a lattice in the logit of time, is linear in between, and is drawn by inversion.
"""

import math
from typing import NamedTuple

import numpy as np

from pyro_excursions.engines.importance.guide import Guide, Leg
from pyro_excursions.engines.importance.jit import inlined, kernel

_SPACING = 0.125
_WIDEST_LOGIT = 40.0


class Turning(NamedTuple):
    first_logit: float
    density: np.ndarray
    cumulative: np.ndarray


@inlined
def _brownian(distance: float, time: float, free: bool) -> tuple[float, float]:
    """Roughly the log weight of a leg without drift, and its derivative in the distance."""
    if free:
        size = distance * distance + 0.5 * math.pi * time
        return -0.5 * math.log(size), -distance / size
    return -1.5 * math.log(time) - 0.5 * distance * distance / time, -distance / time


@inlined
def _outlook(leg: Leg, guide: Guide, k: int, j: int) -> float:
    distance = leg.height if leg.direction < 0 else float(j)
    plain = _brownian(distance, float(len(guide.ahead) - k), leg.free)[0]
    return math.log(guide.ahead[k, j]) + guide.log_scale[k] + guide.leaving[k, j] - plain


@inlined
def _split(steps: int, logit: float) -> tuple[float, float]:
    odds = math.exp(logit)
    return steps * odds / (1 + odds), steps / (1 + odds)


@kernel
def tabulate_turning(rise: Leg, up: Guide, fall: Leg, down: Guide) -> Turning:
    steps, height = len(up.ahead), rise.height
    below = int(height)
    gain = np.zeros((2, steps + 1))
    for k in range(steps):
        gain[0, steps - k] = _outlook(rise, up, k, 0)
        low, high = _outlook(fall, down, k, below), _outlook(fall, down, k, below + 1)
        gain[1, k] = low + (height - below) * (high - low)
    gain[0, 0] = 2 * gain[0, 1] - gain[0, 2]
    gain[1, steps] = 2 * gain[1, steps - 1] - gain[1, steps - 2]
    both = gain[0] + gain[1]

    reach = int(min(3 + math.log1p(4 * steps / height**2), _WIDEST_LOGIT) / _SPACING)
    density = np.empty(2 * reach + 1 + (int(6 / _SPACING) if fall.free else 0))
    for i in range(len(density)):
        before, after = _split(steps, (i - reach) * _SPACING)
        k = min(int(before), steps - 1)
        density[i] = both[k] + (before - k) * (both[k + 1] - both[k]) + math.log(before * after)
        density[i] += _brownian(height, before, False)[0] + _brownian(height, after, fall.free)[0]
    top, cumulative = density.max(), np.zeros(len(density))
    for i in range(len(density)):
        density[i] = math.exp(density[i] - top)
        if i:
            cumulative[i] = cumulative[i - 1] + 0.5 * (density[i - 1] + density[i])
    return Turning(-reach * _SPACING, density, cumulative)


@inlined
def _invert(table: Turning, uniform: float) -> tuple[int, float, float]:
    mass = uniform * table.cumulative[-1]
    i, above = 0, len(table.density) - 1
    while above - i > 1:
        middle = (i + above) // 2
        if table.cumulative[middle] <= mass:
            i = middle
        else:
            above = middle
    mass -= table.cumulative[i]
    low, high = table.density[i], table.density[i + 1]
    density = math.sqrt(max(low * low + 2 * (high - low) * mass, 1e-300))
    return i, 2 * mass / (low + density), density


@inlined
def draw_turning(table: Turning, steps: int, uniform: float) -> tuple[float, float, float]:
    """The lengths of the two legs, and minus the log of the proposal's density."""
    i, part, density = _invert(table, uniform)
    before, after = _split(steps, table.first_logit + (i + part) * _SPACING)
    stretch = _SPACING * before * after / steps
    return before, after, math.log(stretch * table.cumulative[-1] / density)


@inlined
def draw_adjoint(
    table: Turning,
    uniform: float,
    before: float,
    after: float,
    weight: float,
    d_before: float,
    d_table: np.ndarray,
) -> None:
    """Add one draw's derivatives in the density and the cumulative to `d_table`."""
    density_adjoint(table, uniform, weight, d_table)
    i, part, density = _invert(table, uniform)
    d_logit = (d_before * before * after + weight * (after - before)) / (before + after)
    d_part = d_logit * _SPACING - weight * (table.density[i + 1] - table.density[i]) / density
    d_mass = d_part / density
    d_table[0, i] -= d_mass * part * (1 - 0.5 * part)
    d_table[0, i + 1] -= d_mass * 0.5 * part * part
    d_table[1, i] -= d_mass
    d_table[1, -1] += d_mass * uniform


@inlined
def density_adjoint(table: Turning, uniform: float, weight: float, d_table: np.ndarray) -> None:
    """The part of `draw_adjoint` that remains if the draw is held where it is."""
    i, part, density = _invert(table, uniform)
    d_table[0, i] -= weight * (1 - part) / density
    d_table[0, i + 1] -= weight * part / density
    d_table[1, -1] += weight / table.cumulative[-1]


@kernel
def turning_adjoint(
    table: Turning, fall: Leg, down: Guide, d_table: np.ndarray, d_outlook: np.ndarray
) -> float:
    """Fill in the derivatives in both legs' outlooks, and return the one in the height."""
    steps, height = len(down.ahead), fall.height
    d_gain, d_height, later = np.zeros((2, steps + 1)), 0.0, 0.0
    for i in range(len(table.density) - 1, -1, -1):
        d_density = d_table[0, i] + 0.5 * later
        later += d_table[1, i]
        d_log = (d_density + (0.5 * later if i else 0.0)) * table.density[i]
        before, after = _split(steps, table.first_logit + i * _SPACING)
        k = min(int(before), steps - 1)
        for side in range(2):
            d_gain[side, k] += d_log * (k + 1 - before)
            d_gain[side, k + 1] += d_log * (before - k)
        d_height += d_log * (_brownian(height, after, fall.free)[1] - height / before)
    d_gain[0, 1] += 2 * d_gain[0, 0]
    d_gain[0, 2] -= d_gain[0, 0]
    d_gain[1, steps - 1] += 2 * d_gain[1, steps]
    d_gain[1, steps - 2] -= d_gain[1, steps]
    below = int(height)
    for k in range(steps):
        d_outlook[0, k, 0] = d_gain[0, steps - k]
        d_outlook[1, k, below] = d_gain[1, k] * (below + 1 - height)
        d_outlook[1, k, below + 1] = d_gain[1, k] * (height - below)
        rise = _outlook(fall, down, k, below + 1) - _outlook(fall, down, k, below)
        d_height += d_gain[1, k] * rise + d_gain[0, steps - k] * height / (steps - k)
    return d_height
