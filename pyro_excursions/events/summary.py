"""The facts of a recording, as `inspect` prints them."""

from typing import Any

import numpy as np

from pyro_excursions.errors import counted
from pyro_excursions.events.choices import are_choices
from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.ticks import detect_tick, observed_intervals
from pyro_excursions.events.windows import Windows, clipped, total_length

_MOST_MARKS = 20


def describe(events: Events) -> dict[str, Any]:
    """Counts and interval statistics, ties included. What is undefined is None, never NaN.

    `duration` adds up the trials, each from its start (or first event) to its end (or last
    event), and `unobserved` the gaps in them.
    `tick` is the recording's own, or else the detected one. `marks` counts the events of
    each mark, if there are at most 20 marks.
    """
    intervals = observed_intervals(events)
    mean = float(intervals.mean()) if intervals.size else None
    marked = [trial.marks for trial in events.trials if trial.marks is not None]
    choices = are_choices(events)
    # A session's opening event is no response.
    marked = [marks[choices:] for marks in marked]
    names, counts = np.unique(np.concatenate(marked or [np.empty(0, str)]), return_counts=True)
    return {
        "source": events.source,
        "sequences": len(events.trials),
        "events": len(events),
        "choices": intervals.size if choices else None,
        "ties": int((intervals == 0).sum()),
        "mean_interval": mean,
        "cv": float((intervals / mean).std(ddof=1)) if mean and intervals.size > 1 else None,
        "duration": sum(map(_duration, events.trials)),
        "unobserved": sum(total_length(lost_time(trial)) for trial in events.trials),
        "tick": events.tick or detect_tick(events),
        "unit": events.unit,
        "origin": events.origin,
        "distinct_marks": names.size,
        "marks": dict(zip(names.tolist(), counts.tolist(), strict=True))
        if 0 < names.size <= _MOST_MARKS
        else None,
        "values": list(events.trials[0].values),
        "covariates": list(events.trials[0].covariates),
        "notes": list(events.notes),
    }


def _duration(trial: Trial) -> float:
    edges = [trial.start, *trial.times[:1], *trial.times[-1:], trial.end]
    known = [float(edge) for edge in edges if edge is not None]
    return known[-1] - known[0] if known else 0.0


def lost_time(trial: Trial) -> Windows:
    """The unobserved stretches since a trial's start, or its first event if it has no start."""
    begin = trial.times.min(initial=np.inf) if trial.start is None else trial.start
    return clipped(trial.unobserved(), begin, np.inf)


def left_out(events: Events) -> str:
    """A sentence on how much of a recording was not observed; empty if all of it was."""
    hidden = np.concatenate([lost_time(trial) for trial in events.trials])
    if not hidden.size:
        return ""
    names = dict.fromkeys(name for trial in events.trials for name in _interrupted(trial))
    share = total_length(hidden) / sum(map(_duration, events.trials))
    count = sum(max(trial.times.size - max(trial.given, 1), 0) for trial in events.trials)
    return (
        f"Left out {100 * share:.3g}% of the time, in which {' or '.join(names)} was not observed: "
        f"{counted(len(hidden), 'gap')}, and {count - events.intervals.size:,} of {count:,} "
        "intervals between recorded events."
    )


def _interrupted(trial: Trial) -> list[str]:
    """What has gaps within a trial, in words."""
    hidden = lost_time(trial)
    if not hidden.size:
        return []
    span = hidden[0, 0], hidden[-1, 1]
    names = [name for name, one in trial.signals.items() if one.unobserved(*span).size]
    inputs = ["the stimulus" if name == "stimulus" else f"the input {name!r}" for name in names]
    return ["the train"] * bool(clipped(trial.gaps, *span).size) + inputs
