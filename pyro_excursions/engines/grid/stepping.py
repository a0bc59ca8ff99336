"""Time steps of the forward equation, and their adjoint.

Mass sits on the nodes of a few layers and hops across the faces between them. Each step is BDF2,
exponentially fitted where mass decays, so that every mass stays positive whatever the drift. The
kernels return hazards (outflow over remaining mass), which rescaling does not change: the mass is
reset to 1 at each step, and far tails cannot underflow.

Arrays with a lane dimension are read as rows of packs. `block` picks the lanes of the batch.

A step's matrix does not depend on the masses. So where few laws leave lanes free, a tile of several
steps is factorised at once, and only the two substitutions go a node at a time.
"""

from typing import Any

from pyro_excursions.compiling import fast_inlined, inlined, kernel
from pyro_excursions.engines.packs import (
    add,
    aligned,
    if_above,
    load,
    multiply_add,
    splat,
    store,
    tiled,
)

# Added to every mass: hazards stay positive, and no slow denormal number arises.
TINY = 1e-200
# A tile's row has this many pairs of a step and a law.
LANES = 16
_FULL = (0,) * LANES
# A tile's tables by face, of which the first two hold the rates across it; and those by node.
_UP, _DOWN, _DRIFT, _SLOPE, _GAIN, _INVERSE, _MASS = range(7)
# The rows of a tile's values for whole steps.
_RATE, _HEIGHT, _BY_LOG_HEIGHT, _BY_PUSH = range(4)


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
def _right_side(mass: Any, loss: Any) -> tuple[Any, Any, Any]:
    """BDF2's `mass - loss`, where `loss` extrapolates the last step; and its slopes in both.

    Plain BDF2 makes a mass that halves in a step fall a fifth too fast, and a faster one negative.
    In a tail that is being swept away, those errors multiply. This curve agrees with it to second
    order, and follows an exponential decay to within 4% until the mass falls sevenfold in a step.
    """
    share = loss / mass
    share = if_above(loss, 0.0, if_above(share, 1e100, 1e100, share), 0.0)
    inverse = 1.0 / (1.0 + share * (5.4 + 6.0 * share))
    kept = 1.0 - share * (1.0 + 5.4 * share) * inverse
    slope = (1.0 + share * (10.8 + 23.16 * share)) * inverse * inverse
    return if_above(loss, 0.0, mass * kept, mass - loss), kept + share * slope, 0.0 - slope


@inlined
def _coefficients(times: Any, n: int, block: int, lanes: Any) -> tuple[Any, Any]:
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
def _factorise(
    mesh: Any, tables: Any, block: int, span: tuple[int, int], tile: Any, own: Any, lanes: Any
) -> None:
    """Fill a tile for the steps in `span`, of which the last fills any spare lanes."""
    (times, layers, gaps, lifts, drops, _), (state, signal, delta) = mesh, tables
    width, depth, height = len(lanes), LANES // len(lanes), load(delta, block, lanes)
    ups, downs, drifts = tile[_UP], tile[_DOWN], tile[_DRIFT]
    slopes, inverses = tile[_SLOPE], tile[_INVERSE]
    for k in range(depth):
        n = min(span[0] + k, span[1] - 1)
        store(own, _RATE * depth + k, _coefficients(times, n, block, lanes)[1] / (height * height))
        store(own, _HEIGHT * depth + k, height)
        row, stride = _table_row(state, n + 1, block, width)
        for layer in range(len(layers)):
            push = load(signal, _push_row(signal, layers[layer, 2], n + 1, block, width), lanes)
            for face in range(layers[layer, 0] + layer, layers[layer, 1] + layer + 1):
                store(drifts, face * depth + k, load(state, row + face * stride, lanes) + push)
    rates, heights = load(own, _RATE, _FULL), load(own, _HEIGHT, _FULL)
    for layer in range(len(layers)):
        first, stop = layers[layer, 0], layers[layer, 1]
        share, drop = splat(1.0, _FULL), splat(0.0, _FULL)
        for j in range(first - 1, stop):
            face = j + layer + 1
            up, down, slope = _hops(load(drifts, face, _FULL) * heights * gaps[face])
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
            if len(tile) > _MASS:
                store(slopes, face, slope)


@fast_inlined
def _substitute(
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


@kernel
def march(
    mesh: Any,
    tables: Any,
    block: int,
    steps: int,
    masses: Any,
    totals: Any,
    hazards: Any,
    lanes: Any,
) -> None:
    """Fill `hazards` [steps + 1, outputs, lanes], and the normalised `masses` and their `totals`.

    `masses` holds every step if it is long enough, or else the last three in turn. Its nodes are
    padded to fill whole rows of `LANES`.
    """
    times, layers, gaps, _, _, source = mesh
    depth, nodes, kept, outputs = (
        LANES // len(lanes),
        masses.shape[1],
        len(masses),
        hazards.shape[1],
    )
    rows, zero = nodes // depth, splat(0.0, lanes)
    sweep, own = aligned((rows, LANES)), aligned((2, LANES))
    tile = aligned((_INVERSE + 1, len(gaps), LANES))
    ups, downs = tile[_UP], tile[_DOWN]
    factors = ups, downs, tile[_INVERSE]
    for j in range(nodes):
        store(masses, j, splat(1.0 * (j == source), lanes))
    store(totals, 0, splat(1.0, lanes))
    for n in range(steps):
        k = n % depth
        if not k:
            _factorise(mesh, tables, block, (n, steps), tile, own, lanes)
        beta, weight = _coefficients(times, n, block, lanes)
        before, now, after = max(n - 1, 0) % kept * rows, n % kept * rows, (n + 1) % kept * rows
        betas, lagged = tiled(beta, _FULL), tiled(beta / load(totals, n, lanes), _FULL)
        for j in range(rows):
            mass = load(masses, now + j, _FULL)
            loss = lagged * load(masses, before + j, _FULL) - betas * mass
            store(sweep, j, _right_side(mass, loss)[0] + TINY)
        total = zero
        for layer in range(len(layers)):
            first, stop = layers[layer, 0], layers[layer, 1]
            total = total + _substitute(sweep, layers, layer, factors, k, (zero, zero), lanes)
            near = load(downs, (first + layer) * depth + k, lanes) * load(sweep, first, lanes)
            far = load(ups, (stop + layer) * depth + k, lanes) * load(sweep, stop - 1, lanes)
            for end in range(2):
                target, flow = layers[layer, 3 + end], far if end else near
                if target >= 0:
                    store(sweep, target, load(sweep, target, lanes) + flow)
                elif target < -1:
                    store(hazards, (n + 1) * outputs - 2 - target, flow)
        store(totals, n + 1, total)
        inverse = 1.0 / total
        for j in range(layers[-1, 1], nodes):
            store(sweep, j, zero)
        for j in range(rows):
            store(masses, after + j, load(sweep, j, _FULL) * tiled(inverse, _FULL))
        for j in range((n + 1) * outputs, (n + 2) * outputs):
            store(hazards, j, load(hazards, j, lanes) * inverse / weight + TINY)


@fast_inlined
def _add_gradients(
    mesh: Any, grads: Any, block: int, span: tuple[int, int], solved: Any, lanes: Any
) -> None:
    """Those of a tile's steps, from their masses and the duals' gain across each face."""
    (_, layers, gaps, lifts, drops, _), (by_state, by_signal, by_delta) = mesh, grads
    width, depth, zero = len(lanes), LANES // len(lanes), splat(0.0, _FULL)
    tile, masses, own = solved
    ups, downs, drifts = tile[_UP], tile[_DOWN], tile[_DRIFT]
    slopes, gains = tile[_SLOPE], tile[_GAIN]
    heights = load(own, _HEIGHT, _FULL)
    scale = load(own, _RATE, _FULL) * heights
    for layer in range(len(layers)):
        first, stop = layers[layer, 0], layers[layer, 1]
        below = by_push = by_log_height = zero
        for j in range(first, stop + 1):
            face, above = j + layer, load(masses, j, _FULL) if j < stop else zero
            gain, slope = load(gains, face, _FULL), load(slopes, face, _FULL)
            rising, falling = below * lifts[max(j - 1, first)], above * drops[min(j, stop - 1)]
            by_drift = (rising * (slope + 1.0) - falling * (slope - 1.0)) * gain
            by_drift = by_drift * scale * gaps[face]
            flux = below * load(ups, face, _FULL) - above * load(downs, face, _FULL)
            by_log_height = by_log_height + by_drift * load(drifts, face, _FULL) - 2.0 * flux * gain
            store(gains, face, by_drift)
            below, by_push = above, by_push + by_drift
        store(own, _BY_LOG_HEIGHT, by_log_height / heights)
        store(own, _BY_PUSH, by_push)
        for k in range(min(depth, span[1] - span[0])):
            n = span[0] + k + 1
            row, stride = _table_row(by_state, n, block, width)
            for face in range(first + layer, stop + layer + 1):
                add(by_state, row + face * stride, load(gains, face * depth + k, lanes))
            row = _push_row(by_signal, layers[layer, 2], n, block, width)
            add(by_signal, row, load(own, _BY_PUSH * depth + k, lanes))
            add(by_delta, block, load(own, _BY_LOG_HEIGHT * depth + k, lanes))


@kernel
def march_back(
    mesh: Any,
    tables: Any,
    block: int,
    steps: int,
    masses: Any,
    totals: Any,
    hazards: Any,
    hazards_grad: Any,
    grads: Any,
    lanes: Any,
) -> None:
    """Add to `grads` those of `march` in its `tables`, given that of the log-hazards."""
    times, layers, gaps, _, _, _ = mesh
    depth, nodes, outputs = LANES // len(lanes), masses.shape[1], hazards.shape[1]
    rows, zero = nodes // depth, splat(0.0, lanes)
    pulls, dual, own = aligned((3, rows, LANES)), aligned((rows, LANES)), aligned((4, LANES))
    tile = aligned((_MASS + 1, len(gaps), LANES))
    pulls.fill(0.0)
    tile.fill(0.0)
    factors, gains, kept = (tile[_DOWN], tile[_UP], tile[_INVERSE]), tile[_GAIN], tile[_MASS]
    for n in range(steps - 1, -1, -1):
        k = n % depth
        if n == steps - 1 or k == depth - 1:
            _factorise(mesh, tables, block, (n - k, steps), tile, own, lanes)
        beta, weight = _coefficients(times, n, block, lanes)
        before, now, after = (n + 2) % 3 * rows, n % 3 * rows, (n + 1) % 3 * rows
        by_total = zero
        for j in range((n + 1) * outputs, (n + 2) * outputs):
            by_total = by_total + load(hazards_grad, j, lanes)
        for j in range(rows):
            store(dual, j, load(pulls, after + j, _FULL) - tiled(by_total, _FULL))
        for layer in range(len(layers) - 1, -1, -1):
            first, stop = layers[layer, 0], layers[layer, 1]
            near, far = zero, zero
            for end in range(2):
                target, beyond = layers[layer, 3 + end], zero
                if target >= 0:
                    beyond = load(dual, target, lanes)
                elif target < -1:
                    j = (n + 1) * outputs - 2 - target
                    beyond = load(hazards_grad, j, lanes) / (load(hazards, j, lanes) * weight)
                near, far = (near, beyond) if end else (beyond, far)
            _substitute(dual, layers, layer, factors, k, (near, far), lanes)
            for j in range(first, stop):
                store(gains, (j + layer) * depth + k, load(dual, j, lanes) - near)
                if depth > 1:
                    store(kept, j * depth + k, load(masses, (n + 1) * nodes + j, lanes))
                near = load(dual, j, lanes)
            store(gains, (stop + layer) * depth + k, far - near)
        if not k:
            solved = tile, kept if depth > 1 else masses[n + 1], own
            _add_gradients(mesh, grads, block, (n, steps), solved, lanes)
        for j in range(layers[-1, 1], nodes):
            store(dual, j, zero)
        betas, lagged = tiled(beta, _FULL), tiled(beta / load(totals, n, lanes), _FULL)
        inverse = tiled(1.0 / load(totals, n + 1, lanes), _FULL)
        for j in range(rows):
            mass = load(masses, n * rows + j, _FULL)
            loss = lagged * load(masses, max(n - 1, 0) * rows + j, _FULL) - betas * mass
            _, by_mass, by_loss = _right_side(mass, loss)
            pull = load(dual, j, _FULL) * inverse
            add(pulls, now + j, (by_mass - betas * by_loss) * pull)
            store(pulls, before + j, lagged * by_loss * pull)
