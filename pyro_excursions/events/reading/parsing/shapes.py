"""What a run of numbers looks like: a counter, a time axis, bins, or moments since 1970."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

# With fewer numbers than this, any shape may be an accident.
ENOUGH = 10
# Times that restart in each trial still rise in at least this share of their steps.
MOSTLY_RISING = 0.75
# The years 2000 to 2050. A wider range would take in the clocks of recording systems.
_EPOCH_SECONDS = 946_684_800, 2_524_608_000
_EPOCH_UNITS = {"s": 1, "ms": 10**3, "µs": 10**6}
_YEARS = 1000, 2200
# Steps of an axis differ by this share when it was printed or kept in single precision.
_AXIS_JITTER = 1e-3


def is_whole(values: Values) -> bool:
    """Whether no number has a fraction."""
    return bool((values == np.rint(values)).all())


def is_constant(values: NDArray[Any]) -> bool:
    """Whether the numbers are all the same."""
    return bool((values == values[:1]).all())


def is_counter(values: Values) -> bool:
    """Whether whole numbers count up or down by one."""
    steps = np.diff(values)
    return values.size > 2 and bool(abs(steps[0]) == 1) and is_constant(steps) and is_whole(values)


def share_in_order(values: Values) -> float:
    """The share of the changes that go in the commoner direction."""
    rises, falls = (values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum()
    return float(max(rises, falls) / (rises + falls)) if rises + falls else 1.0


def is_ordered(values: Values) -> bool:
    """Whether numbers keep to one direction. Trial numbers do too, but seldom change."""
    changes = np.count_nonzero(np.diff(values))
    return share_in_order(values) == 1 and bool(2 * changes >= max(values.size, 1))


def is_axis(values: Values, fewest: int = ENOUGH) -> bool:
    """Whether numbers rise evenly, as the times of samples do. They may restart in each trial."""
    steps = np.diff(values)
    rises = steps[steps > 0]
    if rises.size < fewest - 1 or (steps == 0).any() or 4 * rises.size < 3 * steps.size:
        return False
    short, long = rises.min(), rises.max()
    slack = _AXIS_JITTER * short
    if np.abs(values).max() < 1e38 and np.array_equal(values.astype(np.float32), values):
        slack += 0 if is_whole(values) else 2 * np.spacing(np.float32(np.abs(values).max()))
    # A step such as 1/360, printed to a few decimals, takes two values.
    two_values = (np.minimum(rises - short, long - rises) <= slack).all()
    return bool(two_values and long <= 1.5 * short + slack)


def is_binary(values: Values) -> bool:
    """Whether there are only zeros and ones, in an order that times cannot have."""
    return bool(((values == 0) | (values == 1)).all()) and share_in_order(values) < 1


def could_be_counts(values: Values) -> bool:
    """Whether these are whole numbers and mostly zero, as counts in narrow bins are."""
    mostly_zero = 2 * np.count_nonzero(values) < values.size
    return bool(mostly_zero and values.min() >= 0 and is_whole(values))


def are_years(values: Values) -> bool:
    """Whether the numbers could all be years of a catalogue, with or without fractions."""
    return bool(values.size and _YEARS[0] <= values.min() and values.max() <= _YEARS[1])


def epoch_unit(values: Values) -> str | None:
    """The unit in which the numbers are all recent moments, counted from 1970."""
    if not values.size:
        return None
    (first, last), low, high = _EPOCH_SECONDS, values.min(), values.max()
    units = _EPOCH_UNITS.items()
    return next((unit for unit, n in units if first * n <= low and high <= last * n), None)


def packed_clock(values: Values) -> str | None:
    """The form in which the numbers could be times of day, such as "HHMMSS"."""
    if not values.size or values.min() < 0 or values.max() < 100:
        return None
    if values.max() > 240_000:
        fits = values.max() <= 240_000_000 and is_whole(values)
        return "HHMMSSmmm" if fits and packed_clock(values / 1000) == "HHMMSS" else None
    if (values % 100 >= 60).any():
        return None
    if values.max() <= 2400 and is_whole(values):
        return "HHMM"
    return "HHMMSS" if (values // 100 % 100 < 60).all() else None
