"""Find the step of the clock that event times were rounded to."""

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.events.recording import Events

_SAMPLE = 20_000
# A lattice counts only if continuous times would fit it less often than this.
_CHANCE = 1e-6
_FINEST = 1e-6


def detect_tick(events: Events) -> float | None:
    """The clock step that the times were rounded to, or None if they look continuous.

    A step such as 1/360 s is found even when the times were printed to a few decimals, or kept
    in single precision. Steps below a millionth of the typical interval count as continuous.
    """
    times = np.concatenate([trial.times for trial in events.trials])
    gaps = np.concatenate([np.diff(trial.times) for trial in events.trials])
    if not gaps.size:
        return None
    largest = float(np.abs(times).max())
    noise = 4 * float(np.spacing(largest))
    gaps = gaps[gaps > noise]
    if not gaps.size:
        return None
    finest = max(_FINEST * float(np.median(gaps)), 4 * noise)
    printed = _decimal_step(gaps, noise, finest)
    errors = [noise] if printed is None else [noise, printed + noise]
    if largest < 1e38 and np.array_equal(times.astype(np.float32), times):
        errors.append(noise + float(np.spacing(np.float32(largest))))
    steps = [printed, *(_lattice_step(gaps, error, finest) for error in errors)]
    found = [step for step in steps if step is not None]
    # Of estimates of one step, the first has the smallest error.
    return next((step for step in found if step > 0.99 * max(found)), None)


def _fits(gaps: NDArray[np.float64], step: float, error: float) -> bool:
    return all(
        bool((np.abs(part - np.rint(part / step) * step) <= error).all())
        for part in (gaps[:100], gaps)
    )


def _decimal_step(gaps: NDArray[np.float64], noise: float, finest: float) -> float | None:
    """The largest power of ten that divides every gap."""
    for power in range(int(np.log10(gaps.min() + noise) // 1), int(np.log10(finest) // 1), -1):
        step = float(f"1e{power}")
        if _fits(gaps, step, noise):
            return step if gaps.size * np.log(2 * noise / step) < np.log(_CHANCE) else None
    return None


def _lattice_step(gaps: NDArray[np.float64], error: float, finest: float) -> float | None:
    """The greatest common divisor of gaps that are each known to within `error`."""
    sample = np.unique(gaps[:: max(1, gaps.size // _SAMPLE)])
    for _ in range(20):
        distinct = sample[np.diff(sample, prepend=-np.inf) > 2 * error]
        if distinct.size < 3:
            return None
        bounds = _common_divisor(distinct, error, max(finest, 5 * error))
        if bounds is None:
            return None
        low, high = bounds
        counts = np.rint(gaps / ((low + high) / 2))
        step = float(gaps.sum() / counts.sum())
        misses = np.abs(gaps - counts * step) > 2 * error
        if not misses.any():
            chance = (distinct.size - 1) * np.log(4 * error / step) + np.log(distinct[0] / step)
            return _tidy(step, gaps, error) if chance < np.log(_CHANCE) else None
        sample = np.union1d(sample, gaps[misses][:_SAMPLE])
    return None


def _common_divisor(
    distinct: NDArray[np.float64], error: float, finest: float
) -> tuple[float, float] | None:
    """Bounds on the largest step above `finest` that divides all of the sorted `distinct`."""
    spacings = np.sort(np.diff(distinct))[:200]
    lengths = np.concatenate([spacings, distinct[:200], distinct[:: max(1, distinct.size // 200)]])
    errors = np.where(np.arange(lengths.size) < spacings.size, 2 * error, error)
    order = np.argsort(lengths)
    lengths, errors = lengths[order], errors[order]
    # The step divides the shortest length. Each longer one narrows the candidates or ends them.
    parts = np.arange(1, min(lengths[0] / finest, 100_000) + 1)
    low, high = (lengths[0] - errors[0]) / parts, (lengths[0] + errors[0]) / parts
    for length, slack in zip(lengths[1:], errors[1:], strict=True):
        fewest, most = np.ceil((length - slack) / high), np.floor((length + slack) / low)
        alive = (fewest <= most) & (most > 0)
        low = np.maximum(low[alive], (length - slack) / most[alive])
        high = np.minimum(high[alive], (length + slack) / np.maximum(fewest[alive], 1))
        if not low.size:
            return None
    return (float(low[0]), float(high[0])) if high[0] >= finest else None


def _tidy(step: float, gaps: NDArray[np.float64], error: float) -> float:
    """The shortest decimal, or the inverse of one, that fits as well as `step`."""
    for digits in range(1, 10):
        for tidy in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(tidy / step - 1) < 0.01 and _fits(gaps, tidy, error):
                return tidy
    return step
