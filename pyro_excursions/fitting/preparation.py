"""From what a user brings to the events that are fitted."""

from dataclasses import replace
from typing import Any

from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events, detect_tick, read_events, read_stimulus
from pyro_excursions.model.excursions import ExcursionProcess
from pyro_excursions.model.program import Program

_LEAST_INTERVALS = 5
# A density can cheat on intervals of so few ticks, by a spike at each value that they can take.
_COARSE = 10


def attach_stimulus(events: Events, source: Any) -> Events:
    """`events` with a stimulus read on their clock."""
    return events.with_stimulus(read_stimulus(source, unit=events.unit, origin=events.origin))


def prepare(
    source: Any, stimulus: Any, model: Any, ties: str, rounding: str, holdout: float | None
) -> tuple[Events, Events | None]:
    """The events to fit, and those held out."""
    events = read_events(source)
    if stimulus is not None:
        events = attach_stimulus(events, stimulus)
    _require_enough(events)
    marked = bool(events.mark_names) and Program(model, events).at_medians().marked
    if ties == "merge":
        events = events.without_ties(by_mark=marked)
    tick = detect_tick(events) if rounding == "auto" and events.tick is None else None
    coarse = tick is not None and events.intervals.min() < _COARSE * tick
    if coarse and isinstance(Program(model, events).at_medians(), ExcursionProcess):
        note = f"The times lie on a clock of step {tick:g}, so each interval is scored by its tick."
        events = replace(events, tick=tick, notes=(*events.notes, note))
    if not holdout:
        return events, None
    events, heldout = events.split(holdout)
    _require_enough(events)
    return events, heldout


def warn_if_stimulus_is_ignored(program: Program) -> None:
    events = program.events
    without = replace(events, trials=[replace(trial, stimulus=None) for trial in events.trials])
    try:
        same = Program(program.model, without).at_medians().fingerprint(without)
    except Exception:
        # However a model fails without its stimulus, it was reading it.
        return
    if same == program.at_medians().fingerprint(events):
        warn(
            "This model ignores the stimulus: use the model stimulus, or add an input to the drift."
        )


def _require_enough(events: Events) -> None:
    if (count := int((events.intervals > 0).sum())) < _LEAST_INTERVALS:
        raise InputError(
            f"There are too few events: a fit needs at least {_LEAST_INTERVALS} intervals, and "
            f"these times have {count}."
        )
