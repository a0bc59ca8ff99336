"""Stretches of time, as arrays with a row of start and end for each."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyro_excursions.errors import InputError

Windows = NDArray[np.float64]

NO_WINDOWS = np.empty((0, 2))


def checked_windows(windows: ArrayLike, what: str) -> Windows:
    """Pairs of a start and an end that is no earlier."""
    try:
        array = np.array(np.asarray(windows), dtype=np.float64, ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be pairs of numbers: {error}.") from error
    if not array.size:
        return NO_WINDOWS
    if array.shape[1:] != (2,):
        raise InputError(f"{what} must be pairs of a start and an end, not of shape {array.shape}.")
    if not (fine := array[:, 0] <= array[:, 1]).all():
        start, end = array[np.argmin(fine)]
        raise InputError(f"{what} must run forwards, but one is from {start:g} to {end:g}.")
    return array


def union(*parts: Windows) -> Windows:
    """The same times as sorted windows that do not overlap. Those that only touch stay apart."""
    filled = [part for part in parts if part.size]
    if not filled:
        return NO_WINDOWS
    windows = np.concatenate(filled)
    windows = windows[windows[:, 0] < windows[:, 1]]
    starts, ends = windows[np.argsort(windows[:, 0], kind="stable")].T
    reach = np.maximum.accumulate(ends)
    opens = starts >= np.append(-np.inf, reach[:-1])
    return np.column_stack([starts[opens], reach[np.roll(opens, -1)]])


def complement(windows: Windows) -> Windows:
    """The times outside sorted windows."""
    return np.concatenate([[-np.inf], windows.ravel(), [np.inf]]).reshape(-1, 2)


def clipped(windows: Windows, start: float, end: float) -> Windows:
    """The parts of sorted windows that lie between two times."""
    first = np.searchsorted(windows[:, 1], start, "right")
    parts = np.clip(windows[first : np.searchsorted(windows[:, 0], end)], start, end)
    return parts[parts[:, 0] < parts[:, 1]]


def inside(times: NDArray[np.float64], windows: Windows) -> NDArray[np.bool_]:
    """Which times lie within sorted windows, and not on their edges."""
    return np.searchsorted(windows[:, 0], times) > np.searchsorted(windows[:, 1], times, "right")


def total_length(windows: Windows) -> float:
    """How long the windows last together."""
    return float(np.diff(windows).sum())
