"""The proposal for the moment when a cycle reaches delta, and its adjoint.

Its density is the Brownian one times what each leg's guide expects the drift to add. It is
tabulated on a lattice in the logit of time, and is linear in between.
"""

import math
from typing import NamedTuple

import numpy as np

from pyro_excursions.compiling import fast_inlined, fast_kernel
from pyro_excursions.engines.importance.guide import Guide, Leg

SPACING = 0.125
_WIDEST_LOGIT = 40.0


class Turning(NamedTuple):
    """The density in the logit of time, which integrates to 1, or else is NaN."""

    first_logit: float
    density: np.ndarray


@fast_inlined
def _brownian(distance: float, time: float, free: bool) -> tuple[float, float]:
    """Roughly the log weight of a leg without drift, and its derivative in the distance."""
    if free:
        size = distance * distance + 0.5 * math.pi * time
        return -0.5 * math.log(size), -distance / size
    return -1.5 * math.log(time) - 0.5 * distance * distance / time, -distance / time


@fast_inlined
def _outlook(leg: Leg, guide: Guide, k: int, j: int) -> float:
    distance = leg.height if leg.direction < 0 else float(j)
    plain = _brownian(distance, float(len(guide.ahead) - k), leg.free)[0]
    return math.log(guide.ahead[k, j]) + guide.log_scale[k] + guide.leaving[k, j] - plain


@fast_inlined
def split(steps: int, logit: float) -> tuple[float, float]:
    """The lengths of the two legs."""
    odds = math.exp(logit)
    return steps * odds / (1 + odds), steps / (1 + odds)


@fast_inlined
def _cubic(height: float, tap: int) -> tuple[float, float]:
    """The weight of one of four mesh points around `height`, and its derivative.

    Catmull-Rom's weights leave no kink in the estimate as delta passes a point of the mesh.
    """
    t = height % 1
    if height < 1:
        # No point lies below the level, so this cell has the parabola through the first three.
        weights = (0.5 * (t - 1) * (t - 2), t * (2 - t), 0.5 * t * (t - 1), 0.0)
        return weights[tap], (t - 1.5, 2 - 2 * t, t - 0.5, 0.0)[tap]
    sign = 1.0 if tap < 2 else -1.0
    t = t if tap < 2 else 1 - t
    if tap == 0 or tap == 3:
        return -0.5 * t * (1 - t) ** 2, sign * (1 - t) * (1.5 * t - 0.5)
    return 1 + t * t * (1.5 * t - 2.5), sign * t * (4.5 * t - 5)


@fast_kernel
def tabulate_turning(rise: Leg, up: Guide, fall: Leg, down: Guide) -> Turning:
    steps, height = len(up.ahead), rise.height
    lowest = max(int(height) - 1, 0)
    gain = np.zeros((2, steps + 1))
    for k in range(steps):
        gain[0, steps - k] = _outlook(rise, up, k, 0)
        for tap in range(4):
            gain[1, k] += _cubic(height, tap)[0] * _outlook(fall, down, k, lowest + tap)
    gain[0, 0] = 2 * gain[0, 1] - gain[0, 2]
    gain[1, steps] = 2 * gain[1, steps - 1] - gain[1, steps - 2]
    both = gain[0] + gain[1]

    reach = int(min(3 + math.log1p(4 * steps / height**2), _WIDEST_LOGIT) / SPACING)
    density = np.empty(2 * reach + 1 + (int(6 / SPACING) if fall.free else 0))
    for i in range(len(density)):
        before, after = split(steps, (i - reach) * SPACING)
        k = min(int(before), steps - 1)
        density[i] = both[k] + (before - k) * (both[k + 1] - both[k]) + math.log(before * after)
        density[i] += _brownian(height, before, False)[0] + _brownian(height, after, fall.free)[0]
    density = np.exp(density - density.max())
    total = SPACING * (density.sum() - 0.5 * (density[0] + density[-1]))
    return Turning(-reach * SPACING, density / total)


@fast_kernel
def turning_adjoint(
    table: Turning, fall: Leg, down: Guide, d_density: np.ndarray, d_outlook: np.ndarray
) -> float:
    """Fill in the derivatives in both legs' outlooks, and return the one in the height."""
    steps, height = len(down.ahead), fall.height
    d_gain, d_height, d_total = np.zeros((2, steps + 1)), 0.0, 0.0
    for i in range(len(d_density)):
        d_total -= SPACING * d_density[i] * table.density[i]
    for i in range(len(table.density)):
        share = 1.0 if 0 < i < len(d_density) - 1 else 0.5
        d_log = (d_density[i] + share * d_total) * table.density[i]
        before, after = split(steps, table.first_logit + i * SPACING)
        k = min(int(before), steps - 1)
        for side in range(2):
            d_gain[side, k] += d_log * (k + 1 - before)
            d_gain[side, k + 1] += d_log * (before - k)
        d_height += d_log * (_brownian(height, after, fall.free)[1] - height / before)
    d_gain[0, 1] += 2 * d_gain[0, 0]
    d_gain[0, 2] -= d_gain[0, 0]
    d_gain[1, steps - 1] += 2 * d_gain[1, steps]
    d_gain[1, steps - 2] -= d_gain[1, steps]
    lowest = max(int(height) - 1, 0)
    for k in range(steps):
        d_outlook[0, k, 0] = d_gain[0, steps - k]
        d_height += d_gain[0, steps - k] * height / (steps - k)
        for tap in range(4):
            share, slope = _cubic(height, tap)
            d_outlook[1, k, lowest + tap] = d_gain[1, k] * share
            d_height += d_gain[1, k] * slope * _outlook(fall, down, k, lowest + tap)
    return d_height
