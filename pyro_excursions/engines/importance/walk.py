"""Draw one leg from its guide, weight it, and differentiate the weight along the path."""

import math

import numpy as np

from pyro_excursions.engines.importance.guide import Guide, Leg
from pyro_excursions.engines.importance.transition import escape, kernel, transition

# The columns of the tape: where a step was, and the derivatives of its log weight and its end.
(
    _FROM, _MIDDLE, _D_FROM, _D_TO, _D_DRIFT, _D_SLOPE, _D_TREND, _D_SPAN, _D_HEIGHT,
    _D_CENTRE, _D_SPREAD, _TO_BY_CENTRE, _TO_BY_SPREAD, TAPE_WIDTH,
) = range(14)  # fmt: skip

_LOG_SHARED_CONSTANT = 0.5 * math.log(2 / math.pi)


@kernel
def _spline(low: float, middle: float, high: float, offset: float) -> tuple[float, float, float]:
    """A quadratic B-spline and two derivatives. It blurs the drift as much as a bridge does."""
    bend = low - 2 * middle + high
    slope = 0.5 * (high - low)
    return middle + bend / 8 + offset * (slope + 0.5 * bend * offset), slope + bend * offset, bend


@kernel
def _first_step(length: float, steps: int, free: bool) -> tuple[int, float]:
    whole = min(int(length), steps - 1)
    # A step whose end is drawn must stay well above the rounding of the state.
    return steps - 1 - whole, max(length - whole, 1e-9 if whole or free else 1e-40)


@kernel
def walk(
    leg: Leg, guide: Guide, length: float, noise: np.ndarray, tape: np.ndarray
) -> tuple[float, float]:
    """The log weight of a leg of this length, and the farthest that it went.

    `noise` has a normal and a chi-square of two degrees for each time on the grid.
    """
    drifts, trends, centres, spreads = leg.drift, leg.trend, guide.centre, guide.spread
    steps, width = centres.shape
    forwards = leg.direction > 0
    first, span = _first_step(length, steps, leg.free)
    here = leg.height if forwards else 0.0
    log_weight, product, farthest = 0.0, leg.height, here
    for k in range(first, steps):
        root = inverse_root = 1.0
        if k == first:
            root = math.sqrt(span)
            inverse_root = 1 / root
        d_to = d_centre = d_spread = 0.0
        if k == steps - 1 and not leg.free:
            there = 0.0 if forwards else leg.height
            log_weight += _LOG_SHARED_CONSTANT
            product *= 0.5
        else:
            place = min(width - 1.0, here)
            j = min(int(place), width - 2)
            centre = centres[k, j] + (place - j) * (centres[k, j + 1] - centres[k, j])
            spread = spreads[k, j] + (place - j) * (spreads[k, j + 1] - spreads[k, j])
            if k == first:
                blend = span / (span + (1 - span) * spread * spread)
                centre, spread = here + blend * (centre - here), spread * math.sqrt(blend)
            time = k + 1 if forwards else steps - 1 - k
            normal, chi_square = noise[time, 0], noise[time, 1]
            along = centre + spread * normal
            there = math.sqrt(along * along + spread * spread * chi_square)
            if not there < 1e6:
                return -math.inf, farthest
            precision = 1 / (spread * spread)
            pull = (there - centre) * precision
            overlap = 2 * centre * there * precision
            clear, d_clear = escape(overlap)
            log_weight += 0.5 * pull * (there - centre)
            product *= spread * spread * spread / clear
            d_to = pull - 2 * d_clear * centre * precision
            d_centre = -pull - 2 * d_clear * there * precision
            d_spread = (3 - pull * (there - centre) + 2 * d_clear * overlap) * spread * precision
            inverse = 1 / there
            tape[k, _TO_BY_CENTRE] = along * inverse
            tape[k, _TO_BY_SPREAD] = (along * normal + spread * chi_square) * inverse
            if k == steps - 1:
                product *= inverse
                d_to -= inverse

        middle = 0.5 * (here + there)
        j = min(int(middle + 0.5), width - 1)
        offset = middle - j
        drift, slope, bend = _spline(drifts[k, j], drifts[k, j + 1], drifts[k, j + 2], offset)
        trend, twist, _ = _spline(trends[k, j], trends[k, j + 1], trends[k, j + 2], offset)
        delay = 0.5 * leg.direction * (1 - span)
        drift += trend * delay
        x, y = (here, there) if forwards else (there, here)
        exponent, factor, d_x, d_y, d_drift, d_slope, d_trend = transition(
            x * inverse_root, y * inverse_root, drift * root, slope * span, trend * span * root
        )
        log_weight += exponent
        product *= factor * inverse_root**3
        d_x, d_y, d_drift = d_x * inverse_root, d_y * inverse_root, d_drift * root
        d_slope, d_trend = d_slope * span, d_trend * span * root
        d_span = 0.5 * (d_drift * drift - d_x * x - d_y * y - 3) + d_slope * slope
        d_span += 1.5 * d_trend * trend - 0.5 * leg.direction * d_drift * trend * span
        d_trend += d_drift * delay
        d_middle = 0.5 * (d_drift * slope + d_slope * bend + d_trend * twist)
        d_from = d_middle + (d_x if forwards else d_y)
        d_to += d_middle + (d_y if forwards else d_x)
        d_height = 0.0
        if leg.walled:
            room, next_room = 2 * leg.height - here, 2 * leg.height - there
            if next_room <= 0:
                return -math.inf, farthest
            overlap = 2 * room * next_room / span
            clear, d_clear = escape(overlap)
            product *= clear * overlap
            d_log = 1 + d_clear * overlap
            d_from -= d_log / room
            d_to -= d_log / next_room
            d_height = 2 * d_log * (1 / room + 1 / next_room)
            d_span -= d_log
        if not 1e-100 < product < 1e100:
            log_weight, product = log_weight + math.log(product), 1.0

        tape[k, _FROM], tape[k, _MIDDLE] = here, middle
        tape[k, _D_FROM], tape[k, _D_TO] = d_from, d_to
        tape[k, _D_DRIFT], tape[k, _D_SLOPE], tape[k, _D_TREND] = d_drift, d_slope, d_trend
        tape[k, _D_SPAN], tape[k, _D_HEIGHT] = d_span, d_height
        tape[k, _D_CENTRE], tape[k, _D_SPREAD] = d_centre, d_spread
        here, span, farthest = there, 1.0, max(farthest, there)
    return log_weight + math.log(product), farthest


@kernel
def walk_adjoint(
    leg: Leg, guide: Guide, length: float, tape: np.ndarray, weight: float, gradient: np.ndarray
) -> tuple[float, float]:
    """`weight` times the derivatives of the leg's log weight.

    Those in the drift, trend, centre and spread are added to `gradient`. Those in the length
    and the height are returned.
    """
    centres, spreads = guide.centre, guide.spread
    steps, width = centres.shape
    first, span = _first_step(length, steps, leg.free)
    d_length, d_height, d_here = weight * tape[first, _D_SPAN] / span, weight / leg.height, 0.0
    for k in range(steps - 1, first - 1, -1):
        j = min(int(tape[k, _MIDDLE] + 0.5), width - 1)
        offset = tape[k, _MIDDLE] - j
        low, high = 0.5 * (offset - 0.5) ** 2, 0.5 * (offset + 0.5) ** 2
        d_drift, d_slope = weight * tape[k, _D_DRIFT], weight * tape[k, _D_SLOPE]
        d_trend = weight * tape[k, _D_TREND]
        gradient[0, k, j] += d_drift * low + d_slope * (offset - 0.5)
        gradient[0, k, j + 1] += d_drift * (1 - low - high) - 2 * d_slope * offset
        gradient[0, k, j + 2] += d_drift * high + d_slope * (offset + 0.5)
        gradient[1, k, j] += d_trend * low
        gradient[1, k, j + 1] += d_trend * (1 - low - high)
        gradient[1, k, j + 2] += d_trend * high
        d_height += weight * tape[k, _D_HEIGHT]
        d_there = d_here + weight * tape[k, _D_TO]
        d_here = weight * tape[k, _D_FROM]
        if k == steps - 1 and not leg.free:
            if leg.direction < 0:
                d_height += d_there
            continue
        d_centre = weight * tape[k, _D_CENTRE] + d_there * tape[k, _TO_BY_CENTRE]
        d_spread = weight * tape[k, _D_SPREAD] + d_there * tape[k, _TO_BY_SPREAD]
        here = tape[k, _FROM]
        place = min(width - 1.0, here)
        j = min(int(place), width - 2)
        part = place - j
        centre_slope = centres[k, j + 1] - centres[k, j]
        spread_slope = spreads[k, j + 1] - spreads[k, j]
        if k == first:
            centre, spread = (
                centres[k, j] + part * centre_slope,
                spreads[k, j] + part * spread_slope,
            )
            size = span + (1 - span) * spread * spread
            blend = span / size
            d_blend = d_centre * (centre - here) + 0.5 * d_spread * spread / math.sqrt(blend)
            d_length += d_blend * (spread / size) ** 2
            d_here += d_centre * (1 - blend)
            d_centre *= blend
            d_spread *= math.sqrt(blend)
            d_spread -= 2 * d_blend * blend * (1 - span) * spread / size
        gradient[2, k, j] += d_centre * (1 - part)
        gradient[2, k, j + 1] += d_centre * part
        gradient[3, k, j] += d_spread * (1 - part)
        gradient[3, k, j + 1] += d_spread * part
        if place == here:
            d_here += d_centre * centre_slope + d_spread * spread_slope
    return d_length, d_height + (d_here if leg.direction > 0 else 0.0)
