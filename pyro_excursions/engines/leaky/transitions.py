"""One step of a leaky path, as a sum of its Gaussian transition over nodes; and its adjoint.

Positions count nodes: 0 is the level of an event, and `top` is delta. A step takes x to a normal
law with mean `decay * x + shift` and the given precision. About a centre, that is a convolution
between two diagonal factors, so it needs no exponential for each pair of nodes.

Arrays are rows of packs, a lane for each interval. A window is a first node and a last one plus 1.
"""

import math
from typing import Any

from pyro_excursions.compiling import bare_kernel, fast_inlined
from pyro_excursions.engines.packs import add, exp, load, splat, store

WIDTH = 16
LANES = (0,) * WIDTH
# Not a power of two, or the rows of scratch space would compete for the same lines of the cache.
MOST_NODES = 4096 + 11
# The rows of a pack's constants and of their gradients. `SPACING` is that of the nodes, in
# standard deviations of a step. The last step's bend is a cubic, whose rows begin at `LAST`.
DECAY, PRECISION, SPACING, TILT, LAST = range(5)
# The rows of each step's drive.
SHIFT, BEND = range(2)
# The rows of scratch space.
SCALED, BEFORE, AFTER, MOVED, TAPS = range(5)
# Beyond this exponent the diagonal factors could overflow.
_LARGEST = 600.0


@bare_kernel
def frame_of(low: int, high: int, constants: Any, shifts: Any, depth: float) -> Any:
    """How the window from `low` to `high` moves, leaving out hops rarer than exp(-depth).

    Returns its centre, the centre's move, the range of the taps, and the window reached; which is
    empty if it is too wide to solve.
    """
    centre, half = (low + high) // 2, (high - low) / 2 + 1
    least, most, leak, loosest, tightest = math.inf, -math.inf, 0.0, math.inf, 0.0
    for lane in range(WIDTH):
        decay, precision = constants[DECAY, lane], constants[PRECISION, lane]
        move = shifts[lane] + (decay - 1) * centre
        least, most, leak = min(least, move), max(most, move), max(leak, abs(1 - decay))
        loosest, tightest = min(loosest, precision), max(tightest, precision)
    spread = (most - least) / 2 + 0.5
    reach = math.sqrt(2 * depth / loosest) + spread + leak * half
    exponent = tightest * (half + reach) * (spread + leak * (half + reach) / 2)
    if not (exponent < _LARGEST and 2 * (half + reach) < MOST_NODES - 3 and abs(most) < 1e9):
        return centre, 0, 0, 0, 0
    move, taps = round((least + most) / 2), int(reach)
    return centre, move, taps, low + move - taps, high + move + taps


@fast_inlined
def _gaussian(rows: Any, count: int, first: int, square: Any, linear: Any, level: Any) -> None:
    """exp(square * j**2 + linear * j + level), for `count` values of j from `first`."""
    value = exp((square * first + linear) * first + level)
    ratio, turn = exp(square * (2 * first + 1) + linear), exp(2.0 * square)
    for row in range(count):
        store(rows, row, value)
        value, ratio = value * ratio, ratio * turn


@bare_kernel
def prepare(scratch: Any, masses: Any, window: Any, frame: Any, constants: Any, drive: Any) -> Any:
    """Fill the diagonal factors, the scaled masses and the taps."""
    (low, high), (centre, move, taps, first, stop) = window, frame
    decay, precision = load(constants, DECAY, LANES), load(constants, PRECISION, LANES)
    rest = load(drive, SHIFT, LANES) + (decay - 1.0) * centre - move
    square, linear, zero = precision * (1.0 - decay) * 0.5, precision * rest, splat(0.0, LANES)
    before, after, scaled = scratch[BEFORE], scratch[AFTER], scratch[SCALED]
    _gaussian(before, high - low, low - centre, square * decay, zero - linear * decay, zero)
    _gaussian(
        after, stop - first, first - centre - move, zero - square, linear, linear * rest * -0.5
    )
    weights, weight = scratch[TAPS], splat(1.0, LANES)
    ratio = exp(precision * decay * -0.5)
    turn = ratio * ratio
    for tap in range(taps + 2):
        store(weights, taps + 1 + tap, weight if tap <= taps else zero)
        store(weights, taps + 1 - tap, weight if tap <= taps else zero)
        weight, ratio = weight * ratio, ratio * turn
    for row in range(high - low):
        store(scaled, row, load(masses, row, LANES) * load(before, row, LANES))


@bare_kernel
def spread(scratch: Any, window: Any, frame: Any) -> None:
    """Move the prepared masses freely, into the row `MOVED`."""
    (low, high), (_, move, taps, first, stop) = window, frame
    scaled, weights, after, moved = scratch[SCALED], scratch[TAPS], scratch[AFTER], scratch[MOVED]
    for y in range(first, stop, 2):
        # Two nodes at a time share their loads. The taps have a zero at each end.
        total = following = splat(0.0, LANES)
        begin, tap = max(low, y - move - taps), y - move + taps + 1
        previous = load(weights, max(tap - begin + 1, 0), LANES)
        for x in range(begin, min(high, tap + 1)):
            mass, weight = load(scaled, x - low, LANES), load(weights, tap - x, LANES)
            total, following, previous = total + mass * weight, following + mass * previous, weight
        store(moved, y - first, total * load(after, y - first, LANES))
        if y + 1 < stop:
            store(moved, y + 1 - first, following * load(after, y + 1 - first, LANES))


@fast_inlined
def add_moments(
    grads: Any, drive_grads: Any, constants: Any, misses: Any, by_place: Any, squares: Any
) -> None:
    """Add the gradient of hops, given weighted sums: of their misses, of each miss times the node
    that it left, and of the squared misses.
    """
    precision = load(constants, PRECISION, LANES)
    add(drive_grads, SHIFT, misses * precision)
    add(grads, DECAY, by_place * precision)
    add(grads, PRECISION, squares * -0.5)


@fast_inlined
def _running(sums: Any, term: Any) -> Any:
    """Running sums of running sums give the terms' moments in their distance from the end."""
    total = sums[0] + term
    once = sums[1] + total
    return total, once, sums[2] + once


@bare_kernel
def spread_back(
    scratch: Any,
    window: Any,
    frame: Any,
    constants: Any,
    drive: Any,
    cotangents: Any,
    grads: Any,
    drive_grads: Any,
) -> None:
    """The adjoint of `spread`. The row `MOVED` holds the cotangents of its result times `AFTER`."""
    (low, high), (_, move, taps, first, stop) = window, frame
    scaled, weights, before, later = scratch[SCALED], scratch[TAPS], scratch[BEFORE], scratch[MOVED]
    decay, shift = load(constants, DECAY, LANES), load(drive, SHIFT, LANES)
    misses = by_place = squares = zero = splat(0.0, LANES)
    for pair in range(low, high, 2):
        begin, end = max(first, pair + move - taps), min(stop, pair + move + taps + 2)
        tap, own, following = taps + 1 - pair - move, (zero, zero, zero), (zero, zero, zero)
        previous = load(weights, min(begin + tap - 1, 2 * taps + 2), LANES)
        for y in range(begin, end):
            cotangent, weight = load(later, y - first, LANES), load(weights, y + tap, LANES)
            own, following = (
                _running(own, cotangent * weight),
                _running(following, cotangent * previous),
            )
            previous = weight
        for x in range(pair, min(pair + 2, high)):
            total, once, twice = own if x == pair else following
            add(cotangents, x - low, total * load(before, x - low, LANES))
            mass, miss = load(scaled, x - low, LANES), end - (decay * x + shift)
            first_moment = mass * (miss * total - once)
            misses, by_place = misses + first_moment, by_place + first_moment * x
            squares = squares + mass * (miss * (miss * total - 2.0 * once) + 2.0 * twice - once)
    add_moments(grads, drive_grads, constants, misses, by_place, squares)


@fast_inlined
def sources_of(y: int, among: Any, window: Any, frame: Any) -> tuple[int, int, int]:
    """The window of nodes x `among` these whose hop to y is not left out; and its tap plus x."""
    (low, high), (_, move, taps, first, stop) = window, frame
    low, high = max(low, among[0], y - move - taps), min(high, among[1], y - move + taps + 1)
    return low, high if first <= y < stop else low, y - move + taps + 1
