"""The tridiagonal matrices of time steps: factorised, solved and differentiated.

A step's matrix does not depend on the masses. So where few laws leave lanes free, a tile of several
steps is factorised at once, and only the two substitutions go a node at a time. A tile's `depth` is
its number of steps, and `lanes` has a place for each law.
"""

from typing import Any

from pyro_excursions.compiling import fast_inlined, inlined
from pyro_excursions.engines.packs import add, if_above, load, multiply_add, splat, store

# A tile's row has this many pairs of a step and a law.
LANES = 16
FULL = (0,) * LANES
# A tile's tables: the rates across each face, and three more by face; then two by node. Only the
# adjoint's tile has all of them.
UP, DOWN, DRIFT, SLOPE, GAIN, INVERSE, MASS = range(7)
# The rows of a tile's values for whole steps.
_RATE, _HEIGHT, _BY_LOG_HEIGHT, _BY_PUSH, _BY_SPEED = range(5)
STEP_ROWS = 5


@inlined
def _hops(peclet: Any) -> tuple[Any, Any, Any]:
    """Relative rates up and down a face, and the slope of their mean.

    They equal central differences to fourth order in the Peclet number, and are never negative.
    """
    size = if_above(peclet, 0.0, peclet, 0.0 - peclet)
    against = 1.0 / (1.0 + size * (1.0 + size * (1.0 + size * (1.0 + size))))
    slope = 1.0 - against * (against * (1.0 + size * (2.0 + size * (3.0 + 4.0 * size))))
    slope = if_above(peclet, 0.0, slope, 0.0 - slope)
    return against + (size + peclet), against + (size - peclet), slope


@inlined
def coefficients(times: Any, n: int, block: int, lanes: Any) -> tuple[Any, Any]:
    """The weights of the last step's change and of the new rate of change."""
    row, stride = _table_row(times, n, block, len(lanes))
    step, ratio = load(times, row, lanes), load(times, row + stride, lanes)
    inverse = 1.0 / (1.0 + 2.0 * ratio)
    return ratio * ratio * inverse, step * (1.0 + ratio) * inverse


@inlined
def _table_row(table: Any, n: int, block: int, width: int) -> tuple[int, int]:
    """The first row of step n in a table [steps or 1, entries, lanes], and the rows' stride."""
    blocks = table.shape[2] // width
    first = n * table.shape[1] * blocks if table.shape[0] > 1 else 0
    return first + (block if blocks > 1 else 0), blocks


@inlined
def _push_row(signal: Any, leg: int, n: int, block: int, width: int) -> int:
    row, stride = _table_row(signal, n, block, width)
    return row + min(leg, signal.shape[1] - 1) * stride


@fast_inlined
def factorise(
    mesh: Any, tables: Any, block: int, span: tuple[int, int], tile: Any, own: Any, lanes: Any
) -> None:
    """Fill a tile for the steps in `span`, of which the last fills any spare lanes.

    The nodes move with the bound, so the drift that counts is relative to their motion.
    """
    (times, layers, gaps, lifts, drops, faces), (state, signal, bound) = mesh, tables
    width, depth = len(lanes), LANES // len(lanes)
    ups, downs, drifts = tile[UP], tile[DOWN], tile[DRIFT]
    slopes, inverses = tile[SLOPE], tile[INVERSE]
    for k in range(depth):
        n = min(span[0] + k, span[1] - 1)
        level, entry = _table_row(bound, n + 1, block, width)
        height = load(bound, level, lanes)
        store(own, _RATE * depth + k, coefficients(times, n, block, lanes)[1] / (height * height))
        store(own, _HEIGHT * depth + k, height)
        row, stride = _table_row(state, n + 1, block, width)
        for layer in range(len(layers)):
            push = load(signal, _push_row(signal, layers[layer, 2], n + 1, block, width), lanes)
            for face in range(layers[layer, 0] + layer, layers[layer, 1] + layer + 1):
                store(drifts, face * depth + k, load(state, row + face * stride, lanes) + push)
        if bound.shape[1] > 1:
            receding = 0.0 - load(bound, level + entry, lanes)
            for face in range(len(faces)):
                add(drifts, face * depth + k, receding * faces[face])
    rates, heights = load(own, _RATE, FULL), load(own, _HEIGHT, FULL)
    for layer in range(len(layers)):
        first, stop = layers[layer, 0], layers[layer, 1]
        share, drop = splat(1.0, FULL), splat(0.0, FULL)
        for j in range(first - 1, stop):
            face = j + layer + 1
            up, down, slope = _hops(load(drifts, face, FULL) * heights * gaps[face])
            lift = up * rates * (lifts[j] if j >= first else 0.0)
            if j >= first:
                # Pivots as sums of positive terms, which cannot cancel at huge rates.
                excess = 1.0 + drop * share
                inverse = 1.0 / (excess + lift)
                share = excess * inverse
                store(inverses, j, inverse)
            drop = down * rates * (drops[j + 1] if j + 1 < stop else 0.0)
            store(ups, face, lift)
            store(downs, face, drop)
            if len(tile) > MASS:
                store(slopes, face, slope)


@fast_inlined
def substitute(
    values: Any, layers: Any, layer: int, factors: Any, k: int, ends: Any, lanes: Any
) -> Any:
    """Solve a layer in place for step k of a tile, given what lies beyond its `ends`; and sum it.

    Swapping the first two `factors` transposes the matrix.
    """
    (below, above, inverses), (solved, later), depth = factors, ends, LANES // len(lanes)
    first, stop, total = layers[layer, 0], layers[layer, 1], splat(0.0, lanes)
    for j in range(first, stop):
        inverse = load(inverses, j * depth + k, lanes)
        weight = load(below, (j + layer) * depth + k, lanes) * inverse
        solved = multiply_add(weight, solved, load(values, j, lanes) * inverse)
        store(values, j, solved)
    for j in range(stop - 1, first - 1, -1):
        weight = load(above, (j + layer + 1) * depth + k, lanes) * load(
            inverses, j * depth + k, lanes
        )
        later = multiply_add(weight, later, load(values, j, lanes))
        store(values, j, later)
        total = total + later
    return total


@fast_inlined
def add_gradients(
    mesh: Any, grads: Any, block: int, span: tuple[int, int], solved: Any, lanes: Any
) -> None:
    """Those of a tile's steps, from their masses and the duals' gain across each face."""
    (_, layers, gaps, lifts, drops, faces), (by_state, by_signal, by_bound) = mesh, grads
    width, depth, zero = len(lanes), LANES // len(lanes), splat(0.0, FULL)
    tile, masses, own = solved
    ups, downs, drifts = tile[UP], tile[DOWN], tile[DRIFT]
    slopes, gains = tile[SLOPE], tile[GAIN]
    heights = load(own, _HEIGHT, FULL)
    scale = load(own, _RATE, FULL) * heights
    for layer in range(len(layers)):
        first, stop = layers[layer, 0], layers[layer, 1]
        below = by_push = by_speed = by_log_height = zero
        for j in range(first, stop + 1):
            face, above = j + layer, load(masses, j, FULL) if j < stop else zero
            gain, slope = load(gains, face, FULL), load(slopes, face, FULL)
            rising, falling = below * lifts[max(j - 1, first)], above * drops[min(j, stop - 1)]
            by_drift = (rising * (slope + 1.0) - falling * (slope - 1.0)) * gain
            by_drift = by_drift * scale * gaps[face]
            flux = below * load(ups, face, FULL) - above * load(downs, face, FULL)
            by_log_height = by_log_height + by_drift * load(drifts, face, FULL) - 2.0 * flux * gain
            store(gains, face, by_drift)
            below, by_push, by_speed = above, by_push + by_drift, by_speed - by_drift * faces[face]
        store(own, _BY_LOG_HEIGHT, by_log_height / heights)
        store(own, _BY_PUSH, by_push)
        store(own, _BY_SPEED, by_speed)
        for k in range(min(depth, span[1] - span[0])):
            n = span[0] + k + 1
            row, stride = _table_row(by_state, n, block, width)
            for face in range(first + layer, stop + layer + 1):
                add(by_state, row + face * stride, load(gains, face * depth + k, lanes))
            row = _push_row(by_signal, layers[layer, 2], n, block, width)
            add(by_signal, row, load(own, _BY_PUSH * depth + k, lanes))
            row, stride = _table_row(by_bound, n, block, width)
            add(by_bound, row, load(own, _BY_LOG_HEIGHT * depth + k, lanes))
            if by_bound.shape[1] > 1:
                add(by_bound, row + stride, load(own, _BY_SPEED * depth + k, lanes))
