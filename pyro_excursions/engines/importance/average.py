"""The mean weight of guided paths for each length, with its gradient."""

import math

import numpy as np

from pyro_excursions.engines.importance.guide import Leg, bessel_band, guide_adjoint, solve_guide
from pyro_excursions.engines.importance.jit import kernel
from pyro_excursions.engines.importance.turning import (
    density_adjoint,
    draw_adjoint,
    draw_turning,
    tabulate_turning,
    turning_adjoint,
)
from pyro_excursions.engines.importance.walk import (
    D_LENGTH,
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


@kernel
def _average(
    rise: Leg, last: Leg, turns: bool, band: np.ndarray, order: np.ndarray,
    uniforms: np.ndarray, noise: np.ndarray, gradient: np.ndarray, differentiate: bool,
    steady: bool,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """One length's results, and the factor that `gradient` still lacks."""
    steps, width = last.drift.shape[0], last.drift.shape[1] - 2
    down = solve_guide(last, band)
    up = solve_guide(rise, band) if turns else down
    table = tabulate_turning(rise, up, last, down)
    tapes, states = np.empty((2, steps, TAPE_WIDTH)), np.zeros((2, STATE_ROWS, LANES))
    rising, ending = states[0], states[1]
    paths, log_weights, weights = (np.zeros(LANES, np.int64), np.zeros(LANES), np.zeros(LANES))
    d_table = np.zeros((2, len(table.density)))
    reference, total, squares, cramped, d_height = HOPELESS, 0.0, 0.0, 0.0, 0.0
    for first in range(0, len(order), LANES):
        for i in range(LANES):
            paths[i] = order[min(first + i, len(order) - 1)]
            before, after, log_weight = 0.0, float(steps), 0.0
            if turns:
                before, after, log_weight = draw_turning(table, steps, uniforms[paths[i]])
            if not math.isfinite(log_weight) or first + i >= len(order):
                before, after, log_weight = 0.5 * steps, 0.5 * steps, -math.inf
            rising[LENGTH, i], ending[LENGTH, i], log_weights[i] = (before, after, log_weight)
        if turns:
            walk(rise, up, noise, paths, rising, tapes[0])
        walk(last, down, noise, paths, ending, tapes[1])
        for i in range(LANES):
            log_weights[i] += rising[LOG_WEIGHT, i] + ending[LOG_WEIGHT, i]
            if not HOPELESS < log_weights[i] < math.inf:
                log_weights[i] = -math.inf
        if log_weights.max() > reference + 30:
            shrink, reference = (math.exp(reference - log_weights.max()), log_weights.max())
            if total:
                total, squares = total * shrink, squares * shrink * shrink
                cramped, d_height = cramped * shrink, d_height * shrink
                gradient *= shrink
                d_table *= shrink
        for i in range(LANES):
            weights[i] = math.exp(log_weights[i] - reference)
            total, squares = total + weights[i], squares + weights[i] ** 2
            if max(rising[FARTHEST, i], ending[FARTHEST, i]) > width - _MARGIN:
                cramped += weights[i]
        if differentiate:
            d_height += walk_adjoint(last, ending, tapes[1], weights, gradient[1])
        if differentiate and turns:
            d_height += walk_adjoint(rise, rising, tapes[0], weights, gradient[0])
            for i in range(LANES):
                if weights[i] and not steady:
                    before, after = rising[LENGTH, i], ending[LENGTH, i]
                    d_before, uniform = (
                        rising[D_LENGTH, i] - ending[D_LENGTH, i],
                        uniforms[paths[i]],
                    )
                    draw_adjoint(table, uniform, before, after, weights[i], d_before, d_table)
    if total == 0:
        return HOPELESS, 1.0, 0.0, 0.0, 0.0
    if differentiate:
        d_outlook = np.zeros((2, steps, width))
        if turns and steady:
            # With equal weights the proposal's score has mean 0, so it only cancels noise.
            for path in order:
                density_adjoint(table, uniforms[path], total / len(order), d_table)
        if turns:
            d_height += turning_adjoint(table, last, down, d_table, d_outlook)
            d_height += guide_adjoint(rise, up, band, gradient[0], d_outlook[0])
        d_height += guide_adjoint(last, down, band, gradient[1], d_outlook[1])
    log_mean = reference + math.log(total / len(order))
    return (log_mean, total * total / squares, cramped / total, d_height / total, 1 / total)


@kernel
def average_weights(
    drifts: np.ndarray, heights: np.ndarray, sizes: np.ndarray, kinds: np.ndarray,
    walled: bool, steady: bool, uniforms: np.ndarray, noise: np.ndarray, d_drifts: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """For each length: the log mean weight, the effective number of paths, the share of weight
    at the edge of the mesh, and the first's derivative in the height.

    Args:
        drifts: By leg, half of the step, distance and step. The lengths' steps are end to end.
        sizes: Each length's number of steps, width of mesh and number of paths.
        kinds: Whether its paths fall after rising, and whether their last leg is free.
        steady: Whether the gradient holds each path's turning time fixed. It then estimates the
            true gradient, without the ripple of turning times that slide over the steps.
        d_drifts: Receives the derivatives in `drifts`, unless it is empty.
    """
    results = np.zeros((4, len(heights)))
    band, start = bessel_band(drifts.shape[2]), 0
    # Paths that turn at about the same time take about the same steps, so they share lanes.
    order = np.argsort(uniforms)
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
        result = _average(
            rise,
            last,
            turns,
            band,
            order[order < paths],
            uniforms,
            noise,
            gradient,
            d_drifts.size > 0,
            steady,
        )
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
