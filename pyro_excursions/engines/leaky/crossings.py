"""The chance that a path crossed a level between two nodes, and that it ends in the last step.

A bridge that is i and j nodes from a level at its ends crosses it with the chance
exp(-2 i j spacing**2). A drift that changes within the step bends the bridge, and that is corrected
to first order: the bend is 4 times the bridge's rise in mid-step, in standard deviations of a step.
"""

from typing import Any

import numpy as np

from pyro_excursions.compiling import fast_inlined, inlined, kernel
from pyro_excursions.engines.leaky.transitions import (
    BEND,
    DECAY,
    LANES,
    LAST,
    PRECISION,
    SHIFT,
    SPACING,
    TILT,
    WIDTH,
    add_moments,
)
from pyro_excursions.engines.packs import add, aligned, exp, if_above, load, splat, store

RISING, FALLING = 0, 1
# A falling path reaches 0; a rising one reaches delta; a rising one does both.
ENDS, TURNS, DASHES = range(3)
# A crossing's values: its chance without a bend, its gain from one, and slopes in the spacing.
PLAIN, GAIN, LOG_PLAIN_SLOPE, GAIN_SLOPE = range(4)
# A crossing that would take under exp(-this) of a hop's mass is left out. The gradient in delta
# misses the jumps where one is let in: at 9, by 0.2 nats an e-fold over a thousand intervals.
_SLIGHT = 12.0
# Up to this bend, every chance stays between 0 and 1.
_MOST_BEND = 1.5
# Mills' ratio, which scales a bend's effect, is within 4% of 1 / (z + this) where it is used.
_MILLS = 0.35


@inlined
def _runs(top: int, slight: int, rare: int) -> Any:
    """The kind, the node y, and the first node x and the last plus 1, of each run of crossings."""
    runs = [(0, 0, 0, 0) for _ in range(0)]
    for j in range(1, max(slight, min(rare, top - 1)) + 1):
        # Where a turn feeds the falling leg, even a rare one may be all that does.
        runs.append((TURNS, top - j, top - (rare if j < top else slight) // j, top))
    for y in range(1, slight // top + 1):
        most = (slight - top * y) // min(y, top)
        runs.append((DASHES, y, top - min(most, rare // max(top - y, 1)), top))
    rising = len(runs)
    for y in range(1, slight + 1):
        runs.append((ENDS, y, 1, slight // y + 1))
    return runs, rising


@kernel
def list_crossings(top: int, constants: Any, depth: float) -> Any:
    """The runs, each with the place among the crossings' values that x = 0 would have; those
    values; and the bounds of each leg's runs. Crossings rarer than exp(-depth) are left out.
    """
    rate = 2 * constants[SPACING].min() ** 2
    found, rising = _runs(top, int(_SLIGHT / rate), int(max(depth, _SLIGHT) / rate))
    runs, row = np.empty((len(found), 5), np.int64), 0
    for place, (kind, y, first, stop) in enumerate(found):
        for column, value in enumerate((kind, y, first, stop, row - first)):
            runs[place, column] = value
        row += stop - first
    values, spacing = aligned((row, 4, WIDTH)), load(constants, SPACING, LANES)
    square, twice_inverse = spacing * spacing, 2.0 / spacing
    for place, (kind, y, first, stop) in enumerate(found):
        for x in range(first, stop):
            i, j = (x, y) if kind == ENDS else (top - x, top - y)
            product = top * (i + y) if kind == DASHES else i * j
            chance, row = exp(square * (-2.0 * product)), 4 * (runs[place, 4] + x)
            mills = (kind != DASHES) * 1.0 / (spacing * abs(i + j) + _MILLS)
            gain = square * product * mills
            store(values, row + PLAIN, chance)
            store(values, row + GAIN, gain)
            store(values, row + LOG_PLAIN_SLOPE, spacing * (-4.0 * product))
            store(values, row + GAIN_SLOPE, gain * (twice_inverse - mills * (i + j)))
    return runs, values, (0, rising, len(found))


@fast_inlined
def bend_from(leg: int, constants: Any, drive: Any) -> Any:
    """A step's bend away from the level that this leg crosses; and that, held within bounds."""
    bend = load(drive, BEND, LANES)
    bend = bend if leg == FALLING else load(constants, TILT, LANES) - bend
    low = if_above(bend, -_MOST_BEND, bend, -_MOST_BEND)
    return bend, if_above(bend, _MOST_BEND, _MOST_BEND, low)


@fast_inlined
def unless_held(bend: Any, slope: Any) -> Any:
    return if_above(bend * bend, _MOST_BEND**2, 0.0, slope)


@fast_inlined
def chance_of(values: Any, row: int, held: Any) -> Any:
    """A crossing's chance is `plain * root**2`: returns `plain * root`, and `root`."""
    root = 1.0 - load(values, 4 * row + GAIN, LANES) * held
    return load(values, 4 * row + PLAIN, LANES) * root, root


@fast_inlined
def _last_bend(layer: int, x: int, top: int, constants: Any, drive: Any) -> Any:
    """The first-order change in the log-density from x; and a factor that its slopes need."""
    spacing = load(constants, SPACING, LANES)
    if layer == RISING:
        # The path is about two straight lines, with their corner at delta.
        area = spacing * (2.0 * top * (top - x) / (2 * top - x))
        return (load(drive, BEND, LANES) - 0.5 * load(constants, TILT, LANES)) * area, area
    near = 1.0 / (1.0 + spacing * x)
    cubic = load(constants, LAST + 1, LANES) + near * load(constants, LAST + 2, LANES)
    return near * (load(constants, LAST, LANES) + near * cubic), near


@fast_inlined
def ending(layer: int, x: int, top: int, constants: Any, drive: Any) -> Any:
    """The density of a first arrival at 0 just one step after x, up to a constant; and its bend."""
    spacing = load(constants, SPACING, LANES)
    miss = load(constants, DECAY, LANES) * x + load(drive, SHIFT, LANES)
    exponent = load(constants, PRECISION, LANES) * miss * miss * -0.5
    if layer == RISING:
        exponent = exponent - spacing * spacing * (2.0 * top * (top - x))
    bend, _ = _last_bend(layer, x, top, constants, drive)
    root = 1.0 + 0.5 * if_above(bend, -_MOST_BEND, bend, -_MOST_BEND)
    return exp(exponent) * root * root * (2 * top - x if layer == RISING else x), bend


@fast_inlined
def ending_back(
    layer: int,
    x: int,
    top: int,
    constants: Any,
    drive: Any,
    weight: Any,
    grads: Any,
    drive_grads: Any,
) -> None:
    """Add `weight` times the gradient of the log of `ending`."""
    spacing = load(constants, SPACING, LANES)
    miss = splat(0.0, LANES) - (load(constants, DECAY, LANES) * x + load(drive, SHIFT, LANES))
    first = weight * miss
    add_moments(grads, drive_grads, constants, first, first * x, first * miss)
    bend, factor = _last_bend(layer, x, top, constants, drive)
    by_bend = if_above(bend, -_MOST_BEND, weight / (1.0 + 0.5 * bend), 0.0)
    if layer == RISING:
        add(drive_grads, BEND, by_bend * factor)
        add(grads, TILT, by_bend * factor * -0.5)
        add(grads, SPACING, by_bend * bend / spacing - weight * spacing * (4.0 * top * (top - x)))
        return
    for power in range(3):
        by_bend = by_bend * factor
        add(grads, LAST + power, by_bend)
        by_spacing = by_bend * load(constants, LAST + power, LANES) * factor * (-x * (power + 1))
        add(grads, SPACING, by_spacing)
