"""Cells whose clocks run at the exponential of a sum of inputs and fading pushes."""

from typing import Any

import numpy as np

from pyro_excursions.compiling import kernel

# A push that is still felt after a silence changes little in this share of it.
_SHARE_OF_SILENCE = 1 / 16


@kernel
def _next_length(rng: Any, elapsed: float, log_hazards: Any, log_lengths: Any) -> float:
    """An operational length, given that it exceeds `elapsed`."""
    spent = rng.exponential()
    if elapsed > np.exp(log_lengths[0]):
        spent += np.exp(np.interp(np.log(elapsed), log_lengths, log_hazards))
    return max(np.exp(np.interp(np.log(spent), log_hazards, log_lengths)), elapsed * (1 + 1e-9))


@kernel
def run_cells(
    rng: Any,
    span: tuple[float, float, float, float],
    inputs: tuple[Any, Any, Any],
    pushes: tuple[Any, Any, Any, Any, Any],
    laws: tuple[Any, Any],
    known: tuple[Any, Any],
    most: int,
) -> Any:
    """The times and cells of the new events, of which there are at most `most`.

    Args:
        span: The start, the end, and the midpoint rule's step after an event and in a silence.
        inputs: Some times; the part of each cell's log-rate that ignores the events, at those
            times; and when it jumps, followed by inf.
        pushes: For each push: its cell; its time constant; its weight for each source cell; whether
            only a source's last event counts; and whether the trial's start counts as an event.
        laws: Log-cumulative-hazards, and for each cell the log-lengths at which it has spent them.
        known: The times and cells of the events so far, which are replayed first.
    """
    (start, end, step, longest), (target, eta, weights, only_last, opens) = span, pushes
    clock, drive, jumps = inputs
    count, row, jump = drive.shape[1], 0, 0
    times, cells, made = np.empty(most), np.empty(most, np.int64), 0
    elapsed, rates, last = np.zeros(count), np.zeros(count), np.full(count, -np.inf)
    wanted, heights = np.full(count, np.inf), np.zeros(len(eta))
    for k in range(len(eta)):
        heights[k] = weights[k, target[k]] * opens[k]
    half, now, replayed, drawn = np.exp(-step / 2 / eta), start, 0, False
    stirred = start
    while now < end and made < most:
        if replayed == len(known[0]) and not drawn:
            for i in range(count):
                wanted[i] = _next_length(rng, elapsed[i], laws[0], laws[1][i])
            drawn = True
        stop = end if drawn else known[0][replayed]
        while jumps[jump] <= now:
            stirred, jump = max(stirred, jumps[jump]), jump + 1
        limit = min(stop, jumps[jump])
        stride = max(step, min(_SHARE_OF_SILENCE * (now - stirred), longest))
        width, fired = min(stride, limit - now), -1
        # A step that an event cuts short is taken again, with the rates at its own middle.
        for attempt in range(2):
            middle = now + width / 2
            while row > 0 and clock[row] > middle:
                row -= 1
            while row < len(clock) - 2 and clock[row + 1] <= middle:
                row += 1
            later = (middle - clock[row]) / max(clock[row + 1] - clock[row], 1e-300)
            for i in range(count):
                rates[i] = drive[row, i] + (drive[row + 1, i] - drive[row, i]) * later
            for k in range(len(eta)):
                fade = half[k] if width == step else np.exp(-width / 2 / eta[k])
                rates[target[k]] += heights[k] * fade
            for i in range(count):
                rates[i] = np.exp(min(rates[i], 60.0))
            if attempt:
                width = min((wanted[fired] - elapsed[fired]) / rates[fired], stride, limit - now)
            for i in range(count):
                if rates[i] * width > wanted[i] - elapsed[i]:
                    width, fired = max(wanted[i] - elapsed[i], 0.0) / rates[i], i
            if fired < 0:
                break
        for i in range(count):
            elapsed[i] += rates[i] * width
        for k in range(len(eta)):
            heights[k] *= half[k] * half[k] if width == step else np.exp(-width / eta[k])
        now = limit if width >= limit - now else now + width
        if fired >= 0:
            times[made], cells[made], made = now, fired, made + 1
            wanted[fired] = _next_length(rng, 0.0, laws[0], laws[1][fired])
        elif not drawn and now == stop:
            fired, replayed = known[1][replayed], replayed + 1
        else:
            continue
        for k in range(len(eta)):
            if weights[k, fired]:
                before = max(last[fired], start) if opens[k] else last[fired]
                heights[k] += weights[k, fired] * (
                    1 - only_last[k] * np.exp((before - now) / eta[k])
                )
        elapsed[fired], last[fired], stirred = 0.0, now, now
    return times[:made], cells[:made]
