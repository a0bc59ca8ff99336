"""The proposal for a leg's steps: Doob's h-transform on a coarse mesh, and its adjoint.

A backward recursion gives h, the weight still to come from each point of a mesh of spacing 1. The
ideal next step is the diffusion's own, tilted by h. The proposal is the norm of a 3-d Gaussian
with the same second and fourth moments. Its errors cost variance, but cause no bias.

The recursion is in logs, and sums each step around its likeliest end. So no drift is too strong
for it, and no length too unlikely.
"""

import math
from typing import NamedTuple

import numpy as np

from pyro_excursions.compiling import fast_inlined, fast_kernel
from pyro_excursions.engines.importance.leg import (
    CENTRE,
    SPREAD,
    Leg,
    last_step_adjoint,
    log_last_step,
    spline,
    spline_adjoint,
)

# A step is summed over _TAPS ends, of which _BELOW lie below the likeliest.
_TAPS, _BELOW = 12, 5
# From this distance on, a step cannot touch the level and come back.
_CLEAR = 12
_LOG_ZERO = -1e300
_SOFTNESS = 1e-4
_LEAST_VARIANCE = 0.003

# The rows of a step's workspace. The first three are by twice the distance halfway.
_MOVE, _PRECISION, _OFFSET, _LATER, _MASS, _WORKSPACE_ROWS = range(6)
# The rows of `mesh_constants`.
_SQUARE, _LOG, _LOG_SCALE, _AVOIDS = range(4)


class HTransform(NamedTuple):
    """By step and distance: the proposal, and what the adjoint needs.

    Attributes:
        log_h: The log of the weight to come, over the distance.
        second, fourth: The moments of the step's end.
        first_end: The lowest end in the step's sum.
        centre, spread: The proposal's Gaussian; `centre` is squared.
    """

    log_h: np.ndarray
    second: np.ndarray
    fourth: np.ndarray
    first_end: np.ndarray
    centre: np.ndarray
    spread: np.ndarray


@fast_kernel
def mesh_constants(width: int) -> np.ndarray:
    """By distance: its square and log, and the log of what a step's sum from it is scaled by.

    Then, for each start, the chance that a bridge to each end avoids the level. That from the
    level itself is the limit, divided by twice the start.
    """
    constants = np.ones((_AVOIDS + _CLEAR + 1, width + _TAPS))
    for j in range(width + _TAPS):
        constants[_SQUARE, j], constants[_LOG, j] = j * j, math.log(j) if j else _LOG_ZERO
        constants[_LOG_SCALE, j] = 0.5 * math.log(2 / math.pi) - math.log(max(2 * j, 1))
        constants[_AVOIDS, j] = j
        for i in range(1, _CLEAR + 1 if j < _CLEAR else 0):
            constants[_AVOIDS + i, j] = -math.expm1(-2.0 * i * j)
    return constants


@fast_inlined
def _exp(x: float) -> float:
    """Close to exp where that is not tiny, and never 0 or inf. Unlike exp, this vectorises."""
    x = min(max(x, -64.0), 64.0) / 64
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x / 24)))
    for _ in range(6):
        power *= power
    return power


@fast_inlined
def _wall(delta: float, distance: int) -> tuple[float, float]:
    # Killing on the mesh alone acts as a wall about 0.6 further out.
    excess = 4 * (distance + 0.6 - 2 * delta)
    soft = max(excess, 0.0) + math.log1p(math.exp(-abs(excess)))
    return -soft, 8 * math.exp(excess - soft)


@fast_inlined
def _match(second: float, fourth: float) -> tuple[float, float, float]:
    """The Gaussian with these moments: its spread, its centre's share, and that share's slope."""
    gap = 2.5 - 1.5 * fourth / (second * second)
    root = math.sqrt(gap * gap + _SOFTNESS)
    share = math.sqrt((gap + root) / (1 + math.sqrt(1 + _SOFTNESS)))
    variance = second * max(1 - share, 0.0) / 3 + _LEAST_VARIANCE
    return math.sqrt(variance), share, 0.5 * share / root


@fast_inlined
def _prepare(leg: Leg, log_h: np.ndarray, k: int, constants: np.ndarray, work: np.ndarray) -> None:
    """Step k as a Gaussian, for a drift that is linear halfway; and the log weight after it."""
    ends, last = leg.widths[k + 1], k == len(log_h) - 1
    for n in range(leg.widths[k] + ends):
        drift, slope, _ = spline(leg.drift, k, 0.5 * n)
        push = drift - slope * spline(leg.trend, k, 0.5 * n)[0] / 12
        work[_PRECISION, n] = precision = 1 + slope * slope / 12
        work[_MOVE, n], work[_OFFSET, n] = (
            leg.direction * push / precision,
            1 - precision - slope / 2,
        )
    for j in range(ends):
        work[_LATER, j] = 0.0 if last else log_h[k + 1, j] + constants[_LOG, j]
        if leg.walled:
            work[_LATER, j] += _wall(leg.delta, j)[0]
    work[_LATER, 0] = _LOG_ZERO
    for j in range(ends, ends + _TAPS):
        work[_LATER, j] = _LOG_ZERO


@fast_inlined
def _log_term(work: np.ndarray, i: int, j: int, jump: float) -> float:
    miss = jump - work[_MOVE, i + j]
    return work[_LATER, j] + work[_OFFSET, i + j] - 0.5 * work[_PRECISION, i + j] * miss * miss


@fast_inlined
def _step_back(
    leg: Leg, h: HTransform, k: int, constants: np.ndarray, work: np.ndarray, taps: np.ndarray
) -> None:
    likeliest, last = 1, leg.widths[k + 1] - 1
    for i in range(leg.widths[k]):
        # The likeliest end never falls as the start rises.
        peak = _log_term(work, i, likeliest, likeliest - i)
        while likeliest < last:
            above = _log_term(work, i, likeliest + 1, likeliest + 1 - i)
            if not above > peak:
                break
            likeliest, peak = (likeliest + 1) & 0xFFFFFF, above
        h.log_h[k, i], h.first_end[k, i] = peak, max(likeliest - _BELOW, 1)
    # Loops without branches or calls let the processor overlap their rounds.
    for i in range(leg.widths[k]):
        first, avoids = h.first_end[k, i] & 0xFFFFFF, _AVOIDS + min(i, _CLEAR)
        peak, mass, second, fourth = h.log_h[k, i], 0.0, 0.0, 0.0
        for tap in range(len(taps)):
            j = first + tap
            term = _exp(_log_term(work, i, j, first - i + taps[tap]) - peak) * constants[avoids, j]
            mass += term
            second += term * constants[_SQUARE, j]
            fourth += term * constants[_SQUARE, j] ** 2
        work[_MASS, i], h.second[k, i], h.fourth[k, i] = mass, second / mass, fourth / mass
    for i in range(leg.widths[k]):
        h.log_h[k, i] += math.log(work[_MASS, i]) + constants[_LOG_SCALE, i]
    for i in range(leg.widths[k]):
        h.spread[k, i], share, _ = _match(h.second[k, i], h.fourth[k, i])
        h.centre[k, i] = h.second[k, i] * share


@fast_kernel
def solve_h_transform(leg: Leg, constants: np.ndarray) -> HTransform:
    steps, width = leg.drift.shape[0], leg.drift.shape[1] - 2
    store, first_end = np.empty((5, steps, width)), np.empty((steps, width), np.int32)
    h = HTransform(store[0], store[1], store[2], first_end, store[3], store[4])
    work, taps = np.zeros((_WORKSPACE_ROWS, 2 * width + _TAPS)), np.arange(float(_TAPS))
    for k in range(steps - 1, -1, -1):
        if k < steps - 1 or leg.free:
            _prepare(leg, h.log_h, k, constants, work)
            _step_back(leg, h, k, constants, work, taps)
            continue
        for i in range(leg.widths[k]):
            h.log_h[k, i], h.centre[k, i], h.spread[k, i] = log_last_step(leg, i, 1.0), 1.0, 1.0
    return h


@fast_inlined
def _sums_adjoint(
    leg: Leg, h: HTransform, k: int, constants: np.ndarray, work: np.ndarray, taps: np.ndarray,
    gradient: np.ndarray, d_log_h: np.ndarray, d_work: np.ndarray,
) -> None:  # fmt: skip
    """Add the derivatives of `_step_back` to `d_work`."""
    for i in range(leg.widths[k]):
        d_centre, d_spread, d_log = gradient[CENTRE, k, i], gradient[SPREAD, k, i], d_log_h[k, i]
        if d_centre == 0 and d_spread == 0 and abs(d_log) < 1e-30:
            continue
        second, fourth = h.second[k, i], h.fourth[k, i]
        spread, share, share_slope = _match(second, fourth)
        by_spread = d_spread / (6 * spread)
        d_fourth = -1.5 * (d_centre - by_spread) * share_slope / second
        d_second = d_centre * share + by_spread * (1 - share) - 2 * d_fourth * fourth / second
        first, avoids = h.first_end[k, i] & 0xFFFFFF, _AVOIDS + min(i, _CLEAR)
        log_mass = h.log_h[k, i] - constants[_LOG_SCALE, i]
        for tap in range(len(taps)):
            j, jump = first + tap, first - i + taps[tap]
            square, miss = constants[_SQUARE, j], jump - work[_MOVE, i + j]
            d_term = d_log + d_second * (square - second) + d_fourth * (square * square - fourth)
            d_term *= _exp(_log_term(work, i, j, jump) - log_mass) * constants[avoids, j]
            d_work[_LATER, j] += d_term
            d_work[_OFFSET, i + j] += d_term
            d_work[_MOVE, i + j] += d_term * miss
            d_work[_PRECISION, i + j] -= 0.5 * d_term * miss * miss


@fast_kernel
def h_transform_adjoint(
    leg: Leg, h: HTransform, constants: np.ndarray, gradient: np.ndarray, d_log_h: np.ndarray
) -> float:
    """Carry derivatives back to the drift and the trend, and return the one in delta.

    Those in the proposal come in `gradient`. `d_log_h` is overwritten.
    """
    steps, width = h.log_h.shape
    work, taps = np.zeros((_WORKSPACE_ROWS, 2 * width + _TAPS)), np.arange(float(_TAPS))
    d_work, d_delta = np.zeros_like(work), 0.0
    for k in range(steps if leg.free else steps - 1):
        _prepare(leg, h.log_h, k, constants, work)
        d_work.fill(0.0)
        _sums_adjoint(leg, h, k, constants, work, taps, gradient, d_log_h, d_work)
        for j in range(1, leg.widths[k + 1]):
            if k < steps - 1:
                d_log_h[k + 1, j] += d_work[_LATER, j]
            if leg.walled:
                d_delta += d_work[_LATER, j] * _wall(leg.delta, j)[1]
        for n in range(leg.widths[k] + leg.widths[k + 1]):
            slope, trend = spline(leg.drift, k, 0.5 * n)[1], spline(leg.trend, k, 0.5 * n)[0]
            # `d_work` lacks the precision that multiplies the miss, which cancels that in the move.
            d_push, d_offset = leg.direction * d_work[_MOVE, n], d_work[_OFFSET, n]
            d_precision = d_work[_PRECISION, n] - d_offset - d_work[_MOVE, n] * work[_MOVE, n]
            d_slope = d_precision * slope / 6 - d_offset / 2 - d_push * trend / 12
            spline_adjoint(gradient, k, 0.5 * n, d_push, d_slope, -d_push * slope / 12)
    for i in range(0 if leg.free else leg.widths[steps - 1]):
        d_delta += last_step_adjoint(leg, i, 1.0, d_log_h[steps - 1, i], gradient)[1]
    return d_delta
