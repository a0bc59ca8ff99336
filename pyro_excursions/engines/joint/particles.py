"""Predictive probabilities for axes that interact, by a particle filter on the lattice."""

import numpy as np
import torch

from pyro_excursions.compiling import kernel
from pyro_excursions.engines.joint.gibbs import VectorField
from pyro_excursions.engines.signs.filter import as_array
from pyro_excursions.engines.signs.lattice import Brownian
from pyro_excursions.engines.signs.recursions import LOST, choose, fast_exp, vectorised
from pyro_excursions.engines.signs.ticks import Ticks


@torch.no_grad()
def log_probabilities(
    ticks: Ticks, brownian: Brownian, field: VectorField, particles: int, rng: np.random.Generator
) -> np.ndarray:
    """[ticks]: the log-probability of each tick's counts, given the earlier ones.

    Particles take only steps that agree with the counts, and are resampled as their weights
    spread, so the error of a tick does not grow with the length of the recording.
    """
    axes, size = ticks.axes, brownian.lattice.size
    position = as_array(brownian.position.expand(axes, -1, -1)).reshape(axes, -1)
    move = as_array(brownian.log_move.exp().expand(axes, *brownian.log_move.shape[1:]))
    steps = _successors(as_array(brownian.log_stay.exp()), move, brownian.routes, position)
    at_zero = field(torch.zeros(axes, dtype=torch.float64))
    initial = as_array(brownian.log_initial(ticks, at_zero[:, None]).exp().flatten(2))
    logs = np.full(ticks.size, LOST)
    for trial, (first, end) in enumerate(zip(ticks.bounds[:-1], ticks.bounds[1:], strict=True)):
        totals = initial[:, trial].sum(-1, keepdims=True)
        if not totals.all():
            continue
        logs[first] = np.log(totals).sum()
        states = np.stack(
            [rng.choice(2 * size, particles, p=p) for p in initial[:, trial] / totals]
        )
        states = np.ascontiguousarray(states.T)
        x, weights = position[np.arange(axes), states], np.full(particles, 1 / particles)
        for n in range(first + 1, end):
            drift, uniforms = as_array(field(torch.as_tensor(x))), rng.random(x.shape)
            total = _advance(
                *steps, position, ticks.counts[n], ticks.step, drift, uniforms, states, x, weights
            )
            if not total > 0:
                break
            logs[n], weights = np.log(total), weights / total
            if weights @ weights * particles > 2:
                running = weights.cumsum()
                marks = (np.arange(particles) + rng.random()) / particles * running[-1]
                kept = np.searchsorted(running, marks)
                states, x, weights = states[kept], x[kept], np.full(particles, 1 / particles)
    return logs


@kernel
def _successors(
    stay: np.ndarray, move: np.ndarray, routes: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """By axis, count and state: how many states can follow, which, how far, and how likely."""
    band, size = stay.shape
    axes, kinds, _, _, near, far = move.shape
    shape = (axes, kinds, 2 * size, band + 2 * far)
    number = np.zeros(shape[:3], np.int64)
    targets, jumps, chances = np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape)
    for axis, events, state in np.ndindex(shape[:3]):
        source, node = divmod(state, size)
        count = 0
        for target in range(2 * size):
            layer, k = divmod(target, size)
            if events == 0 and layer == source and abs(node - k) <= band // 2:
                chance = stay[node - k + band // 2, k]
            elif routes[events, source, layer] and node < near and k < far:
                chance = move[axis, events, source, layer, node, k]
            else:
                continue
            targets[axis, events, state, count] = target
            jumps[axis, events, state, count] = position[axis, target] - position[axis, state]
            chances[axis, events, state, count] = chance
            count += 1
        number[axis, events, state] = count
    return number, targets, jumps, chances


@vectorised
def _advance(
    number: np.ndarray,
    targets: np.ndarray,
    jumps: np.ndarray,
    chances: np.ndarray,
    position: np.ndarray,
    counts: np.ndarray,
    step: float,
    drift: np.ndarray,
    uniforms: np.ndarray,
    states: np.ndarray,
    x: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Move and reweight the particles in place, and return the probability of the counts."""
    particles, axes = states.shape
    options = np.zeros(targets.shape[-1])
    for axis in range(axes):
        events = counts[axis]
        for p in range(particles):
            if weights[p] == 0:
                continue
            state, mu, total = states[p, axis], drift[p, axis], 0.0
            count = number[axis, events, state]
            for j in range(count):
                tilt = fast_exp(mu * (jumps[axis, events, state, j] - 0.5 * step * mu))
                options[j] = chances[axis, events, state, j] * tilt
                total += options[j]
            weights[p] *= total
            chosen = choose(options, count, uniforms[p, axis])
            states[p, axis] = targets[axis, events, state, chosen]
            x[p, axis] = position[axis, states[p, axis]]
    return weights.sum()
