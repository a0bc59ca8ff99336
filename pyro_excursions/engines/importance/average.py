"""The mean weight of the paths for each length, with its gradient."""

import math
from typing import NamedTuple

import numpy as np

from pyro_excursions.compiling import fast_inlined, fast_kernel, inlined_early
from pyro_excursions.engines.importance.h_transform import (
    h_transform_adjoint,
    mesh_constants,
    solve_h_transform,
)
from pyro_excursions.engines.importance.hitting import hitting_adjoint, tabulate_hitting
from pyro_excursions.engines.importance.leg import DRIFT, GRADIENT_TABLES, TREND, Leg
from pyro_excursions.engines.importance.noise import Noise
from pyro_excursions.engines.importance.thinning import single_legs, thinned_paths, thinning_adjoint
from pyro_excursions.engines.importance.walk import (
    HEADROOM,
    LANES,
    LENGTH,
    LOG_WEIGHT,
    RECORD_WIDTH,
    STATE_ROWS,
    walk,
    walk_adjoint,
)

# The log of a mean weight that underflows, or that no path contributes to.
HOPELESS = -1e30
# Paths that come this near the edge of the mesh are held back by it.
_LEAST_HEADROOM = 3.0
# The mesh does not follow a noiseless path that runs away, beyond this many points.
_FARTHEST = 2000.0


class Drifts(NamedTuple):
    """Each leg's drift away from its level, in the units of one step, as a sum of two parts.

    The steps of all the lengths lie end to end.

    Attributes:
        by_state: By leg, half of the step, step, and distance -1, 0, 1, .... If this part is
            constant in time, there is one half, and a row for each length.
        by_time: By leg, half of the step, and step.
    """

    by_state: np.ndarray
    by_time: np.ndarray


@fast_inlined
def _row(drifts: Drifts, length: int, step: int) -> int:
    return step if drifts.by_state.shape[1] == 2 else length


@fast_kernel
def mesh_widths(
    drifts: Drifts, deltas: np.ndarray, steps: np.ndarray, margins: np.ndarray
) -> np.ndarray:
    """By leg, the points that reach a margin beyond any noiseless path from delta.

    Each length has a width before each of its steps, and one after the last.
    """
    by_state, by_time = drifts
    widths = np.empty((len(by_time), by_time.shape[2] + len(steps)), np.int64)
    for side in range(len(by_time)):
        step = 0
        for length, delta in enumerate(deltas):
            x, first, followed = delta, step + length, True
            for _ in range(steps[length]):
                widths[side, step + length] = int(x + margins[length])
                row, j = _row(drifts, length, step), min(int(x), by_state.shape[3] - 3)
                low = 0.5 * (by_state[side, 0, row, j + 1] + by_state[side, -1, row, j + 1])
                slope = 0.5 * (by_state[side, 0, row, j + 2] + by_state[side, -1, row, j + 2]) - low
                drift = (
                    low + slope * (x - j) + 0.5 * (by_time[side, 0, step] + by_time[side, 1, step])
                )
                x += drift / (1 - slope / 2) if slope < 0 else drift * (1 + slope / 2)
                followed &= x < delta + _FARTHEST
                x, step = max(x, delta) if followed else delta, step + 1
            widths[side, step + length] = int(x + margins[length])
            if not followed:
                widths[side, first : step + length + 1] = widths[side, first]
    return widths


@fast_kernel
def _leg(
    drifts: Drifts, side: int, length: int, start: int, widths: np.ndarray,
    direction: float, delta: float, free: bool, walled: bool,
) -> Leg:  # fmt: skip
    """`start` is this length's first step, and `widths` are its own."""
    steps, (by_state, by_time) = len(widths) - 1, drifts
    tables, ordered = np.empty((2, steps, widths.max() + 2)), np.empty_like(widths)
    for k in range(steps + 1):
        ordered[k] = widths[k if direction > 0 else steps - k]
    for k in range(steps):
        step = start + (k if direction > 0 else steps - 1 - k)
        row, early_push, late_push = (
            _row(drifts, length, step),
            by_time[side, 0, step],
            by_time[side, 1, step],
        )
        for j in range(tables.shape[2]):
            early, late = (
                by_state[side, 0, row, j] + early_push,
                by_state[side, -1, row, j] + late_push,
            )
            tables[DRIFT, k, j], tables[TREND, k, j] = 0.5 * (early + late), 2 * (late - early)
    return Leg(tables[DRIFT], tables[TREND], ordered, direction, delta, free, walled)


@fast_kernel
def _leg_adjoint(
    d_drifts: Drifts, side: int, length: int, start: int, direction: float,
    gradient: np.ndarray, scale: float,
) -> None:  # fmt: skip
    steps, (by_state, by_time) = gradient.shape[1], d_drifts
    for k in range(steps):
        step = start + (k if direction > 0 else steps - 1 - k)
        row = _row(d_drifts, length, step)
        for half in range(2):
            table, total = min(half, by_state.shape[1] - 1), 0.0
            for j in range(gradient.shape[2]):
                d_half = scale * (
                    0.5 * gradient[DRIFT, k, j] + (4 * half - 2) * gradient[TREND, k, j]
                )
                by_state[side, table, row, j] += d_half
                total += d_half
            by_time[side, half, step] = total


@inlined_early
def _average(
    rise: Leg, last: Leg, hits: bool, constants: np.ndarray, count: int, noise: Noise,
    d_rise: np.ndarray, d_last: np.ndarray,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """One length's results, and the factor that the legs' gradients still lack."""
    steps, differentiate = len(last.drift), d_last.size > 0
    down = solve_h_transform(last, constants)
    up = solve_h_transform(rise, constants) if hits else down
    table = tabulate_hitting(rise, up.log_h, last, down.log_h)
    paths = thinned_paths(table, steps, count, noise) if hits else single_legs(steps, count)
    size = len(paths.row)
    records = np.empty((2, steps if differentiate else 1, RECORD_WIDTH))
    rising, ending = np.zeros((STATE_ROWS, LANES)), np.zeros((STATE_ROWS, LANES))
    rows, log_weights, counted = np.zeros(LANES, np.int64), np.zeros(LANES), np.zeros(LANES)
    weights = np.zeros(size)
    reference, cramped, d_delta = HOPELESS, 0.0, 0.0
    for first in range(0, size, LANES):
        lanes = min(LANES, size - first)
        for i in range(LANES):
            path = first + min(i, lanes - 1)
            rows[i], log_weights[i] = paths.row[path], paths.log_weight[path]
            rising[LENGTH, i], ending[LENGTH, i] = paths.before[path], paths.after[path]
        if hits:
            walk(rise, up, noise.steps, rows, rising, records[0])
        walk(last, down, noise.steps, rows, ending, records[1])
        top = HOPELESS
        for i in range(lanes):
            log_weights[i] += rising[LOG_WEIGHT, i] + ending[LOG_WEIGHT, i]
            if not HOPELESS < log_weights[i] < math.inf:
                log_weights[i] = -math.inf
            top = max(top, log_weights[i])
        if top > reference + 30:
            shrink, reference = math.exp(reference - top), top
            if first:
                cramped, d_delta = cramped * shrink, d_delta * shrink
                d_rise *= shrink
                d_last *= shrink
                weights *= shrink
        counted.fill(0.0)
        for i in range(lanes):
            weights[first + i] = math.exp(log_weights[i] - reference)
            counted[i] = weights[first + i] * paths.presence[first + i]
            if (
                min(ending[HEADROOM, i], rising[HEADROOM, i] if hits else math.inf)
                < _LEAST_HEADROOM
            ):
                cramped += counted[i]
        if differentiate:
            d_delta += walk_adjoint(last, ending, records[1], counted, d_last)
        if differentiate and hits:
            d_delta += walk_adjoint(rise, rising, records[0], counted, d_rise)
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
        d_down = np.zeros(down.log_h.shape)
        if hits:
            d_density, d_up = (
                thinning_adjoint(table, paths, weights, mean),
                np.zeros(up.log_h.shape),
            )
            d_delta += hitting_adjoint(table, d_density, rise, up.log_h, d_rise, d_up)
            d_delta += hitting_adjoint(table, d_density, last, down.log_h, d_last, d_down)
            d_delta += h_transform_adjoint(rise, up, constants, d_rise, d_up)
        d_delta += h_transform_adjoint(last, down, constants, d_last, d_down)
    ess = max(count * mean * total / squares, 1.0)
    return reference + math.log(mean), ess, cramped / total, d_delta / total, 1 / total


@fast_kernel
def average_weights(
    drifts: Drifts, deltas: np.ndarray, widths: np.ndarray, sizes: np.ndarray, kinds: np.ndarray,
    walled: bool, noise: Noise, d_drifts: Drifts,
) -> np.ndarray:  # fmt: skip
    """For each length: the log mean weight, the effective number of paths, the share of weight
    at the edge of the mesh, and the first's derivative in delta.

    Args:
        widths: From `mesh_widths`.
        sizes: Each length's number of steps and effective number of paths.
        kinds: Whether its paths hit delta and fall, and whether their last leg is free.
        d_drifts: Zeros that receive the derivatives in `drifts`, unless they are empty.
    """
    results, constants, start = np.zeros((4, len(deltas))), mesh_constants(widths.max()), 0
    tables = GRADIENT_TABLES if d_drifts.by_time.size else 0
    for length, delta in enumerate(deltas):
        steps, paths, hits, free = (
            sizes[length, 0],
            sizes[length, 1],
            kinds[length, 0],
            kinds[length, 1],
        )
        side, first = int(hits), start + length
        own = widths[side, first : first + steps + 1]
        rise = last = _leg(drifts, side, length, start, own, 1.0, delta, free, walled and not hits)
        if hits:
            own = widths[side - 1, first : first + steps + 1]
            rise = _leg(drifts, side - 1, length, start, own, -1.0, delta, not hits, walled)
        d_rise, d_last = (
            np.zeros((tables, *rise.drift.shape)),
            np.zeros((tables, *last.drift.shape)),
        )
        result = _average(rise, last, hits, constants, paths, noise, d_rise, d_last)
        for i in range(4):
            results[i, length] = result[i]
        if tables and result[4]:
            _leg_adjoint(d_drifts, side, length, start, 1.0, d_last, result[4])
            if hits:
                _leg_adjoint(d_drifts, side - 1, length, start, -1.0, d_rise, result[4])
        start += steps
    return results
