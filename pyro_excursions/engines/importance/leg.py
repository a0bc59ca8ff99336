"""One leg of a cycle: its drift on a mesh, and the density of its steps under that drift."""

import math
from typing import NamedTuple

import numpy as np

from pyro_excursions.compiling import fast_inlined
from pyro_excursions.engines.importance.transition import transition

# The tables of a leg's gradient: in its drift and trend, and in the proposal's centre and spread.
DRIFT, TREND, CENTRE, SPREAD, GRADIENT_TABLES = range(5)


class Leg(NamedTuple):
    """A leg, in the order in which it is drawn: away from the hitting time of delta.

    Attributes:
        drift: By step and distance -1, 0, 1, ..., the drift away from the level.
        trend: Its derivative in time.
        widths: The points of the mesh that are in use before each step, and after the last.
        direction: +1 if the leg is drawn forwards in time, from `delta` to the level; -1 if
            backwards, from the level to `delta`.
        free: Whether the leg is still under way at the end.
        walled: Whether it must stay within twice `delta` of the level.
    """

    drift: np.ndarray
    trend: np.ndarray
    widths: np.ndarray
    direction: float
    delta: float
    free: bool
    walled: bool


@fast_inlined
def cell(place: float, last: int) -> int:
    # The mask tells the compiler that the index cannot count from the end.
    return (int(place) if place < last else last) & 0xFFFFFF


@fast_inlined
def spline(table: np.ndarray, k: int, distance: float) -> tuple[float, float, float]:
    """A quadratic B-spline and two derivatives. It blurs the drift as much as a bridge does."""
    j = cell(distance + 0.5, table.shape[1] - 3)
    low, middle, high, offset = table[k, j], table[k, j + 1], table[k, j + 2], distance - j
    bend, slope = low - 2 * middle + high, 0.5 * (high - low)
    return middle + bend / 8 + offset * (slope + 0.5 * bend * offset), slope + bend * offset, bend


@fast_inlined
def spline_adjoint(
    gradient: np.ndarray, k: int, distance: float, d_drift: float, d_slope: float, d_trend: float
) -> None:
    """Add derivatives in the drift, slope and trend at a distance to those in a leg's tables."""
    j = cell(distance + 0.5, gradient.shape[2] - 3)
    offset = distance - j
    low, high = 0.5 * (offset - 0.5) ** 2, 0.5 * (offset + 0.5) ** 2
    gradient[DRIFT, k, j] += d_drift * low + d_slope * (offset - 0.5)
    gradient[DRIFT, k, j + 1] += d_drift * (1 - low - high) - 2 * d_slope * offset
    gradient[DRIFT, k, j + 2] += d_drift * high + d_slope * (offset + 0.5)
    gradient[TREND, k, j] += d_trend * low
    gradient[TREND, k, j + 1] += d_trend * (1 - low - high)
    gradient[TREND, k, j + 2] += d_trend * high


@fast_inlined
def step_density(
    here: float, there: float, span: float, direction: float,
    drift: float, slope: float, bend: float, trend: float, twist: float,
) -> tuple[float, float, float, float, float, float, float]:  # fmt: skip
    """As `transition`, for the last `span` of a step that is drawn in this direction.

    The drift and the trend, with their derivatives in the distance, are those halfway there.
    """
    root = math.sqrt(span)
    inverse, delay, forwards = 1 / root, 0.5 * direction * (1 - span), direction > 0
    x, y = here if forwards else there, there if forwards else here
    exponent, factor, d_x, d_y, d_drift, d_slope, d_trend = transition(
        x * inverse, y * inverse, (drift + trend * delay) * root, slope * span, trend * span * root
    )
    d_x, d_y, d_drift, d_slope = d_x * inverse, d_y * inverse, d_drift * root, d_slope * span
    d_trend = d_trend * span * root + d_drift * delay
    d_middle = 0.5 * (d_drift * slope + d_slope * bend + d_trend * twist)
    d_here, d_there = d_middle + (d_x if forwards else d_y), d_middle + (d_y if forwards else d_x)
    factor *= inverse * inverse * inverse
    return exponent, factor, d_here, d_there, d_drift, d_slope, d_trend


@fast_inlined
def _last_step(
    leg: Leg, here: float, span: float
) -> tuple[float, tuple[float, float, float, float, float, float, float]]:
    k, there = len(leg.drift) - 1, leg.delta if leg.direction < 0 else 0.0
    middle = 0.5 * (here + there)
    drift, slope, bend = spline(leg.drift, k, middle)
    trend, twist, _ = spline(leg.trend, k, middle)
    return middle, step_density(here, there, span, leg.direction, drift, slope, bend, trend, twist)


@fast_inlined
def log_last_step(leg: Leg, here: float, span: float) -> float:
    """The log-density of the step that ends a leg which is not free."""
    density = _last_step(leg, here, span)[1]
    return density[0] + math.log(max(density[1], 1e-300))


@fast_inlined
def last_step_adjoint(
    leg: Leg, here: float, span: float, d_log: float, gradient: np.ndarray
) -> tuple[float, float]:
    """Add to `gradient`, and return the derivatives in `here` and in the leg's end."""
    middle, (_, _, d_here, d_there, d_drift, d_slope, d_trend) = _last_step(leg, here, span)
    k = len(leg.drift) - 1
    spline_adjoint(gradient, k, middle, d_log * d_drift, d_log * d_slope, d_log * d_trend)
    return d_log * d_here, d_log * d_there if leg.direction < 0 else 0.0
