"""Time steps of the forward equation, and their adjoint.

Mass sits on the nodes of a few layers and hops across the faces between them. Each step is BDF2,
exponentially fitted where mass decays, so that every mass stays positive whatever the drift. The
kernels return hazards (outflow over remaining mass), which rescaling does not change: the mass is
reset to 1 at each step, and far tails cannot underflow.

Arrays with a lane dimension are read as rows of packs. `block` picks the lanes of the batch.
"""

from typing import Any

import numpy as np

from pyro_excursions.compiling import inlined, kernel
from pyro_excursions.engines.packs import if_above, load, splat, store

# Added to every mass: hazards stay positive, and no slow denormal number arises.
TINY = 1e-200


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


@kernel
def march(
    mesh: Any,
    state: Any,
    signal: Any,
    delta: Any,
    block: int,
    steps: int,
    masses: Any,
    totals: Any,
    hazards: Any,
    lanes: Any,
) -> None:
    """Fill `hazards` [steps + 1, outputs, lanes], and the normalised `masses` and their `totals`.

    `masses` holds every step if it is long enough, or else the last three in turn.
    """
    times, layers, gaps, lifts, drops, source = mesh
    width, nodes, kept, outputs = len(lanes), len(lifts), len(masses), hazards.shape[1]
    sweep, carry = np.empty((nodes, width)), np.empty((nodes, width))
    zero, one = splat(0.0, lanes), splat(1.0, lanes)
    height = load(delta, block, lanes)
    clock = one / (height * height)
    for j in range(nodes):
        store(masses, j, one if j == source else zero)
    store(totals, 0, one)
    for n in range(steps):
        beta, weight = _coefficients(times, n, block, lanes)
        rate = clock * weight
        before, now, after = max(n - 1, 0) % kept * nodes, n % kept * nodes, (n + 1) % kept * nodes
        lagged = beta / load(totals, n, lanes)
        for j in range(nodes):
            mass = load(masses, now + j, lanes)
            loss = lagged * load(masses, before + j, lanes) - beta * mass
            store(sweep, j, _right_side(mass, loss)[0] + TINY)
        row, stride = _table_row(state, n + 1, block, width)
        signal_row, signal_stride = _table_row(signal, n + 1, block, width)
        total = zero
        for layer in range(len(layers)):
            first, stop = layers[layer, 0], layers[layer, 1]
            leg = min(layers[layer, 2], signal.shape[1] - 1)
            push = load(signal, signal_row + leg * signal_stride, lanes)
            drift = load(state, row + (first + layer) * stride, lanes) + push
            _, down, _ = _hops(drift * height * gaps[first + layer])
            drop = down * rate * drops[first]
            near_exit = drop
            # Pivots as sums of positive terms, which cannot cancel at huge rates.
            share, inflow, lift, solved = one, zero, zero, zero
            for j in range(first, stop):
                face = j + layer + 1
                drift = load(state, row + face * stride, lanes) + push
                up, down, _ = _hops(drift * height * gaps[face])
                lift = up * rate * lifts[j]
                excess = 1.0 + drop * share
                inverse = 1.0 / (excess + lift)
                share = excess * inverse
                solved = (load(sweep, j, lanes) + inflow) * inverse
                inflow = lift * solved
                drop = down * rate * drops[min(j + 1, stop - 1)]
                store(sweep, j, solved)
                store(carry, j, drop * inverse)
            mass = zero
            for j in range(stop - 1, first - 1, -1):
                mass = load(sweep, j, lanes) + load(carry, j, lanes) * mass
                store(sweep, j, mass)
                total = total + mass
            for end in range(2):
                target = layers[layer, 3 + end]
                flow = inflow if end else near_exit * mass
                if target >= 0:
                    store(sweep, target, load(sweep, target, lanes) + flow)
                elif target < -1:
                    store(hazards, (n + 1) * outputs - 2 - target, flow)
        store(totals, n + 1, total)
        inverse = 1.0 / total
        for j in range(nodes):
            store(masses, after + j, load(sweep, j, lanes) * inverse)
        for k in range((n + 1) * outputs, (n + 2) * outputs):
            store(hazards, k, load(hazards, k, lanes) * inverse / weight + TINY)


@kernel
def march_back(
    mesh: Any,
    state: Any,
    signal: Any,
    delta: Any,
    block: int,
    steps: int,
    masses: Any,
    totals: Any,
    hazards: Any,
    hazards_grad: Any,
    state_grad: Any,
    signal_grad: Any,
    delta_grad: Any,
    lanes: Any,
) -> None:
    """Add the gradients of `march`, given that of the log-hazards."""
    times, layers, gaps, lifts, drops, _ = mesh
    width, nodes, outputs = len(lanes), len(lifts), hazards.shape[1]
    faces = nodes + len(layers)
    pulls = np.zeros((3, nodes, width))
    dual, carry = np.empty((nodes, width)), np.empty((nodes, width))
    ups, downs, slopes = (
        np.empty((faces, width)),
        np.empty((faces, width)),
        np.empty((faces, width)),
    )
    zero, one = splat(0.0, lanes), splat(1.0, lanes)
    height = load(delta, block, lanes)
    clock = one / (height * height)
    by_log_height = zero
    for n in range(steps - 1, -1, -1):
        beta, weight = _coefficients(times, n, block, lanes)
        rate = clock * weight
        before, now, after = (n + 2) % 3 * nodes, n % 3 * nodes, (n + 1) % 3 * nodes
        row, stride = _table_row(state, n + 1, block, width)
        signal_row, signal_stride = _table_row(signal, n + 1, block, width)
        by_total = zero
        for k in range((n + 1) * outputs, (n + 2) * outputs):
            by_total = by_total + load(hazards_grad, k, lanes)
        for layer in range(len(layers) - 1, -1, -1):
            first, stop = layers[layer, 0], layers[layer, 1]
            leg = min(layers[layer, 2], signal.shape[1] - 1)
            push_row = signal_row + leg * signal_stride
            push = load(signal, push_row, lanes)
            near, far = zero, zero
            for end in range(2):
                target, beyond = layers[layer, 3 + end], zero
                if target >= 0:
                    beyond = load(dual, target, lanes)
                elif target < -1:
                    k = (n + 1) * outputs - 2 - target
                    beyond = load(hazards_grad, k, lanes) / (load(hazards, k, lanes) * weight)
                if end:
                    far = beyond
                else:
                    near = beyond
            share, solved, drop = one, near, zero
            for face in range(first + layer, stop + layer + 1):
                drift = load(state, row + face * stride, lanes) + push
                up, down, slope = _hops(drift * height * gaps[face])
                store(ups, face, up)
                store(downs, face, down)
                store(slopes, face, slope)
                j = face - layer - 1
                if j >= first:
                    lift = up * rate * lifts[j]
                    excess = 1.0 + drop * share
                    inverse = 1.0 / (excess + lift)
                    share = excess * inverse
                    solved = (load(pulls, after + j, lanes) - by_total + drop * solved) * inverse
                    store(dual, j, solved)
                    store(carry, j, lift * inverse)
                drop = down * rate * drops[min(j + 1, stop - 1)]
            above, mass_above, by_push = far, zero, zero
            for face in range(stop + layer, first + layer - 1, -1):
                j = face - layer - 1
                below, mass, mass_below = near, zero, zero
                if j >= first:
                    below = load(dual, j, lanes) + load(carry, j, lanes) * above
                    store(dual, j, below)
                    mass = load(masses, (n + 1) * nodes + j, lanes)
                    mass_below = mass * lifts[j]
                gain = (above - below) * rate
                slope = load(slopes, face, lanes)
                by_drift = (mass_below * (slope + 1.0) - mass_above * (slope - 1.0)) * gain
                by_drift = by_drift * height * gaps[face]
                flux = mass_below * load(ups, face, lanes) - mass_above * load(downs, face, lanes)
                at = row + face * stride
                drift = load(state, at, lanes) + push
                by_log_height = by_log_height + by_drift * drift - 2.0 * flux * gain
                by_push = by_push + by_drift
                store(state_grad, at, load(state_grad, at, lanes) + by_drift)
                above, mass_above = below, mass * drops[max(j, first)]
            store(signal_grad, push_row, load(signal_grad, push_row, lanes) + by_push)
        inverse = 1.0 / load(totals, n + 1, lanes)
        lagged = beta / load(totals, n, lanes)
        for j in range(nodes):
            mass = load(masses, n * nodes + j, lanes)
            loss = lagged * load(masses, max(n - 1, 0) * nodes + j, lanes) - beta * mass
            _, by_mass, by_loss = _right_side(mass, loss)
            pull = load(dual, j, lanes) * inverse
            store(pulls, now + j, load(pulls, now + j, lanes) + (by_mass - beta * by_loss) * pull)
            store(pulls, before + j, lagged * by_loss * pull)
    store(delta_grad, block, load(delta_grad, block, lanes) + by_log_height / height)
