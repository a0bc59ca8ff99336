"""A recording: trials of event times, with what was observed beside them."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted
from pyro_excursions.events.signal import (
    Signal,
    check_clock,
    checked_times,
    covers,
    joined,
    overlaps,
)
from pyro_excursions.events.windows import NO_WINDOWS, Windows, checked_windows, clipped, union


@dataclass(frozen=True, eq=False)
class Trial:
    """One sequence of events.

    Attributes:
        times: Event times, in order and not negative. Ties are allowed.
        marks: A label for each event, kept as text.
        values: Other numbers or labels for each event, by name, such as a price or a condition.
        start: When observation began, if that is known.
        end: When it stopped, if that is known. The last interval is then censored there.
        label: The trial's name.
        covariates: Numbers or group names that hold for the whole trial.
        stimulus: The trial's exogenous input.
        given: How many leading events only serve as history, and are not scored.
        inputs: More inputs, sampled signals and trains alike, by name.
        gaps: When the train was not observed, as pairs of a start and an end. The interval that
            a gap cuts is censored there, and scoring resumes at the first event after it.

    Raises:
        InputError: If the times are unsorted or outside the trial, or a column has another length.

    Example:
        >>> trial = px.Trial([0.5, 1.25, 3.0], values={"magnitude": [4.1, 5.6, 4.4]}, end=4.0)
        >>> trial.intervals
        array([0.75, 1.75])
    """

    times: NDArray[np.float64]
    marks: NDArray[np.str_] | None = None
    values: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    start: float | None = None
    end: float | None = None
    label: str = ""
    covariates: Mapping[str, float | str] = field(default_factory=dict)
    stimulus: Signal | None = None
    given: int = 0
    inputs: Mapping[str, Signal] = field(default_factory=dict)
    gaps: Windows = field(default_factory=lambda: NO_WINDOWS)

    def __post_init__(self) -> None:
        what = f"The event times of trial {self.label}" if self.label else "Event times"
        times = checked_times(self.times, what)
        if any(edge is not None and np.isnan(edge) for edge in (self.start, self.end)):
            raise InputError("The start and end of a trial must be numbers, not NaN.")
        if times.size and times[0] < (self.start or 0.0):
            limit = "negative" if not self.start else f"before the start, {self.start:g}"
            raise InputError(f"{what} must not be {limit}, but the first is {times[0]:g}.")
        if self.end is not None and self.end < (times[-1] if times.size else self.start or 0.0):
            raise InputError(f"{what} run past the end of the observation, {self.end:g}.")
        marks = None if self.marks is None else np.asarray(self.marks).astype(str)
        values = {name: _numbers_or_labels(column) for name, column in self.values.items()}
        for name, column in {"marks": marks, **values}.items():
            if column is not None and column.shape != times.shape:
                raise InputError(f"There are {times.size} event times but {column.size} {name}.")
        if self.stimulus is not None:
            check_clock(self.stimulus, times, "The stimulus")
        for name, signal in self.inputs.items():
            if not (isinstance(name, str) and isinstance(signal, Signal)):
                raise InputError(f"inputs must map names to Signals, which {name!r} does not.")
            if not covers(signal, times):
                check_clock(signal, times, f"The input {name!r}")
        gaps = self.gaps if self.gaps is NO_WINDOWS else union(checked_windows(self.gaps, "Gaps"))
        # The instance is frozen.
        vars(self).update(times=times, marks=marks, values=values, gaps=gaps)

    def select(self, keep: Any, **changes: Any) -> Self:
        """A part of this trial.

        Args:
            keep: A mask, slice or index array that picks events.
            **changes: Other fields to replace, such as `end`.

        Returns:
            The trial with those events, and their marks and values.

        Raises:
            InputError: If the events that are left lie outside a new `start` or `end`.

        Example:
            >>> px.Trial([0.5, 1.25, 3.0]).select(slice(2), end=2.0).times
            array([0.5 , 1.25])
        """
        return replace(
            self,
            times=self.times[keep],
            marks=None if self.marks is None else self.marks[keep],
            values={name: column[keep] for name, column in self.values.items()},
            **changes,
        )

    @property
    def signals(self) -> dict[str, Signal]:
        """The `inputs`, and the stimulus under the name "stimulus"."""
        return ({} if self.stimulus is None else {"stimulus": self.stimulus}) | dict(self.inputs)

    def unobserved(self) -> Windows:
        """When the train, or any of its inputs, was not observed.

        Returns:
            A row of start and end for each such stretch, in order. They lie between the trial's
            start, or 0, and its end, or its last event.

        Example:
            >>> px.Trial([1.0, 2.0, 7.0, 8.0], end=9.0, gaps=[(3, 6), (8.5, 20)]).unobserved()
            array([[3. , 6. ],
                   [8.5, 9. ]])
        """
        return self._unobserved

    @cached_property
    def _unobserved(self) -> Windows:
        if not (self.gaps.size or self.signals):
            return NO_WINDOWS
        start = self.start or 0.0
        end = self.times.max(initial=start) if self.end is None else self.end
        parts = [clipped(self.gaps, start, end)]
        for signal in self.signals.values():
            stretches = [(start, end)]
            if self.times.size > 1 and covers(signal, self.times):
                # Events just beyond an input's first or last sample keep their intervals.
                stretches = [(start, self.times[0]), (self.times[-1], end)]
                parts.append(clipped(signal.gaps, start, end))
            parts += [signal.unobserved(*stretch) for stretch in stretches]
        return union(*parts)

    def observed_until(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """For each of some times, when the next unobserved stretch begins.

        Args:
            times: Moments within the trial.

        Returns:
            Infinity where none follows, and minus infinity for a time inside one.

        Example:
            >>> px.Trial([1.0, 8.0], gaps=[(3, 6)]).observed_until(np.array([1.0, 4.0, 6.0]))
            array([  3., -inf,  inf])
        """
        hidden = self.unobserved()
        following = np.append(hidden[:, 0], np.inf)[np.searchsorted(hidden[:, 1], times, "right")]
        return np.where(following < times, -np.inf, following)

    @property
    def scored(self) -> NDArray[np.intp]:
        """The positions of the events that end `intervals`."""
        places = np.arange(max(self.given, 1), self.times.size)
        if not self.unobserved().size:
            return places
        return places[self.times[places] <= self.observed_until(self.times[places - 1])]

    @property
    def intervals(self) -> NDArray[np.float64]:
        """The times between events, except those that are `given` or not wholly observed."""
        places = self.scored
        return self.times[places] - self.times[places - 1]


@dataclass(frozen=True, eq=False)
class Events:
    """A recording of one or more trials. `read_events` makes one from files and arrays.

    Attributes:
        trials: The sequences.
        tick: The step of the clock that the times were rounded to. With it, the likelihood is
            the probability of each interval's tick over the tick's width.
        unit: The name of the time unit, if it is known.
        source: The name of the file that was read.
        notes: What was assumed or changed on the way, in plain sentences.
        origin: The moment of time 0 as an ISO timestamp, if the times were read from timestamps.
        silent_marks: Marks that may have no events here, such as a cell that has yet to fire.
        merged: How many events `without_ties` has dropped.

    Raises:
        InputError: If there is no trial, or `tick` is not positive.

    Example:
        >>> recording = px.Events([px.Trial([0.0, 1.0, 3.0]), px.Trial([0.5, 2.0])], unit="s")
        >>> recording.intervals
        array([1. , 2. , 1.5])
    """

    trials: Sequence[Trial]
    tick: float | None = None
    unit: str | None = None
    source: str | None = None
    notes: tuple[str, ...] = ()
    origin: str | None = None
    silent_marks: tuple[str, ...] = ()
    merged: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "trials", tuple(self.trials))
        if not self.trials:
            raise InputError("A recording needs at least one trial.")
        if self.tick is not None and not 0 < self.tick < np.inf:
            raise InputError(f"tick must be a positive number, not {self.tick}.")

    def __len__(self) -> int:
        return sum(trial.times.size for trial in self.trials)

    def __repr__(self) -> str:
        return f"Events({len(self)} events in {len(self.trials)} trial(s))"

    @cached_property
    def intervals(self) -> NDArray[np.float64]:
        """The scored times between events, trial after trial."""
        return np.concatenate([trial.intervals for trial in self.trials])

    @cached_property
    def mean_interval(self) -> float:
        """The mean interval, or NaN if there is none."""
        return float(self.intervals.mean()) if self.intervals.size else float("nan")

    @cached_property
    def mark_names(self) -> tuple[str, ...]:
        """The different marks, sorted."""
        marks = [trial.marks for trial in self.trials if trial.marks is not None]
        found = np.unique(np.concatenate(marks)).tolist() if marks else []
        return tuple(sorted({*found, *self.silent_marks}))

    def with_stimulus(self, stimulus: Signal | Sequence[Signal]) -> Self:
        """Attach a stimulus.

        Args:
            stimulus: One signal for every trial, or a list with one for each.

        Returns:
            A new recording.

        Raises:
            InputError: If the stimulus is on another clock than the events.

        Example:
            >>> events.with_stimulus(px.Signal([0.0, 1.0], [0.0, 5.0])).trials[0].stimulus.values
            array([0., 5.])
        """
        signals, notes = self._for_each_trial(stimulus, "The stimulus")
        pairs = zip(self.trials, signals, strict=True)
        return replace(self, trials=[replace(t, stimulus=one) for t, one in pairs], notes=notes)

    def with_inputs(self, inputs: Mapping[str, Signal | Sequence[Signal]]) -> Self:
        """Attach named inputs, besides any that the trials have.

        Args:
            inputs: For each name, one signal for every trial, or a list with one for each.

        Returns:
            A new recording.

        Raises:
            InputError: If an input is on another clock than the events.

        Example:
            >>> light, cue = px.Signal([0.0, 1.0], [0.0, 5.0]), px.Signal([0.2, 0.7])
            >>> list(events.with_inputs({"light": light, "cue": cue}).trials[0].inputs)
            ['light', 'cue']
        """
        events = self
        for name, given in inputs.items():
            signals, notes = events._for_each_trial(given, f"The input {name!r}")
            pairs = zip(events.trials, signals, strict=True)
            trials = [replace(trial, inputs={**trial.inputs, name: one}) for trial, one in pairs]
            events = replace(events, trials=trials, notes=notes)
        return events

    def _for_each_trial(
        self, given: Signal | Sequence[Signal], what: str
    ) -> tuple[list[Signal], tuple[str, ...]]:
        """An input by trial, checked against the events' clock, and the notes with its own."""
        count = len(self.trials)
        signals = list(given) if isinstance(given, Sequence) else [given] * count
        # A stimulus may be None, for a trial that has none.
        if not all(isinstance(one, Signal | None) for one in signals):
            raise InputError(f"{what} must be a Signal, as read_stimulus makes.")
        if len(signals) != count:
            if (whole := joined(signals)) is None:
                raise InputError(f"{what} has {len(signals)} parts, but there are {count} trials.")
            signals = [whole] * count
        trains = (trial.times for trial in self.trials)
        pairs = [(t, one) for t, one in zip(trains, signals, strict=True) if one and t.size > 1]
        for times, signal in pairs:
            check_clock(signal, times, what)
        if pairs and not any(overlaps(signal, times) for times, signal in pairs):
            pairs[0][1].check_spans(pairs[0][0], what)
        places = sum(signal.bridged for signal in set(signals) if signal is not None)
        note = f"{what} lacks a few samples in {counted(places, 'place')}, which a line bridges."
        return signals, (*self.notes, note) if places and note not in self.notes else self.notes

    def without_ties(self, *, by_mark: bool = True) -> Self:
        """Count simultaneous events as one.

        Args:
            by_mark: Whether events with different marks stay apart.

        Returns:
            The recording, with a note if any were merged.

        Example:
            >>> len(px.Events([px.Trial([0.0, 1.0, 1.0, 2.5])]).without_ties())
            3
        """
        trials, mixed = [], 0
        for trial in self.trials:
            keys = trial.times
            if by_mark and trial.marks is not None:
                keys = keys + 1j * np.unique(trial.marks, return_inverse=True)[1]
            elif trial.marks is not None:
                clash = (np.diff(keys) == 0) & (trial.marks[1:] != trial.marks[:-1])
                mixed += np.unique(keys[1:][clash]).size
            keep = np.sort(np.unique(keys, return_index=True)[1])
            trials.append(trial.select(keep, given=int(np.searchsorted(keep, trial.given))))
        merged = len(self) - sum(trial.times.size for trial in trials)
        if not merged:
            return self
        note = f"Simultaneous events count as one, which merged {merged} of {len(self)} events."
        if mixed:
            note += f" At {mixed} of those times the marks differ, and the first listed is kept."
        return replace(self, trials=trials, notes=(*self.notes, note), merged=self.merged + merged)

    def split(
        self, holdout: float, by: str | Sequence[Hashable] | None = None
    ) -> tuple[Self, Self]:
        """Divide the recording into an earlier part and a later one.

        Args:
            holdout: The later part's share of the intervals.
            by: A covariate's name, or a key for each trial. Each group then gives up its own end.

        Returns:
            The training events, and the test events. These keep the earlier events as history,
            which is not scored.

        Raises:
            InputError: If either part would have no interval.

        Example:
            >>> train, test = events.split(0.3)
            >>> len(train.intervals), len(test.intervals)
            (84, 37)
        """
        if not 0 < holdout < 1:
            raise InputError(f"holdout must be between 0 and 1, not {holdout}.")
        if isinstance(by, str):
            by = [trial.covariates[by] for trial in self.trials if by in trial.covariates]
        keys = [None] * len(self.trials) if by is None else by
        if len(keys) != len(self.trials):
            raise InputError("by must be a covariate of every trial, or a list of a key for each.")
        sizes = Counter[Hashable]()
        for trial, key in zip(self.trials, keys, strict=True):
            sizes[key] += trial.intervals.size
        # Rounding the running total keeps the share right, however small the groups.
        totals = ((1 - holdout) * np.cumsum([0, *sizes.values()])).round(6).astype(int)
        if not 0 < totals[-1] < self.intervals.size:
            raise InputError(f"Too few events to hold out {holdout:g} of the intervals.")
        train, test, to_fit = [], [], dict(zip(sizes, np.diff(totals).tolist(), strict=True))
        for trial, key in zip(self.trials, keys, strict=True):
            count, left = trial.intervals.size, to_fit[key]
            if left > 0 and count <= left:
                train.append(trial)
                test.append(replace(trial, given=trial.times.size + 1))
            elif left > 0:
                cut = int(trial.scored[left - 1]) + 1
                train.append(trial.select(slice(cut), end=None))
                test.append(replace(trial, given=cut))
            else:
                # Every trial keeps its place, so that parameters by trial line up.
                train.append(trial.select(slice(0), start=None, end=None))
                test.append(trial)
            to_fit[key] -= count
        return replace(self, trials=train), replace(self, trials=test)


def _numbers_or_labels(column: Any) -> NDArray[Any]:
    array = np.asarray(column)
    if array.dtype.kind == "U":
        return array
    try:
        return array.astype(np.float64, copy=False)
    except ValueError:
        return array.astype(str)
