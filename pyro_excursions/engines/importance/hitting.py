"""The proposal for the hitting time of delta, and its adjoint.

Its density is the product of the weights that the two legs' h-transforms expect. It is tabulated
on a lattice in the logit of time, and is linear in between.
"""

import math
from typing import NamedTuple

import numpy as np

from pyro_excursions.compiling import fast_inlined, fast_kernel
from pyro_excursions.engines.importance.leg import Leg, last_step_adjoint, log_last_step, spline

SPACING = 0.125
_WIDEST_LOGIT = 40.0


class HittingTimes(NamedTuple):
    """The density in the logit of time, which integrates to 1, or else is NaN."""

    first_logit: float
    density: np.ndarray


@fast_inlined
def split(steps: int, logit: float) -> tuple[float, float]:
    """The lengths of the two legs."""
    odds = math.exp(logit)
    return steps * odds / (1 + odds), steps / (1 + odds)


@fast_inlined
def _brownian(leg: Leg, length: float) -> tuple[float, float]:
    """Roughly the log weight of a leg without drift, and its derivative in delta."""
    if leg.free:
        size = leg.delta**2 + 0.5 * math.pi * length
        return -0.5 * math.log(size), -leg.delta / size
    return -1.5 * math.log(length) - 0.5 * leg.delta**2 / length, -leg.delta / length


@fast_inlined
def _start(leg: Leg) -> float:
    return leg.delta if leg.direction > 0 else 0.0


@fast_inlined
def _cubic(distance: float, tap: int) -> tuple[int, float, float]:
    """One of four mesh points around `distance`, its weight, and that weight's derivative.

    Catmull-Rom's weights leave no kink in the estimate as delta passes a point of the mesh.
    """
    t = distance % 1
    if distance < 1:
        # No point lies below the level, so this cell has the parabola through the first three.
        weights = (0.5 * (t - 1) * (t - 2), t * (2 - t), 0.5 * t * (t - 1), 0.0)
        return tap, weights[tap], (t - 1.5, 2 - 2 * t, t - 0.5, 0.0)[tap]
    point, sign, t = int(distance) - 1 + tap, 1.0 if tap < 2 else -1.0, t if tap < 2 else 1 - t
    if tap == 0 or tap == 3:
        return point, -0.5 * t * (1 - t) ** 2, sign * (1 - t) * (1.5 * t - 0.5)
    return point, 1 + t * t * (1.5 * t - 2.5), sign * t * (4.5 * t - 5)


@fast_kernel
def _log_weights(leg: Leg, log_h: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """What the drift adds to the Brownian weight is interpolated between whole steps.

    A strong push ends a leg within one step, and that weight is known exactly.
    """
    steps = len(log_h)
    gain, found = np.zeros(steps + 1), np.empty(len(lengths))
    for whole in range(1, steps + 1):
        gain[whole] = -_brownian(leg, whole)[0]
        for tap in range(4):
            j, share, _ = _cubic(_start(leg), tap)
            gain[whole] += share * log_h[steps - whole, j]
    for i, length in enumerate(lengths):
        whole = min(int(length), steps - 1)
        if whole or leg.free:
            found[i] = gain[whole] + (length - whole) * (gain[whole + 1] - gain[whole])
            found[i] += _brownian(leg, length)[0]
        else:
            found[i] = log_last_step(leg, _start(leg), length)
    return found


@fast_kernel
def _lattice(steps: int, first_logit: float, size: int) -> np.ndarray:
    """Both legs' lengths at each point."""
    lengths = np.empty((2, size))
    for i in range(size):
        lengths[0, i], lengths[1, i] = split(steps, first_logit + i * SPACING)
    return lengths


@fast_inlined
def _reach(leg: Leg) -> int:
    """How many points from the middle reach the shortest leg that noise or drift could make."""
    steps = len(leg.drift)
    push = abs(spline(leg.drift, steps - 1, 0.5 * leg.delta)[0])
    logit = 3 + math.log1p(steps * (4 / leg.delta + push) / leg.delta) + 6 * leg.free
    return int(min(logit, _WIDEST_LOGIT) / SPACING)


@fast_kernel
def tabulate_hitting(rise: Leg, up: np.ndarray, fall: Leg, down: np.ndarray) -> HittingTimes:
    """`up` and `down` are the legs' log h."""
    first_logit = -_reach(rise) * SPACING
    lengths = _lattice(len(up), first_logit, _reach(rise) + 1 + _reach(fall))
    density, falling = _log_weights(rise, up, lengths[0]), _log_weights(fall, down, lengths[1])
    for i in range(len(density)):
        density[i] += falling[i] + math.log(lengths[0, i] * lengths[1, i])
    density = np.exp(density - density.max())
    total = SPACING * (density.sum() - 0.5 * (density[0] + density[-1]))
    return HittingTimes(first_logit, density / total)


@fast_kernel
def hitting_adjoint(
    table: HittingTimes, d_density: np.ndarray, leg: Leg, log_h: np.ndarray,
    gradient: np.ndarray, d_log_h: np.ndarray,
) -> float:  # fmt: skip
    """For one leg, add to `gradient` and `d_log_h`, and return the derivative in delta."""
    steps, size, forwards = len(log_h), len(d_density), leg.direction > 0
    d_gain, d_delta, d_total = np.zeros(steps + 1), 0.0, 0.0
    for i in range(size):
        d_total -= SPACING * d_density[i] * table.density[i]
    for i, length in enumerate(_lattice(steps, table.first_logit, size)[int(forwards)]):
        d_log = (d_density[i] + (1.0 if 0 < i < size - 1 else 0.5) * d_total) * table.density[i]
        whole = min(int(length), steps - 1)
        if whole or leg.free:
            d_gain[whole] += d_log * (whole + 1 - length)
            d_gain[whole + 1] += d_log * (length - whole)
            d_delta += d_log * _brownian(leg, length)[1]
        elif d_log:
            d_start, d_end = last_step_adjoint(leg, _start(leg), length, d_log, gradient)
            d_delta += d_start if forwards else d_end
    for whole in range(1, steps + 1):
        d_delta -= d_gain[whole] * _brownian(leg, whole)[1]
        for tap in range(4):
            j, share, slope = _cubic(_start(leg), tap)
            d_log_h[steps - whole, j] += d_gain[whole] * share
            d_delta += d_gain[whole] * slope * log_h[steps - whole, j] * forwards
    return d_delta
