"""Compare times with the intervals beside them, to find where events went unrecorded."""

from dataclasses import dataclass

import numpy as np

from pyro_excursions.events.reading.parsing.shapes import ENOUGH, Values

# Printed to three decimals, a heartbeat's interval and its two times agree this closely.
_TOLERANCE = 0.005
# One of the two columns may be in s, and the other in ms or µs.
_UNIT_RATIOS = (1.0, 1e-3, 1e3, 1e-6, 1e6)
# In typical intervals: even a premature beat that is lost leaves a longer hole than this.
_SHORTEST_GAP = 0.25
# The same for times of delivery, which jitter by about a beat.
_SHORTEST_DELIVERY_GAP = 2.0


@dataclass(frozen=True)
class Agreement:
    """Intervals times `scale` are the steps that end at their rows, or else `begin` there."""

    scale: float
    begin: bool

    def aligned(self, intervals: Values) -> Values:
        """The interval that should equal each step between rows, in the unit of the times."""
        return self.scale * (intervals[:-1] if self.begin else intervals[1:])


def agreement(steps: Values, intervals: Values) -> Agreement | None:
    """How the `intervals` of some rows match the `steps` between their times, if they do."""
    best, found = 0.0, None
    for begin in (False, True):
        lengths = Agreement(1.0, begin).aligned(intervals)
        usable = (lengths > 0) & (steps > 0)
        if usable.sum() < 2:
            continue
        lengths, ratios = lengths[usable], steps[usable] / lengths[usable]
        for scale in (*_UNIT_RATIOS, float(np.median(ratios))):
            close = np.abs(ratios - scale) < _TOLERANCE * scale
            # Fewer matches will do if they follow the intervals up and down.
            varied = close.sum() >= ENOUGH and lengths[close].max() > 1.05 * lengths[close].min()
            if close.mean() > max(best, 0.25 if varied else 0.5):
                best, found = close.mean(), Agreement(scale, begin)
    return found


def find_dropouts(
    steps: Values, intervals: Values, *, delivered: bool = False
) -> tuple[Values, Agreement] | None:
    """The time that was lost in each step, if any was, and how the other steps match.

    With `delivered`, the times may only tell when a device sent the intervals on.
    """
    found: tuple[Values, Agreement] | None
    if match := agreement(steps, intervals):
        lengths = match.aligned(intervals)
        typical = np.median(lengths[lengths > 0])
        excess = steps - np.where(np.isnan(lengths), 1.25 * typical, lengths)
        found = np.where(excess > _SHORTEST_GAP * typical + _TOLERANCE * steps, excess, 0), match
    else:
        found = _delivery_gaps(steps, intervals) if delivered else None
    return found if found and found[0].any() else None


def _delivery_gaps(steps: Values, intervals: Values) -> tuple[Values, Agreement] | None:
    """By how much each step makes times of delivery late for good, if they keep pace elsewhere."""
    if steps.size < 2 * ENOUGH or (steps < 0).any():
        return None
    lengths = np.where(np.isnan(intervals[1:]), np.nanmedian(intervals), intervals[1:])
    # The steps between trials are NaN, and delay nothing.
    elapsed = np.cumsum(np.nan_to_num(steps))
    summed = np.cumsum(np.where(np.isnan(steps), 0, lengths))
    spans = [total[ENOUGH:] - total[:-ENOUGH] for total in (elapsed, summed)]
    pace = np.median(spans[0]) / max(np.median(spans[1]), np.finfo(float).tiny ** 0.5)
    scale = next((ratio for ratio in _UNIT_RATIOS if ratio / 2 < pace < 2 * ratio), None)
    if scale is None:
        return None
    # Packets make the delay a sawtooth, whose floor only a loss can raise.
    floor = np.minimum.accumulate(np.append(0, elapsed - scale * summed)[::-1])[::-1]
    delays = np.diff(floor)
    delays[delays <= _SHORTEST_DELIVERY_GAP * scale * np.median(lengths)] = 0
    return delays, Agreement(scale, begin=False)
