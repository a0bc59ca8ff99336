"""Numbers that programs write where a value is missing, such as 999."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

Quantity = Literal["lengths", "magnitudes", "any"]

_NINES = [9.9, 9.99, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99_999, 999_999, 9_999_999]
# The ends of the ranges of integers. A FIT file's 65,535 ms are printed in seconds.
_LIMITS = [-32_768, 32_767, 65.535, 65_535, 2**31 - 1, 2**32 - 1]
_CODES = np.array([-1, -9, *_NINES, *np.negative(_NINES), *_LIMITS])
# How many times the largest real value a code must be: alone, repeated, or beside few values.
_FAR, _FAR_IF_REPEATED, _FAR_IF_FEW, _FEW = 3.0, 1.5, 100.0, 10
_MAGNITUDES = -5.0, 9.8


def placeholders(values: NDArray[np.float64], quantity: Quantity = "any") -> NDArray[np.bool_]:
    """Which values are usual codes for a missing one, and are out of the others' reach."""
    found = np.zeros(values.size, dtype=bool)
    # Rounding finds a code that was kept in single precision.
    ends = [np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)]
    if not np.isin(np.round(np.clip(ends, -1e10, 1e10), 3), _CODES).any():
        return found
    rounded = np.round(np.clip(values, -1e10, 1e10), 3)
    coded = np.isin(rounded, _CODES)
    others = values[~coded & np.isfinite(values)]
    if not others.any():
        return found
    seismic = quantity == "magnitudes" and not impossible_magnitudes(others).any()
    for code, count in zip(*np.unique(rounded[coded], return_counts=True), strict=True):
        factor = _FAR_IF_FEW if others.size < _FEW else _FAR if count == 1 else _FAR_IF_REPEATED
        far = abs(code) > max(factor * np.abs(others).max(), 1)
        impossible = quantity == "lengths" and code < 0 <= others.min()
        if far or impossible or (seismic and impossible_magnitudes(code)):
            found |= rounded == code
    return found


def impossible_magnitudes(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which values are smaller or larger than any earthquake's. NaN is neither."""
    return (values < _MAGNITUDES[0]) | (values > _MAGNITUDES[1])
