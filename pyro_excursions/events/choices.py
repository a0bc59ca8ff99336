"""Choices and response times, as a recording.

A session is one `Trial`. It opens with an event at 0, and each row of the experiment's table adds
another, one response time later. Its mark is the response, and its values are the other columns.
A row without a response lasts until its deadline.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, listed, option
from pyro_excursions.events.recording import Events, Trial

# The mark of an event that is no response, and the name of the values that end the wait for one.
NO_RESPONSE, DEADLINE = "none", "deadline"
# No decision takes so many seconds as a rule, and none so few milliseconds.
_LONGEST_USUAL = 50.0
_LOWER_WORDS = frozenset({"error", "incorrect", "wrong"})


def session(
    lengths: np.ndarray, marks: np.ndarray, columns: Mapping[str, np.ndarray], **facts: Any
) -> Trial:
    values = {
        name: np.concatenate([[""] if column.dtype.kind == "U" else [np.nan], column])
        for name, column in columns.items()
    }
    return Trial(np.append(0.0, lengths).cumsum(), np.append(NO_RESPONSE, marks), values, **facts)


def are_choices(events: Events) -> bool:
    return all(t.marks is not None and list(t.marks[:1]) == [NO_RESPONSE] for t in events.trials)


def deadlines_of(trial: Trial) -> np.ndarray:
    """For each event, how long it was waited for; inf where no limit is known."""
    known = trial.values.get(DEADLINE, np.full(trial.times.size, np.nan))
    return np.where(np.isnan(known), np.inf, known)


def check_seconds(lengths: np.ndarray) -> None:
    if (usual := float(np.median(lengths))) > _LONGEST_USUAL:
        raise InputError(
            f"The median response time is {usual:g}, so they seem to be in ms, not seconds: give "
            f"ms as {option('unit')}, and they will be converted."
        )


def upper_and_lower(marks: tuple[str, ...]) -> tuple[str, str]:
    """The larger code is the upper bound. With one kind of response, the lower bound gives none."""
    codes = sorted(set(marks) - {NO_RESPONSE, ""}, key=lambda m: (m.lower() not in _LOWER_WORDS, m))
    if not codes:
        raise InputError(
            "A model of choices needs a table with the columns rt and response. For other names, "
            f"give choices as {option('kind')}, with {option('column')} and "
            f"{option('mark_column')}."
        )
    if len(codes) > 2:
        raise InputError(
            f"There are {len(codes)} kinds of response, {listed(codes)}, and a diffusion has two "
            "bounds. Recode them as two, and leave the rt blank where there was no response."
        )
    with suppress(ValueError):
        codes = sorted(codes, key=float)
    return codes[-1], codes[0] if len(codes) == 2 else NO_RESPONSE


def table_of_choices(events: Events) -> pd.DataFrame:
    """Choices that were read or simulated, as a table again.

    Args:
        events: From `read_events`, or from `simulate` of a model of choices.

    Returns:
        A row for each trial of the experiment, subject by subject, with `rt`, `response` and the
        other columns. Responses are text. Where there was none, it is "none" and `rt` is NaN.

    Raises:
        InputError: If the events are not choices.

    Example:
        >>> list(px.table_of_choices(px.datasets.choices(9)))
        ['coherence', 'rt', 'response']
    """
    if not are_choices(events):
        raise InputError("These events were not read from a table of choices.")
    frames = []
    for trial in events.trials:
        if len(rows := trial.scored) and trial.marks is not None:
            marks = trial.marks[rows]
            own = {"rt": np.where(marks == NO_RESPONSE, np.nan, trial.intervals), "response": marks}
            others = {**trial.covariates, **{k: column[rows] for k, column in trial.values.items()}}
            frames.append(pd.DataFrame(others | own))
    return pd.concat(frames, ignore_index=True)
