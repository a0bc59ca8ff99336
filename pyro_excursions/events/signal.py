"""An exogenous input: a sampled signal, or another train's event times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyro_excursions.errors import InputError

# A few events can lie close together by chance, in any unit.
_ENOUGH_TO_JUDGE = 10


def checked_times(times: ArrayLike, what: str) -> NDArray[np.float64]:
    """A float64 copy of `times`, which must be finite and in order."""
    try:
        array = np.array(np.asarray(times), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}.") from error
    if array.ndim != 1:
        raise InputError(f"{what} must be one-dimensional, but have shape {array.shape}.")
    if not np.isfinite(array).all():
        position = int(np.argmin(np.isfinite(array)))
        raise InputError(f"{what} must be finite, but number {position + 1} is NaN or infinite.")
    backward = np.flatnonzero(np.diff(array) < 0)
    if backward.size:
        at = int(backward[0])
        raise InputError(
            f"{what} are not sorted: number {at + 2} ({array[at + 1]:g}) "
            f"is before number {at + 1} ({array[at]:g})."
        )
    return array


@dataclass(frozen=True, eq=False, init=False)
class Signal:
    """An input: a sampled signal, or the event times of another train.

    Args:
        times: The times of the samples or of the events, in order, on the recording's clock.
        values: The signal at those times. It is linear between them. Leave it out for a train.

    Raises:
        InputError: If the times are not sorted, or a number is missing or infinite.

    Example:
        >>> px.Signal([0.0, 0.5, 1.0], [2.0, 3.0, 2.5]).values
        array([2. , 3. , 2.5])
    """

    times: NDArray[np.float64]
    values: NDArray[np.float64] | None

    def __init__(self, times: ArrayLike, values: Any = None) -> None:
        times = checked_times(times, "Stimulus times")
        if values is not None:
            try:
                values = np.array(np.asarray(values), dtype=np.float64)
            except (TypeError, ValueError) as error:
                raise InputError(f"Stimulus values must be numbers: {error}.") from error
            if values.shape != times.shape:
                raise InputError(
                    f"The stimulus has {times.size} times but values of shape {values.shape}."
                )
            if not np.isfinite(values).all():
                raise InputError("The stimulus has NaN or infinite values.")
            if times.size < 2 or (np.diff(times) == 0).any():
                raise InputError("A sampled stimulus needs two or more times, all different.")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", values)

    def check_spans(self, events: NDArray[np.float64], what: str = "The stimulus") -> None:
        """Check that this signal is on the clock of some events, and covers them.

        Args:
            events: Their times.
            what: The signal's name in the message.

        Raises:
            InputError: If it does not cover them, or seems to be in another unit.

        Example:
            >>> px.Signal([0.0, 1.0], [2.0, 3.0]).check_spans(np.array([0.2, 0.9]))
        """
        if events.size < 2 or self.times.size < 2 or events[-1] == events[0]:
            return
        first, last = self.times[0], self.times[-1]
        step = (last - first) / (self.times.size - 1)
        span = events[-1] - events[0]
        ranges = (
            f"it runs from {first:g} to {last:g}, the events from {events[0]:g} to {events[-1]:g}"
        )
        if self.values is None:
            covers = first <= events[-1] and last >= events[0]
            too_long = last - first > 50 * span and step > span / 2
        else:
            covers = first - 2 * step <= events[0] and events[-1] <= last + 2 * step
            too_long = last - first > 50 * span and step > span / (events.size - 1)
        too_short = last - first < span / 50 and (self.values is not None or self.times.size > 20)
        if too_short or (too_long and events.size >= _ENOUGH_TO_JUDGE):
            raise InputError(f"{what} seems to be in another time unit: {ranges}.")
        if not covers:
            raise InputError(f"{what} does not span the events: {ranges}.")
