"""The mean weight of guided paths for each length, with its gradient."""

import math

import numpy as np

from pyro_excursions.compiling import fast_kernel, inlined_early
from pyro_excursions.engines.importance.guide import (
    Leg,
    bessel_band,
    guide_adjoint,
    match_steps,
    solve_guide,
)
from pyro_excursions.engines.importance.noise import Noise
from pyro_excursions.engines.importance.thinning import single_legs, thinning_adjoint, turning_paths
from pyro_excursions.engines.importance.turning import tabulate_turning, turning_adjoint
from pyro_excursions.engines.importance.walk import (
    FARTHEST,
    LANES,
    LENGTH,
    LOG_WEIGHT,
    STATE_ROWS,
    TAPE_WIDTH,
    walk,
    walk_adjoint,
)

# The log of a mean weight that underflows, or that no path contributes to.
HOPELESS = -1e30
# Paths that come this near the edge of the mesh are held back by it.
_MARGIN = 3.0


@inlined_early
def _average(
    rise: Leg, last: Leg, turns: bool, band: np.ndarray, count: int, noise: Noise,
    gradient: np.ndarray, differentiate: bool,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """One length's results, and the factor that `gradient` still lacks."""
    steps, width = last.drift.shape[0], last.drift.shape[1] - 2
    down = solve_guide(last, band)
    up = solve_guide(rise, band) if turns else down
    table = tabulate_turning(rise, up, last, down)
    paths = turning_paths(table, steps, count, noise) if turns else single_legs(steps, count)
    size = len(paths.row)
    if not size:
        return HOPELESS, 1.0, 0.0, 0.0, 0.0
    match_steps(down, band, paths.after[0])
    if turns:
        match_steps(up, band, paths.before[-1])
    tapes, states = np.empty((2, steps, TAPE_WIDTH)), np.zeros((2, STATE_ROWS, LANES))
    rising, ending = states[0], states[1]
    rows, log_weights, counted = np.zeros(LANES, np.int64), np.zeros(LANES), np.zeros(LANES)
    weights = np.zeros(size)
    reference, cramped, d_height = HOPELESS, 0.0, 0.0
    for first in range(0, size, LANES):
        lanes = min(LANES, size - first)
        for i in range(LANES):
            path = first + min(i, lanes - 1)
            rows[i], log_weights[i] = paths.row[path], paths.log_weight[path]
            rising[LENGTH, i], ending[LENGTH, i] = paths.before[path], paths.after[path]
        if turns:
            walk(rise, up, noise.steps, rows, rising, tapes[0])
        walk(last, down, noise.steps, rows, ending, tapes[1])
        top = HOPELESS
        for i in range(lanes):
            log_weights[i] += rising[LOG_WEIGHT, i] + ending[LOG_WEIGHT, i]
            if not HOPELESS < log_weights[i] < math.inf:
                log_weights[i] = -math.inf
            top = max(top, log_weights[i])
        if top > reference + 30:
            shrink, reference = math.exp(reference - top), top
            if first:
                cramped, d_height = cramped * shrink, d_height * shrink
                gradient *= shrink
                weights *= shrink
        counted.fill(0.0)
        for i in range(lanes):
            weights[first + i] = math.exp(log_weights[i] - reference)
            counted[i] = weights[first + i] * paths.presence[first + i]
            if max(rising[FARTHEST, i], ending[FARTHEST, i]) > width - _MARGIN:
                cramped += counted[i]
        if differentiate:
            d_height += walk_adjoint(last, ending, tapes[1], counted, gradient[1])
        if differentiate and turns:
            d_height += walk_adjoint(rise, rising, tapes[0], counted, gradient[0])
    present = total = squares = 0.0
    for i in range(size):
        present += paths.presence[i]
        total += paths.presence[i] * weights[i]
        squares += paths.presence[i] * weights[i] ** 2
    if total == 0:
        return HOPELESS, 1.0, 0.0, 0.0, 0.0
    # Dividing by the presence, not its expectation, cancels the luck in how many paths take part.
    mean = total / present
    if differentiate:
        d_outlook = np.zeros((2, steps, width))
        if turns:
            d_density = thinning_adjoint(table, paths, weights, mean)
            d_height += turning_adjoint(table, last, down, d_density, d_outlook)
            d_height += guide_adjoint(rise, up, band, gradient[0], d_outlook[0])
        d_height += guide_adjoint(last, down, band, gradient[1], d_outlook[1])
    ess = max(count * mean * total / squares, 1.0)
    return reference + math.log(mean), ess, cramped / total, d_height / total, 1 / total


@fast_kernel
def average_weights(
    drifts: np.ndarray, heights: np.ndarray, sizes: np.ndarray, kinds: np.ndarray,
    walled: bool, noise: Noise, d_drifts: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """For each length: the log mean weight, the effective number of paths, the share of weight
    at the edge of the mesh, and the first's derivative in the height.

    Args:
        drifts: By leg, half of the step, distance and step. The lengths' steps are end to end.
        sizes: Each length's number of steps, width of mesh and effective number of paths.
        kinds: Whether its paths fall after rising, and whether their last leg is free.
        d_drifts: Receives the derivatives in `drifts`, unless it is empty.
    """
    results = np.zeros((4, len(heights)))
    band, start = bessel_band(drifts.shape[2]), 0
    for column, height in enumerate(heights):
        steps, width, paths = sizes[column, 0], sizes[column, 1], sizes[column, 2]
        turns, free = kinds[column, 0], kinds[column, 1]
        tables = np.zeros((2, 2, steps, width + 2))
        for side in range(1 + turns):
            slot = side if turns else 1
            for j in range(width + 2):
                for k in range(steps):
                    early, late = (drifts[side, 0, j, start + k], drifts[side, 1, j, start + k])
                    row = k if slot else steps - 1 - k
                    tables[slot, 0, row, j] = 0.5 * (early + late)
                    tables[slot, 1, row, j] = 2 * (late - early)
        rise = Leg(tables[0, 0], tables[0, 1], -1.0, height, False, walled)
        last = Leg(tables[1, 0], tables[1, 1], 1.0, height, free, walled and not turns)
        gradient = np.zeros((2, 4, steps, width + 2))
        result = _average(rise, last, turns, band, paths, noise, gradient, d_drifts.size > 0)
        for i in range(4):
            results[i, column] = result[i]
        for side in range(min(1 + turns, len(d_drifts))):
            slot = side if turns else 1
            for j in range(width + 2):
                for k in range(steps):
                    row = k if slot else steps - 1 - k
                    d_mean = gradient[slot, 0, row, j] * result[4]
                    d_trend = gradient[slot, 1, row, j] * result[4]
                    d_drifts[side, 0, j, start + k] = 0.5 * d_mean - 2 * d_trend
                    d_drifts[side, 1, j, start + k] = 0.5 * d_mean + 2 * d_trend
        start += steps
    return results
