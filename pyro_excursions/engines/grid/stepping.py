"""Time steps of the forward equation, and their adjoint.

Mass sits on the nodes of a few layers and hops across the faces between them. Each step is BDF2,
exponentially fitted where mass decays, so that every mass stays positive whatever the drift. The
kernels return hazards (outflow over remaining mass), which rescaling does not change: the mass is
reset to 1 at each step, and far tails cannot underflow.

Arrays with a lane dimension are read as rows of packs. `block` picks the lanes of the batch.
"""

from typing import Any

from pyro_excursions.compiling import inlined, kernel
from pyro_excursions.engines.grid.tiles import (
    DOWN,
    FULL,
    GAIN,
    INVERSE,
    LANES,
    MASS,
    STEP_ROWS,
    UP,
    add_gradients,
    coefficients,
    factorise,
    substitute,
)
from pyro_excursions.engines.packs import add, aligned, if_above, load, splat, store, tiled

# Added to every mass: hazards stay positive, and no slow denormal number arises.
TINY = 1e-200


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

    `masses` comes with those of age 0. It holds every step if it is long enough, or else the last
    three in turn. Its nodes are padded to fill whole rows of `LANES`.
    """
    times, layers, gaps, _, _, _ = mesh
    depth, nodes, kept, outputs = (
        LANES // len(lanes),
        masses.shape[1],
        len(masses),
        hazards.shape[1],
    )
    rows, zero = nodes // depth, splat(0.0, lanes)
    sweep, own = aligned((rows, LANES)), aligned((2, LANES))
    tile = aligned((INVERSE + 1, len(gaps), LANES))
    ups, downs = tile[UP], tile[DOWN]
    factors = ups, downs, tile[INVERSE]
    store(totals, 0, splat(1.0, lanes))
    for n in range(steps):
        k = n % depth
        if not k:
            factorise(mesh, tables, block, (n, steps), tile, own, lanes)
        beta, weight = coefficients(times, n, block, lanes)
        before, now, after = max(n - 1, 0) % kept * rows, n % kept * rows, (n + 1) % kept * rows
        betas, lagged = tiled(beta, FULL), tiled(beta / load(totals, n, lanes), FULL)
        for j in range(rows):
            mass = load(masses, now + j, FULL)
            loss = lagged * load(masses, before + j, FULL) - betas * mass
            store(sweep, j, _right_side(mass, loss)[0] + TINY)
        total = zero
        for layer in range(len(layers)):
            first, stop = layers[layer, 0], layers[layer, 1]
            total = total + substitute(sweep, layers, layer, factors, k, (zero, zero), lanes)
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
            store(masses, after + j, load(sweep, j, FULL) * tiled(inverse, FULL))
        for j in range((n + 1) * outputs, (n + 2) * outputs):
            store(hazards, j, load(hazards, j, lanes) * inverse / weight + TINY)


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
) -> Any:
    """Add to `grads` those of `march` in its `tables`, given that of the log-hazards.

    Returns the gradient in the masses of age 0.
    """
    times, layers, gaps, _, _, _ = mesh
    depth, nodes, outputs = LANES // len(lanes), masses.shape[1], hazards.shape[1]
    rows, zero = nodes // depth, splat(0.0, lanes)
    cotangents, dual = aligned((3, rows, LANES)), aligned((rows, LANES))
    own = aligned((STEP_ROWS, LANES))
    tile = aligned((MASS + 1, len(gaps), LANES))
    cotangents.fill(0.0)
    tile.fill(0.0)
    factors, gains, kept = (tile[DOWN], tile[UP], tile[INVERSE]), tile[GAIN], tile[MASS]
    for n in range(steps - 1, -1, -1):
        k = n % depth
        if n == steps - 1 or k == depth - 1:
            factorise(mesh, tables, block, (n - k, steps), tile, own, lanes)
        beta, weight = coefficients(times, n, block, lanes)
        before, now, after = (n + 2) % 3 * rows, n % 3 * rows, (n + 1) % 3 * rows
        by_total = zero
        for j in range((n + 1) * outputs, (n + 2) * outputs):
            by_total = by_total + load(hazards_grad, j, lanes)
        for j in range(rows):
            store(dual, j, load(cotangents, after + j, FULL) - tiled(by_total, FULL))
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
            substitute(dual, layers, layer, factors, k, (near, far), lanes)
            for j in range(first, stop):
                store(gains, (j + layer) * depth + k, load(dual, j, lanes) - near)
                if depth > 1:
                    store(kept, j * depth + k, load(masses, (n + 1) * nodes + j, lanes))
                near = load(dual, j, lanes)
            store(gains, (stop + layer) * depth + k, far - near)
        if not k:
            solved = tile, kept if depth > 1 else masses[n + 1], own
            add_gradients(mesh, grads, block, (n, steps), solved, lanes)
        for j in range(layers[-1, 1], nodes):
            store(dual, j, zero)
        betas, lagged = tiled(beta, FULL), tiled(beta / load(totals, n, lanes), FULL)
        inverse = tiled(1.0 / load(totals, n + 1, lanes), FULL)
        for j in range(rows):
            mass = load(masses, n * rows + j, FULL)
            loss = lagged * load(masses, max(n - 1, 0) * rows + j, FULL) - betas * mass
            _, by_mass, by_loss = _right_side(mass, loss)
            cotangent = load(dual, j, FULL) * inverse
            add(cotangents, now + j, (by_mass - betas * by_loss) * cotangent)
            store(cotangents, before + j, lagged * by_loss * cotangent)
    return cotangents[0]
