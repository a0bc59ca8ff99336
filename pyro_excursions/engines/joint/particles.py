"""Predictive probabilities for axes that interact, by a particle filter on the lattice."""

import numpy as np
import torch

from pyro_excursions.engines.joint.gibbs import VectorField
from pyro_excursions.engines.signs.filter import as_array
from pyro_excursions.engines.signs.lattice import Brownian
from pyro_excursions.engines.signs.recursions import BLOCK, LOST, fast_exp, vectorised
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
    steps = _successors(brownian, position)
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
        x = position[np.arange(axes), states]
        weights = np.full(particles, 1 / particles)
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
                states = states[kept]
                x = x[kept]
                weights = np.full(particles, 1 / particles)
    return logs


def _successors(brownian: Brownian, position: np.ndarray) -> tuple[np.ndarray, ...]:
    """By axis, count and state: how many states can follow, which, how far, and how likely.

    The likeliest come first, so that a draw among them ends early.
    """
    lattice, axes = brownian.lattice, len(position)
    move = as_array(brownian.log_move.exp()) * brownian.routes[..., None, None]
    tables, kinds, _, _, near, far = move.shape
    band = len(brownian.log_stay)
    shape = (tables, kinds, 2, lattice.size, band + 2 * far)
    chances, targets = np.zeros(shape), np.zeros(shape, dtype=np.int64)
    # The band is symmetric: a node's sources are also its targets.
    neighbours = lattice.sources.numpy().T
    inside = (neighbours >= 0) & (neighbours < lattice.size)
    neighbours = neighbours.clip(0, lattice.size - 1)
    stay = as_array(brownian.log_stay.exp())[np.arange(band)[::-1], neighbours]
    chances[:, 0, ..., :band] = stay * inside
    chances[..., :near, band:] = move.swapaxes(3, 4).reshape(tables, kinds, 2, near, -1)
    layers = lattice.size * np.arange(2)
    targets[..., :band] = layers[:, None, None] + neighbours
    targets[..., band:] = (layers[:, None] + np.arange(far)).ravel()
    order = np.argsort(-chances)
    chances, targets = (
        np.take_along_axis(table, order, -1)
        .reshape(tables, kinds, 2 * lattice.size, -1)
        .repeat(axes // tables, 0)
        for table in (chances, targets)
    )
    jumps = position[np.arange(axes)[:, None, None, None], targets] - position[:, None, :, None]
    number = np.minimum(-(-(chances > 0).sum(-1) // BLOCK) * BLOCK, shape[-1])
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
    width = targets.shape[-1]
    tilts = np.empty(particles * width)
    for axis in range(axes):
        # The exponentials go in one long loop, which is much faster than many short ones.
        events, used = counts[axis], 0
        for p in range(particles):
            state, mu = states[p, axis], drift[p, axis]
            for j in range(number[axis, events, state]):
                tilts[np.uint64(used + j)] = mu * (jumps[axis, events, state, j] - 0.5 * step * mu)
            used += number[axis, events, state]
        for j in range(used):
            tilts[j] = fast_exp(tilts[j])
        used = 0
        for p in range(particles):
            state, total = states[p, axis], 0.0
            count = number[axis, events, state]
            for j in range(count):
                total += chances[axis, events, state, j] * tilts[np.uint64(used + j)]
            weights[p] *= total
            left, chosen = uniforms[p, axis] * total, 0
            for j in range(count):
                option = chances[axis, events, state, j] * tilts[np.uint64(used + j)]
                left, chosen = left - option, j if option > 0 else chosen
                if left <= 0:
                    break
            used += count
            states[p, axis] = targets[axis, events, state, chosen]
            x[p, axis] = position[axis, states[p, axis]]
    return weights.sum()
