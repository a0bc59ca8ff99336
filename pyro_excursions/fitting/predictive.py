"""Simulated recordings in the image of the observed one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.events.windows import NO_WINDOWS, inside, total_length
from pyro_excursions.processes.process import Process

# A replica may take this many times as long as the recording to make as many events.
_PATIENCE = 20
# A first event that comes after more than this many of the longest intervals is not timed from 0.
_LONGEST_WAIT = 5
# A replica's pieces: how many at most, and the fewest events in each and the most before it.
_MOST_PIECES, _SHORTEST_PIECE, _MOST_GIVEN = 10, 100, 2500


def _end_of(trial: Trial) -> float:
    if trial.end is not None:
        return trial.end
    return float(trial.times[-1]) if trial.times.size else trial.start or 0.0


def end_of_inputs(trial: Trial) -> float:
    """When the first of its sampled signals ends; inf if it has none."""
    ends = (float(one.times[-1]) for one in trial.signals.values() if one.values is not None)
    return min(ends, default=np.inf)


def _start_of_inputs(trial: Trial) -> float:
    """When the last of its sampled signals begins, if that is more than two samples after 0."""
    sampled = (one.times for one in trial.signals.values() if one.values is not None)
    return max((float(t[0]) for t in sampled if t[0] > 2 * (t[1] - t[0])), default=0.0)


def _starts(events: Events, from_zero: bool) -> list[float]:
    """Without a `start`, a trial begins at 0 or with its inputs if it plausibly did.

    That is if its first event comes soon after, or while another trial from there still has events.
    """
    wait = _LONGEST_WAIT * events.intervals.max(initial=0)
    starts, reached = dict[int, float](), dict[float, float]()
    for place, trial in sorted(enumerate(events.trials), key=lambda one: one[1].times[:1].sum()):
        origin = _start_of_inputs(trial)
        if trial.start is not None or from_zero:
            starts[place] = trial.start or 0.0
        elif trial.times.size:
            soon = trial.times[0] <= max(origin + wait, reached.get(origin, 0))
            starts[place] = origin if soon else float(trial.times[0])
        if trial.times.size and starts[place] == origin:
            reached[origin] = max(reached.get(origin, 0), _end_of(trial))
    # A trial that has no events, as one that was held out, is like the earliest.
    earliest = min(starts.values(), default=0.0)
    return [
        starts.get(place, _start_of_inputs(trial) or (earliest if trial.end is None else 0.0))
        for place, trial in enumerate(events.trials)
    ]


def emptied(events: Events, duration: float | None, process: Process | None = None) -> Events:
    """The trials without their events, each as long as it was or `duration` long.

    Trials that begin together and have no `end` are as long as the longest of them. They begin at
    0 if the `process` scores the wait from there.
    """
    if duration is not None and not 0 < duration < np.inf:
        raise InputError(f"duration must be positive and finite, not {duration}.")
    if process is not None and process.replays_rows:
        if duration is not None:
            raise InputError("Choices are simulated for the rows of a table, not for a duration.")
        return events
    starts = _starts(events, process is not None and process.first != "condition")
    ends, trials = dict[float, float](), []
    for trial, start in zip(events.trials, starts, strict=True):
        ends[start] = max(ends.get(start, start), _end_of(trial))
    for trial, start in zip(events.trials, starts, strict=True):
        end = ends[start] if trial.end is None else trial.end
        if start > end_of_inputs(trial):
            # These inputs replaced the recording's, and have a clock of their own.
            start, end = _start_of_inputs(trial), _start_of_inputs(trial) + end - start
        end = min(end, end_of_inputs(trial)) if duration is None else start + duration
        for name, signal in trial.signals.items():
            if signal.values is not None and end > signal.times[-1] + 2 * np.ptp(signal.times[-2:]):
                what = "stimulus" if name == "stimulus" else f"input {name!r}"
                raise InputError(
                    f"The {what} does not span the simulation: it ends at {signal.times[-1]:g}. "
                    f"Shorten the duration, or give a longer {what}."
                )
        gaps = trial.gaps if duration is None else NO_WINDOWS
        trials.append(trial.select(slice(0), start=start, end=end, given=0, gaps=gaps))
    return replace(events, trials=trials)


def as_recorded(made: Events) -> Events:
    """A simulation without the events that fell in its trials' gaps, which nobody would see."""
    trials = [t.select(~inside(t.times, t.gaps)) if t.gaps.size else t for t in made.trials]
    return replace(made, trials=trials)


def _in_pieces(trial: Trial) -> list[tuple[Trial, int]]:
    """Where the stretches of a replica begin, each with the number of events that it should have.

    Events are simulated one after another, but many trains at once. So a long trial is replicated
    in pieces, each of which is given the recorded events before it.
    """
    size = trial.times.size
    pieces = min(size // _SHORTEST_PIECE, _MOST_PIECES)
    if pieces < 2 or trial.given or trial.unobserved().size:
        return [(trial.select(slice(1)), size)]
    edges = np.linspace(0, size - 1, pieces + 1).astype(int)
    firsts = (edges - _MOST_GIVEN).clip(0)
    return [
        (trial.select(slice(first, at + 1), given=int(at + 1 - first)), int(last + 1 - first))
        for first, at, last in zip(firsts, edges, edges[1:], strict=False)
    ]


def replicate_intervals(
    processes: Sequence[Process],
    events: Events,
    size: int,
    rng: np.random.Generator,
    most_steps: int,
    most_each: int | None = None,
) -> np.ndarray:
    """`size` intervals for each process, from its own events; NaN where a replica fell short.

    With `most_each`, an `IntervalProcess` stops each trial at that many events.
    """
    first = processes[0]
    if first.scores_intervals and not first.replays_rows:
        trials, sizes = [], []
        whole = first.renewal or most_each is not None
        for trial in events.trials:
            end, pieces = _end_of(trial), [(trial.select(slice(1)), trial.times.size)]
            for own, count in pieces if whole else _in_pieces(trial):
                own = replace(own, end=end)
                if trial.times.size and "time" not in first.uses:
                    late = end + _PATIENCE * (np.ptp(trial.times) + events.mean_interval)
                    own = replace(own, end=late, gaps=NO_WINDOWS, stimulus=None, inputs={})
                trials.append(own)
                sizes.append(count)
        # The events of a replica that fall in gaps give no intervals, so it needs more.
        lost = np.array([total_length(trial.unobserved()) for trial in trials])
        spare = np.ceil(_PATIENCE * lost / events.mean_interval).astype(int) if lost.any() else 0
        wanted = (spare + np.array(sizes)).clip(0, most_each)
        template = replace(events, trials=trials)
        made = first.continue_each(processes, template, rng, wanted=wanted, most_steps=most_steps)
    else:
        made = first.simulate_each(processes, emptied(events, None, first), rng)
    table = np.full((len(made), size), np.nan)
    for row, replica in zip(table, made, strict=True):
        row[: replica.intervals.size] = replica.intervals[:size]
    return table
