"""A hidden path given the events, redrawn one whole axis at a time.

Given the other axes, and with the coupling taken as linear, an axis is a Markov chain that the
lattice filter samples exactly. The new path meets the old one at many ticks. Each stretch between
two meetings is accepted on its own under the true drift, so acceptance does not fall as the
recording grows, and a linear coupling is always accepted.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.compiling import kernel
from pyro_excursions.engines.signs import recursions
from pyro_excursions.engines.signs.filter import as_array, check_memory
from pyro_excursions.engines.signs.lattice import Brownian, Lattice, girsanov
from pyro_excursions.engines.signs.recursions import Chain, vectorised
from pyro_excursions.engines.signs.ticks import Ticks

VectorField = Callable[[Tensor], Tensor]

_NEGLIGIBLE = 1e-9
_MOST_GROWTH = 8
_MOST_SWEEPS = 6


def along_axes(field: VectorField, position: Tensor) -> Tensor:
    """The drift of each axis at its `position` [axes, layer, node], with the others at 0."""
    unit = torch.eye(len(position), dtype=position.dtype)[:, None, None]
    return (field(position[..., None] * unit) * unit).sum(-1)


class HiddenPath:
    """The state of the Markov chain over paths. `layers` and `nodes` are [axes, ticks]."""

    def __init__(self, ticks: Ticks, lattice: Lattice, seed: int | np.random.Generator) -> None:
        self.ticks, self.lattice = ticks, lattice
        self.rng = np.random.default_rng(seed)
        self.layers = np.zeros((ticks.axes, ticks.size), dtype=np.int64)
        self.nodes = np.zeros_like(self.layers)
        self._drawn = np.zeros(ticks.axes, dtype=bool)
        self._counts = np.ascontiguousarray(ticks.counts.T)
        self._largest_reach = _MOST_GROWTH * lattice.reach

    def brownian(self, delta: Tensor | None) -> Brownian:
        return Brownian.on(self.lattice, delta, int(self.ticks.counts.max()))

    def values(self, brownian: Brownian) -> Tensor:
        """[ticks, axes]."""
        position = brownian.position.expand(self.ticks.axes, -1, -1).flatten(1)
        index = torch.as_tensor(self.layers * brownian.lattice.size + self.nodes)
        return position.gather(1, index).T

    @property
    def cramped(self) -> bool:
        """Whether the path comes near the end of the lattice."""
        return bool(self.nodes.max() > 0.8 * self.lattice.size)

    @torch.no_grad()
    def redraw(self, field: VectorField, delta: Tensor | None) -> bool:
        """Redraw every axis at least once. False if the drift leaves one of them no path."""
        if self.cramped and self.lattice.reach < self._largest_reach:
            self.lattice = replace(self.lattice, reach=1.3 * self.lattice.reach)
        check_memory(2 * self.ticks.size * self.lattice.size)
        ticks, brownian = self.ticks, self.brownian(delta)
        chains, coupling = self._linearise(field, brownian)
        x = as_array(self.values(brownian))
        own = np.stack(
            [chain.drift[0, self.layers[i], self.nodes[i]] for i, chain in enumerate(chains)], 1
        )
        drift = as_array(field(torch.as_tensor(x)))
        # The path must forget the last parameters, or a posterior comes out too narrow. That
        # takes more sweeps the further axes move each other within a typical gap.
        strength = np.sqrt((coupling**2 + coupling.T**2).sum(0).max()) * 4 * ticks.spread**2
        sweeps = int(np.clip(np.rint(0.7 * strength), 1, _MOST_SWEEPS))
        possible, mass = True, np.empty((ticks.size, 2, self.lattice.size))
        for axis in np.tile(np.arange(ticks.axes), sweeps):
            push, pull, stiffness = _influence(x, own, coupling, axis, ticks.step)
            chain = chains[axis]._replace(push=push, pull=pull, stiffness=stiffness)
            logs, top = recursions.forward(chain, mass, _NEGLIGIBLE, True)
            if (logs == recursions.LOST).any():
                possible = False
                continue
            layers, nodes = recursions.sample_back(chain, mass, top, self.rng.random(ticks.size))
            new_x, new_own = x.copy(), chain.drift[0, layers, nodes]
            new_x[:, axis] = chain.position[0, layers, nodes]
            new_drift = as_array(field(torch.as_tensor(new_x)))
            keep = np.ones(ticks.size, dtype=bool)
            if self._drawn[axis]:
                gain = _excess(chain, axis, new_x, new_own, new_drift)
                gain -= _excess(chain, axis, x, own[:, axis].copy(), drift)
                differs = (layers != self.layers[axis]) | (nodes != self.nodes[axis])
                keep = _accept(gain, differs, ticks.bounds, self.rng.random(ticks.size))
            self._drawn[axis] = True
            for old, new in ((self.layers[axis], layers), (self.nodes[axis], nodes)):
                np.copyto(old, new, where=keep)
            np.copyto(x[:, axis], new_x[:, axis], where=keep)
            np.copyto(own[:, axis], new_own, where=keep)
            new_drift[~keep] = drift[~keep]
            drift = new_drift
        return possible

    def _linearise(self, field: VectorField, brownian: Brownian) -> tuple[list[Chain], np.ndarray]:
        """Each axis's chain with the others at 0, and the slopes of the coupling."""
        ticks = self.ticks
        unit = torch.eye(ticks.axes, dtype=torch.float64)
        position = brownian.position.expand(ticks.axes, -1, -1)
        own = along_axes(field, position)
        slopes = (field(ticks.spread * unit) - field(-ticks.spread * unit)).T / (2 * ticks.spread)
        initial = brownian.log_initial(ticks, field(0 * unit[0])[:, None]).exp()
        tables = [as_array(one) for one in (position, own, *brownian.with_drift(own))]
        first, none = np.zeros(ticks.size, dtype=np.int64), np.zeros(0)
        chains = [
            Chain._make(
                [table[axis : axis + 1] for table in tables]
                + [brownian.routes, as_array(initial[axis]), ticks.bounds, first]
                + [self._counts[axis], none, none, 0.0, ticks.step]
            )
            for axis in range(ticks.axes)
        ]
        return chains, as_array(slopes * (1 - unit))

    def log_density(self, field: VectorField, delta: Tensor | None) -> Tensor:
        """[ticks]: the log-density of the path and the events, up to terms without parameters.

        By Fisher's identity its gradient, averaged over paths, is that of the log-likelihood.
        """
        ticks, brownian = self.ticks, self.brownian(delta)
        x = self.values(brownian)
        steps = girsanov(field(x[:-1]), x.diff(dim=0), ticks.step).sum(-1)
        logs = torch.cat([steps.new_zeros(1), steps]) * torch.as_tensor(ticks.moves)
        first = ticks.bounds[:-1]
        initial = brownian.log_initial(ticks, field(x.new_zeros(ticks.axes))[:, None])
        axes, trials = np.ogrid[: ticks.axes, : len(first)]
        starts = initial[axes, trials, self.layers[:, first], self.nodes[:, first]].sum(0)
        logs = logs.index_add(0, torch.as_tensor(first), starts)
        if delta is None:
            return logs
        passes = (self._counts[:, 1:] > 0) | (np.diff(self.layers) != 0)
        axis, tick = np.nonzero(passes & ticks.moves[1:])
        table = brownian.log_move.expand(ticks.axes, *brownian.log_move.shape[1:])
        moves = table[
            axis,
            self._counts[axis, tick + 1],
            self.layers[axis, tick],
            self.layers[axis, tick + 1],
            self.nodes[axis, tick],
            np.minimum(self.nodes[axis, tick + 1], table.shape[-1] - 1),
        ]
        return logs.index_add(0, torch.as_tensor(tick + 1), moves)


@vectorised
def _influence(
    x: np.ndarray, own: np.ndarray, coupling: np.ndarray, axis: int, step: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """How the other axes push this one, and how their own steps pull on it."""
    size, axes = x.shape
    shared = np.zeros(axes)
    for i in range(axes):
        for k in range(axes):
            shared[k] += step * coupling[i, axis] * coupling[i, k]
    stiffness, shared[axis] = shared[axis], 0.0
    push, pull = np.zeros(size), np.zeros(size)
    for n in range(size - 1):
        for k in range(axes):
            push[n + 1] += coupling[axis, k] * x[n, k]
            surprise = x[n + 1, k] - x[n, k] - step * own[n, k]
            pull[n + 1] += coupling[k, axis] * surprise - shared[k] * x[n, k]
    return push, pull, stiffness


@vectorised
def _excess(
    chain: Chain, axis: int, x: np.ndarray, own: np.ndarray, drift: np.ndarray
) -> np.ndarray:
    """The log-ratio of the true density to the proposal's, for the step that leaves each tick."""
    push, pull, step = chain.push, chain.pull, chain.step
    excess = np.zeros(len(x))
    for n in range(len(x) - 1):
        here, guess = x[n, axis], own[n] + push[n + 1]
        total = -guess * (x[n + 1, axis] - here - 0.5 * step * guess)
        total -= here * (pull[n + 1] - 0.5 * chain.stiffness * here)
        for k in range(x.shape[1]):
            total += drift[n, k] * (x[n + 1, k] - x[n, k] - 0.5 * step * drift[n, k])
        excess[n] = total
    return excess


@kernel
def _accept(
    gain: np.ndarray, differs: np.ndarray, bounds: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Which ticks take the proposal: a Metropolis test for each stretch where it differs."""
    keep = np.zeros(len(gain), np.bool_)
    for run in range(bounds.size - 1):
        n, end = bounds[run], bounds[run + 1]
        while n < end:
            first = n
            while n < end and differs[n]:
                n += 1
            if n > first:
                total = gain[max(first - 1, bounds[run]) : min(n, end - 1)].sum()
                keep[first:n] = total >= 0 or uniforms[first] < np.exp(total)
            n += 1
    return keep
