"""The facts of a recording, as `inspect` prints them."""

from typing import Any

import numpy as np

from pyro_excursions.events.recording import Events
from pyro_excursions.events.ticks import detect_tick, observed_intervals
from pyro_excursions.events.windows import total_length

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
    names, counts = np.unique(np.concatenate(marked or [np.empty(0, str)]), return_counts=True)
    duration = 0.0
    for trial in events.trials:
        edges = [trial.start, *trial.times[:1], *trial.times[-1:], trial.end]
        known = [float(edge) for edge in edges if edge is not None]
        duration += known[-1] - known[0] if known else 0.0
    return {
        "source": events.source,
        "sequences": len(events.trials),
        "events": len(events),
        "ties": int((intervals == 0).sum()),
        "mean_interval": mean,
        "cv": float((intervals / mean).std(ddof=1)) if mean and intervals.size > 1 else None,
        "duration": duration,
        "unobserved": sum(total_length(trial.unobserved()) for trial in events.trials),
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
