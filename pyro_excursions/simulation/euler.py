"""Euler-Maruyama steps through a table of the drift, with crossings between steps counted."""

import math
from typing import Any

import numpy as np

from pyro_excursions.compiling import fast_inlined, fast_kernel

RISING, FALLING, DONE = 0, 1, 2
# A crossing less likely than exp(-2 * this) is not worth a random number.
_UNLIKELY = 8.0
# Random numbers are drawn this many at a time, since a call within a step empties the registers.
_BLOCK = 256


@fast_inlined
def _crossing_time(before: float, after: float, step: float, rng: Any) -> float:
    """When a bridge between these distances from a level meets it, given that it does."""
    # The odds of the time spent before and after the crossing are inverse Gaussian.
    mean, shape = max(before, 1e-150) / max(abs(after), 1e-150), max(before**2 / step, 1e-300)
    spread = mean * rng.standard_normal() ** 2 / (2 * shape)
    odds = mean / (1 + spread + math.sqrt(spread) * math.sqrt(2 + spread))
    if rng.random() * (mean + odds) > mean:
        return step / (1 + odds / mean / mean)
    return step * odds / (1 + odds)


@fast_inlined
def _cell_of(place: float, spacing: float, middle: int) -> int:
    cells = int(min((math.sqrt(math.sqrt(1 + abs(place))) - 1) / spacing, middle - 1))
    return middle + cells if place >= 0 else middle - 1 - cells


@fast_inlined
def _between(values: Any, n: int, later: float) -> float:
    # Unsigned indices spare the test for one that counts from the end.
    early = values[np.uint64(n)]
    return early + later * (values[np.uint64(n + 1)] - early)


@fast_inlined
def _at(values: Any, place: float) -> float:
    n = max(min(int(place), len(values) - 2), 0)
    return _between(values, n, place - n)


@fast_kernel
def advance(
    window: Any,
    walkers: Any,
    geometry: tuple[bool, bool, bool],
    fixed_step: float,
    clock: Any,
    active: Any,
    laws: Any,
    rng: Any,
) -> None:
    """Move the `active` walkers until their event, their horizon or the window's end.

    `geometry` holds a `Geometry`'s three attributes.
    """
    begin, end, nodes, spacing, state, signal, limits, deltas, bounds, linear = window
    positions, ages, legs, signs, horizons, budgets = walkers
    paths, rows, starts, pace = clock
    returns, has_two_sides, reflected = geometry
    times, middle = max(state.shape[2], signal.shape[2], bounds.shape[1]), len(nodes) // 2
    per_age = (times - 1) / (end - begin)
    moving, pushed, closing = state.shape[2] > 1, signal.shape[2] > 1, bounds.shape[1] > 1
    longest = 1 / per_age if times > 1 else math.inf
    normals, exponentials = np.empty(_BLOCK), np.empty(_BLOCK)
    next_normal = next_exponential = _BLOCK
    cell, low, high, per_cell, left, right, most = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0

    for walker in range(len(active)):
        i, law = active[walker], laws[walker]
        x, age, leg, sign, budget = positions[i], ages[i], legs[i], signs[i], budgets[i]
        delta, stop = deltas[min(law, len(deltas) - 1)], min(end, horizons[i])
        own, input_of = min(law, len(state) - 1), min(law, len(signal) - 1)
        due, sample, levels = math.inf, 0, bounds[min(law, len(bounds) - 1)]
        if paths.size:
            sample = int((starts[i] + age) / pace + 1e-9) + 1
            due = sample * pace - starts[i]

        while age < stop and leg != DONE and budget > 0:
            if next_normal == _BLOCK:
                for k in range(_BLOCK):
                    normals[k] = rng.standard_normal()
                next_normal = 0
            if next_exponential >= _BLOCK - 1:
                for k in range(_BLOCK):
                    exponentials[k] = rng.standard_exponential() / 2
                next_exponential = 0

            table = state[own, min(leg, state.shape[1] - 1)]
            pushes = signal[input_of, min(leg, signal.shape[1] - 1)]
            longest_steps = limits[own, min(leg, limits.shape[1] - 1)]
            push, until = pushes[0], min(stop, due)
            two_sided = leg == RISING and has_two_sides
            walled = leg == RISING and reflected
            level, side = (0.0, sign) if leg == FALLING else (sign * delta, -sign)
            first, read = next_normal, False
            last = first + min(budget, _BLOCK - first, (_BLOCK - next_exponential) // 2)

            while True:
                if not (read and (linear or low <= x <= high)):
                    cell = _cell_of(x / delta - 0.5, spacing, middle)
                    low, high = delta * (nodes[cell] + 0.5), delta * (nodes[cell + 1] + 0.5)
                    left, right, per_cell = table[0, cell], table[0, cell + 1], 1 / (high - low)
                    most, read = math.sqrt(fixed_step or min(longest_steps[cell], longest)), True
                bound = _at(levels, (age - begin) * per_age) if closing else delta
                gap = bound - abs(x) if two_sided else side * (x - level)
                root = most if fixed_step else min(most, max(bound / 8, abs(gap) / 5))
                step = root * root
                if age + step > until:
                    step = max(until - age, 1e-15 * age)
                    root = math.sqrt(step)
                place = (age + step / 2 - begin) * per_age
                n = max(min(int(place), times - 2), 0)
                if pushed:
                    push = _between(pushes, n, place - n)
                if moving:
                    left = _between(table[:, cell], n, place - n)
                    right = _between(table[:, cell + 1], n, place - n)
                slope = (right - left) * per_cell
                new = x * (1 + slope * step) + (
                    (push + left - slope * low) * step + root * normals[np.uint64(next_normal)]
                )
                next_normal += 1
                if walled and x * new <= _UNLIKELY * step:
                    # Lift the step by its lowest point. Mirroring it would mirror the drift too.
                    reach = math.sqrt((new - x) ** 2 + 4 * step * exponentials[next_exponential])
                    new, next_exponential = (
                        new - min((x + new - reach) / 2, 0.0),
                        next_exponential + 1,
                    )
                rest = side * (new - level)
                if two_sided:
                    sign = 1.0 if x + new >= 0 else -1.0
                    later = _at(levels, (age + step - begin) * per_age) if closing else delta
                    gap, rest = bound - sign * x, later - sign * new
                crossed = gap * rest <= step * min(
                    exponentials[np.uint64(next_exponential)], _UNLIKELY
                )
                next_exponential += gap * rest <= step * _UNLIKELY
                if crossed:
                    break
                x, age = min(max(new, -1e100), 1e100), age + step
                if next_normal == last or age >= until - 1e-9 * step:
                    break

            budget -= next_normal - first
            if crossed:
                age += _crossing_time(gap, rest, step, rng)
                turned = leg == RISING and returns
                x, leg = (sign * delta, FALLING) if turned else (0.0, DONE)
            if age >= due - 1e-9 * pace:
                if sample < paths.shape[1]:
                    paths[rows[i], sample] = x
                sample += 1
                due = sample * pace - starts[i]
        positions[i], ages[i], legs[i], signs[i], budgets[i] = x, age, leg, sign, budget
