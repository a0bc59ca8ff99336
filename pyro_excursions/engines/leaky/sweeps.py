"""A pack of intervals, swept forwards for the masses and backwards for each one's own gradient.

The mass of each leg lives in a window that follows it, and is rescaled to 1 at each step.
"""

import math
from typing import Any

import numpy as np

from pyro_excursions.compiling import bare_kernel, fast_inlined, kernel
from pyro_excursions.engines.leaky.crossings import (
    FALLING,
    GAIN,
    GAIN_SLOPE,
    LOG_PLAIN_SLOPE,
    RISING,
    TURNS,
    bend_from,
    chance_of,
    ending,
    ending_back,
    unless_held,
)
from pyro_excursions.engines.leaky.transitions import (
    AFTER,
    BEFORE,
    BEND,
    DECAY,
    LANES,
    MOST_NODES,
    MOVED,
    SCALED,
    SHIFT,
    SPACING,
    TAPS,
    TILT,
    WIDTH,
    add_moments,
    frame_of,
    prepare,
    sources_of,
    spread,
    spread_back,
)
from pyro_excursions.engines.packs import add, aligned, any_above, if_above, load, splat, store

# For each step and leg: the window, its first row on the tape, and the frame of its move.
_LOW, _HIGH, _ROW, _FRAME = range(4)


@fast_inlined
def _frame(entry: Any) -> Any:
    return entry[_FRAME], entry[4], entry[5], entry[6], entry[7]


@bare_kernel
def _step(
    entries: Any, tape: Any, pack: Any, drive: Any, scratch: Any, reached: Any, windows: Any
) -> Any:
    """Move both legs into `reached`. Its last row gets the crossed mass times its squared bend."""
    top, constants, (runs, values, bounds), _ = pack
    zero, moved = splat(0.0, LANES), scratch[MOVED]
    bent = zero
    for leg in range(2):
        for row in range(windows[leg][1] - windows[leg][0]):
            store(reached, leg * MOST_NODES + row, zero)
    origins = -windows[RISING][0], MOST_NODES - windows[FALLING][0]
    for leg in range(2):
        window, frame = (entries[leg, _LOW], entries[leg, _HIGH]), _frame(entries[leg])
        if frame[4] <= frame[3]:
            continue
        prepare(scratch, tape[entries[leg, _ROW] :], window, frame, constants, drive)
        spread(scratch, window, frame)
        for y in range(frame[3], frame[4]):
            add(reached, origins[leg if y < top else FALLING] + y, load(moved, y - frame[3], LANES))
        (bend, held), total = bend_from(leg, constants, drive), zero
        for run in range(bounds[leg], bounds[leg + 1]):
            kind, y, row = runs[run, 0], runs[run, 1], runs[run, 4]
            low, high, tap = sources_of(y, (runs[run, 2], runs[run, 3]), window, frame)
            if high <= low:
                continue
            crossed = zero
            for x in range(low, high):
                mass = load(scratch, SCALED * MOST_NODES + x - window[0], LANES)
                mass = mass * load(scratch, TAPS * MOST_NODES + tap - x, LANES)
                partial, root = chance_of(values, row + x, held)
                crossed = crossed + mass * root * partial
            crossed = crossed * load(scratch, AFTER * MOST_NODES + y - frame[3], LANES)
            total = total + crossed
            add(reached, origins[RISING if kind == TURNS else FALLING] + y, zero - crossed)
            if kind == TURNS and y > 0:
                add(reached, origins[FALLING] + y, crossed)
        bent = bent + total * bend * bend
    store(reached, 2 * MOST_NODES, bent)


@kernel
def _doubled(tape: Any) -> Any:
    longer = aligned((2 * len(tape), WIDTH))
    for row in range(len(tape)):
        store(longer, row, load(tape, row, LANES))
    return longer


@kernel
def forwards(pack: Any, drives: Any, depth: float, passage: bool, space: Any) -> Any:
    """The log of the steps, the tape of masses, each step's rescaling, and each lane's doubt.

    The doubt is inf if the windows grew too wide.
    """
    top, constants, _, steps = pack
    scratch, reached, tape = space
    log = np.zeros((len(drives), 2, 8), np.int64)
    rescaling, doubt = np.ones((len(drives), WIDTH)), np.zeros(WIDTH)
    log[0, int(passage), _LOW], log[0, int(passage), _HIGH] = top * passage, top * passage + 1
    tape[0], used, faint = 1.0, 1, math.exp(-depth)
    for n in range(len(drives) - 1):
        for leg in range(2):
            entry = log[n, leg]
            if entry[_HIGH] > entry[_LOW]:
                frame = frame_of(entry[_LOW], entry[_HIGH], constants, drives[n, SHIFT], depth)
                if frame[3] == frame[4]:
                    return log, tape, rescaling, doubt + math.inf
                entry[_FRAME], entry[4], entry[5], entry[7] = frame[0], frame[1], frame[2], frame[4]
                entry[6] = max(frame[3], 1) if leg == FALLING else frame[3]
        first, stop, low, high = log[n, 0, 6], log[n, 0, 7], log[n, 1, 6], log[n, 1, 7]
        if stop > max(first, 1):
            low, high = (min(low, first), max(high, stop)) if high > low else (first, stop)
        windows = (first, max(first, min(stop, top))), (max(low, 1), max(high, low, 1))
        if high - low > MOST_NODES:
            return log, tape, rescaling, doubt + math.inf
        _step(log[n], tape, pack, drives[n], scratch, reached, windows)
        total = splat(0.0, LANES)
        for leg in range(2):
            for row in range(windows[leg][1] - windows[leg][0]):
                total = total + load(reached, leg * MOST_NODES + row, LANES)
        going = if_above(load(steps, 0, LANES), n + 1.5, total, 0.0)
        inverse = if_above(going, 1e-300, 1.0 / total, 0.0)
        store(rescaling, n + 1, inverse)
        add(doubt, 0, load(reached, 2 * MOST_NODES, LANES) * inverse)
        for leg in range(2):
            begin, end = leg * MOST_NODES, leg * MOST_NODES + windows[leg][1] - windows[leg][0]
            while begin < end and not any_above(load(reached, begin, LANES) * inverse, faint):
                begin += 1
            while begin < end and not any_above(load(reached, end - 1, LANES) * inverse, faint):
                end -= 1
            if used + end - begin > len(tape):
                tape = _doubled(tape)
            node = windows[leg][0] + begin - leg * MOST_NODES
            log[n + 1, leg, _LOW], log[n + 1, leg, _HIGH] = node, node + end - begin
            log[n + 1, leg, _ROW] = used
            for row in range(begin, end):
                store(tape, used, load(reached, row, LANES) * inverse)
                used += 1
    return log, tape, rescaling, doubt


@fast_inlined
def _cotangent(later: Any, entries: Any, leg: int, y: int) -> Any:
    if entries[leg, _LOW] <= y < entries[leg, _HIGH]:
        return load(later, leg * MOST_NODES + y - entries[leg, _LOW], LANES)
    return splat(0.0, LANES)


@bare_kernel
def _step_back(
    log: Any, tape: Any, pack: Any, drive: Any, scratch: Any, cotangents: Any, grads: Any
) -> None:
    """From the cotangents of the next step's masses to those of this one's, which is `log[0]`."""
    top, constants, (runs, values, bounds), _ = pack
    (now, later), (by_constants, by_drive), following = cotangents, grads, log[1]
    decay, shift = load(constants, DECAY, LANES), load(drive, SHIFT, LANES)
    for leg in range(2):
        entry, moved, after = log[0, leg], scratch[MOVED], scratch[AFTER]
        window, frame = (entry[_LOW], entry[_HIGH]), _frame(entry)
        if frame[4] <= frame[3]:
            continue
        prepare(scratch, tape[entry[_ROW] :], window, frame, constants, drive)
        for y in range(frame[3], frame[4]):
            cotangent = _cotangent(later, following, leg if y < top else FALLING, y)
            store(moved, y - frame[3], cotangent * load(after, y - frame[3], LANES))
        spread_back(scratch, window, frame, constants, drive, now[leg], by_constants, by_drive)
        bend, held = bend_from(leg, constants, drive)
        # Sums over the crossings, which stay in registers.
        misses = by_place = squares = spacing = gains = slopes = splat(0.0, LANES)
        for run in range(bounds[leg], bounds[leg + 1]):
            kind, y, row = runs[run, 0], runs[run, 1], runs[run, 4]
            low, high, tap = sources_of(y, (runs[run, 2], runs[run, 3]), window, frame)
            if high <= low:
                continue
            gain = _cotangent(later, following, FALLING, y)
            gain = gain - _cotangent(later, following, RISING, y) if kind == TURNS else 0.0 - gain
            gain, lead = gain * load(after, y - frame[3], LANES), y - shift
            for x in range(low, high):
                partial, root = chance_of(values, row + x, held)
                cotangent = gain * load(scratch, TAPS * MOST_NODES + tap - x, LANES) * partial
                at, own = x - window[0], 4 * (row + x)
                before = load(scratch, BEFORE * MOST_NODES + at, LANES)
                add(now, leg * MOST_NODES + at, cotangent * root * before)
                by_root = cotangent * load(scratch, SCALED * MOST_NODES + at, LANES)
                by_log, miss = by_root * root, lead - decay * x
                first = by_log * miss
                misses, by_place = misses + first, by_place + first * x
                squares = squares + first * miss
                spacing = spacing + by_log * load(values, own + LOG_PLAIN_SLOPE, LANES)
                gains = gains + by_root * load(values, own + GAIN, LANES)
                slopes = slopes + by_root * load(values, own + GAIN_SLOPE, LANES)
        add_moments(by_constants, by_drive, constants, misses, by_place, squares)
        add(by_constants, SPACING, spacing - 2.0 * held * slopes)
        bending = unless_held(bend, gains * -2.0)
        add(by_drive, BEND, bending if leg == FALLING else 0.0 - bending)
        if leg == RISING:
            add(by_constants, TILT, bending)


@bare_kernel
def _end(
    n: int,
    entries: Any,
    tape: Any,
    pack: Any,
    drive: Any,
    scratch: Any,
    now: Any,
    grads: Any,
    sums: Any,
) -> None:
    """For lanes that end at step n: add the density and its doubt to `sums`, and seed `now`."""
    top, constants, _, steps = pack
    density = bent = splat(0.0, LANES)
    for leg in range(2):
        for at in range(entries[leg, _HIGH] - entries[leg, _LOW]):
            value, bend = ending(leg, entries[leg, _LOW] + at, top, constants, drive)
            store(scratch, leg * MOST_NODES + at, value)
            value = value * load(tape, entries[leg, _ROW] + at, LANES)
            density, bent = density + value, bent + value * bend * bend
    density = if_above(load(steps, 0, LANES), n + 1.5, 0.0, density)
    inverse = if_above(density, 1e-290, 1.0 / density, 0.0)
    add(sums, 0, if_above(density, 1e-290, density, 0.0))
    add(sums, 1, bent * inverse)
    for leg in range(2):
        for at in range(entries[leg, _HIGH] - entries[leg, _LOW]):
            cotangent = load(scratch, leg * MOST_NODES + at, LANES) * inverse
            add(now, leg * MOST_NODES + at, cotangent)
            weight = cotangent * load(tape, entries[leg, _ROW] + at, LANES)
            ending_back(leg, entries[leg, _LOW] + at, top, constants, drive, weight, *grads)


@kernel
def backwards(pack: Any, drives: Any, swept: Any, wanted: bool, space: Any) -> Any:
    """Each lane's density on the last scale and its doubt; and the gradients, if `wanted`."""
    (log, tape, rescaling), (scratch, cotangents), steps = swept, space, pack[3]
    sums, by_constants, by_drives = np.zeros((2, WIDTH)), np.zeros_like(pack[1]), 0 * drives
    for n in range(len(drives) - 1, -1, -1):
        now, later, ends = cotangents[n % 2], cotangents[1 - n % 2], False
        for lane in range(WIDTH):
            ends |= steps[lane] == n + 1
        if not (wanted or ends):
            continue
        grads = by_constants, by_drives[n]
        sizes = log[n, 0, _HIGH] - log[n, 0, _LOW], log[n, 1, _HIGH] - log[n, 1, _LOW]
        for leg in range(2):
            for row in range(sizes[leg]):
                store(now, leg * MOST_NODES + row, splat(0.0, LANES))
        if wanted and n + 1 < len(drives):
            _step_back(log[n:], tape, pack, drives[n], scratch, (now, later), grads)
        if ends:
            _end(n, log[n], tape, pack, drives[n], scratch, now, grads, sums)
        for leg in range(2):
            for row in range(leg * MOST_NODES, leg * MOST_NODES + sizes[leg]):
                store(now, row, load(now, row, LANES) * load(rescaling, n, LANES))
    return sums, by_constants, by_drives
