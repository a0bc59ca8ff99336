"""One cycle of each of many paths: from the last event to the next."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_excursions.drifts.law import Law
from pyro_excursions.errors import InputError
from pyro_excursions.simulation.euler import DONE, FALLING, RISING, advance
from pyro_excursions.simulation.windows import Tabulator

# Paths that a drift has trapped are given up after this many steps in all, or windows.
_MOST_STEPS, _MOST_WINDOWS = 10**9, 3000
_LEAST_STEPS_EACH = 50_000
# Table entries for a window, which bounds the memory.
_LAWS_AT_ONCE = {True: 20_000, False: 256}
# The fewest walkers that are worth a thread.
_TEAM, _MOST_TEAMS = 256, 16


class Recorder(NamedTuple):
    """Walker i, begun at time `starts[i]`, writes to `paths[rows[i]]` every `pace` of time."""

    paths: np.ndarray
    rows: np.ndarray
    starts: np.ndarray
    pace: float


_NOTHING = Recorder(np.empty((0, 0)), np.empty(0, np.int64), np.empty(0), 1.0)


@dataclass(frozen=True)
class Cycles:
    """`lengths` is inf without an event; `stalled` paths did not even reach their horizon.

    `states` say which law of a mixture each came from.
    """

    lengths: np.ndarray
    signs: np.ndarray
    stalled: np.ndarray
    states: np.ndarray | None = None


def draw_cycles(law: Law, which: np.ndarray, rng: np.random.Generator, **options: Any) -> Cycles:
    """Simulate a cycle of law `which[i]` for each i. `walk` takes the `options`."""
    _, ages, legs, signs, horizons = walk(law, which, rng, **options)
    done = legs == DONE
    return Cycles(np.where(done, ages, np.inf), signs, ~done & (ages < horizons))


@torch.no_grad()
def walk(
    law: Law,
    which: np.ndarray,
    rng: np.random.Generator,
    *,
    horizons: np.ndarray | float = np.inf,
    initial: np.ndarray | float = 0.0,
    step: float | None = None,
    recorder: Recorder = _NOTHING,
    tabulator: Tabulator | None = None,
    most_steps: int = _MOST_STEPS,
) -> tuple[np.ndarray, ...]:
    """Each path's state, age, leg, sign and horizon, once it has made its event or been stopped.

    Without a `step`, each path picks its own.
    """
    if step is not None and not 0 < step < np.inf:
        raise InputError(f"step must be a positive number, not {step}.")
    law = replace(law, delta=law.delta.detach())
    count = len(which)
    deltas = np.broadcast_to(law.delta.numpy(), law.size)[which]
    x, ages = initial + np.broadcast_to(law.origin.numpy(), law.size)[which], np.zeros(count)
    signs = np.where(law.geometry.two_sided & (x < 0), -1.0, 1.0)
    beyond = FALLING if law.geometry.returns else DONE
    legs = np.where(signs * x >= deltas, beyond, RISING)
    horizons = np.minimum(horizons, 1e14 * deltas**2)
    budgets = np.ones(count, np.int64)
    pool = max(most_steps, _LEAST_STEPS_EACH * count)
    walkers = x, ages, legs, signs, horizons, budgets
    geometry = law.geometry.returns, law.geometry.two_sided, law.geometry.reflected
    tabulator = tabulator or Tabulator()
    shares = which // _LAWS_AT_ONCE[law.separable]
    for share in np.unique(shares):
        active = np.flatnonzero(shares == share)
        begin = 0.0
        first_length = tabulator.length
        for _ in range(_MOST_WINDOWS):
            going = (
                (legs[active] != DONE) & (ages[active] < horizons[active]) & (budgets[active] > 0)
            )
            active = active[going]
            if not len(active):
                break
            present, places = _compact(which[active], law.size)
            part = law if len(present) == law.size else law.take(torch.from_numpy(present))
            farthest = float(abs(x[active] / deltas[active]).max())
            window = tabulator.window(part, begin, farthest, 16 * (step or 0))
            if begin == 0:
                first_length = tabulator.length
            move = partial(
                advance, tuple(window), walkers, geometry, float(step or 0), tuple(recorder)
            )
            moving = np.arange(len(active))
            budgets[active] = 0
            # Those that need few steps leave the rest of the pool to those that need many.
            while len(moving) and pool >= 2 * len(moving):
                rows, each = active[moving], pool // (2 * len(moving))
                budgets[rows] = each
                _in_teams(move, rows, places[moving], rng)
                pool -= int((each - budgets[rows]).sum())
                moving = moving[budgets[rows] == 0]
            begin = window.end
        tabulator.length = min(first_length, 4 * float(ages.max())) if ages.any() else first_length
    return walkers[:5]


def _in_teams(
    move: Callable[..., None], rows: np.ndarray, laws: np.ndarray, rng: np.random.Generator
) -> None:
    """Each team of walkers has its own generator, so the number of threads changes no result."""
    teams = min(len(rows) // _TEAM, _MOST_TEAMS)
    if teams < 2:
        move(rows, laws, rng)
        return
    generators = map(np.random.default_rng, rng.integers(2**63, size=teams))
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(move, np.array_split(rows, teams), np.array_split(laws, teams), generators))


def _compact(which: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    used = np.bincount(which, minlength=size) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[which]
