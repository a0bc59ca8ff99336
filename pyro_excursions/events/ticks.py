"""Find the step of the clock that event times were rounded to."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.events.recording import Events

_SAMPLE = 20_000
# A lattice counts only if continuous times would fit it less often than this.
_CHANCE = 1e-6
_FINEST = 1e-7


def observed_intervals(events: Events) -> NDArray[np.float64]:
    """The intervals that no gap cuts, even those that only serve as history."""
    trials = [replace(trial, given=0) if trial.given else trial for trial in events.trials]
    return np.concatenate([trial.intervals for trial in trials])


def detect_tick(events: Events) -> float | None:
    """The clock step that the times were rounded to, or None if they look continuous.

    A step such as 1/360 s is found even when the times were printed to a few decimals, or kept
    in single precision. Steps below 1e-7 of the typical interval count as continuous.
    """
    times = np.concatenate([trial.times for trial in events.trials])
    gaps = observed_intervals(events)
    if not gaps.size or not 1e-100 < gaps.max() < 1e100:
        return None
    largest = float(np.abs(times).max())
    noise = 4 * float(np.spacing(largest))
    gaps = gaps[gaps > noise]
    if not gaps.size:
        return None
    finest = max(_FINEST * float(np.median(gaps)), 4 * noise)
    printed = _decimal_step(gaps, noise)
    errors = [noise] if printed is None else [noise, printed + noise]
    if largest < 1e38 and np.array_equal(times.astype(np.float32), times):
        errors.append(noise + float(np.spacing(np.float32(largest))))
    steps = [printed, *(_lattice_step(gaps, error, finest) for error in errors)]
    found = [step for step in steps if step is not None and step >= finest]
    # Of estimates of one step, the first has the smallest error.
    return next((step for step in found if step > 0.99 * max(found)), None)


def _fits(gaps: NDArray[np.float64], step: float, error: float) -> bool:
    return all(
        bool((np.abs(part - np.rint(part / step) * step) <= error).all())
        for part in (gaps[:100], gaps)
    )


def _decimal_step(gaps: NDArray[np.float64], noise: float) -> float | None:
    """The largest power of ten that divides every gap."""
    for power in range(int(np.log10(gaps.min() + noise) // 1), int(np.log10(4 * noise) // 1), -1):
        step = float(f"1e{power}")
        if _fits(gaps, step, noise):
            return step if gaps.size * np.log(2 * noise / step) < np.log(_CHANCE) else None
    return None


def _lattice_step(gaps: NDArray[np.float64], error: float, finest: float) -> float | None:
    """The greatest common divisor of gaps that are each known to within `error`."""
    sample = np.unique(gaps[:: max(1, gaps.size // _SAMPLE)])
    distinct = sample[np.diff(sample, prepend=-np.inf) > 2 * error]
    if distinct.size < 3:
        return None
    # Differences between gaps are multiples of the step too, and bridge the way to long gaps.
    lags = 2 ** np.arange(int(np.log2(distinct.size - 1)) + 1)
    ladder = [_few(distinct), *(_few(distinct[lag:] - distinct[:-lag]) for lag in lags)]
    for _ in range(20):
        rough = _common_divisor(np.sort(np.concatenate(ladder)), 2 * error, max(finest, 8 * error))
        if rough is None:
            return None
        counts = np.rint(gaps / rough)
        step = float(gaps.sum() / counts.sum())
        misses = np.abs(gaps - counts * step) > 2 * error
        if not misses.any():
            chance = (distinct.size - 1) * np.log(4 * error / step) + np.log(distinct[0] / step)
            return _tidy(step, gaps, error) if chance < np.log(_CHANCE) else None
        ladder.append(gaps[[np.argmax(np.abs(gaps - counts * step))]])
    return None


def _few(lengths: NDArray[np.float64]) -> NDArray[np.float64]:
    """Some of the lengths, from shortest to longest, and more of the short ones."""
    ranks = np.geomspace(1, lengths.size, 40).round().astype(int) - 1
    return np.sort(lengths)[np.unique(ranks)]


def _common_divisor(lengths: NDArray[np.float64], error: float, finest: float) -> float | None:
    """The largest step above `finest` that divides all of the sorted `lengths`."""
    # The step divides the shortest length. Each longer one narrows the candidates or ends them.
    for most_parts in (100, 100_000):
        parts = np.arange(1, min((lengths[0] + error) // finest, most_parts) + 1)
        low, high = (lengths[0] - error) / parts, (lengths[0] + error) / parts
        for length in lengths[1:]:
            fewest = np.ceil((length - error) / high)
            most = np.floor((length + error) / low)
            alive = fewest <= most
            low = np.maximum(low[alive], (length - error) / most[alive])
            high = np.minimum(high[alive], (length + error) / fewest[alive])
            if not low.size:
                break
        else:
            return float(low[0] + high[0]) / 2
    return None


def _tidy(step: float, gaps: NDArray[np.float64], error: float) -> float:
    """The shortest decimal, or the inverse of one, that fits as well as `step`."""
    for digits in range(1, 10):
        for tidy in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(tidy / step - 1) < 0.01 and _fits(gaps, tidy, error):
                return tidy
    return step
