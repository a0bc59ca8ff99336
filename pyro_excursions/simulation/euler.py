"""Euler-Maruyama steps through a table of the drift, with crossings between steps counted."""

import math
from typing import Any

from pyro_excursions.compiling import inlined, kernel

RISING, FALLING, DONE = 0, 1, 2
GEOMETRIES = ("cycle", "signed", "reflected", "passage")
_SIGNED, _REFLECTED, _PASSAGE = 1, 2, 3
# A crossing less likely than exp(-2 * this) is not worth a random number.
_UNLIKELY = 12.0


@inlined
def _crossing(before: float, after: float, step: float, rng: Any) -> float:
    """When a bridge between these distances from a level meets it, or -1 if it does not."""
    product = before * after
    if product > _UNLIKELY * step or (after > 0 and rng.random() > math.exp(-2 * product / step)):
        return -1.0
    # The odds of the time spent before and after the crossing are inverse Gaussian.
    mean, shape = max(before, 1e-150) / max(abs(after), 1e-150), max(before**2 / step, 1e-300)
    spread = mean * rng.standard_normal() ** 2 / (2 * shape)
    odds = mean / (1 + spread + math.sqrt(spread) * math.sqrt(2 + spread))
    if rng.random() * (mean + odds) > mean:
        return step / (1 + odds / mean / mean)
    return step * odds / (1 + odds)


@kernel
def advance(
    window: Any,
    walkers: Any,
    active: Any,
    laws: Any,
    geometry: int,
    fixed_step: float,
    clock: Any,
    rng: Any,
) -> None:
    """Move the `active` walkers until their event, their horizon or the window's end."""
    begin, end, nodes, spacing, state, signal, limits, deltas = window
    positions, ages, legs, signs, horizons, budgets = walkers
    paths, rows, starts, pace = clock
    times, middle = max(state.shape[2], signal.shape[2]), len(nodes) // 2
    per_age = (times - 1) / (end - begin)
    moving, pushed = int(state.shape[2] > 1), int(signal.shape[2] > 1)
    longest = 1 / per_age if times > 1 else math.inf
    fixed_root = math.sqrt(fixed_step)
    for walker in range(len(active)):
        i, law = active[walker], laws[walker]
        x, age, leg, sign, budget = positions[i], ages[i], legs[i], signs[i], budgets[i]
        delta, stop = deltas[min(law, len(deltas) - 1)], min(end, horizons[i])
        own, input_of = min(law, len(state) - 1), min(law, len(signal) - 1)
        per_delta, cell, low, high, per_cell = 1 / delta, 0, 1.0, -1.0, 0.0
        due, sample = math.inf, 0
        if paths.size:
            sample = int((starts[i] + age) / pace + 1e-9) + 1
            due = sample * pace - starts[i]
        while age < stop and leg != DONE and budget > 0:
            budget -= 1
            u = x * per_delta - 0.5
            if not low <= u <= high:
                cells = min((math.sqrt(math.sqrt(1 + abs(u))) - 1) / spacing, middle - 1)
                cell = middle + int(cells) if u >= 0 else middle - 1 - int(cells)
                low, high = nodes[cell], nodes[cell + 1]
                per_cell = 1 / (high - low)
            gap = sign * x if leg == FALLING else delta - (abs(x) if geometry == _SIGNED else x)
            step, root = fixed_step, fixed_root
            if not fixed_step:
                limit = limits[own, min(leg, limits.shape[1] - 1), cell]
                step = min(limit, longest, max(delta**2 / 64, gap**2 / 25))
            if not fixed_step or age + step > min(stop, due):
                step = max(min(step, stop - age, due - age), 1e-15 * age)
                root = math.sqrt(step)
            place = (age + step / 2 - begin) * per_age
            n = max(min(int(place), times - 2), 0)
            later, across = place - n, (u - low) * per_cell
            side = min(leg, signal.shape[1] - 1)
            drift = signal[input_of, side, n * pushed]
            drift += later * (signal[input_of, side, (n + 1) * pushed] - drift)
            side = min(leg, state.shape[1] - 1)
            left, right = state[own, side, n * moving, cell], state[own, side, n * moving, cell + 1]
            if moving:
                left += later * (state[own, side, n + 1, cell] - left)
                right += later * (state[own, side, n + 1, cell + 1] - right)
            new = x + (drift + left + across * (right - left)) * step + root * rng.standard_normal()
            if leg == RISING and geometry == _REFLECTED and x * new <= _UNLIKELY * step:
                # Lift the step by its lowest point. Mirroring it would mirror the drift too.
                reach = math.sqrt((new - x) ** 2 + 2 * step * rng.standard_exponential())
                new -= min((x + new - reach) / 2, 0.0)
            if leg == RISING and geometry == _SIGNED:
                sign = 1.0 if x + new >= 0 else -1.0
            gap, rest = (
                (gap, sign * new) if leg == FALLING else (delta - sign * x, delta - sign * new)
            )
            met = _crossing(gap, rest, step, rng) if gap * rest <= _UNLIKELY * step else -1.0
            if met < 0:
                x, age = min(max(new, -1e100), 1e100), age + step
            elif leg == RISING and geometry != _PASSAGE:
                x, age, leg = sign * delta, age + met, FALLING
            else:
                x, age, leg = 0.0, age + met, DONE
            if age >= due - 1e-9 * pace:
                if sample < paths.shape[1]:
                    paths[rows[i], sample] = x
                sample += 1
                due = sample * pace - starts[i]
        positions[i], ages[i], legs[i], signs[i], budgets[i] = x, age, leg, sign, budget
