"""From hazards on two grids to densities and survival at any length, and back.

The log-hazard is extrapolated from a fine and a coarse solve, joined by straight lines, and
integrated exactly. Any hazard defines a law, so probabilities sum to at most 1 by construction,
and no parameter value can gain mass from an error of the grid.
"""

import math
from typing import Any

import numpy as np

from pyro_excursions.compiling import inlined, kernel


@inlined
def _segment(start: float, rise: float, fraction: float, end: float) -> tuple[float, float]:
    """Integrals of h(u) and u h(u) up to `fraction`, where h = start exp(rise u) reaches `end`."""
    change = rise * fraction
    if abs(change) < 1e-4:
        return start * fraction * (1 + change / 2 + change**2 / 6), start * fraction**2 * (
            0.5 + change / 3
        )
    area = (end - start) / rise
    return area, (fraction * end - area) / rise


@inlined
def _locate(ages: Any, steps: int, length: float) -> int:
    low, size = 0, steps
    while size > 1:
        half = size // 2
        low += half * (ages[low + half] <= length)
        size -= half
    return low


@inlined
def _correction(fine: float, coarse: float) -> tuple[float, float]:
    """Richardson's correction to a log-hazard, capped where the grids disagree; and its slope."""
    gap = math.log(fine / coarse) / 3
    damping = 1 / math.sqrt(1 + gap * gap)
    return gap * damping, damping**3 / 3


@kernel
def _curves(ages: Any, fine: Any, coarse: Any, lane: int, steps: int, blend: float) -> Any:
    """Rows: the hazard, its log, its integral, and the slope of the correction; by output."""
    curves = np.zeros((4, fine.shape[1], steps + 1))
    for k in range(fine.shape[1]):
        hazard, log_hazard, integral, slope = curves[0, k], curves[1, k], curves[2, k], curves[3, k]
        previous = 0.0
        for n in range(2, steps + 1, 2):
            shift, slope[n] = _correction(fine[n, k, lane], coarse[n // 2, k, lane])
            log_hazard[n - 1] = math.log(fine[n - 1, k, lane]) + blend * (previous + shift) / 2
            log_hazard[n] = math.log(fine[n, k, lane]) + blend * shift
            previous = shift
        log_hazard[0] = log_hazard[1]
        hazard[0] = math.exp(log_hazard[0])
        for n in range(steps):
            hazard[n + 1] = math.exp(log_hazard[n + 1])
            area, _ = _segment(hazard[n], log_hazard[n + 1] - log_hazard[n], 1.0, hazard[n + 1])
            integral[n + 1] = integral[n] + area * (ages[n + 1] - ages[n])
    return curves


@kernel
def read(
    ages: Any,
    fine: Any,
    coarse: Any,
    blend: float,
    steps: Any,
    bounds: Any,
    lengths: Any,
    places: Any,
    log_hazards: Any,
    log_survival: Any,
) -> None:
    """Evaluate each lane at its lengths, those from `bounds[lane]` to `bounds[lane + 1]`."""
    for lane in range(len(steps)):
        curves = _curves(ages, fine, coarse, lane, steps[lane], blend)
        for i in range(bounds[lane], bounds[lane + 1]):
            places[i] = _locate(ages, steps[lane], lengths[i])
        for k in range(fine.shape[1]):
            hazard, log_hazard, integral = curves[0, k], curves[1, k], curves[2, k]
            for i in range(bounds[lane], bounds[lane + 1]):
                n = places[i]
                step, rise = ages[n + 1] - ages[n], log_hazard[n + 1] - log_hazard[n]
                fraction = (lengths[i] - ages[n]) / step
                log_hazards[i, k] = log_hazard[n] + fraction * rise
                area, _ = _segment(hazard[n], rise, fraction, math.exp(log_hazards[i, k]))
                log_survival[i] -= integral[n] + area * step


@kernel
def read_back(
    ages: Any,
    fine: Any,
    coarse: Any,
    blend: float,
    steps: Any,
    bounds: Any,
    lengths: Any,
    places: Any,
    log_hazards: Any,
    by_log_hazards: Any,
    by_log_survival: Any,
    fine_grad: Any,
    coarse_grad: Any,
) -> None:
    """The gradient of `read` in the logs of both grids' hazards."""
    for lane in range(len(steps)):
        last = steps[lane]
        curves = _curves(ages, fine, coarse, lane, last, blend)
        for k in range(fine.shape[1]):
            hazard, log_hazard, slope = curves[0, k], curves[1, k], curves[3, k]
            by_log, by_integral = np.zeros(last + 2), np.zeros(last + 1)
            for i in range(bounds[lane], bounds[lane + 1]):
                n = places[i]
                step, rise = ages[n + 1] - ages[n], log_hazard[n + 1] - log_hazard[n]
                fraction = (lengths[i] - ages[n]) / step
                area, moment = _segment(hazard[n], rise, fraction, math.exp(log_hazards[i, k]))
                direct, spent = by_log_hazards[i, k], by_log_survival[i] * step
                by_log[n] += direct * (1 - fraction) - spent * (area - moment)
                by_log[n + 1] += direct * fraction - spent * moment
                by_integral[n] -= by_log_survival[i]
            later = 0.0
            for n in range(last - 1, -1, -1):
                later += by_integral[n + 1]
                rise = log_hazard[n + 1] - log_hazard[n]
                area, moment = _segment(hazard[n], rise, 1.0, hazard[n + 1])
                by_log[n] += later * (ages[n + 1] - ages[n]) * (area - moment)
                by_log[n + 1] += later * (ages[n + 1] - ages[n]) * moment
            by_log[1] += by_log[0]
            for n in range(2, last + 1, 2):
                by_gap = blend * slope[n] * (by_log[n] + (by_log[n - 1] + by_log[n + 1]) / 2)
                fine_grad[n - 1, k, lane] = by_log[n - 1]
                fine_grad[n, k, lane] = by_log[n] + by_gap
                coarse_grad[n // 2, k, lane] = -by_gap
