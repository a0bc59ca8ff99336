"""From what a user brings to the events that are fitted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyro_excursions.errors import InputError, option, warn
from pyro_excursions.events import Events, Trial, detect_tick, read_events, read_stimulus
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.population.cells import CellEvents
from pyro_excursions.processes.population.process import Population
from pyro_excursions.processes.regimes import RegimeProcess
from pyro_excursions.program.program import Program

_LEAST_INTERVALS = 5
# A density can cheat on intervals of so few ticks, by a spike at each value that they can take.
_COARSE = 10


def attach_stimulus(events: Events, source: Any) -> Events:
    """`events` with a stimulus read on their clock."""
    return events.with_stimulus(read_stimulus(source, unit=events.unit, origin=events.origin))


def attach_inputs(events: Events, sources: Mapping[str, Any]) -> Events:
    """`events` with named inputs, read on their clock."""
    if not isinstance(sources, Mapping):
        raise InputError("inputs must be a dict from each name to a signal or a train.")
    if "stimulus" in sources:
        raise InputError(f"No input can be named 'stimulus': give that as {option('stimulus')}.")
    clock: dict[str, Any] = {"unit": events.unit, "origin": events.origin}
    return events.with_inputs({k: read_stimulus(one, **clock) for k, one in sources.items()})


def default_model(stimulus: Any, inputs: Any) -> str:
    return "inputs" if inputs else "history" if stimulus is None else "stimulus"


def prepare(
    source: Any,
    stimulus: Any,
    model: Any,
    ties: str,
    rounding: str,
    holdout: float | None,
    inputs: Mapping[str, Any] | None = None,
) -> tuple[Events, Events | None]:
    """The events to fit, and those held out."""
    if isinstance(source, CellEvents):
        # Its population was prepared, and even a cell that never fires has a likelihood.
        return source, None
    events = read_events(source)
    if stimulus is not None:
        events = attach_stimulus(events, stimulus)
    if inputs is not None:
        events = attach_inputs(events, inputs)
    _require_enough(events)
    process = Program(model, events).at_medians()
    if ties == "merge":
        events = events.without_ties(by_mark=process.marked)
    if isinstance(process, Population):
        # A cell may first fire in the part that is held out.
        events = replace(events, silent_marks=process.names)
    tick = detect_tick(events) if rounding == "auto" and events.tick is None else None
    # A hidden state could shrink onto a length that repeats, however fine the clock.
    exposed = tick is not None and (isinstance(process, RegimeProcess) or is_coarse(tick, events))
    if tick is not None and exposed and isinstance(process, IntervalProcess):
        events = on_clock(events, tick)
    if not holdout:
        return events, None
    events, heldout = events.split(holdout)
    _require_enough(events)
    return events, heldout


def is_coarse(tick: float, events: Events) -> bool:
    return bool(events.intervals.min() < _COARSE * tick)


def on_clock(events: Events, tick: float) -> Events:
    note = f"The times lie on a clock of step {tick:g}, so each interval is scored by its tick."
    return replace(events, tick=tick, notes=(*events.notes, note))


def warn_of_ignored_inputs(program: Program) -> None:
    ignored = [name for name in program.events.trials[0].signals if _ignores(program, name)]
    if ignored == ["stimulus"]:
        warn(
            "This model ignores the stimulus: use the model stimulus, or add an input to the drift."
        )
    elif ignored:
        warn(
            f"This model ignores the input {', '.join(map(repr, ignored))}: use the model inputs, "
            "or add a part that reads it to the drift."
        )


def _ignores(program: Program, name: str) -> bool:
    def lacking(trial: Trial) -> Trial:
        stimulus = None if name == "stimulus" else trial.stimulus
        inputs = {key: signal for key, signal in trial.inputs.items() if key != name}
        return replace(trial, stimulus=stimulus, inputs=inputs)

    events = program.events
    without = replace(events, trials=[lacking(trial) for trial in events.trials])
    try:
        other = Program(program.model, without)
        same = other.at_medians().fingerprint(without)
    except Exception:
        # However a model fails without an input, it was reading it.
        return False
    return other.size == program.size and same == program.at_medians().fingerprint(events)


def _require_enough(events: Events) -> None:
    if (count := int((events.intervals > 0).sum())) < _LEAST_INTERVALS:
        raise InputError(
            f"There are too few events: a fit needs at least {_LEAST_INTERVALS} intervals, and "
            f"these times have {count}."
        )
