"""The mean weight of guided paths for each length, with its exact gradient."""

import math

import numpy as np

from pyro_excursions.engines.importance.guide import Leg, bessel_band, guide_adjoint, solve_guide
from pyro_excursions.engines.importance.transition import kernel
from pyro_excursions.engines.importance.turning import (
    draw_adjoint,
    draw_turning,
    tabulate_turning,
    turning_adjoint,
)
from pyro_excursions.engines.importance.walk import TAPE_WIDTH, walk, walk_adjoint

# The log of a mean weight that underflows, or that no path contributes to.
HOPELESS = -1e30
# Paths that come this near the edge of the mesh are held back by it.
_MARGIN = 3.0


@kernel
def _average(
    rise: Leg, last: Leg, turns: bool, band: np.ndarray, uniforms: np.ndarray, noise: np.ndarray,
    gradient: np.ndarray, differentiate: bool,
) -> tuple[float, float, float, float]:  # fmt: skip
    steps, width = last.drift.shape[0], last.drift.shape[1] - 2
    down = solve_guide(last, band)
    up = solve_guide(rise, band) if turns else down
    table = tabulate_turning(rise, up, last, down)
    up_tape, down_tape = np.zeros((steps, TAPE_WIDTH)), np.zeros((steps, TAPE_WIDTH))
    up_gradient, down_gradient = gradient[0], gradient[1]
    d_table = np.zeros((2, len(table.density)))
    reference, total, squares, cramped, d_height = HOPELESS, 0.0, 0.0, 0.0, 0.0
    for path in range(len(uniforms)):
        before, after, log_weight, farthest = 0.0, float(steps), 0.0, 0.0
        if turns:
            before, after, log_weight = draw_turning(table, steps, uniforms[path])
            if not math.isfinite(log_weight):
                continue
            log_leg, farthest = walk(rise, up, before, noise[path], up_tape)
            log_weight += log_leg
        log_leg, reach = walk(last, down, after, noise[path], down_tape)
        log_weight += log_leg
        if not HOPELESS < log_weight < math.inf:
            continue
        if log_weight > reference + 30:
            shrink, reference = math.exp(reference - log_weight), log_weight
            total, squares = total * shrink, squares * shrink * shrink
            cramped, d_height = cramped * shrink, d_height * shrink
            gradient *= shrink
            d_table *= shrink
        weight = math.exp(log_weight - reference)
        total, squares = total + weight, squares + weight * weight
        if max(farthest, reach) > width - _MARGIN:
            cramped += weight
        if differentiate:
            d_after, d_down = walk_adjoint(last, down, after, down_tape, weight, down_gradient)
            d_height += d_down
            if turns:
                d_before, d_up = walk_adjoint(rise, up, before, up_tape, weight, up_gradient)
                d_height += d_up
                d_before -= d_after
                draw_adjoint(table, uniforms[path], before, after, weight, d_before, d_table)
    if total == 0:
        return HOPELESS, 1.0, 0.0, 0.0
    if differentiate:
        d_outlook = np.zeros((2, steps, width))
        if turns:
            d_height += turning_adjoint(table, last, down, d_table, d_outlook)
            d_height += guide_adjoint(rise, up, band, up_gradient, d_outlook[0])
        d_height += guide_adjoint(last, down, band, down_gradient, d_outlook[1])
        gradient *= 1 / total
    log_mean = reference + math.log(total / len(uniforms))
    return log_mean, total * total / squares, cramped / total, d_height / total


@kernel
def average_weights(
    drifts: np.ndarray, heights: np.ndarray, sizes: np.ndarray, kinds: np.ndarray,
    walled: bool, uniforms: np.ndarray, noise: np.ndarray, d_drifts: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """For each length: the log mean weight, the effective number of paths, the share of weight
    at the edge of the mesh, and the first's derivative in the height.

    Args:
        drifts: By leg, half of the step, distance and step. The lengths' steps are end to end.
        sizes: Each length's number of steps, width of mesh and number of paths.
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
                    early, late = drifts[side, 0, j, start + k], drifts[side, 1, j, start + k]
                    row = k if slot else steps - 1 - k
                    tables[slot, 0, row, j] = 0.5 * (early + late)
                    tables[slot, 1, row, j] = 2 * (late - early)
        rise = Leg(tables[0, 0], tables[0, 1], -1.0, height, False, walled)
        last = Leg(tables[1, 0], tables[1, 1], 1.0, height, free, walled and not turns)
        gradient = np.zeros((2, 4, steps, width + 2))
        result = _average(
            rise, last, turns, band, uniforms[:paths], noise, gradient, d_drifts.size > 0
        )
        for i in range(4):
            results[i, column] = result[i]
        for side in range(min(1 + turns, len(d_drifts))):
            slot = side if turns else 1
            for j in range(width + 2):
                for k in range(steps):
                    row = k if slot else steps - 1 - k
                    d_mean, d_trend = gradient[slot, 0, row, j], gradient[slot, 1, row, j]
                    d_drifts[side, 0, j, start + k] = 0.5 * d_mean - 2 * d_trend
                    d_drifts[side, 1, j, start + k] = 0.5 * d_mean + 2 * d_trend
        start += steps
    return results
