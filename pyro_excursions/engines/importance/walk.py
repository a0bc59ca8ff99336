"""Draw legs from the proposal, weight them, and differentiate the weights along the paths.

Legs go LANES at a time. All that a step knows about them lies in one row of a record, at constant
offsets, so that the compiler can turn the loops over lanes into vector instructions.
"""

import math

import numpy as np

from pyro_excursions.compiling import fast_inlined
from pyro_excursions.engines.importance.h_transform import HTransform
from pyro_excursions.engines.importance.leg import (
    CENTRE,
    SPREAD,
    Leg,
    cell,
    spline,
    spline_adjoint,
    step_density,
)
from pyro_excursions.engines.importance.transition import escape

LANES = 16

# _D_ marks a derivative of the step's log weight. _SPAN is 0 until a leg has begun.
(
    _HERE, _THERE, _SPAN, _NORMAL, _CHI_SQUARE, _CENTRE, _SPREAD, _CENTRE_SLOPE, _SPREAD_SLOPE,
    _KNOT, _BELOW, _ABOVE, _BELOW_SLOPE, _ABOVE_SLOPE,
    _DRIFT, _SLOPE, _BEND, _TREND, _TWIST, _EXPONENT, _FACTOR,
    _D_HERE, _D_THERE, _D_DRIFT, _D_SLOPE, _D_TREND, _D_DELTA, _D_CENTRE, _D_SPREAD,
    _THERE_BY_CENTRE, _THERE_BY_SPREAD, RECORD_WIDTH,
) = range(0, 32 * LANES, LANES)  # fmt: skip

# The rows of a batch's state.
LENGTH, LOG_WEIGHT, HEADROOM, _PRODUCT, _CARRIED, STATE_ROWS = range(6)

_LOG_SHARED_CONSTANT = 0.5 * math.log(2 / math.pi)
_BEYOND_THE_WALL = -1e4


@fast_inlined
def _first_step(length: float, steps: int) -> int:
    return steps - 1 - cell(length, steps - 1)


@fast_inlined
def _locate(row: np.ndarray, width: int) -> None:
    """Each step's nearest point of the mesh, and the weights of that point's neighbours.

    The proposal is even in the distance, so this is a quadratic B-spline that is exact for lines
    in the square. Straight pieces would leave a kink wherever a path passes a point.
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
    """A table of the proposal where lane `i` is, and its slope."""
    j = cell(row[_KNOT + i] - 1, table.shape[1])
    middle = table[k, j + 1]
    below, above = table[k, j] - middle, table[k, j + 2] - middle
    return (
        middle + row[_BELOW + i] * below + row[_ABOVE + i] * above,
        row[_BELOW_SLOPE + i] * below + row[_ABOVE_SLOPE + i] * above,
    )


@fast_inlined
def _acceleration(leg: Leg, k: int) -> float:
    """That of a noiseless path from delta, in a step that starts a fall; or 0 for a rise."""
    drift, slope, _ = spline(leg.drift, k, leg.delta)
    return spline(leg.trend, k, leg.delta)[0] + slope * drift if leg.direction > 0 else 0.0


@fast_inlined
def _shortened(row: np.ndarray, i: int, acceleration: float) -> tuple[float, float]:
    """For a leg's first, partial step: the share of a whole step that it takes, and that move.

    It misses the start of the whole step, where a fading kick is strongest.
    """
    span, variance = row[_SPAN + i] if row[_SPAN + i] else 1.0, row[_SPREAD + i] ** 2
    move = row[_CENTRE + i] - row[_HERE + i] + 0.5 * (1 - span) * variance * acceleration
    return span / (span + (1 - span) * variance), move


@fast_inlined
def _shortened_adjoint(
    leg: Leg,
    k: int,
    row: np.ndarray,
    i: int,
    d_centre: float,
    d_spread: float,
    gradient: np.ndarray,
) -> tuple[float, float, float]:
    """From derivatives in the partial step's Gaussian, those in the whole step's and its start."""
    span, spread, acceleration = row[_SPAN + i], row[_SPREAD + i], _acceleration(leg, k)
    blend, move = _shortened(row, i, acceleration)
    d_blend, d_move = d_centre * move + 0.5 * d_spread * spread / math.sqrt(blend), d_centre * blend
    d_variance = (1 - span) * (0.5 * d_move * acceleration - d_blend * blend * blend / span)
    d_start = d_centre - d_move
    if leg.direction > 0:
        d_own = 0.5 * d_move * (1 - span) * spread * spread
        drift, slope, bend = spline(leg.drift, k, leg.delta)
        spline_adjoint(gradient, k, leg.delta, d_own * slope, d_own * drift, d_own)
        d_start += d_own * (spline(leg.trend, k, leg.delta)[1] + bend * drift + slope * slope)
    return d_move, d_spread * math.sqrt(blend) + 2 * spread * d_variance, d_start


@fast_inlined
def _propose(row: np.ndarray, acceleration: float) -> None:
    """Draw each step's end, and start its weight as one over the proposal's density."""
    for i in range(LANES):
        normal, chi_square = row[_NORMAL + i], row[_CHI_SQUARE + i]
        row[_CENTRE + i] = math.sqrt(row[_CENTRE + i])
        blend, move = _shortened(row, i, acceleration)
        centre = max(row[_HERE + i] + blend * move, 0.0)
        spread = row[_SPREAD + i] * math.sqrt(blend)
        along = centre + spread * normal
        there = math.sqrt(along * along + spread * spread * chi_square)
        precision, inverse = 1 / (spread * spread), 1 / there
        score, overlap = (there - centre) * precision, 2 * centre * there * precision
        clear, d_clear = escape(overlap)
        surprise = score * (there - centre)
        row[_THERE + i] = there
        row[_EXPONENT + i], row[_FACTOR + i] = (0.5 * surprise, spread * spread * spread / clear)
        row[_D_THERE + i] = score - 2 * d_clear * centre * precision
        row[_D_CENTRE + i] = -score - 2 * d_clear * there * precision
        row[_D_SPREAD + i] = (3 - surprise + 2 * d_clear * overlap) * spread * precision
        row[_THERE_BY_CENTRE + i] = along * inverse if centre > 0 else 0.0
        row[_THERE_BY_SPREAD + i] = (along * normal + spread * chi_square) * inverse


@fast_inlined
def _weigh(row: np.ndarray, direction: float) -> None:
    """Multiply each step's weight by its density under the drift."""
    for i in range(LANES):
        span = row[_SPAN + i] if row[_SPAN + i] else 1.0
        exponent, factor, d_here, d_there, d_drift, d_slope, d_trend = step_density(
            row[_HERE + i], row[_THERE + i], span, direction,
            row[_DRIFT + i], row[_SLOPE + i], row[_BEND + i], row[_TREND + i], row[_TWIST + i],
        )  # fmt: skip
        row[_EXPONENT + i] += exponent
        row[_FACTOR + i] *= factor
        row[_D_THERE + i] += d_there
        row[_D_HERE + i], row[_D_DELTA + i] = d_here, 0.0
        row[_D_DRIFT + i], row[_D_SLOPE + i], row[_D_TREND + i] = d_drift, d_slope, d_trend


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
        row[_D_DELTA + i] = 2 * d_log * (1 / room + 1 / next_room)


@fast_inlined
def walk(
    leg: Leg,
    h: HTransform,
    noise: np.ndarray,
    paths: np.ndarray,
    state: np.ndarray,
    record: np.ndarray,
) -> None:
    """Fill in the LOG_WEIGHT of legs of the LENGTH in `state`, and their HEADROOM in the mesh.

    `noise` has a normal and a chi-square of two degrees for each path and time on the grid.
    `record` has a row for each step if the adjoint will follow, and else one.
    """
    drifts, trends, centres, spreads = leg.drift, leg.trend, h.centre, h.spread
    steps = len(centres)
    start = leg.delta if leg.direction > 0 else 0.0
    earliest = steps
    for i in range(LANES):
        earliest = min(earliest, _first_step(state[LENGTH, i], steps))
        state[LOG_WEIGHT, i], state[_PRODUCT, i] = 0.0, leg.delta
        state[HEADROOM, i], state[_CARRIED, i] = math.inf, start
    for k in range(earliest, steps):
        row, pinned = record[min(k, len(record) - 1)], k == steps - 1 and not leg.free
        time = k + 1 if leg.direction > 0 else steps - 1 - k
        # A step whose end is drawn must stay well above the rounding of the state.
        shortest = 1e-40 if pinned else 1e-9
        for i in range(LANES):
            here, span = state[_CARRIED, i], state[LENGTH, i] - (steps - 1 - k)
            row[_HERE + i] = here
            row[_SPAN + i] = min(max(span, shortest), 1.0) if span >= 0 else 0.0
        _locate(row, leg.widths[k])
        for i in range(LANES):
            row[_CENTRE + i], row[_CENTRE_SLOPE + i] = _read(centres, k, row, i)
            row[_SPREAD + i], row[_SPREAD_SLOPE + i] = _read(spreads, k, row, i)
            row[_NORMAL + i] = noise[paths[i], time, 0]
            row[_CHI_SQUARE + i] = noise[paths[i], time, 1]
        if pinned:
            for i in range(LANES):
                row[_THERE + i], row[_D_THERE + i] = leg.delta - start, 0.0
                row[_EXPONENT + i], row[_FACTOR + i] = _LOG_SHARED_CONSTANT, 0.5
        else:
            _propose(row, _acceleration(leg, k))
        if k == steps - 1 and leg.free:
            for i in range(LANES):
                row[_FACTOR + i] /= row[_THERE + i]
                row[_D_THERE + i] -= 1 / row[_THERE + i]
        for i in range(LANES):
            middle = 0.5 * (row[_HERE + i] + row[_THERE + i])
            row[_DRIFT + i], row[_SLOPE + i], row[_BEND + i] = spline(drifts, k, middle)
            row[_TREND + i], row[_TWIST + i], _ = spline(trends, k, middle)
        _weigh(row, leg.direction)
        if leg.walled:
            _avoid_wall(row, 2 * leg.delta)
        for i in range(LANES):
            if row[_SPAN + i]:
                state[LOG_WEIGHT, i] += row[_EXPONENT + i]
                state[_PRODUCT, i] *= row[_FACTOR + i]
                state[_CARRIED, i] = row[_THERE + i]
                state[HEADROOM, i] = min(state[HEADROOM, i], leg.widths[k + 1] - row[_THERE + i])
                if k == steps - 1 or not 1e-100 < state[_PRODUCT, i] < 1e100:
                    state[LOG_WEIGHT, i] += math.log(state[_PRODUCT, i])
                    state[_PRODUCT, i] = 1.0


@fast_inlined
def walk_adjoint(
    leg: Leg, state: np.ndarray, record: np.ndarray, weights: np.ndarray, gradient: np.ndarray
) -> float:
    """The derivatives of the legs' log weights, times `weights`.

    Those in the drift, trend, centre and spread are added to `gradient`, and the one in
    delta is returned.
    """
    steps, width = leg.drift.shape[0], leg.drift.shape[1] - 2
    earliest, d_delta = steps, 0.0
    for i in range(LANES):
        earliest = min(earliest, _first_step(state[LENGTH, i], steps))
        state[_CARRIED, i] = 0.0
    for k in range(steps - 1, earliest - 1, -1):
        row, pinned = record[k], k == steps - 1 and not leg.free
        for i in range(LANES):
            weight, span, here = weights[i], row[_SPAN + i], row[_HERE + i]
            if not (weight and span):
                continue
            d_drift, d_slope = weight * row[_D_DRIFT + i], weight * row[_D_SLOPE + i]
            middle = 0.5 * (here + row[_THERE + i])
            spline_adjoint(gradient, k, middle, d_drift, d_slope, weight * row[_D_TREND + i])
            d_delta += weight * row[_D_DELTA + i]
            d_there = state[_CARRIED, i] + weight * row[_D_THERE + i]
            d_here = weight * row[_D_HERE + i]
            if pinned:
                state[_CARRIED, i] = d_here
                d_delta += d_there if leg.direction < 0 else 0.0
                continue
            d_centre = weight * row[_D_CENTRE + i] + d_there * row[_THERE_BY_CENTRE + i]
            d_spread = weight * row[_D_SPREAD + i] + d_there * row[_THERE_BY_SPREAD + i]
            if span < 1:
                d_centre, d_spread, d_start = _shortened_adjoint(
                    leg, k, row, i, d_centre, d_spread, gradient
                )
                d_here += d_start
            j, low, high = cell(row[_KNOT + i] - 1, width), row[_BELOW + i], row[_ABOVE + i]
            d_centre *= 0.5 / row[_CENTRE + i]
            gradient[CENTRE, k, j] += d_centre * low
            gradient[CENTRE, k, j + 1] += d_centre * (1 - low - high)
            gradient[CENTRE, k, j + 2] += d_centre * high
            gradient[SPREAD, k, j] += d_spread * low
            gradient[SPREAD, k, j + 1] += d_spread * (1 - low - high)
            gradient[SPREAD, k, j + 2] += d_spread * high
            d_here += d_centre * row[_CENTRE_SLOPE + i] + d_spread * row[_SPREAD_SLOPE + i]
            state[_CARRIED, i] = d_here
    for i in range(LANES):
        d_delta += weights[i] / leg.delta + (state[_CARRIED, i] if leg.direction > 0 else 0.0)
    return d_delta
