"""The hidden path given its interval: forward masses on the grid, then a walk back in time.

On the grid the path is a chain that hops between nodes. Seen backwards it is a chain again, which
goes from node j to node i at the forward rate from i to j, times mass[i] / mass[j]. That holds
whatever the end: at the exit for an event, or anywhere for a censored stretch.

An interval so short that the grid cannot resolve its chance is a dash to delta and back, on which
the drift has little hold. Its path is drawn from the cycles without drift.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_excursions.compiling import inlined, kernel
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.mesh import Plan, Space
from pyro_excursions.engines.grid.solver import masses_of
from pyro_excursions.engines.grid.tiles import LANES

_MOST_HOPS = 50_000_000
# The chance of an interval as short, below which it counts as a dash.
_DASH = 1e-5
# A delay leaves ages of up to this share of a choice's time, where they stand for 0.
_AN_INSTANT = 1e-3


class Stretch(NamedTuple):
    """A time without events, under law `which`, whose path is wanted at the rising `ages`.

    `sign` is that of the event which ends it, or 0 if it is censored.
    """

    which: int
    length: float
    sign: float
    ages: np.ndarray


class _Inflows(NamedTuple):
    """For each node, the hops into it: from where (-1 for none), over which face, which way."""

    origins: np.ndarray
    faces: np.ndarray
    upward: np.ndarray
    rates: np.ndarray


def _inflows(space: Space) -> tuple[_Inflows, dict[int, int]]:
    """The hops into each node, and the node from which each output is fed."""
    shape = len(space.nodes), 3
    found = _Inflows(
        np.full(shape, -1), np.zeros(shape, np.int64), np.zeros(shape, bool), np.zeros(shape)
    )
    exits = {}
    for layer, (first, stop, _, near, far) in enumerate(space.layers):
        nodes = np.arange(first, stop)
        for upward, rates in ((False, space.drops), (True, space.lifts)):
            inner, edge, beyond = (
                (nodes[:-1], stop - 1, far) if upward else (nodes[1:], first, near)
            )
            hops = [(inner, inner + (1 if upward else -1), int(upward))]
            if beyond >= 0:
                hops.append((edge, beyond, 2))
            elif beyond < -1:
                exits[-2 - beyond] = edge
            for origin, target, slot in hops:
                found.origins[target, slot] = origin
                found.faces[target, slot] = origin + layer + upward
                found.upward[target, slot] = upward
                found.rates[target, slot] = rates[origin]
    return found, exits


@inlined
def _hop(peclet: float) -> float:
    """The solver's relative rate over a face, where `peclet` is positive along the hop."""
    size = abs(peclet)
    return 1 / (1 + size * (1 + size * (1 + size * (1 + size)))) + size + peclet


@kernel
def _walk_back(
    inflows: Any,
    gaps: Any,
    ages: Any,
    drift: Any,
    roots: Any,
    bound: Any,
    length: float,
    node: int,
    wanted: Any,
    visited: Any,
    rng: Any,
) -> int:
    """Fill `visited` with the node at each `wanted` age. Return the node at age 0, or -1."""
    origins, faces, upward, base = inflows
    rates, age, due = np.zeros(3), length, len(wanted) - 1
    n, clock = max(int(np.searchsorted(ages, length)) - 1, 0), rng.standard_exponential()
    for _ in range(_MOST_HOPS):
        # The masses in mid-step are geometric means, except in the first, which begins at a point.
        early, total, delta = max(n, 1), 0.0, (bound[n] + bound[n + 1]) / 2
        for slot in range(3):
            origin, face = origins[node, slot], faces[node, slot]
            if origin >= 0:
                peclet = (drift[n, face] + drift[n + 1, face]) / 2 * delta * gaps[face]
                rate = _hop(peclet if upward[node, slot] else -peclet) * base[node, slot]
                odds = roots[early, origin] / roots[early, node]
                odds *= roots[n + 1, origin] / roots[n + 1, node]
                total += rate * odds / delta**2
            rates[slot] = total
        room = total * (age - ages[n])
        hopped = clock < room
        age = age - clock / total if hopped else ages[n]
        while due >= 0 and wanted[due] >= age:
            visited[due] = node
            due -= 1
        if hopped:
            pick = rng.random() * total
            node = origins[node, 0 if pick < rates[0] else 1 if pick < rates[1] else 2]
            clock = rng.standard_exponential()
        elif n == 0:
            return node
        else:
            n, clock = n - 1, clock - room
    return -1


@torch.no_grad()
def sample_paths(
    law: Law, plan: Plan, stretches: Sequence[Stretch], count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each stretch, `count` paths at its ages; NaN where it is too unlikely for the grid."""
    results = [np.full((count, len(one.ages)), np.nan) for one in stretches]
    owners = np.array([one.which for one in stretches])
    used = np.unique(owners)
    for first in range(0, len(used), LANES):
        batch = used[first : first + LANES]
        members = np.flatnonzero(np.isin(owners, batch)).tolist()
        part = law.take(torch.from_numpy(batch))
        horizons = np.full(len(batch), max(stretches[i].length for i in members))
        space, all_ages, drift, masses, hazard, bounds = masses_of(part, plan, horizons)
        spent = np.cumsum(hazard * np.diff(all_ages, axis=0, prepend=0), 0)
        origins = np.broadcast_to(part.origin.numpy(), len(batch))
        inflows, exits = _inflows(space)
        for lane, which in enumerate(batch):
            roots, origin = np.sqrt(masses[..., lane]), float(origins[lane])
            ages, bound = np.array(all_ages[:, lane]), np.array(bounds[:, lane])
            tables = space.gaps, ages, np.array(drift[..., lane]), roots, bound
            near = abs(space.nodes * bound[0] - origin) <= bound[0] / 2 + 10 * math.sqrt(ages[1])
            near[space.layers[0, 1] :] = False
            for i in np.flatnonzero(owners == which).tolist():
                _, length, sign, wanted = stretches[i]
                delta = np.interp(wanted, ages, bound)
                if sign and np.interp(length, ages, spent[:, lane]) < _DASH:
                    height = float(np.interp(length, ages, bound)) - sign * origin
                    dashes = _dashes(stretches[i], height, law.geometry.returns, count, rng)
                    results[i] = origin + dashes
                    continue
                if sign:
                    ends = np.full(count, exits[int(sign < 0)])
                else:
                    ends = _survivors(ages, roots, length, count, rng)
                visited = np.zeros(len(wanted), np.int64)
                for path, end in zip(results[i], ends, strict=True):
                    home = _walk_back(tuple(inflows), *tables, length, end, wanted, visited, rng)
                    # A walk that does not come home was guided by masses lost to underflow.
                    if home >= 0 and near[home]:
                        within = (rng.random(len(wanted)) - 0.5) * space.widths[visited]
                        path[:] = delta * (space.nodes[visited] + within)
                        path[wanted <= _AN_INSTANT * length * law.geometry.chooses] = origin
                        if sign:
                            last = wanted >= (1 - _AN_INSTANT * law.geometry.chooses) * length
                            path[last] = 0 if law.geometry.returns else sign * delta[last]
    if law.geometry.reflected:
        return [abs(paths) for paths in results]
    return results


def _dashes(
    stretch: Stretch, delta: float, returns: bool, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Paths without drift: a Bessel bridge up to delta, and if it `returns`, one back down."""
    length, ages = stretch.length, stretch.ages
    v = rng.standard_normal((count, 1)) * math.sqrt(length) / delta
    turn = length * (1 + v / np.sqrt(v**2 + 4)) / 2 if returns else length + 0 * v

    def bridge(share: np.ndarray, span: np.ndarray) -> np.ndarray:
        steps = np.sqrt(span * np.diff(share, prepend=0, append=1))
        walk = (steps * rng.standard_normal((3, *steps.shape))).cumsum(-1)
        pinned = walk[..., :-1] - share * walk[..., -1:]
        pinned[0] += delta * (1 - share)
        return np.linalg.norm(pinned, axis=0)

    paths = delta - bridge((ages / turn).clip(0, 1), turn)
    if returns:
        falling = bridge(((ages - turn) / (length - turn)).clip(0, 1), length - turn)
        paths = np.where(ages <= turn, paths, falling)
    return stretch.sign * paths


def _survivors(
    ages: np.ndarray, roots: np.ndarray, length: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Nodes drawn from the masses at the age `length`."""
    n = max(int(np.searchsorted(ages, length)) - 1, 0)
    later = (length - ages[n]) / (ages[n + 1] - ages[n])
    masses = (1 - later) * roots[n] ** 2 + later * roots[n + 1] ** 2
    return rng.choice(len(masses), count, p=masses / masses.sum())
