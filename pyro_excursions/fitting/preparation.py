"""From what a user brings to the events that are fitted."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pyro_excursions.errors import InputError, option, warn
from pyro_excursions.events import Events, Trial, detect_tick, read_events, read_stimulus
from pyro_excursions.events.choices import are_choices
from pyro_excursions.events.summary import left_out
from pyro_excursions.processes.offers import Cells
from pyro_excursions.processes.population.cells import CellEvents
from pyro_excursions.processes.process import Process
from pyro_excursions.program.program import Model, Program

_LEAST_INTERVALS, _MOST_LISTED = 5, 3
# A density can cheat on intervals of so few ticks, by a spike at each value that they can take.
_COARSE = 10
# Half of the least ratio between the usual units, 60.
_UNITS_APART = 30


def with_sources(events: Events, stimulus: object, inputs: object = None) -> Events:
    """`events` with any stimulus and named inputs, read on their clock."""
    read = partial(read_stimulus, unit=events.unit, origin=events.origin)
    if stimulus is not None:
        events = events.with_stimulus(read(stimulus))
    if inputs is None:
        return events
    if not isinstance(inputs, Mapping):
        raise InputError("inputs must be a dict from each name to a signal or a train.")
    if "stimulus" in inputs:
        raise InputError(f"No input can be named 'stimulus': give that as {option('stimulus')}.")
    return events.with_inputs({name: read(source) for name, source in inputs.items()})


def _is_rhythm(events: Events) -> bool:
    """Whether most intervals are within 10% of the one before, which `history` can hardly make."""
    lengths = events.intervals[events.intervals > 0]
    steady = abs(lengths[1:] / lengths[:-1] - 1) < 0.1
    return len(steady) >= 20 and steady.mean() > 0.5


def suitable_model(events: Events, stimulus: object, inputs: object) -> str:
    """The command line's choice."""
    if inputs or stimulus is not None:
        return "inputs" if inputs else "stimulus"
    if are_choices(events):
        return "ddm"
    return "heartbeat" if _is_rhythm(events) else "history"


def chosen_model(model: Model | None, events: Events, stimulus: object, inputs: object) -> Model:
    if isinstance(model, str) and model == "auto":
        own = events.trials[0]
        return suitable_model(
            events, own.stimulus if stimulus is None else stimulus, inputs or own.inputs
        )
    if model is not None:
        return model
    if (model := suitable_model(events, stimulus, inputs)) == "heartbeat":
        # Not an ExcursionWarning, since the estimates are not in doubt.
        warnings.warn(
            "These events are a steady rhythm, on which the default model, history, is slow. "
            "Give model='auto' or 'heartbeat', or model='history' to keep it.",
            stacklevel=3,
        )
        return "history"
    return model


def prepare(
    source: object,
    stimulus: object,
    model: Process | Callable[..., object],
    ties: str,
    rounding: str,
    holdout: float | None,
    inputs: Mapping[str, object] | None = None,
) -> tuple[Events, Events | None]:
    """The events to fit, and those held out."""
    if isinstance(source, CellEvents):
        # Its population was prepared, and even a cell that never fires has a likelihood.
        return source, None
    events = with_sources(read_events(source), stimulus, inputs)
    _require_enough(events)
    process = Program(model, events).at_medians()
    if ties == "merge":
        events = events.without_ties(by_mark=process.marked)
    if isinstance(process, Cells):
        # A cell may first fire in the part that is held out.
        events = replace(events, silent_marks=process.names)
    tick = detect_tick(events) if rounding == "auto" and events.tick is None else None
    # A hidden state could shrink onto a length that repeats, however fine the clock.
    exposed = tick is not None and (process.needs_tick or is_coarse(tick, events))
    if tick is not None and exposed and process.scores_intervals:
        note = f"The times lie on a clock of step {tick:g}, so each interval is scored by its tick."
        events = replace(events, tick=tick, notes=(*events.notes, note))
    if sentence := left_out(events):
        events = replace(events, notes=tuple(dict.fromkeys([*events.notes, sentence])))
    if not holdout:
        return events, None
    train, heldout = events.split(holdout, process._strata(events))
    _require_enough(train)
    return replace(train, notes=(*train.notes, *_lost_levels(events, train))), heldout


def _lost_levels(events: Events, train: Events) -> list[str]:
    """A note if a holdout takes all of some condition, as it may where the model has no groups."""

    def levels(part: Events) -> list[str]:
        trials = (trial for trial in part.trials if trial.intervals.size)
        return [f"{name}={value}" for trial in trials for name, value in trial.covariates.items()]

    kept = set(levels(train))
    if not (lost := [level for level in dict.fromkeys(levels(events)) if level not in kept]):
        return []
    listed = ", ".join(lost[:_MOST_LISTED]) + " and more" * (len(lost) > _MOST_LISTED)
    return [
        f"The holdout takes every trial with {listed}. With a formula or groups, it would take "
        "the end of each group."
    ]


def is_coarse(tick: float, events: Events) -> bool:
    return bool(events.intervals.min() < _COARSE * tick)


def warn_of_another_unit(events: Events, fitted: Events) -> None:
    new, old = (one.intervals[one.intervals > 0] for one in (events, fitted))
    if new.size and old.size:
        ratios = np.array([new.mean() / old.mean(), np.median(new) / np.median(old)])
        if ratios.min() > _UNITS_APART or ratios.max() < 1 / _UNITS_APART:
            warn(
                f"These intervals are far {'longer' if ratios[0] > 1 else 'shorter'} than the "
                "fitted ones, as if in another unit. They are converted if both are read "
                f"with their {option('unit')}."
            )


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
        return replace(trial, stimulus=stimulus, inputs=inputs, gaps=trial.unobserved())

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
            f"these times have {count}. {left_out(events)}".strip()
        )
