"""The filter's loops: forward, its adjoint, and backward sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyro_excursions.compiling import inlined, kernel

# The log-probability of each tick from the first that the lattice cannot explain.
LOST = -700.0
# Nodes come in blocks and the band in groups, which fill the vector registers.
BLOCK, GROUP = 8, 5


def vectorised(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that its loops use vector instructions."""
    compiled = kernel(function)
    compiled.targetoptions["fastmath"] = {"reassoc", "contract", "nsz", "arcp"}
    return compiled


class Chain(NamedTuple):
    """Runs of ticks of one axis each, end to end, and the tables that move them.

    The drift over the step to tick n is `drift[table[n]] + push[n]`. The first part is already
    in `stay` and `move`. The push factors into a weight for leaving a node and one for arriving.
    Leaving x is also weighted by exp(pull[n] x - stiffness x^2 / 2), which is how other axes
    bear on this one. An empty `push` stands for neither push nor pull.
    """

    position: np.ndarray
    drift: np.ndarray
    stay: np.ndarray
    move: np.ndarray
    routes: np.ndarray
    initial: np.ndarray
    bounds: np.ndarray
    table: np.ndarray
    counts: np.ndarray
    push: np.ndarray
    pull: np.ndarray
    stiffness: float
    step: float


@inlined
def fast_exp(z: float) -> float:
    """exp(z), to 1e-11 for |z| < 30, in a form that the compiler can vectorise."""
    z = z if z > -400.0 else -400.0
    z = (z if z < 400.0 else 400.0) * (1 / 1024)
    y = 1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720))))))
    for _ in range(10):
        y *= y
    return y


@inlined
def _whole_blocks(count: int) -> int:
    return (count + BLOCK - 1) // BLOCK * BLOCK


@inlined
def _leave(x: float, own: float, push: float, pull: float, stiffness: float, step: float) -> float:
    return fast_exp(x * (pull - push - 0.5 * stiffness * x) - step * push * (own + 0.5 * push))


@vectorised
def forward(
    chain: Chain, mass: np.ndarray, negligible: float, for_sampling: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each tick's log-probability, and how many nodes of each layer hold any of `mass`.

    `mass` [ticks, layer, node] is filled with the filtered law. Far nodes with less than a
    `negligible` share of their layer are dropped. `for_sampling` multiplies each mass by the
    weight for leaving its node.
    """
    position, drift, stay, move, routes, initial, bounds, table, counts = chain[:9]
    pushes, pulls, stiffness, step = chain[9:]
    band, size = stay.shape[2:]
    near, far = move.shape[4:]
    half = band // 2
    logs = np.full(counts.size, LOST)
    top = np.zeros((counts.size, 2), np.int64)
    old, new = np.zeros((2, size + band)), np.zeros((2, size))
    sums = np.zeros(2)
    for run in range(bounds.size - 1):
        for n in range(bounds[run], bounds[run + 1]):
            t, events = table[n], counts[n]
            if n == bounds[run]:
                for layer in range(2):
                    top[n, layer] = size
                    for k in range(size):
                        new[layer, k] = initial[run, layer, k]
            else:
                push, pull = (pushes[n], pulls[n]) if pushes.size else (0.0, 0.0)
                for layer in range(2):
                    used = top[n - 1, layer]
                    if pushes.size:
                        for k in range(used):
                            x, own = position[t, layer, k], drift[t, layer, k]
                            weight = _leave(x, own, push, pull, stiffness, step)
                            old[layer, np.uint64(half + k)] = mass[n - 1, layer, k] * weight
                        for k in range(used if for_sampling else 0):
                            mass[n - 1, layer, k] = old[layer, np.uint64(half + k)]
                    else:
                        for k in range(used):
                            old[layer, np.uint64(half + k)] = mass[n - 1, layer, k]
                    for k in range(min(band, size + band - half - used)):
                        old[layer, np.uint64(half + used + k)] = 0.0
                for layer in range(2):
                    for k in range(size):
                        new[layer, k] = 0.0
                    if events == 0 and top[n - 1, layer]:
                        top[n, layer] = reached = min(_whole_blocks(top[n - 1, layer] + half), size)
                        for group in range(band // GROUP):
                            for k in range(reached):
                                total = new[layer, k]
                                for j in range(GROUP):
                                    row = GROUP * group + j
                                    total += stay[t, layer, row, k] * old[layer, np.uint64(row + k)]
                                new[layer, k] = total
                    for source in range(2):
                        if routes[events, source, layer] and top[n - 1, source]:
                            top[n, layer] = max(top[n, layer], _whole_blocks(far))
                            for j in range(near):
                                weight = old[source, half + j]
                                for k in range(far):
                                    new[layer, k] += move[t, events, source, layer, j, k] * weight
                    if pushes.size:
                        for k in range(top[n, layer]):
                            # Beyond this the two weights of a push overflow.
                            exponent = push * position[t, layer, k]
                            new[layer, k] *= fast_exp(exponent) * (abs(exponent) < 250)
            for layer in range(2):
                total = 0.0
                for k in range(top[n, layer]):
                    total += new[layer, k]
                sums[layer] = total
            total = sums[0] + sums[1]
            if not 1e-250 < total < 1e250:
                top[n, 0] = top[n, 1] = 0
                break
            logs[n] = np.log(total)
            for layer in range(2):
                used = top[n, layer] if sums[layer] > 1e-150 * total else 0
                while used and new[layer, used - 1] < negligible * sums[layer]:
                    used -= 1
                top[n, layer] = used = _whole_blocks(used)
                for k in range(used):
                    mass[n, layer, k] = new[layer, k] / total
    return logs, top


@vectorised
def adjoint(
    chain: Chain, logs: np.ndarray, mass: np.ndarray, top: np.ndarray, seed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The gradient of `seed @ logs` in drift, stay, move, initial and push, without a pull."""
    position, drift, stay, move, routes, initial, bounds, table, counts, pushes = chain[:10]
    step = chain.step
    band, size = stay.shape[2:]
    near, far = move.shape[4:]
    half = band // 2
    d_drift, d_stay, d_move = np.zeros_like(drift), np.zeros_like(stay), np.zeros_like(move)
    d_initial, d_push = np.zeros_like(initial), np.zeros_like(pushes)
    d_mass, d_new, leave = np.zeros((2, size)), np.zeros((2, size)), np.ones((2, size))
    old, d_old = np.zeros((2, size + band)), np.zeros((2, size + band))
    for run in range(bounds.size - 1):
        d_mass[:] = 0.0
        for n in range(bounds[run + 1] - 1, bounds[run] - 1, -1):
            if logs[n] == LOST:
                continue
            t, events, total = table[n], counts[n], np.exp(logs[n])
            shift = seed[n]
            for layer in range(2):
                for k in range(top[n, layer]):
                    shift -= d_mass[layer, k] * mass[n, layer, k]
            for layer in range(2):
                for k in range(top[n, layer]):
                    d_new[layer, k] = (d_mass[layer, k] + shift) / total
            if n == bounds[run]:
                for layer in range(2):
                    for k in range(top[n, layer]):
                        d_initial[run, layer, k] = d_new[layer, k]
                break
            push, slope = pushes[n] if pushes.size else 0.0, 0.0
            for layer in range(2):
                if pushes.size:
                    for k in range(top[n, layer]):
                        x = position[t, layer, k]
                        slope += d_new[layer, k] * mass[n, layer, k] * total * x
                        d_new[layer, k] *= fast_exp(push * x)
                    for k in range(top[n - 1, layer]):
                        x, own = position[t, layer, k], drift[t, layer, k]
                        leave[layer, k] = _leave(x, own, push, 0.0, 0.0, step)
                for k in range(size + band):
                    old[layer, k] = d_old[layer, k] = 0.0
                for k in range(top[n - 1, layer]):
                    old[layer, np.uint64(half + k)] = mass[n - 1, layer, k] * leave[layer, k]
            for layer in range(2):
                used = top[n, layer]
                if events == 0 and top[n - 1, layer]:
                    for j in range(band):
                        for k in range(used):
                            at = np.uint64(j + k)
                            d_stay[t, layer, j, k] += d_new[layer, k] * old[layer, at]
                            d_old[layer, at] += d_new[layer, k] * stay[t, layer, j, k]
                for source in range(2):
                    if routes[events, source, layer] and top[n - 1, source]:
                        for j in range(near):
                            weight, back = old[source, half + j], 0.0
                            for k in range(min(far, used)):
                                d_move[t, events, source, layer, j, k] += d_new[layer, k] * weight
                                back += d_new[layer, k] * move[t, events, source, layer, j, k]
                            d_old[source, half + j] += back
            for layer in range(2):
                for k in range(top[n - 1, layer]):
                    d_mass[layer, k] = d_old[layer, np.uint64(half + k)] * leave[layer, k]
                if pushes.size:
                    for k in range(top[n - 1, layer]):
                        flow = d_mass[layer, k] * mass[n - 1, layer, k]
                        slope -= flow * (position[t, layer, k] + step * (drift[t, layer, k] + push))
                        d_drift[t, layer, k] -= flow * step * push
            if pushes.size:
                d_push[n] = slope
    return d_drift, d_stay, d_move, d_initial, d_push


@inlined
def _choose(weights: np.ndarray, count: int, uniform: float) -> int:
    """An index below `count`, in proportion to `weights`."""
    total = 0.0
    for i in range(count):
        total += weights[i]
    left, last = uniform * total, 0
    for i in range(count):
        if weights[i] > 0:
            left, last = left - weights[i], i
            if left < 0:
                break
    return last


@vectorised
def sample_back(
    chain: Chain, mass: np.ndarray, top: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The layers and nodes of one path given all the events, from masses `for_sampling`."""
    stay, move, routes, _, bounds, table, counts = chain[2:9]
    band, size = stay.shape[2:]
    near, far = move.shape[4:]
    half = band // 2
    layers, nodes = np.zeros(counts.size, np.int64), np.zeros(counts.size, np.int64)
    weights = np.zeros(2 * size)
    for run in range(bounds.size - 1):
        last = bounds[run + 1] - 1
        weights[:] = 0.0
        for layer in range(2):
            for k in range(top[last, layer]):
                weights[layer * size + k] = mass[last, layer, k]
        layers[last], nodes[last] = divmod(_choose(weights, 2 * size, uniforms[last]), size)
        for n in range(last, bounds[run], -1):
            t, events, layer, node = table[n], counts[n], layers[n], nodes[n]
            count = first = split = lowest = 0
            for source in range(2):
                stays = events == 0 and source == layer
                low, high = (max(node - half, 0), node + half + 1) if stays else (0, near)
                if not stays and not (routes[events, source, layer] and node < far):
                    high = 0
                first, split, lowest = lowest, count, low
                for k in range(low, min(high, top[n - 1, source])):
                    if stays:
                        weight = stay[t, layer, k - node + half, node]
                    else:
                        weight = move[t, events, source, layer, k, node]
                    weights[count] = weight * mass[n - 1, source, k]
                    count += 1
            chosen = _choose(weights, count, uniforms[n - 1])
            layers[n - 1] = chosen >= split
            nodes[n - 1] = lowest + chosen - split if chosen >= split else first + chosen
    return layers, nodes
