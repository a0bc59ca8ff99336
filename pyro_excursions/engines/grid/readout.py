"""From hazards on two grids to densities and survival at any length, and back.

The log-hazard is extrapolated from a fine and a coarse solve. Within a step the hazard is an
exponential times a cubic, which makes its slope continuous, and it is integrated exactly. Any
hazard defines a law, so probabilities sum to at most 1 by construction, and no parameter value can
gain mass from an error of the grid.
"""

import math
from typing import Any

import numpy as np

from pyro_excursions.compiling import inlined, kernel

# The rows of a lane's curves. A step's bends are the cubic's slopes at its two ends.
_HAZARD, _LOG, _INTEGRAL, _CORRECTION, _EARLY_BEND, _LATE_BEND = range(6)
# Bends level off at this size, well short of the 4 at which the cubic would reach 0.
_MOST_BEND = 2.0


@inlined
def _moments(start: float, end: float, rise: float, share: float) -> Any:
    """Integrals of u**k h(u) up to `share`, for k = 0..4. h = start exp(rise u) reaches `end`."""
    change = rise * share
    if abs(change) < 0.05:
        # The recurrence loses digits upwards here, and gains them downwards.
        m4 = end * (1 / 5 - change * (1 / 30 - change * (1 / 210 - change * (1 / 1680))))
        m3 = (end - change * m4) * (1 / 4)
        m2 = (end - change * m3) * (1 / 3)
        m1 = (end - change * m2) * (1 / 2)
        m0 = end - change * m1
    else:
        inverse = 1 / change
        m0 = (end - start) * inverse
        m1 = (end - m0) * inverse
        m2 = (end - 2 * m1) * inverse
        m3 = (end - 3 * m2) * inverse
        m4 = (end - 4 * m3) * inverse
    square = share * share
    return m0 * share, m1 * square, m2 * square * share, m3 * square**2, m4 * square**2 * share


@inlined
def _within(curve: Any, n: int, share: float) -> Any:
    """In step n: the exponential's log at `share`, the cubic there, and the hazard's integral,
    with that integral's slopes in the rise and the two bends.
    """
    early, late = curve[_EARLY_BEND, n], curve[_LATE_BEND, n]
    rise = curve[_LOG, n + 1] - curve[_LOG, n]
    level = curve[_LOG, n] + share * rise
    end = curve[_HAZARD, n + 1] if share == 1 else math.exp(level)
    m0, m1, m2, m3, m4 = _moments(curve[_HAZARD, n], end, rise, share)
    by_early, by_late = m1 - 2 * m2 + m3, m2 - m3
    by_rise = m1 + early * (m2 - 2 * m3 + m4) + late * (m3 - m4)
    cubic = 1 + share * (1 - share) * ((1 - share) * early + share * late)
    return level, cubic, m0 + early * by_early + late * by_late, by_rise, by_early, by_late


@inlined
def _correction(fine: float, coarse: float) -> tuple[float, float]:
    """Richardson's correction to a log-hazard, capped where the grids disagree; and its slope."""
    gap = math.log(fine / coarse) / 3
    damping = 1 / math.sqrt(1 + gap * gap)
    return gap * damping, damping**3 / 3


@inlined
def _capped(bend: float) -> float:
    return bend / math.sqrt(1 + (bend / _MOST_BEND) ** 2)


@inlined
def _slope_of_cap(capped: float) -> float:
    rest = max(1 - (capped / _MOST_BEND) ** 2, 0.0)
    return rest * math.sqrt(rest)


@kernel
def _curves(
    ages: Any, restarts: Any, fine: Any, coarse: Any, lane: int, steps: int, blend: float
) -> Any:
    """One lane's curves: [outputs, rows, steps + 1]."""
    curves = np.zeros((fine.shape[1], 6, steps + 1))
    for k, curve in enumerate(curves):
        logs, previous = curve[_LOG], 0.0
        for n in range(2, steps + 1, 2):
            shift, curve[_CORRECTION, n] = _correction(fine[n, k, lane], coarse[n // 2, k, lane])
            logs[n - 1] = math.log(fine[n - 1, k, lane]) + blend * (previous + shift) / 2
            logs[n] = math.log(fine[n, k, lane]) + blend * shift
            previous = shift
        logs[0] = logs[1]
        for n in range(2, steps):
            if not restarts[n]:
                before, after = ages[n] - ages[n - 1], ages[n + 1] - ages[n]
                turn = (logs[n] - logs[n - 1]) / before - (logs[n + 1] - logs[n]) / after
                turn /= before + after
                curve[_LATE_BEND, n - 1] = _capped(turn * before**2)
                curve[_EARLY_BEND, n] = _capped(turn * after**2)
        curve[_HAZARD, 0] = math.exp(logs[0])
        for n in range(steps):
            curve[_HAZARD, n + 1] = math.exp(logs[n + 1])
            area = _within(curve, n, 1.0)[2] * (ages[n + 1] - ages[n])
            curve[_INTEGRAL, n + 1] = curve[_INTEGRAL, n] + area
    return curves


@inlined
def _locate(ages: Any, steps: int, length: float) -> int:
    low, size = 0, steps
    while size > 1:
        half = size // 2
        low += half * (ages[low + half] <= length)
        size -= half
    return low


@kernel
def read(block: Any, places: Any, log_hazards: Any, log_survival: Any) -> None:
    """Evaluate each lane at its lengths, those from `bounds[lane]` to `bounds[lane + 1]`."""
    all_ages, restarts, fine, coarse, blend, steps, bounds, lengths = block
    for lane in range(len(steps)):
        own = min(lane, len(all_ages) - 1)
        ages = all_ages[own]
        curves = _curves(ages, restarts[own], fine, coarse, lane, steps[lane], blend)
        for i in range(bounds[lane], bounds[lane + 1]):
            places[i] = _locate(ages, steps[lane], lengths[i])
        for k, curve in enumerate(curves):
            for i in range(bounds[lane], bounds[lane + 1]):
                n = places[i]
                step = ages[n + 1] - ages[n]
                level, cubic, area, _, _, _ = _within(curve, n, (lengths[i] - ages[n]) / step)
                log_hazards[i, k] = level + math.log(cubic)
                log_survival[i] -= curve[_INTEGRAL, n] + area * step


@inlined
def _add(grads: Any, n: int, level: float, rise: float, early: float, late: float) -> None:
    grads[_LOG, n] += level - rise
    grads[_LOG, n + 1] += rise
    grads[_EARLY_BEND, n] += early
    grads[_LATE_BEND, n] += late


@inlined
def _through_bends(ages: Any, restarts: Any, curve: Any, grads: Any, steps: int) -> None:
    for n in range(2, steps):
        if not restarts[n]:
            before, after = ages[n] - ages[n - 1], ages[n + 1] - ages[n]
            late = grads[_LATE_BEND, n - 1] * _slope_of_cap(curve[_LATE_BEND, n - 1]) * before**2
            early = grads[_EARLY_BEND, n] * _slope_of_cap(curve[_EARLY_BEND, n]) * after**2
            by_turn = (late + early) / (before + after)
            grads[_LOG, n - 1] -= by_turn / before
            grads[_LOG, n] += by_turn / before + by_turn / after
            grads[_LOG, n + 1] -= by_turn / after


@kernel
def read_back(
    block: Any,
    places: Any,
    by_log_hazards: Any,
    by_log_survival: Any,
    lengths_grad: Any,
    fine_grad: Any,
    coarse_grad: Any,
) -> None:
    """The gradient of `read` in the lengths, and in the logs of both grids' hazards."""
    all_ages, restarts, fine, coarse, blend, steps, bounds, lengths = block
    for lane in range(len(steps)):
        own, last = min(lane, len(all_ages) - 1), steps[lane]
        ages = all_ages[own]
        for k, curve in enumerate(_curves(ages, restarts[own], fine, coarse, lane, last, blend)):
            grads = np.zeros((6, last + 2))
            for i in range(bounds[lane], bounds[lane + 1]):
                n = places[i]
                step = ages[n + 1] - ages[n]
                share = (lengths[i] - ages[n]) / step
                level, cubic, area, by_rise, by_early, by_late = _within(curve, n, share)
                direct, spent, rest = by_log_hazards[i, k], by_log_survival[i] * step, 1 - share
                bent = direct * share * rest / cubic
                early, late = bent * rest - spent * by_early, bent * share - spent * by_late
                _add(grads, n, direct - spent * area, direct * share - spent * by_rise, early, late)
                grads[_INTEGRAL, n] -= by_log_survival[i]
                slope = curve[_EARLY_BEND, n] * rest * (1 - 3 * share)
                slope += curve[_LATE_BEND, n] * share * (2 - 3 * share)
                slope = slope / cubic + curve[_LOG, n + 1] - curve[_LOG, n]
                lengths_grad[i] += (direct * slope - spent * math.exp(level) * cubic) / step
            later = 0.0
            for n in range(last - 1, -1, -1):
                later += grads[_INTEGRAL, n + 1]
                _, _, area, by_rise, by_early, by_late = _within(curve, n, 1.0)
                cotangent = later * (ages[n + 1] - ages[n])
                _add(
                    grads,
                    n,
                    cotangent * area,
                    cotangent * by_rise,
                    cotangent * by_early,
                    cotangent * by_late,
                )
            _through_bends(ages, restarts[own], curve, grads, last)
            by_log = grads[_LOG]
            by_log[1] += by_log[0]
            for n in range(2, last + 1, 2):
                by_shift = by_log[n] + (by_log[n - 1] + by_log[n + 1]) / 2
                by_gap = blend * curve[_CORRECTION, n] * by_shift
                fine_grad[n - 1, k, lane] = by_log[n - 1]
                fine_grad[n, k, lane] = by_log[n] + by_gap
                coarse_grad[n // 2, k, lane] = -by_gap
