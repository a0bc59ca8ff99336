"""One batch of solves, on a fine and a coarse grid, as a torch function."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.mesh import Plan, Space, ages_of, space_of
from pyro_excursions.engines.grid.readout import read, read_back
from pyro_excursions.engines.grid.stepping import march, march_back
from pyro_excursions.engines.grid.tables import safe_delta, signal_table, state_table

LANES = 16
# Up to this many values, the masses are kept for the adjoint. Beyond, solving again is cheaper.
_KEPT_MASSES = 2_000_000
_WORTH_A_THREAD = 2_000_000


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
        ages: np.ndarray,
        state: np.ndarray,
        signal: np.ndarray,
        delta: np.ndarray,
        width: int,
    ) -> None:
        self.mesh = (ages, space.layers, space.gaps, space.lifts, space.drops, space.source)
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
        ages: Sequence[np.ndarray],
        steps: np.ndarray,
        bounds: np.ndarray,
        lengths: np.ndarray,
        blend: float,
        width: int,
        threads: int,
    ) -> None:
        self.spaces, self.ages, self.steps = spaces, ages, steps
        self.bounds = bounds
        self.lengths = lengths
        self.blend = blend
        self.width = width
        self.blocks = -(-len(steps) // width)
        work = int(steps.sum()) * len(spaces[0].nodes)
        self.threads = max(1, min(threads, self.blocks, work // _WORTH_A_THREAD + 1))
        self.keep = work <= _KEPT_MASSES
        self.solved: dict[int, Any] = {}

    def _slices(self, state: np.ndarray, signal: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        faces, times = len(self.spaces[0].faces), len(self.ages[0])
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
        shared = self.ages[0], fine[2], coarse[2], self.blend, steps, bounds, self.lengths
        return [fine, coarse], (*shared, self.places, self.log_hazards)

    def forward(self, state: np.ndarray, signal: np.ndarray, delta: np.ndarray, again: bool) -> Any:
        self.shapes = state.shape, signal.shape, delta.shape
        delta = np.broadcast_to(delta, len(self.steps)).copy()
        parts = zip(self.spaces, self.ages, self._slices(state, signal), strict=True)
        self.levels = [Level(s, a, *tables, delta, self.width) for s, a, tables in parts]
        count = len(self.lengths)
        self.places = np.empty(count, np.int32)
        self.log_hazards = np.empty((count, self.levels[0].outputs))
        log_survival = np.zeros(count)
        keep = self.keep and again

        def job(blocks: range) -> None:
            for block in blocks:
                solved = self._march(block, keep)
                read(*solved[1], log_survival)
                if keep:
                    self.solved[block] = solved

        self._spread(job)
        return self.log_hazards, log_survival

    def backward(self, by_log_hazards: np.ndarray, by_log_survival: np.ndarray) -> list[np.ndarray]:
        def job(blocks: range) -> list[list[np.ndarray]]:
            grads = [[np.zeros(table.shape) for table in level.tables] for level in self.levels]
            for block in blocks:
                solves, arguments = self.solved.get(block) or self._march(block, True)
                pulls = [np.zeros(solve[2].shape) for solve in solves]
                read_back(*arguments, by_log_hazards, by_log_survival, *pulls)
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
                for grad in (state, signal, delta)
            ]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, batch: _Batch, state: Tensor, signal: Tensor, delta: Tensor) -> Any:
        ctx.batch = batch
        tables = state.detach().numpy(), signal.detach().numpy(), delta.detach().numpy()
        return tuple(map(torch.from_numpy, batch.forward(*tables, any(ctx.needs_input_grad))))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *pulls: Tensor) -> Any:
        grads = ctx.batch.backward(*(pull.contiguous().numpy() for pull in pulls))
        return None, *map(torch.from_numpy, grads)


def solve(
    law: Law,
    plan: Plan,
    steps: np.ndarray,
    bounds: np.ndarray,
    lengths: np.ndarray,
    *,
    coarsening: int = 1,
    extrapolate: bool = True,
    lanes: int = LANES,
    threads: int = 1,
) -> tuple[Tensor, Tensor]:
    """Log-hazards [lengths, outputs] and log-survival, for lengths grouped by law.

    Law i takes `steps[i]` steps of `plan`, and has `lengths[bounds[i]:bounds[i + 1]]`.
    """
    spaces = [space_of(plan, law.geometry, coarsening * factor) for factor in (1, 2)]
    all_ages = ages_of(plan, int(steps.max()))
    ages = [np.ascontiguousarray(all_ages[:: coarsening * factor]) for factor in (1, 2)]
    width = lanes if law.size > 2 else 1
    batch = _Batch(
        spaces, ages, steps // coarsening, bounds, lengths, float(extrapolate), width, threads
    )
    tables = state_table(law, spaces, ages[0]), signal_table(law, ages), safe_delta(law)
    return _Solve.apply(batch, *tables)


def masses_of(law: Law, plan: Plan, steps: int) -> tuple[Space, np.ndarray, np.ndarray, Any, Any]:
    """A plain solve of at most `LANES` laws that keeps every step.

    Returns the space, the ages, the drift [ages, faces, laws], the masses given survival
    [ages, nodes, laws] and the total hazard [ages, laws].
    """
    space = space_of(plan, law.geometry, 1)
    ages = np.ascontiguousarray(ages_of(plan, steps))
    with torch.no_grad():
        state = state_table(law, [space], ages).numpy()
        signal = signal_table(law, [ages]).numpy()
    delta = np.broadcast_to(safe_delta(law).detach().numpy(), law.size).copy()
    level = Level(space, ages, state, signal, delta, LANES if law.size > 1 else 1)
    masses, _, hazards = level.march(0, steps, True)
    legs = (np.arange(len(space.faces)) >= space.rising_faces) * (signal.shape[1] - 1)
    drift = np.broadcast_to(state + signal[:, legs], (steps + 1, len(legs), law.size))
    return space, ages, drift, masses[..., : law.size], hazards.sum(1)[:, : law.size]
