"""One batch of solves, on a fine and a coarse grid, as a torch function."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.ages import Ages, ages_for
from pyro_excursions.engines.grid.mesh import Plan, Space, space_of
from pyro_excursions.engines.grid.readout import read, read_back
from pyro_excursions.engines.grid.stepping import march, march_back
from pyro_excursions.engines.grid.tables import bound_table, first_masses, signal_table, state_table
from pyro_excursions.engines.grid.tiles import LANES
from pyro_excursions.engines.packs import aligned

# A law that is solved alone costs as much as this many that share the vector units.
WORK_ALONE = 3
# Up to this many values, the masses are kept for the adjoint. Beyond, solving again is cheaper.
_KEPT_MASSES = 2_000_000
_WORTH_A_THREAD = 2_000_000
# The relative step of the differences that give second derivatives.
_NUDGE = 1e-5
# The drift's terms in the state, its other terms, the bound, and maybe the masses of age 0.
Tables = tuple[np.ndarray, ...]


def _padded(table: np.ndarray, width: int) -> np.ndarray:
    """`table` with whole packs in its last dimension; the last law fills the spare lanes."""
    spare = -table.shape[-1] % width
    if spare:
        table = np.concatenate([table, table[..., -1:].repeat(spare, -1)], -1)
    return np.ascontiguousarray(table)


class Level:
    """One grid, in the state and in time, for blocks of `width` laws."""

    def __init__(self, space: Space, ages: Ages, width: int) -> None:
        times = _padded(ages.steps_and_ratios(), width)
        self.mesh = (times, space.layers, space.gaps, space.lifts, space.drops, space.faces)
        self.space, self.ages, self.lanes = space, ages, (0,) * width
        self.by_law = [np.ascontiguousarray(table.T) for table in ages[:2]]
        self.nodes = len(space.nodes) + -len(space.nodes) % (LANES // width)
        self.outputs = int(-1 - space.layers[:, 3:].min())

    def _lanes_of(self, table: np.ndarray, block: int) -> np.ndarray:
        width = len(self.lanes)
        return table[:, block * width : (block + 1) * width] if table.shape[1] > width else table

    def march(self, tables: Tables, block: int, keep: bool) -> tuple[np.ndarray, ...]:
        """Masses (of every step if `keep`), their totals and the hazards, for one block."""
        width = len(self.lanes)
        steps = max(self.ages.steps[block * width : (block + 1) * width].tolist())
        masses = aligned((steps + 1 if keep else 3, self.nodes, width))
        totals = np.empty((steps + 1, width))
        hazards = np.zeros((steps + 1, self.outputs, width))
        masses[0] = 0
        if len(tables) > 3:
            masses[0, : len(tables[3])] = self._lanes_of(tables[3], block)
        else:
            masses[0, self.space.source] = 1
        march(self.mesh, tables[:3], block, steps, masses, totals, hazards, self.lanes)
        return masses, totals, hazards

    def march_back(
        self, tables: Tables, block: int, solve: Any, cotangent: Any, grads: Tables
    ) -> None:
        """Add to `grads`, from the log-hazards' `cotangent`. The `solve` must keep its masses."""
        steps = len(cotangent) - 1
        by_first = march_back(
            self.mesh, tables[:3], block, steps, *solve, cotangent, grads[:3], self.lanes
        )
        if len(grads) > 3:
            self._lanes_of(grads[3], block)[:] += by_first.reshape(self.nodes, -1)[: len(grads[3])]


class _Batch:
    """Laws solved in blocks of lanes. `bounds` says which of the `lengths` each law has.

    Each level but the last gives results, with the next as its coarse grid. Only the first level's
    have a gradient.
    """

    def __init__(
        self,
        levels: Sequence[Level],
        bounds: np.ndarray,
        blend: float,
        threads: int,
        inputs: Tables,
    ) -> None:
        self.levels, self.bounds, self.blend, self.inputs = levels, bounds, blend, inputs
        (self.lengths, *tables), laws = inputs, len(bounds) - 1
        self.width = width = len(levels[0].lanes)
        self.blocks = -(-laws // width)
        self.work = int(levels[0].ages.steps.sum()) * len(levels[0].space.nodes)
        self.threads = max(1, min(threads, self.blocks, self.work // _WORTH_A_THREAD + 1))
        self.tables = [tuple(_padded(one, width) for one in own) for own in self._slices(*tables)]
        self.places = np.empty((len(levels) - 1, len(self.lengths)), np.int32)
        self.kept: dict[int, list[Any]] = {}

    def _slices(self, state: np.ndarray, *others: np.ndarray) -> Iterator[Tables]:
        """Each level's part of the tables."""
        face = time = node = 0
        for halvings, level in enumerate(self.levels):
            faces, times = len(level.space.faces), len(level.ages.values)
            by_age = (one[time : time + times] if len(one) > 1 else one for one in others[:2])
            first = (one[node : node + len(level.space.nodes)] for one in others[2:])
            yield state[:: 1 << halvings, face : face + faces], *by_age, *first
            face, time, node = face + faces, time + times, node + len(level.space.nodes)

    def _spread(self, job: Callable[[range], Any]) -> list[Any]:
        shares = [range(first, self.blocks, self.threads) for first in range(self.threads)]
        if self.threads == 1:
            return [job(shares[0])]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(job, shares))

    def _march(self, block: int, keep: bool, count: int) -> list[Any]:
        """The first `count` levels' solves. The adjoint needs the masses of two."""
        levels = enumerate(self.levels[:count])
        return [level.march(self.tables[rank], block, keep and rank < 2) for rank, level in levels]

    def _readable(self, rank: int, block: int, solves: list[Any]) -> tuple[Any, Any]:
        """The first arguments of `read`, for a block's solves and the level of this rank."""
        level, own = self.levels[rank], slice(block * self.width, (block + 1) * self.width)
        ages, restarts = (table[own] if len(table) > 1 else table for table in level.by_law)
        curves = ages, restarts, solves[rank][2], solves[rank + 1][2], self.blend
        bounds = self.bounds[own.start : own.stop + 1]
        return (*curves, level.ages.steps[own], bounds, self.lengths), self.places[rank]

    def forward(self, wanted: bool) -> Arrays:
        count, keep = len(self.lengths), wanted and self.work <= _KEPT_MASSES
        pairs = [(np.empty((count, one.outputs)), np.zeros(count)) for one in self.levels[:-1]]

        def job(blocks: range) -> None:
            for block in blocks:
                solves = self._march(block, keep, len(self.levels))
                for rank, pair in enumerate(pairs):
                    read(*self._readable(rank, block, solves), *pair)
                if keep:
                    self.kept[block] = solves[:2]

        self._spread(job)
        return [one for pair in pairs for one in pair]

    def backward(self, *cotangents: np.ndarray) -> Arrays:
        totals = [np.zeros(one.shape) for one in self.inputs]

        def job(blocks: range) -> list[Tables]:
            grads = [tuple(np.zeros(table.shape) for table in own) for own in self.tables[:2]]
            for block in blocks:
                solves = self.kept.get(block) or self._march(block, True, 2)
                by_logs = [np.zeros(solve[2].shape) for solve in solves]
                read_back(*self._readable(0, block, solves), *cotangents[:2], totals[0], *by_logs)
                for rank, own in enumerate(zip(solves, by_logs, grads, strict=True)):
                    self.levels[rank].march_back(self.tables[rank], block, *own)
            return grads

        with np.errstate(all="ignore"):
            for grads in self._spread(job):
                for targets, grad in zip(self._slices(*totals[1:]), grads, strict=False):
                    for target, part in zip(targets, grad, strict=True):
                        laws = target.shape[-1]
                        shared = laws == 1 < part.shape[-1]
                        target += part.sum(-1, keepdims=True) if shared else part[..., :laws]
            # Only absurd parameters overflow, and a sampler rejects those by their density.
            return [grad if math.isfinite(grad.sum()) else np.zeros_like(grad) for grad in totals]


def _run(
    settings: tuple[Any, Any, float, int], wanted: bool, *inputs: np.ndarray
) -> tuple[Arrays, Pullback]:
    batch = _Batch(*settings, inputs)
    return batch.forward(wanted), batch.backward


def _nudges(
    lengths: Tensor, state: Tensor, signal: Tensor, bound: Tensor, *first: Tensor
) -> list[Tensor]:
    weak = 1 / max(float(bound[0, 0].max()), float(lengths.max().sqrt()))
    levels = torch.cat([bound[:, :1], bound[:, 1:].abs() + weak], 1)
    sizes = lengths, state.abs() + weak, signal.abs() + weak, levels, *map(torch.ones_like, first)
    return [_NUDGE * size for size in sizes]


def _tables(law: Law, plan: Plan, spaces: Sequence[Space], ages: Sequence[Ages]) -> list[Tensor]:
    drift = state_table(law, spaces, ages[0], plan.rough), signal_table(law, ages)
    first = [] if law.initial is None else [first_masses(law, spaces)]
    return [*drift, bound_table(law, ages), *first]


def solve(
    law: Law,
    plan: Plan,
    horizons: np.ndarray,
    bounds: np.ndarray,
    lengths: Tensor,
    *,
    checked: bool = False,
    extrapolate: bool = True,
    lanes: int = LANES,
    threads: int = 1,
) -> tuple[Tensor, ...]:
    """Log-hazards [lengths, outputs] and log-survival, for lengths grouped by law.

    Law i has `lengths[bounds[i]:bounds[i + 1]]`, of which the longest is `horizons[i]`. If they
    are to be `checked`, the same two follow at half the resolution.
    """
    factors, finest = (1, 2, 4)[: 2 + checked], ages_for(law, plan, horizons)
    spaces = [space_of(plan, law.geometry, factor) for factor in factors]
    ages, width = list(map(finest.coarser, factors)), lanes if law.size * WORK_ALONE > lanes else 1
    levels = [Level(*pair, width) for pair in zip(spaces, ages, strict=True)]
    run = partial(_run, (levels, bounds, float(extrapolate), threads))
    results = Solver(run, _nudges)(lengths, *_tables(law, plan, spaces, ages))
    return *results[:2], *(one.detach() for one in results[2:])


class Masses(NamedTuple):
    """Arrays by age and law. The `drift` is by face too, and relative to the nodes' own motion.

    The `masses`, by node too, are given survival.
    """

    space: Space
    ages: np.ndarray
    drift: np.ndarray
    masses: np.ndarray
    hazard: np.ndarray
    bound: np.ndarray


@torch.no_grad()
def masses_of(law: Law, plan: Plan, horizons: np.ndarray) -> Masses:
    """A plain solve of at most `LANES` laws that keeps every step."""
    space, ages = space_of(plan, law.geometry, 1), ages_for(law, plan, horizons)
    state, signal, bound, *first = (t.detach().numpy() for t in _tables(law, plan, [space], [ages]))
    width, count = LANES if law.size > 1 else 1, len(ages.values)
    tables = tuple(_padded(table, width) for table in (state, signal, bound, *first))
    masses, _, hazards = Level(space, ages, width).march(tables, 0, True)
    legs = (np.arange(len(space.faces)) >= space.rising_faces) * (signal.shape[1] - 1)
    motion = space.faces[:, None] * bound[:, 1:].sum(1, keepdims=True)
    drift = np.broadcast_to(state + signal[:, legs] - motion, (count, len(legs), law.size))
    times, levels = (np.broadcast_to(one, (count, law.size)) for one in (ages.values, bound[:, 0]))
    masses = masses[:, : len(space.nodes), : law.size]
    return Masses(space, times, drift, masses, hazards.sum(1)[:, : law.size], levels)
