"""Which paths take part in an estimate, when each one hits delta, and how much it counts.

A path's weight is a rough function of its hitting time, so times that slid with the
drift, as inverting their distribution would make them, would put a ripple in the estimate.
Instead each candidate path has a fixed time and a fixed rank. It takes part while its rank is
below the number of paths that the proposal wants at that time, and fades out as it nears it.
"""

import math
from typing import NamedTuple

import numpy as np

from pyro_excursions.compiling import fast_inlined, fast_kernel
from pyro_excursions.engines.importance.hitting import SPACING, HittingTimes, split
from pyro_excursions.engines.importance.noise import Noise, rows_for
from pyro_excursions.engines.importance.walk import LANES

# Paths that count unequally are worth fewer; this many times as many make up for it.
SURPLUS = 1.5
# With fewer, a diffuse proposal could be left with no path at all.
_FEWEST = 8
_GOLDEN = (math.sqrt(5) - 1) / 2
# Where each strip starts in the noise, in sixteenths: neighbours are as far apart as can be.
_STARTS = (0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15)


class Paths(NamedTuple):
    """Paths in order of hitting time, so that those in one batch take about the same steps.

    Attributes:
        row: Each one's row of the noise.
        before, after: The lengths of its legs.
        log_weight: Minus the log of the proposal's density in time.
        presence: How much it counts, from 0 to 1.
        growth: The derivative of `presence` in the log of the proposal's density.
        place: Its hitting time on the proposal's lattice.
    """

    row: np.ndarray
    before: np.ndarray
    after: np.ndarray
    log_weight: np.ndarray
    presence: np.ndarray
    growth: np.ndarray
    place: np.ndarray


def filling_batches(counts: np.ndarray) -> np.ndarray:
    """Nearby counts whose paths fill whole batches, but for a few lanes left to chance."""
    batches = np.maximum(np.round(SURPLUS * counts / LANES), 1)
    return ((LANES * batches - 4) / SURPLUS).astype(np.int64)


@fast_inlined
def _density(table: HittingTimes, place: float) -> float:
    cell = int(place)
    return table.density[cell] + (place - cell) * (table.density[cell + 1] - table.density[cell])


@fast_kernel
def _candidates(
    table: HittingTimes, steps: int, count: int, noise: Noise
) -> list[tuple[float, int, float]]:
    """The place, noise row and rank, as a share of those wanted, of each path that takes part.

    Candidates lie in strips of one logit, each with its own run of Sobol points. The strips are
    anchored in steps from the start, so lengths with like steps share their early noise.
    """
    rows, cells = rows_for(count), len(table.density) - 1
    wanted = SURPLUS * max(count, _FEWEST)
    origin = table.first_logit + math.log(steps)
    found = []
    for strip in range(math.floor(origin), math.ceil(origin + cells * SPACING)):
        first = (strip - origin) / SPACING
        highest = table.density[max(int(first), 0) : int(first + 1 / SPACING) + 2].max()
        if not highest > 0:
            continue
        offset = (noise.offset + strip * _GOLDEN) % 1
        start = _STARTS[strip % 16] * (rows // 16)
        for rank in range(math.ceil(wanted * highest - offset)):
            row = (rank ^ start) & (rows - 1)
            along = noise.uniform[row]
            if rank >= rows:
                along = (along + rank // rows * _GOLDEN) % 1
            place = first + along / SPACING
            if 0 <= place < cells and rank + offset < wanted * _density(table, place):
                found.append((place, row, (rank + offset) / (wanted * _density(table, place))))
    return found


@fast_kernel
def thinned_paths(table: HittingTimes, steps: int, count: int, noise: Noise) -> Paths:
    """Paths that are worth `count` of equal presence."""
    found = _candidates(table, steps, count, noise)
    places, rows = np.empty(len(found)), np.empty(len(found), np.int64)
    for i in range(len(found)):
        places[i] = found[i][0]
    order, store = np.argsort(places), np.empty((6, len(found)))
    paths = Paths(rows, store[0], store[1], store[2], store[3], store[4], store[5])
    for i in range(len(found)):
        place, rows[i], rank = found[order[i]]
        before, after = split(steps, table.first_logit + place * SPACING)
        paths.before[i], paths.after[i], paths.place[i] = before, after, place
        paths.log_weight[i] = math.log(before * after / (steps * _density(table, place)))
        paths.presence[i] = (1 - rank) ** 2 * (1 + 2 * rank)
        paths.growth[i] = 6 * rank * rank * (1 - rank)
    return paths


@fast_kernel
def single_legs(steps: int, count: int) -> Paths:
    """Paths that never hit delta, and so all count in full. They fill as many whole batches."""
    count = LANES * math.ceil(SURPLUS * count / LANES)
    zeros, whole = np.zeros(count), np.full(count, float(steps))
    return Paths(np.arange(count), zeros, whole, zeros, np.ones(count), zeros, zeros)


@fast_kernel
def thinning_adjoint(
    table: HittingTimes, paths: Paths, weights: np.ndarray, mean: float
) -> np.ndarray:
    """The derivative in the proposal's density of the weights' `mean`, times the total presence."""
    d_density = np.zeros(len(table.density))
    for i in range(len(weights)):
        d_log = paths.growth[i] * (weights[i] - mean) - paths.presence[i] * weights[i]
        place = paths.place[i]
        cell, d_value = int(place), d_log / _density(table, place)
        d_density[cell] += d_value * (cell + 1 - place)
        d_density[cell + 1] += d_value * (place - cell)
    return d_density
