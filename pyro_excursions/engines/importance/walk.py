"""Draw legs from a guide, weight them, and differentiate the weights along the paths.

Legs go LANES at a time. All that a step knows about them lies in one row of a tape, at constant
offsets, so that the compiler can turn the loops over lanes into vector instructions.
"""

import math

import numpy as np

from pyro_excursions.compiling import fast_inlined
from pyro_excursions.engines.importance.guide import Guide, Leg
from pyro_excursions.engines.importance.transition import escape, transition

LANES = 16

# _D_ marks a derivative of the step's log weight. _SPAN is 0 until a leg has begun.
(
    _HERE, _THERE, _SPAN, _NORMAL, _CHI_SQUARE, _CENTRE, _SPREAD, _CENTRE_SLOPE, _SPREAD_SLOPE,
    _KNOT, _BELOW, _ABOVE, _BELOW_SLOPE, _ABOVE_SLOPE,
    _DRIFT, _SLOPE, _BEND, _TREND, _TWIST, _EXPONENT, _FACTOR,
    _D_HERE, _D_THERE, _D_DRIFT, _D_SLOPE, _D_TREND, _D_HEIGHT, _D_CENTRE, _D_SPREAD,
    _THERE_BY_CENTRE, _THERE_BY_SPREAD, TAPE_WIDTH,
) = range(0, 32 * LANES, LANES)  # fmt: skip

# The rows of a batch's state.
LENGTH, LOG_WEIGHT, FARTHEST, _PRODUCT, _CARRIED, STATE_ROWS = range(6)

_LOG_SHARED_CONSTANT = 0.5 * math.log(2 / math.pi)
_BEYOND_THE_WALL = -1e4


@fast_inlined
def _cell(place: float, last: int) -> int:
    # The mask tells the compiler that the index cannot count from the end.
    return (int(place) if place < last else last) & 0xFFFFFF


@fast_inlined
def _spline(low: float, middle: float, high: float, offset: float) -> tuple[float, float, float]:
    """A quadratic B-spline and two derivatives. It blurs the drift as much as a bridge does."""
    bend = low - 2 * middle + high
    slope = 0.5 * (high - low)
    return (middle + bend / 8 + offset * (slope + 0.5 * bend * offset), slope + bend * offset, bend)


@fast_inlined
def _first_step(length: float, steps: int) -> int:
    return steps - 1 - _cell(length, steps - 1)


@fast_inlined
def _locate(row: np.ndarray, width: int) -> None:
    """Each step's nearest point of the guide, and the weights of that point's neighbours.

    A guide is an even function of the distance, so this is a quadratic B-spline that is exact for
    lines in the square. Straight pieces would leave a kink wherever a path passes a point.
    """
    for i in range(LANES):
        here = row[_HERE + i]
        square = here * here
        place = math.sqrt(max(square - 0.25, 0.25))
        inside = place < width - 1.5
        stretch = here / place if inside else 0.0
        place = place if inside else width - 1.5
        knot = min(np.floor(place + 0.5), width - 2.0)
        below, above, central = place - knot - 0.5, place - knot + 0.5, square < 0.5
        row[_KNOT + i] = 1.0 if central else knot
        row[_BELOW + i] = 1 - square if central else 0.5 * below * below
        row[_ABOVE + i] = 0.0 if central else 0.5 * above * above
        row[_BELOW_SLOPE + i] = -2 * here if central else below * stretch
        row[_ABOVE_SLOPE + i] = 0.0 if central else above * stretch


@fast_inlined
def _read(table: np.ndarray, k: int, row: np.ndarray, i: int) -> tuple[float, float]:
    """A table of the guide where lane `i` is, and its slope."""
    j = _cell(row[_KNOT + i] - 1, table.shape[1])
    middle = table[k, j + 1]
    below, above = table[k, j] - middle, table[k, j + 2] - middle
    return (
        middle + row[_BELOW + i] * below + row[_ABOVE + i] * above,
        row[_BELOW_SLOPE + i] * below + row[_ABOVE_SLOPE + i] * above,
    )


@fast_inlined
def _propose(row: np.ndarray) -> None:
    """Draw each step's end, and start its weight as one over the proposal's density."""
    for i in range(LANES):
        here, span = row[_HERE + i], row[_SPAN + i] if row[_SPAN + i] else 1.0
        normal, chi_square, spread = (row[_NORMAL + i], row[_CHI_SQUARE + i], row[_SPREAD + i])
        row[_CENTRE + i] = math.sqrt(row[_CENTRE + i])
        blend = span / (span + (1 - span) * spread * spread)
        centre, spread = (here + blend * (row[_CENTRE + i] - here), spread * math.sqrt(blend))
        along = centre + spread * normal
        there = math.sqrt(along * along + spread * spread * chi_square)
        precision, inverse = 1 / (spread * spread), 1 / there
        pull, overlap = (there - centre) * precision, 2 * centre * there * precision
        clear, d_clear = escape(overlap)
        surprise = pull * (there - centre)
        row[_THERE + i] = there
        row[_EXPONENT + i], row[_FACTOR + i] = (0.5 * surprise, spread * spread * spread / clear)
        row[_D_THERE + i] = pull - 2 * d_clear * centre * precision
        row[_D_CENTRE + i] = -pull - 2 * d_clear * there * precision
        row[_D_SPREAD + i] = (3 - surprise + 2 * d_clear * overlap) * spread * precision
        row[_THERE_BY_CENTRE + i] = along * inverse
        row[_THERE_BY_SPREAD + i] = (along * normal + spread * chi_square) * inverse


@fast_inlined
def _weigh(row: np.ndarray, direction: float) -> None:
    """Multiply each step's weight by its density under the drift."""
    forwards = direction > 0
    for i in range(LANES):
        here, there = row[_HERE + i], row[_THERE + i]
        span = row[_SPAN + i] if row[_SPAN + i] else 1.0
        root = math.sqrt(span)
        inverse, delay = 1 / root, 0.5 * direction * (1 - span)
        slope, trend = row[_SLOPE + i], row[_TREND + i]
        drift = row[_DRIFT + i] + trend * delay
        x, y = here if forwards else there, there if forwards else here
        exponent, factor, d_x, d_y, d_drift, d_slope, d_trend = transition(
            x * inverse, y * inverse, drift * root, slope * span, trend * span * root
        )
        d_x, d_y, d_drift = d_x * inverse, d_y * inverse, d_drift * root
        d_slope, d_trend = d_slope * span, d_trend * span * root
        d_trend += d_drift * delay
        d_middle = 0.5 * (d_drift * slope + d_slope * row[_BEND + i] + d_trend * row[_TWIST + i])
        row[_EXPONENT + i] += exponent
        row[_FACTOR + i] *= factor * inverse * inverse * inverse
        row[_D_HERE + i] = d_middle + (d_x if forwards else d_y)
        row[_D_THERE + i] += d_middle + (d_y if forwards else d_x)
        row[_D_DRIFT + i], row[_D_SLOPE + i], row[_D_TREND + i] = (d_drift, d_slope, d_trend)
        row[_D_HEIGHT + i] = 0.0


@fast_inlined
def _avoid_wall(row: np.ndarray, wall: float) -> None:
    """Multiply each step's weight by the chance that it does not touch the far side."""
    for i in range(LANES):
        room, next_room = wall - row[_HERE + i], wall - row[_THERE + i]
        inside = min(room, next_room) > 0
        room, next_room = room if inside else 1.0, next_room if inside else 1.0
        overlap = 2 * room * next_room / (row[_SPAN + i] if row[_SPAN + i] else 1.0)
        clear, d_clear = escape(overlap)
        d_log = 1 + d_clear * overlap
        row[_EXPONENT + i] += 0.0 if inside else _BEYOND_THE_WALL
        row[_FACTOR + i] *= clear * overlap
        row[_D_HERE + i] -= d_log / room
        row[_D_THERE + i] -= d_log / next_room
        row[_D_HEIGHT + i] = 2 * d_log * (1 / room + 1 / next_room)


@fast_inlined
def walk(
    leg: Leg,
    guide: Guide,
    noise: np.ndarray,
    paths: np.ndarray,
    state: np.ndarray,
    tape: np.ndarray,
) -> None:
    """Fill in the LOG_WEIGHT and FARTHEST of legs of the LENGTH in `state`.

    `noise` has a normal and a chi-square of two degrees for each path and time on the grid.
    """
    drifts, trends, centres, spreads = leg.drift, leg.trend, guide.centre, guide.spread
    steps, width = centres.shape
    start = leg.height if leg.direction > 0 else 0.0
    earliest = steps
    for i in range(LANES):
        earliest = min(earliest, _first_step(state[LENGTH, i], steps))
        state[LOG_WEIGHT, i], state[_PRODUCT, i] = 0.0, leg.height
        state[FARTHEST, i] = state[_CARRIED, i] = start
    for k in range(earliest, steps):
        row, pinned = tape[k], k == steps - 1 and not leg.free
        time = k + 1 if leg.direction > 0 else steps - 1 - k
        # A step whose end is drawn must stay well above the rounding of the state.
        shortest = 1e-40 if pinned else 1e-9
        for i in range(LANES):
            here, span = state[_CARRIED, i], state[LENGTH, i] - (steps - 1 - k)
            row[_HERE + i] = here
            row[_SPAN + i] = min(max(span, shortest), 1.0) if span >= 0 else 0.0
        _locate(row, width)
        for i in range(LANES):
            row[_CENTRE + i], row[_CENTRE_SLOPE + i] = _read(centres, k, row, i)
            row[_SPREAD + i], row[_SPREAD_SLOPE + i] = _read(spreads, k, row, i)
            row[_NORMAL + i] = noise[paths[i], time, 0]
            row[_CHI_SQUARE + i] = noise[paths[i], time, 1]
        if pinned:
            for i in range(LANES):
                row[_THERE + i], row[_D_THERE + i] = leg.height - start, 0.0
                row[_EXPONENT + i], row[_FACTOR + i] = _LOG_SHARED_CONSTANT, 0.5
        else:
            _propose(row)
        if k == steps - 1 and leg.free:
            for i in range(LANES):
                row[_FACTOR + i] /= row[_THERE + i]
                row[_D_THERE + i] -= 1 / row[_THERE + i]
        for i in range(LANES):
            middle = 0.5 * (row[_HERE + i] + row[_THERE + i])
            j = _cell(middle + 0.5, width - 1)
            row[_DRIFT + i], row[_SLOPE + i], row[_BEND + i] = _spline(
                drifts[k, j], drifts[k, j + 1], drifts[k, j + 2], middle - j
            )
            row[_TREND + i], row[_TWIST + i], _ = _spline(
                trends[k, j], trends[k, j + 1], trends[k, j + 2], middle - j
            )
        _weigh(row, leg.direction)
        if leg.walled:
            _avoid_wall(row, 2 * leg.height)
        for i in range(LANES):
            if row[_SPAN + i]:
                state[LOG_WEIGHT, i] += row[_EXPONENT + i]
                state[_PRODUCT, i] *= row[_FACTOR + i]
                state[_CARRIED, i] = row[_THERE + i]
                state[FARTHEST, i] = max(state[FARTHEST, i], row[_THERE + i])
                if k == steps - 1 or not 1e-100 < state[_PRODUCT, i] < 1e100:
                    state[LOG_WEIGHT, i] += math.log(state[_PRODUCT, i])
                    state[_PRODUCT, i] = 1.0


@fast_inlined
def walk_adjoint(
    leg: Leg, state: np.ndarray, tape: np.ndarray, weights: np.ndarray, gradient: np.ndarray
) -> float:
    """The derivatives of the legs' log weights, times `weights`.

    Those in the drift, trend, centre and spread are added to `gradient`, and the one in the
    height is returned.
    """
    steps, width = leg.drift.shape[0], leg.drift.shape[1] - 2
    earliest, d_height = steps, 0.0
    for i in range(LANES):
        earliest = min(earliest, _first_step(state[LENGTH, i], steps))
        state[_CARRIED, i] = 0.0
    for k in range(steps - 1, earliest - 1, -1):
        row, pinned = tape[k], k == steps - 1 and not leg.free
        for i in range(LANES):
            weight, span, here = weights[i], row[_SPAN + i], row[_HERE + i]
            if not (weight and span):
                continue
            middle = 0.5 * (here + row[_THERE + i])
            j = _cell(middle + 0.5, width - 1)
            offset = middle - j
            low, high = 0.5 * (offset - 0.5) ** 2, 0.5 * (offset + 0.5) ** 2
            d_drift, d_slope = weight * row[_D_DRIFT + i], weight * row[_D_SLOPE + i]
            d_trend = weight * row[_D_TREND + i]
            gradient[0, k, j] += d_drift * low + d_slope * (offset - 0.5)
            gradient[0, k, j + 1] += d_drift * (1 - low - high) - 2 * d_slope * offset
            gradient[0, k, j + 2] += d_drift * high + d_slope * (offset + 0.5)
            gradient[1, k, j] += d_trend * low
            gradient[1, k, j + 1] += d_trend * (1 - low - high)
            gradient[1, k, j + 2] += d_trend * high
            d_height += weight * row[_D_HEIGHT + i]
            d_there = state[_CARRIED, i] + weight * row[_D_THERE + i]
            d_here = weight * row[_D_HERE + i]
            if pinned:
                state[_CARRIED, i] = d_here
                d_height += d_there if leg.direction < 0 else 0.0
                continue
            d_centre = weight * row[_D_CENTRE + i] + d_there * row[_THERE_BY_CENTRE + i]
            d_spread = weight * row[_D_SPREAD + i] + d_there * row[_THERE_BY_SPREAD + i]
            if span < 1:
                spread = row[_SPREAD + i]
                size = span + (1 - span) * spread * spread
                blend = span / size
                d_blend = d_centre * (row[_CENTRE + i] - here)
                d_blend += 0.5 * d_spread * spread / math.sqrt(blend)
                d_here += d_centre * (1 - blend)
                d_centre *= blend
                d_spread *= math.sqrt(blend)
                d_spread -= 2 * d_blend * blend * (1 - span) * spread / size
            j, low, high = _cell(row[_KNOT + i] - 1, width), row[_BELOW + i], row[_ABOVE + i]
            d_centre *= 0.5 / row[_CENTRE + i]
            gradient[2, k, j] += d_centre * low
            gradient[2, k, j + 1] += d_centre * (1 - low - high)
            gradient[2, k, j + 2] += d_centre * high
            gradient[3, k, j] += d_spread * low
            gradient[3, k, j + 1] += d_spread * (1 - low - high)
            gradient[3, k, j + 2] += d_spread * high
            d_here += d_centre * row[_CENTRE_SLOPE + i] + d_spread * row[_SPREAD_SLOPE + i]
            state[_CARRIED, i] = d_here
    for i in range(LANES):
        d_height += weights[i] / leg.height + (state[_CARRIED, i] if leg.direction > 0 else 0.0)
    return d_height
