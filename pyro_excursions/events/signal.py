"""An exogenous input: a sampled signal, or another train's event times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyro_excursions.errors import InputError
from pyro_excursions.events.windows import NO_WINDOWS, Windows, checked_windows, clipped, union

# A few events can lie close together by chance, in any unit.
_ENOUGH_TO_JUDGE = 10
# A straight line stands in for this many lost samples in a row. More are a gap.
_MOST_BRIDGED = 4
# Fewer samples than this may be the corners of a drawn curve, which have no usual spacing.
_ENOUGH_SAMPLES = 20
# A signal holds for this many steps beyond its first and last samples.
_STEPS_BEYOND = 2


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
        values: The signal at those times, with a column for each channel if there are several.
            It is linear between them, and NaN is a lost sample. Leave it out for a train.
        gaps: When it was not observed, as pairs of a start and an end. By default, wherever five
            or more samples in a row are absent. A run of five NaN is a gap in any case.
        channels: The names of the columns of `values`.

    Attributes:
        bridged: In how many places a straight line stands in for a few lost samples.

    Raises:
        InputError: If the times are not sorted, or a number is infinite.

    Example:
        >>> px.Signal([0.0, 0.5, 1.0], [2.0, 3.0, 2.5]).values
        array([2. , 3. , 2.5])
        >>> clock = np.delete(np.arange(100.0), range(21, 80))
        >>> px.Signal(clock, np.sin(clock)).gaps
        array([[20., 80.]])
    """

    times: NDArray[np.float64]
    values: NDArray[np.float64] | None
    gaps: Windows
    channels: tuple[str, ...]
    bridged: int

    def __init__(
        self,
        times: ArrayLike,
        values: Any = None,
        *,
        gaps: ArrayLike | None = None,
        channels: Sequence[str] = (),
    ) -> None:
        times, lost, bridged = checked_times(times, "Stimulus times"), NO_WINDOWS, 0
        if values is not None:
            values = _checked_values(values, times)
            kept = np.flatnonzero(~np.isnan(values).reshape(times.size, -1).any(axis=1))
            if kept.size < times.size:
                times, values = times[kept], values[kept]
            if times.size < 2 or (np.diff(times) == 0).any():
                raise InputError("A sampled stimulus needs two or more times, all different.")
            missed = np.maximum(np.diff(kept) - 1, _absent_samples(times) if gaps is None else 0)
            before = np.flatnonzero(missed > _MOST_BRIDGED)
            lost = np.column_stack([times[before], times[before + 1]])
            bridged = int(np.count_nonzero(missed)) - before.size
        width = values.shape[1] if values is not None and values.ndim == 2 else 0
        channels = tuple(map(str, channels if len(channels) else range(1, width + 1)))
        if len(channels) != width:
            raise InputError(f"The stimulus has {width or 1} channels but {len(channels)} names.")
        gaps = union(lost, checked_windows(NO_WINDOWS if gaps is None else gaps, "Gaps"))
        # The instance is frozen.
        vars(self).update(times=times, values=values, gaps=gaps, channels=channels, bridged=bridged)

    def _reach(self) -> tuple[float, float]:
        """The first and last moments for which the samples speak."""
        first, last = self.times[[0, -1]]
        watched = last - first - np.diff(clipped(self.gaps, first, last)).sum()
        slack = _STEPS_BEYOND * watched / (self.times.size - 1)
        return first - slack, last + slack

    def unobserved(self, start: float, end: float) -> Windows:
        """When this input was not observed: its `gaps`, and the times beyond its samples.

        Args:
            start, end: The stretch to look at.

        Returns:
            A row of start and end for each such time, in order.

        Example:
            >>> px.Signal(np.arange(5.0, 9.0), np.ones(4)).unobserved(0.0, 8.0)
            array([[0., 5.]])
        """
        beyond = []
        if self.values is not None:
            first, last = self._reach()
            beyond += [[start, self.times[0]]] * bool(start < first)
            beyond += [[self.times[-1], end]] * bool(end > last)
        return clipped(union(clipped(self.gaps, start, end), np.array(beyond)), start, end)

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
        check_clock(self, events, what)
        if not (overlaps(self, events) and covers(self, events)):
            raise InputError(f"{what} does not span the events: {_ranges(self, events)}.")


def _checked_values(values: Any, times: NDArray[np.float64]) -> NDArray[np.float64]:
    try:
        array = np.array(np.asarray(values), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"Stimulus values must be numbers: {error}.") from error
    if array.shape[:1] != times.shape or array.ndim > 2 or not array.size:
        raise InputError(f"The stimulus has {times.size} times but values of shape {array.shape}.")
    if np.isinf(array).any():
        raise InputError("The stimulus has infinite values.")
    return array[:, 0] if array.shape[1:] == (1,) else array


def _absent_samples(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """How many samples each step has room for, judging by the longer of the usual steps."""
    steps = np.diff(times)
    if steps.size < _ENOUGH_SAMPLES:
        return np.zeros(steps.size)
    median, usual = np.quantile(steps, [0.5, 0.9], method="lower")
    absent = np.rint(steps / usual) - 1
    # Where the spacing is uneven anyway, only a long hole shows that anything was lost.
    return absent * (absent > (0 if usual < 1.5 * median else 2 * _MOST_BRIDGED))


def _judgeable(signal: Signal, events: NDArray[np.float64]) -> bool:
    return bool(events.size > 1 and signal.times.size > 1 and events[-1] > events[0])


def _ranges(signal: Signal, events: NDArray[np.float64]) -> str:
    first, last = signal.times[[0, -1]]
    return f"it runs from {first:g} to {last:g}, the events from {events[0]:g} to {events[-1]:g}"


def overlaps(signal: Signal, events: NDArray[np.float64]) -> bool:
    """Whether a signal and some events share any time, or are too few to tell."""
    if not _judgeable(signal, events):
        return True
    first, last = signal.times[[0, -1]] if signal.values is None else signal._reach()
    return bool(first <= events[-1] and last >= events[0])


def covers(signal: Signal, events: NDArray[np.float64]) -> bool:
    """Whether a sampled signal lasts from the first event to the last. A train always does."""
    if signal.values is None or not _judgeable(signal, events):
        return True
    first, last = signal._reach()
    return bool(first <= events[0] and events[-1] <= last)


def check_clock(signal: Signal, events: NDArray[np.float64], what: str) -> None:
    """Refuse a signal whose length and spacing show that it is in another unit of time."""
    if not _judgeable(signal, events):
        return
    length, span, sampled = np.ptp(signal.times[[0, -1]]), np.ptp(events), signal.values is not None
    coarse = length / (signal.times.size - 1) > span / (events.size - 1 if sampled else 2)
    too_long = length > 50 * span and coarse and events.size >= _ENOUGH_TO_JUDGE
    if too_long or (length < span / 50 and (sampled or signal.times.size > 20)):
        raise InputError(f"{what} seems to be in another time unit: {_ranges(signal, events)}.")


def joined(parts: Sequence[Signal]) -> Signal | None:
    """One signal from sampled stretches that follow each other, as pynapple's epochs do."""
    values = [one.values for one in parts if one and one.values is not None]
    if len(values) < max(len(parts), 2) or len({one.channels for one in parts}) > 1:
        return None
    between = np.concatenate([one.times[[0, -1]] for one in parts])[1:-1].reshape(-1, 2)
    if (np.diff(between) <= 0).any():
        return None
    times, gaps = np.concatenate([one.times for one in parts]), [one.gaps for one in parts]
    return Signal(
        times, np.concatenate(values), gaps=union(between, *gaps), channels=parts[0].channels
    )
