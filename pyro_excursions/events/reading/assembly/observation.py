"""When the trials were observed: the window that the user gives, and the stretches between gaps."""

from dataclasses import dataclass, replace

import numpy as np

from pyro_excursions.errors import InputError, counted, option
from pyro_excursions.events.reading.options import check_size
from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.windows import NO_WINDOWS, complement


@dataclass(frozen=True)
class Window:
    """The options `start`, `end` and `crop`."""

    start: float | None = None
    end: float | None = None
    crop: bool = False

    def __post_init__(self) -> None:
        if self.crop and self.start is None and self.end is None:
            raise InputError(f"To crop, give {option('start')}, {option('end')} or both.")
        if self.start is not None and self.end is not None and self.end < self.start:
            raise InputError(f"{option('end')} must not be before the start, {self.start:g}.")


def within(events: Events, window: Window) -> Events:
    """The recording in a window, which replaces each trial's own, or narrows it if it crops."""
    if window.start is None and window.end is None:
        return events
    if not window.crop:
        return replace(events, trials=[_reframed(trial, window) for trial in events.trials])
    trials = [part for trial in events.trials if (part := _cropped(trial, window))]
    left = sum(trial.times.size for trial in trials)
    if not left:
        raise InputError(f"No event lies between {option('start')} and {option('end')}.")
    note = f"Cropping left out {len(events) - left:,} of {counted(len(events), 'event')}."
    return replace(events, trials=trials, notes=(*events.notes, note))


def _reframed(trial: Trial, window: Window) -> Trial:
    start = trial.start if window.start is None else window.start
    end = trial.end if window.end is None else window.end
    try:
        return replace(trial, start=start, end=end)
    except InputError as error:
        raise InputError(
            f"{error} To leave out the events outside, give {option('crop')}."
        ) from None


def _cropped(trial: Trial, window: Window) -> Trial | None:
    start = max((edge for edge in (trial.start, window.start) if edge is not None), default=None)
    end = min((edge for edge in (trial.end, window.end) if edge is not None), default=None)
    if end is not None and end <= (start or 0.0):
        return None
    kept = (trial.times >= (start or 0.0)) & (trial.times <= (np.inf if end is None else end))
    given = int(kept[: trial.given].sum()) + (trial.given > kept.size)
    return trial.select(kept, start=start, end=end, given=given)


def split_at_gaps(trial: Trial) -> list[Trial]:
    """A trial for each stretch between gaps. An edge that only an event shows stays unknown."""
    if not trial.gaps.size:
        return [trial]
    check_size(len(trial.gaps) + 1, "trials")
    begin = -np.inf if trial.start is None else trial.start
    finish = np.inf if trial.end is None else trial.end
    parts = []
    for start, end in complement(trial.gaps).tolist():
        start, end = max(start, begin), min(end, finish)
        rows = slice(
            np.searchsorted(trial.times, start), np.searchsorted(trial.times, end, "right")
        )
        times = trial.times[rows]
        if times.size or (0.0 if np.isinf(start) else start) < end < np.inf:
            opens = np.isfinite(start) and (start == begin or start < 0 or start not in times[:1])
            closes = np.isfinite(end) and (end == finish or end not in times[-1:])
            window = {"start": start if opens else None, "end": end if closes else None}
            parts.append((rows, window))
    labels = [f"{trial.label}:{n + 1}".lstrip(":") for n in range(len(parts))]
    return [
        trial.select(
            rows, **window, gaps=NO_WINDOWS, label=label if len(parts) > 1 else trial.label
        )
        for (rows, window), label in zip(parts, labels, strict=True)
    ]
