"""What to try for each kind of misfit, less what the fit already has."""

from collections.abc import Iterator
from typing import Any

from pyro_excursions.drifts.base import Drift
from pyro_excursions.errors import option
from pyro_excursions.fitting import Fit

# Each remedy follows the features that would make it needless: see `features_of`.
_REMEDIES: dict[str, list[tuple[str, str]]] = {
    "shape": [("MLP", "a freer drift, as in the model neural")],
    "too_regular": [
        ("age Forward passage", "an age term, as history has, or a steady push, as heartbeat has"),
        ("states", "the model rhythm, in which the regularity varies"),
        ("", "a steadier stretch"),
    ],
    "too_bursty": [
        ("PowerLaw HistoryFilter", "events that excite the next, by aftershocks or HistoryFilter"),
        ("Tanh", "a weaker pull far from 0, by drifts.Tanh"),
        ("states", "a hidden state for the bursts, by RegimeProcess"),
    ],
    "tails": [
        ("outliers", "outliers=Outliers(...), if the extreme intervals are errors of detection"),
        ("MLP", "the model neural"),
        ("Tanh", "drifts.Tanh, for long pauses"),
    ],
    "two_modes": [
        ("states", "hidden states, as the model rhythm has"),
        ("MLP HistoryFilter", "a free drift in age, by the model neural or HistoryFilter(last=1)"),
    ],
    "within_trials": [
        ("stimulus", f"giving what drives the rate to the model stimulus, by {option('stimulus')}"),
        ("PositionalMLP Trend", "a drift that varies in time, by drifts.PositionalMLP"),
        ("summed", "adaptation, by a slow drifts.History(last=None)"),
    ],
    "across_trials": [
        ("groups", "parameters for each trial or session, by a formula or Groups"),
        ("", "a stretch with a steady rate"),
    ],
    "over_time": [
        ("", "a stretch with a steady rate"),
        ("summed", "a slow drifts.History(last=None)"),
        ("PreviousIntervals states", "drifts.PreviousIntervals"),
        ("PositionalMLP Trend", "a function of time, by drifts.Trend"),
    ],
    "serial_correlation": [
        ("PreviousIntervals states", "the model heartbeat, or drifts.PreviousIntervals"),
        ("states", "the model rhythm"),
        ("HistoryFilter", "drifts.HistoryFilter"),
    ],
    "choices": [
        ("groups Column", "a formula for v in the column that makes the conditions"),
        ("", "freer formulas for v and z, with C() around a column of numbers"),
    ],
    "response_times": [
        ("sv", "a prior on sv, for slow errors"),
        ("bound", "closing bounds, as angle has, for slow errors and a short tail"),
        ("sz", "a prior on sz, for quick errors"),
        ("", "a formula for a or t, if the conditions change caution or the delay"),
    ],
    "repetition": [("PreviousSigns", "the last choice as a term, by drifts.PreviousSigns")],
    "subjects": [("", "a term such as (1|subject) in formulas for v, a and t")],
    "slow_spells": [
        ("states", "engaged and lapsing states, by RegimeProcess"),
        ("", "a formula for a or t in the trial's number"),
    ],
}


def features_of(fit: Fit) -> frozenset[str]:
    """The kinds of part in the fit's process, what they read, and what else it has."""
    process = fit._central
    members: Any = getattr(process, "cells", {"": process}).values()
    found = {*process.uses, *(kind for drift in process.drifts for kind in _kinds(drift))}
    for one in members:
        found |= {name for name in ("groups", "outliers", "states") if getattr(one, name, None)}
        found |= {name for name in ("bound", "sv", "sz") if getattr(one, name, None) is not None}
        found.add(str(getattr(one, "geometry", "")))
    if "time" in process.uses and any(trial.signals for trial in fit.events.trials):
        found.add("stimulus")
    return frozenset(found)


def _kinds(drift: Drift) -> Iterator[str]:
    yield type(drift).__name__
    if getattr(drift, "last", 1) is None and "past" in drift.uses:
        yield "summed"
    for part in getattr(drift, "parts", ()):
        yield from _kinds(part)


def advice(symptom: str, has: frozenset[str]) -> str:
    left = [text for needless, text in _REMEDIES[symptom] if has.isdisjoint(needless.split())]
    return f"Try {'; or '.join(left)}." if left else ""
