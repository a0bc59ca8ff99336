"""What a distribution knows of the events before each interval."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from pyro.poutine.indep_messenger import IndepMessenger
from torch import Tensor

from pyro_excursions.compat.pyro import active_handlers
from pyro_excursions.compat.torch import untraced
from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.past import Past
from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events, Trial

Recording = Events | Trial | Tensor | np.ndarray | Sequence[float]
Marks = tuple[str, str]

_ADVICE = "A distribution sees the recording only if it is given as past=events."


def as_events(past: Recording) -> Events:
    if isinstance(past, Events):
        return past
    if isinstance(past, Tensor | np.ndarray | list | tuple):
        return Events([Trial(np.asarray(past))])
    if not isinstance(past, Trial):
        raise InputError("past must be Events, as read_events gives, or one trial's event times.")
    return Events([past])


@lru_cache(maxsize=8)
def past_of(events: Events, marks: Marks | None) -> Past:
    """For each of `events.intervals`. It is cached, so that its tables outlast a gradient."""
    if not events.intervals.size:
        raise InputError("past has no interval: that needs two events in one trial.")
    trials = events.trials
    counts = [trial.scored for trial in trials]
    start = np.concatenate([one.times[at - 1] for one, at in zip(trials, counts, strict=True)])
    trial = np.arange(len(trials)).repeat([len(at) for at in counts])
    return Past.within(
        trials, trial, np.concatenate(counts), start, marks and _signs(events, marks)
    )


def _signs(events: Events, marks: Marks) -> list[np.ndarray]:
    unmarked = any(trial.marks is None and trial.times.size for trial in events.trials)
    if unmarked or not set(events.mark_names) <= set(marks):
        raise InputError(
            f"Each event needs one of the marks {marks}, and these have {events.mark_names}: name "
            "the upper side's and the lower's with marks=."
        )
    own = (np.zeros(0, str) if trial.marks is None else trial.marks for trial in events.trials)
    return [np.where(one == marks[0], 1.0, -1.0) for one in own]


def subsample_of(size: int) -> Tensor | None:
    """The rows that an active plate over `size` intervals has chosen; None for all, in order."""
    for plate in active_handlers():
        if isinstance(plate, IndepMessenger) and plate.dim == -1:
            with untraced():
                if plate.size != size or torch.as_tensor(plate.indices).equal(torch.arange(size)):
                    return None
            return torch.as_tensor(plate.indices)
    return None


@contextmanager
def advising_past(drift: Drift) -> Iterator[None]:
    """Around a drift that was given no recording: say so, if it reads one and fails."""
    try:
        yield
    except InputError as error:
        if not drift.uses & {"past", "trial"}:
            raise
        raise InputError(f"{error} {_ADVICE}") from error


class _Watched(Past):
    """Notes whether anything is asked about the events before the last."""

    _fixed = False
    asked = False

    def __getattribute__(self, name: str) -> object:
        if name in ("times", "count", "signs"):
            vars(self)["asked"] = True
        return super().__getattribute__(name)


@torch.no_grad()
def warn_if_past_is_needed(drift: Drift) -> None:
    if not drift.uses & {"past", "trial"}:
        return
    past = _Watched.alone(torch.zeros((), dtype=torch.float64))
    with advising_past(drift):
        drift._trial_value(past)
    if past.asked:
        warn(f"The drift reads earlier events, but is told only the time of the last. {_ADVICE}")
