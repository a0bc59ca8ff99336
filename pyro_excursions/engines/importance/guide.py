"""The proposal for a leg's steps, from a coarse backward recursion, and its adjoint.

The recursion gives the weight still to come from each point of a mesh of spacing 1. The ideal
next step is the Brownian one tilted by that weight. The proposal is the norm of a 3-d Gaussian
with the same second and fourth moments. Its errors cost variance, but cause no bias.
"""

import math
from typing import NamedTuple

import numpy as np

from pyro_excursions.compiling import fast_inlined, fast_kernel
from pyro_excursions.engines.importance.transition import escape

# One step of the recursion reaches _BAND points down the mesh, and _TAPS points in all.
_BAND = 7
_TAPS = 16
_TINY = 1e-250
_SOFTNESS = 1e-4
_LEAST_VARIANCE = 0.003


class Leg(NamedTuple):
    """A leg, in the order in which it is drawn: away from the moment when it is at delta.

    Attributes:
        drift: By step and distance -1, 0, 1, ..., the drift away from the level.
        trend: Its derivative in time.
        direction: +1 if the leg is drawn forwards in time, from `height` to the level; -1 if
            backwards, from the level to `height`.
        height: Delta.
        free: Whether the leg is still under way at the end.
        walled: Whether it must stay within twice `height` of the level.
    """

    drift: np.ndarray
    trend: np.ndarray
    direction: float
    height: float
    free: bool
    walled: bool


class Guide(NamedTuple):
    """By step and distance: the proposal (`centre` is squared), and what the adjoint needs."""

    centre: np.ndarray
    spread: np.ndarray
    ahead: np.ndarray
    log_scale: np.ndarray
    leaving: np.ndarray
    tilt: np.ndarray
    second: np.ndarray
    fourth: np.ndarray
    share: np.ndarray
    share_slope: np.ndarray


@fast_kernel
def bessel_band(width: int) -> np.ndarray:
    """The Bessel-3 step from each distance i to i - _BAND and the points after it."""
    band = np.zeros((width, _TAPS))
    for i in range(width):
        for j in range(max(i - _BAND, 0), i - _BAND + _TAPS):
            band[i, j - i + _BAND] = j * j * math.exp(-0.5 * (i - j) ** 2) * escape(2.0 * i * j)[0]
    return band * math.sqrt(2 / math.pi)


@fast_inlined
def _wall(height: float, distance: int) -> tuple[float, float]:
    # Killing on the mesh alone acts as a wall about 0.6 further out.
    excess = 4 * (distance + 0.6 - 2 * height)
    soft = max(excess, 0.0) + math.log1p(math.exp(-abs(excess)))
    return -soft, 8 * math.exp(excess - soft)


@fast_inlined
def _match(second: float, fourth: float) -> tuple[float, float, float, float]:
    """The squared centre and spread with these moments; the centre's share, and its slope."""
    gap = 2.5 - 1.5 * fourth / (second * second)
    root = math.sqrt(gap * gap + _SOFTNESS)
    share = math.sqrt((gap + root) / (1 + math.sqrt(1 + _SOFTNESS)))
    variance = second * max(1 - share, 0.0) / 3 + _LEAST_VARIANCE
    return second * share, math.sqrt(variance), share, 0.5 * share / root


@fast_inlined
def _convolve_first(band: np.ndarray, padded: np.ndarray, moments: np.ndarray) -> None:
    """Apply a banded matrix to the first row."""
    for i in range(moments.shape[1]):
        mass = 0.0
        for tap in range(_TAPS):
            mass += band[i, tap] * padded[0, i + tap]
        moments[0, i] = mass


@fast_inlined
def _convolve(band: np.ndarray, padded: np.ndarray, moments: np.ndarray) -> None:
    """Apply a banded matrix to three rows at once."""
    for i in range(moments.shape[1]):
        mass = second = fourth = 0.0
        for tap in range(_TAPS):
            mass += band[i, tap] * padded[0, i + tap]
            second += band[i, tap] * padded[1, i + tap]
            fourth += band[i, tap] * padded[2, i + tap]
        moments[0, i], moments[1, i], moments[2, i] = mass, second, fourth


@fast_kernel
def solve_guide(leg: Leg, band: np.ndarray) -> Guide:
    """The weight still to come. `match_steps` fills in the proposal."""
    steps, width = leg.drift.shape[0], leg.drift.shape[1] - 2
    store = np.zeros((9, steps, width))
    ahead, leaving, tilt = store[0], store[1], store[2]
    log_scale, arriving = np.zeros(steps), np.zeros(width)
    padded, moments = np.zeros((1, width + _TAPS)), np.zeros((1, width))
    end = leg.height if leg.direction < 0 else 0.0
    for k in range(steps - 1, -1, -1):
        row, work = leg.drift[k], 0.0
        for j in range(width):
            if j:
                work += 0.5 * leg.direction * (row[j] + row[j + 1])
            cost = 0.25 * (row[j + 1] ** 2 + 0.5 * (row[j + 2] - row[j]))
            leaving[k, j], arriving[j] = -work - cost, work - cost
        if k == steps - 1 and not leg.free:
            for j in range(width):
                near = math.exp(-0.5 * (j - end) ** 2) * escape(2 * j * end)[0]
                ahead[k, j] = max(near, _TINY)
            continue
        top, largest = -math.inf, _TINY
        for j in range(width):
            arriving[j] += leaving[k + 1, j] if k < steps - 1 else -math.log(max(j, 1))
            if leg.walled:
                arriving[j] += _wall(leg.height, j)[0]
            top = max(top, arriving[j])
        for j in range(width):
            later = ahead[k + 1, j] if k < steps - 1 else 1.0
            if later > _TINY and arriving[j] - top > -500:
                tilt[k, j] = math.exp(arriving[j] - top) * later
                largest = max(largest, tilt[k, j])
        log_scale[k] = top + math.log(largest) + (log_scale[k + 1] if k < steps - 1 else 0.0)
        for j in range(width):
            tilt[k, j] = tilt[k, j] / largest if tilt[k, j] > _TINY else 0.0
            padded[0, _BAND + j] = tilt[k, j]
        _convolve_first(band, padded, moments)
        for i in range(width):
            ahead[k, i] = moments[0, i] if moments[0, i] > _TINY else _TINY
    return Guide(
        store[3], store[4], ahead, log_scale, leaving, tilt, store[5], store[6], store[7], store[8]
    )


@fast_kernel
def match_steps(guide: Guide, band: np.ndarray, longest: float) -> None:
    """Fill in the proposal for the steps that legs of at most this length take."""
    steps, width = guide.ahead.shape
    padded, moments = np.zeros((3, width + _TAPS)), np.zeros((3, width))
    first = max(steps - 1 - int(longest), 0)
    for k in range(first, steps):
        for j in range(width):
            padded[0, _BAND + j] = guide.tilt[k, j]
            padded[1, _BAND + j] = guide.tilt[k, j] * (j * j)
            padded[2, _BAND + j] = guide.tilt[k, j] * (j * j * j * j)
        _convolve(band, padded, moments)
        for i in range(width):
            guide.second[k, i], guide.fourth[k, i] = moments[1, i], moments[2, i]
    # One long loop without branches vectorises; a loop for each step is too short to.
    ahead = guide.ahead[first:].ravel()
    second, fourth = guide.second[first:].ravel(), guide.fourth[first:].ravel()
    centre, spread = guide.centre[first:].ravel(), guide.spread[first:].ravel()
    share, share_slope = guide.share[first:].ravel(), guide.share_slope[first:].ravel()
    for i in range(len(ahead)):
        second[i], fourth[i] = second[i] / ahead[i], fourth[i] / ahead[i]
    for i in range(len(ahead)):
        centre[i], spread[i], share[i], share_slope[i] = _match(second[i], fourth[i])
    for k in range(first, steps):
        for i in range(width):
            if guide.ahead[k, i] <= _TINY:
                guide.centre[k, i], guide.spread[k, i] = i * i + 1, 1.0


@fast_kernel
def guide_adjoint(
    leg: Leg, guide: Guide, band: np.ndarray, gradient: np.ndarray, d_outlook: np.ndarray
) -> float:
    """Carry derivatives back to the drift, and return the one in the height.

    `gradient` holds those in the drift, trend, centre and spread, and the first is added to.
    `d_outlook` is the one in log(ahead) + leaving; it is overwritten.
    """
    steps, width = guide.ahead.shape
    d_arriving, d_moments, d_height = np.zeros(width), np.zeros((3, width + _TAPS)), 0.0
    # Row j holds the chances of arriving at j, from j + _BAND + 1 - _TAPS onwards.
    lead, arrivals, sums = (_TAPS - _BAND - 1, np.zeros((width, _TAPS)), np.zeros((3, width)))
    for j in range(width):
        for i in range(max(j - lead, 0), min(j + _BAND + 1, width)):
            arrivals[j, i - j + lead] = band[i, j - i + _BAND]
    end = leg.height if leg.direction < 0 else 0.0
    for k in range(steps):
        d_moments.fill(0.0)
        pinned, walked = k == steps - 1 and not leg.free, False
        for i in range(width):
            d_centre, d_spread, d_log = (gradient[2, k, i], gradient[3, k, i], d_outlook[k, i])
            if guide.ahead[k, i] <= _TINY or (d_centre == 0 and d_spread == 0 and d_log == 0):
                continue
            if pinned:
                if leg.direction < 0:
                    d_height += d_log * (i - end + 2 * i * escape(2 * i * end)[1])
                continue
            if d_centre == 0 and d_spread == 0:
                d_moments[0, lead + i] = d_log / guide.ahead[k, i]
                continue
            second, fourth, walked = guide.second[k, i], guide.fourth[k, i], True
            spread, share = guide.spread[k, i], guide.share[k, i]
            by_spread = d_spread / (6 * spread)
            d_fourth = -1.5 * (d_centre - by_spread) * guide.share_slope[k, i] / second
            d_second = d_centre * share + by_spread * (1 - share) - 2 * d_fourth * fourth / second
            d_mass = d_log - d_second * second - d_fourth * fourth
            inverse = 1 / guide.ahead[k, i]
            d_moments[0, lead + i] = d_mass * inverse
            d_moments[1, lead + i] = d_second * inverse
            d_moments[2, lead + i] = d_fourth * inverse
        if walked:
            _convolve(arrivals, d_moments, sums)
            for j in range(width):
                sums[0, j] += (j * j) * (sums[1, j] + (j * j) * sums[2, j])
        else:
            _convolve_first(arrivals, d_moments, sums)
        for j in range(width):
            d_arriving[j] = guide.tilt[k, j] * sums[0, j]
        row, d_row, d_work = leg.drift[k], gradient[0, k], 0.0
        for j in range(width - 1, -1, -1):
            if k < steps - 1:
                d_outlook[k + 1, j] += d_arriving[j]
            if leg.walled:
                d_height += d_arriving[j] * _wall(leg.height, j)[1]
            d_cost = -0.25 * (d_arriving[j] + d_outlook[k, j])
            d_work += 0.5 * leg.direction * (d_arriving[j] - d_outlook[k, j])
            d_row[j + 1] += 2 * row[j + 1] * d_cost
            d_row[j + 2] += 0.5 * d_cost
            d_row[j] -= 0.5 * d_cost
            if j:
                d_row[j] += d_work
                d_row[j + 1] += d_work
    return d_height
