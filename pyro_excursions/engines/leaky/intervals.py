"""From a table of each interval's input to its log-density, and its own gradient.

An interval of n steps has 2n + 2 cells: the halves of each step, with the very last half cut into
a quarter and two eighths. Its cells run down `ROWS` rows of the table, and on in the next column.
"""

import math
from typing import Any

import numpy as np

from pyro_excursions.compiling import bare_kernel, fast_inlined, inlined, kernel
from pyro_excursions.engines.leaky.crossings import list_crossings
from pyro_excursions.engines.leaky.sweeps import backwards, forwards
from pyro_excursions.engines.leaky.transitions import (
    BEND,
    LAST,
    MOST_NODES,
    PRECISION,
    SHIFT,
    WIDTH,
)
from pyro_excursions.engines.packs import aligned

ROWS = 16
# After the constants of a sweep, the coefficients that turn an input into a step's shift and bend.
_SHIFT_BY_MEAN, _SHIFT_BY_RISE, _BEND_BY_RISE, _BEND_BY_MEAN = range(LAST, LAST + 4)
# What is rarer than exp(-depth) is left out. A density must be this far above that, in nats.
_FIRST_DEPTH, _CLEARANCE, _MOST_DEPTH = 16.0, 6.0, 500.0
_TINY = 1e-100


@inlined
def _of(value: float, slope: float, argument: complex) -> complex:
    """A real function, from its value and slope, at an argument that is barely complex."""
    return complex(value, slope * argument.imag)


@inlined
def _constants(theta: complex, delta: complex, step: complex, top: int, bias: float) -> Any:
    leak, gap = theta * step, delta * (1 / top)
    square, half, real_root = leak * leak, math.exp(-0.5 * leak.real), math.sqrt(step.real)
    half_decay, root = _of(half, -0.5 * half, leak), _of(real_root, 0.5 / real_root, step)
    # The series of sinh(leak) / leak and sinh(leak / 2) / (leak / 2), since theta may be 0.
    variance = step * (1 + square * (1 / 6 + square * (1 / 120)))
    narrowness = 1 / math.sqrt(variance.real)
    spacing = gap * _of(narrowness, -0.5 * narrowness**3, variance)
    reach, by_mean = step * half_decay * _of(1 / gap.real, -1 / gap.real**2, gap), root * leak * 0.5
    precision = spacing * spacing * _of(1 / half**2, 1 / half**2, leak)
    sweep = half_decay * half_decay, precision, spacing, by_mean * theta * delta
    drive = reach * (1 + square * (1 / 24)), reach * leak * (1 / 6), -root, by_mean
    gain = _of(-math.log(variance.real), -(narrowness**2), variance) - bias * square
    return (*sweep, *drive, gain)


@kernel
def step_constants(sizes: Any, tops: Any, bias: float, wanted: bool) -> Any:
    """From each interval's theta, delta and step: its constants, and what its log-density gains.

    If `wanted`, their slopes in those three come by the complex step (Squire and Trapp 1998).
    """
    own, slopes = np.empty((LAST + 5, len(tops))), np.empty((3, LAST + 5, len(tops)))
    for i, top in enumerate(tops):
        for by in range(3 if wanted else 1):
            theta, delta = (
                complex(sizes[0, i], _TINY * (by == 0)),
                complex(sizes[1, i], _TINY * (by == 1)),
            )
            step = complex(sizes[2, i], _TINY * (by == 2))
            for row, value in enumerate(_constants(theta, delta, step, top, bias)):
                own[row, i], slopes[by, row, i] = value.real, value.imag * (1 / _TINY)
    return own, slopes


@fast_inlined
def _cell(table: Any, column: int, cell: int) -> float:
    return float(table[cell % ROWS, column + cell // ROWS])


@fast_inlined
def _halves(table: Any, column: int, n: int, last: bool) -> tuple[float, float]:
    """The input's mean over step n, and its rise from the first half to the second."""
    early, late = _cell(table, column, 2 * n), _cell(table, column, 2 * n + 1)
    if last:
        late = late / 2 + (_cell(table, column, 2 * n + 2) + _cell(table, column, 2 * n + 3)) / 4
    return (early + late) / 2, late - early


@kernel
def _gather(members: Any, steps: Any, columns: Any, own: Any, table: Any, weights: Any) -> Any:
    """A pack's constants and drives. Spare lanes, and finished ones, copy the longest."""
    constants, drives = np.zeros((LAST + 3, WIDTH)), np.empty((steps[members[0]], 2, WIDTH))
    for lane in range(WIDTH):
        i = members[lane if lane < len(members) else 0]
        mean = 0.0
        for n in range(steps[i]):
            mean, rise = _halves(table, columns[i], n, n == steps[i] - 1)
            drives[n, SHIFT, lane] = own[_SHIFT_BY_MEAN, i] * mean + own[_SHIFT_BY_RISE, i] * rise
            drives[n, BEND, lane] = own[_BEND_BY_MEAN, i] * mean + own[_BEND_BY_RISE, i] * rise
        for n in range(steps[i], len(drives)):
            drives[n, SHIFT, lane], drives[n, BEND, lane] = drives[n, SHIFT, 0], 0.0
        for row in range(LAST):
            constants[row, lane] = own[row, i]
        for power in range(3):
            value = own[_BEND_BY_MEAN, i] * mean * weights[4, power]
            for k in range(4):
                cell = _cell(table, columns[i], 2 * steps[i] - 2 + k)
                value += own[_BEND_BY_RISE, i] * cell * weights[k, power]
            constants[LAST + power, lane] = value
    return constants, drives


@bare_kernel
def _scatter(i: int, lane: int, given: Any, found: Any, by_own: Any, by_table: Any) -> None:
    """The adjoint of `_gather`, for one lane."""
    (steps, columns, own, table, weights), (by_constants, by_drives) = given, found
    column, count = columns[i], steps[i]
    for row in range(LAST):
        by_own[row, i] = by_constants[row, lane]
    by_own[PRECISION, i] += count / (2 * own[PRECISION, i])
    for n in range(count):
        last = n == count - 1
        mean, rise = _halves(table, column, n, last)
        by_shift, by_bend = by_drives[n, SHIFT, lane], by_drives[n, BEND, lane]
        by_mean_bend = by_bend
        for power in range(3 * last):
            by_mean_bend += by_constants[LAST + power, lane] * weights[4, power]
        by_own[_SHIFT_BY_MEAN, i] += by_shift * mean
        by_own[_SHIFT_BY_RISE, i] += by_shift * rise
        by_own[_BEND_BY_MEAN, i] += by_mean_bend * mean
        by_own[_BEND_BY_RISE, i] += by_bend * rise
        by_mean = by_shift * own[_SHIFT_BY_MEAN, i] + by_mean_bend * own[_BEND_BY_MEAN, i]
        by_rise = by_shift * own[_SHIFT_BY_RISE, i] + by_bend * own[_BEND_BY_RISE, i]
        for k in range(4 if last else 2):
            cell, grad = 2 * n + k, by_mean / 2 + (by_rise if k else -by_rise)
            if last:
                grad *= (1.0, 0.5, 0.25, 0.25)[k]
                for power in range(3):
                    cotangent = by_constants[LAST + power, lane] * weights[k, power]
                    grad += cotangent * own[_BEND_BY_RISE, i]
                    by_own[_BEND_BY_RISE, i] += cotangent * _cell(table, column, cell)
            by_table[cell % ROWS, column + cell // ROWS] = grad


@kernel
def solve_intervals(
    order: Any, tops: Any, given: Any, passage: bool, floor: float, wanted: bool
) -> Any:
    """Each interval's log-density per step and its doubt, and its gradients if they are `wanted`.

    `order` sorts the intervals by their `tops`, the nodes up to delta, and then by falling steps.
    The doubt estimates the squared bends that first-order terms leave out; inf if unsolved.
    No value comes out below `floor`.
    """
    steps, columns, own, table, weights = given
    values, doubts = np.zeros(len(steps)), np.full(len(steps), np.inf)
    by_own, by_table = np.zeros_like(own), np.zeros_like(table)
    scratch, cotangents = aligned((5, MOST_NODES, WIDTH)), aligned((2, 2, MOST_NODES, WIDTH))
    reached, tape = aligned((3, MOST_NODES, WIDTH)), aligned((2 * MOST_NODES, WIDTH))
    first = 0
    while first < len(order):
        top, stop = tops[order[first]], first + 1
        while stop < min(first + WIDTH, len(order)) and tops[order[stop]] == top:
            stop += 1
        members, depth, first = order[first:stop], _FIRST_DEPTH, stop
        while len(members):
            constants, drives = _gather(members, steps, columns, own, table, weights)
            counts = np.full(WIDTH, 0.0)
            counts[: len(members)] = steps[members]
            pack = top, constants, list_crossings(top, constants, depth - _CLEARANCE / 2), counts
            log, tape, rescaling, doubt = forwards(
                pack, drives, depth, passage, (scratch, reached, tape)
            )
            if doubt[0] == np.inf:
                break
            swept = log, tape, rescaling
            sums, by_constants, by_drives = backwards(
                pack, drives, swept, wanted, (scratch, cotangents)
            )
            deeper, needed = np.zeros(len(members), np.bool_), depth
            for lane, i in enumerate(members):
                value = steps[i] / 2 * math.log(own[PRECISION, i] / (2 * math.pi))
                value += math.log(sums[0, lane])
                for n in range(steps[i]):
                    value -= math.log(max(rescaling[n, lane], 1e-308))
                if max(value, floor) < _CLEARANCE - depth:
                    deeper[lane] = depth < _MOST_DEPTH
                    enough = _CLEARANCE + 1 - max(value, floor)
                    needed = max(needed, min(enough, 3 * depth))
                elif value < floor:
                    values[i], doubts[i] = floor, 0.0
                else:
                    values[i], doubts[i] = value, doubt[lane] + sums[1, lane]
                    if wanted:
                        _scatter(i, lane, given, (by_constants, by_drives), by_own, by_table)
            members, depth = members[deeper], min(needed, _MOST_DEPTH)
    return values, doubts, by_own, by_table
