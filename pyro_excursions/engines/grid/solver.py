"""One batch of solves, on a fine and a coarse grid, as a torch function."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.ages import Ages, ages_for
from pyro_excursions.engines.grid.mesh import Plan, Space, space_of
from pyro_excursions.engines.grid.readout import read, read_back
from pyro_excursions.engines.grid.stepping import march, march_back
from pyro_excursions.engines.grid.tables import safe_delta, signal_table, state_table

LANES = 16
# Up to this many values, the masses are kept for the adjoint. Beyond, solving again is cheaper.
_KEPT_MASSES = 2_000_000
_WORTH_A_THREAD = 2_000_000
# The relative step of the differences that give second derivatives.
_NUDGE = 1e-5


def _padded(table: np.ndarray, width: int) -> np.ndarray:
    """`table` with whole packs in its last dimension; the last law fills the spare lanes."""
    spare = -table.shape[-1] % width
    if spare:
        table = np.concatenate([table, table[..., -1:].repeat(spare, -1)], -1)
    return np.ascontiguousarray(table)


class Level:
    """One grid with its tables."""

    def __init__(
        self,
        space: Space,
        ages: Ages,
        state: np.ndarray,
        signal: np.ndarray,
        delta: np.ndarray,
        width: int,
    ) -> None:
        times = _padded(ages.steps_and_ratios(), width)
        self.mesh = (times, space.layers, space.gaps, space.lifts, space.drops, space.source)
        self.tables = tuple(_padded(table, width) for table in (state, signal, delta))
        self.lanes = (0,) * width
        self.nodes, self.outputs = len(space.nodes), int(-1 - space.layers[:, 3].min())

    def march(self, block: int, steps: int, keep: bool) -> tuple[np.ndarray, ...]:
        """Masses (of every step if `keep`), their totals and the hazards, for one block."""
        width = len(self.lanes)
        masses = np.empty((steps + 1 if keep else 3, self.nodes, width))
        totals = np.empty((steps + 1, width))
        hazards = np.zeros((steps + 1, self.outputs, width))
        march(self.mesh, *self.tables, block, steps, masses, totals, hazards, self.lanes)
        return masses, totals, hazards


class _Batch:
    """Laws solved in blocks of lanes. `bounds` says which of the `lengths` each law has."""

    def __init__(
        self,
        spaces: Sequence[Space],
        ages: Sequence[Ages],
        bounds: np.ndarray,
        blend: float,
        width: int,
        threads: int,
    ) -> None:
        self.spaces, self.ages, self.steps = spaces, ages, ages[0].steps
        self.by_law = [np.ascontiguousarray(table.T) for table in ages[0][:2]]
        self.bounds = bounds
        self.blend = blend
        self.width = width
        self.blocks = -(-len(self.steps) // width)
        work = int(self.steps.sum()) * len(spaces[0].nodes)
        self.threads = max(1, min(threads, self.blocks, work // _WORTH_A_THREAD + 1))
        self.keep = work <= _KEPT_MASSES
        self.solved: dict[int, Any] = {}

    def _slices(self, state: np.ndarray, signal: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        faces, times = len(self.spaces[0].faces), len(self.ages[0].values)
        signals = (signal[:times], signal[times:]) if len(signal) > 1 else (signal, signal)
        return [(state[:, :faces], signals[0]), (state[::2, faces:], signals[1])]

    def _spread(self, job: Callable[[range], Any]) -> list[Any]:
        shares = [range(first, self.blocks, self.threads) for first in range(self.threads)]
        if self.threads == 1:
            return [job(shares[0])]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(job, shares))

    def _march(self, block: int, keep: bool) -> tuple[list[Any], tuple[Any, ...]]:
        first = block * self.width
        steps = self.steps[first : first + self.width]
        last = int(steps.max())
        fine, coarse = (level.march(block, last >> i, keep) for i, level in enumerate(self.levels))
        bounds = self.bounds[first : first + len(steps) + 1]
        own = slice(first, first + self.width) if len(self.by_law[0]) > 1 else slice(None)
        ages, restarts = (table[own] for table in self.by_law)
        readable = ages, restarts, fine[2], coarse[2], self.blend, steps, bounds, self.lengths
        return [fine, coarse], (readable, self.places)

    def forward(
        self,
        again: bool,
        state: np.ndarray,
        signal: np.ndarray,
        delta: np.ndarray,
        lengths: np.ndarray,
    ) -> tuple[Arrays, Pullback]:
        self.lengths = lengths
        self.shapes = state.shape, signal.shape, delta.shape
        delta = np.broadcast_to(delta, len(self.steps)).copy()
        parts = zip(self.spaces, self.ages, self._slices(state, signal), strict=True)
        self.levels = [Level(s, a, *tables, delta, self.width) for s, a, tables in parts]
        count = len(self.lengths)
        self.places = np.empty(count, np.int32)
        log_hazards = np.empty((count, self.levels[0].outputs))
        log_survival = np.zeros(count)
        keep = self.keep and again

        def job(blocks: range) -> None:
            for block in blocks:
                solved = self._march(block, keep)
                read(*solved[1], log_hazards, log_survival)
                if keep:
                    self.solved[block] = solved

        self._spread(job)
        return (log_hazards, log_survival), self.backward

    def backward(self, by_log_hazards: np.ndarray, by_log_survival: np.ndarray) -> list[np.ndarray]:
        by_lengths = np.zeros(len(self.lengths))

        def job(blocks: range) -> list[list[np.ndarray]]:
            grads = [[np.zeros(table.shape) for table in level.tables] for level in self.levels]
            for block in blocks:
                solves, arguments = self.solved.get(block) or self._march(block, True)
                pulls = [np.zeros(solve[2].shape) for solve in solves]
                read_back(*arguments, by_log_hazards, by_log_survival, by_lengths, *pulls)
                for level, solve, pull, grad in zip(self.levels, solves, pulls, grads, strict=True):
                    where = level.mesh, *level.tables, block, len(pull) - 1
                    march_back(*where, *solve, pull, *grad, level.lanes)
            return grads

        state, signal, delta = (np.zeros(shape) for shape in self.shapes)
        with np.errstate(all="ignore"):
            for grads in self._spread(job):
                for targets, grad in zip(self._slices(state, signal), grads, strict=True):
                    for target, part in zip((*targets, delta), grad, strict=True):
                        laws = target.shape[-1]
                        target += part.sum(-1, keepdims=True) if laws == 1 else part[..., :laws]
            # Only absurd parameters overflow, and a sampler rejects those by their density.
            return [
                grad if np.isfinite(grad.sum()) else np.zeros_like(grad)
                for grad in (state, signal, delta, by_lengths)
            ]


def _run(settings: tuple[Any, ...], *arguments: Any) -> tuple[Arrays, Pullback]:
    return _Batch(*settings).forward(*arguments)


def _nudges(state: Tensor, signal: Tensor, delta: Tensor, lengths: Tensor) -> list[Tensor]:
    weak = 1 / max(float(delta.max()), float(lengths.max().sqrt()))
    return [_NUDGE * size for size in (state.abs() + weak, signal.abs() + weak, delta, lengths)]


def solve(
    law: Law,
    plan: Plan,
    horizons: np.ndarray,
    bounds: np.ndarray,
    lengths: Tensor,
    *,
    coarsening: int = 1,
    extrapolate: bool = True,
    lanes: int = LANES,
    threads: int = 1,
) -> tuple[Tensor, ...]:
    """Log-hazards [lengths, outputs] and log-survival, for lengths grouped by law.

    Law i has `lengths[bounds[i]:bounds[i + 1]]`, of which the longest is `horizons[i]`.
    """
    spaces = [space_of(plan, law.geometry, coarsening * factor) for factor in (1, 2)]
    finest = ages_for(law, plan, horizons)
    ages = [finest.coarser(coarsening * factor) for factor in (1, 2)]
    settings = spaces, ages, bounds, float(extrapolate), lanes if law.size > 2 else 1, threads
    tables = state_table(law, spaces, ages[0], plan.rough), signal_table(law, ages)
    return Solver(partial(_run, settings), _nudges)(*tables, safe_delta(law), lengths)


@torch.no_grad()
def masses_of(
    law: Law, plan: Plan, horizons: np.ndarray
) -> tuple[Space, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A plain solve of at most `LANES` laws that keeps every step.

    Returns the space, the ages [ages, laws], the drift [ages, faces, laws], the masses given
    survival [ages, nodes, laws] and the total hazard [ages, laws].
    """
    space, ages = space_of(plan, law.geometry, 1), ages_for(law, plan, horizons)
    state = state_table(law, [space], ages, plan.rough).numpy()
    signal = signal_table(law, [ages]).numpy()
    delta = np.broadcast_to(safe_delta(law).detach().numpy(), law.size).copy()
    level, count = (
        Level(space, ages, state, signal, delta, LANES if law.size > 1 else 1),
        len(ages.values),
    )
    masses, _, hazards = level.march(0, count - 1, True)
    legs = (np.arange(len(space.faces)) >= space.rising_faces) * (signal.shape[1] - 1)
    drift = np.broadcast_to(state + signal[:, legs], (count, len(legs), law.size))
    times = np.broadcast_to(ages.values, (count, law.size))
    return space, times, drift, masses[..., : law.size], hazards.sum(1)[:, : law.size]
