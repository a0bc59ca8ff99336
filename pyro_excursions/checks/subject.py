"""What a check looks at: a fit or one drawn process, with a recording."""

from collections.abc import Callable, Hashable
from functools import cached_property, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch.distributions import Distribution

from pyro_excursions.errors import InputError, check_count
from pyro_excursions.events import Events, Trial, read_events
from pyro_excursions.fitting import Fit
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.processes.offers import OneDiffusion
from pyro_excursions.processes.process import Likelihood, Process

T = TypeVar("T")

_SHOWN_INTERVALS = 10


class NotApplicable(InputError):
    """This check has no meaning for this kind of process.

    Example:
        >>> try:
        ...     px.checks.fair_price(fit)
        ... except px.checks.NotApplicable:
        ...     print("A neuron has no price.")
        A neuron has no price.
    """


def fit_of(source: object) -> Fit:
    if not isinstance(source, Fit):
        raise InputError(f"Give a fit, not a {type(source).__name__}.")
    return source


def once_per_fit(compute: Callable[..., T]) -> Callable[..., T]:
    """Keep a result for as long as its fit lives, since the verdict and the plots share many."""
    kept: WeakKeyDictionary[Fit, dict[Hashable, T]] = WeakKeyDictionary()

    @wraps(compute, updated=())
    def remembered(fit: Fit, *options: Hashable) -> T:
        if options not in (own := kept.setdefault(fit, {})):
            own[options] = compute(fit, *options)
        return own[options]

    return remembered


@once_per_fit
def _own_likelihood(fit: Fit) -> Likelihood:
    return fit._likelihood()


class Subject:
    """A fit with its own or other events, or a drawn process with events."""

    def __init__(self, source: Fit | Process, events: Any = None) -> None:
        self.fit = source if isinstance(source, Fit) else None
        self.central: Any
        if isinstance(source, Fit):
            self.events = source.events if events is None else source._prepared(events)
            self.fit = source if events is None else source._covering(self.events)
            self.central = self.fit._central
        elif not isinstance(source, Process):
            raise InputError(f"Give a fit or a process, not a {type(source).__name__}.")
        elif events is None:
            raise InputError("A process needs the events to check it against: give events=.")
        elif isinstance(getattr(source, "delta", None), Distribution):
            raise InputError("The process has priors: give it numbers, or fit it first.")
        else:
            self.central, self.events = source, read_events(events)

    def processes(self, count: int) -> list[Any]:
        """Up to `count` different draws."""
        check_count("draws", count)
        if self.fit is None:
            return [self.central]
        return self.fit.processes(min(count, self.fit._size))

    def repeated(self, count: int, distinct: int) -> list[Any]:
        """Exactly `count` draws, of which at most `distinct` differ."""
        check_count("draws", count)
        processes = self.processes(min(count, distinct))
        return [processes[i * len(processes) // count] for i in range(count)]

    @cached_property
    def likelihood(self) -> Likelihood:
        if self.fit is not None:
            own = self.events is self.fit.events
            return _own_likelihood(self.fit) if own else self.fit._likelihood(self.events)
        method = "grid" if isinstance(self.central, OneDiffusion) else "auto"
        with torch.no_grad():
            return self.central.likelihood(self.events, method=method, seed=0)

    def by_term(self, what: str) -> IntervalLikelihood:
        """The likelihood, if it has each interval's whole law, even if as a mixture of states."""
        if isinstance(self.likelihood, IntervalLikelihood):
            return self.likelihood
        raise NotApplicable(f"A {type(self.central).__name__} offers no {what}.")

    def by_interval(self, what: str) -> IntervalLikelihood:
        """As `by_term`, if those laws are of one diffusion."""
        if not isinstance(self.central, OneDiffusion):
            raise NotApplicable(f"A {type(self.central).__name__} offers no {what}.")
        return self.by_term(what)

    def on_own_clock(self, what: str) -> IntervalLikelihood:
        """As `by_interval`, if the diffusion also runs on the recording's clock."""
        if (likelihood := self.by_interval(what)).solvers[0].clock is not None:
            raise NotApplicable(f"A {type(self.central).__name__} offers no {what}.")
        return likelihood

    def trial_index(self, trial: int | None) -> int:
        """`trial`, checked; by default the one with the most scored intervals."""
        trials = self.events.trials
        if trial is None:
            return int(np.argmax([one.intervals.size for one in trials]))
        if not (isinstance(trial, int | np.integer) and -len(trials) <= trial < len(trials)):
            raise InputError(
                f"trial must be a position from 0 to {len(trials) - 1}, not {trial!r}."
            )
        return int(trial) % len(trials)

    def alone(self, index: int) -> Trial:
        """One trial, labelled so that it keeps its group when taken out of the recording."""
        return self._identified.trials[index]

    @cached_property
    def _identified(self) -> Events:
        return self.central.identified(self.events)

    def times(self, index: int, window: tuple[float, float] | None, points: int) -> np.ndarray:
        """Even times over `window`, or else over the trial's first few scored intervals."""
        check_count("points", points, 2)
        if window is None:
            trial = self.events.trials[index]
            shown = _SHOWN_INTERVALS * max(len(self.events.mark_names) * self.central.marked, 1)
            places = trial.scored[:shown]
            if not places.size:
                raise InputError(f"Trial {index} has no interval: choose another, or give window=.")
            before_a_gap = places[places - places[0] == np.arange(places.size)]
            window = trial.times[places[0] - 1], trial.times[before_a_gap[-1]]
        if not (len(window) == 2 and -np.inf < window[0] < window[1] < np.inf):
            raise InputError(f"window must be (start, end) with start before end, not {window}.")
        return np.linspace(*window, points)


def rows_at(likelihood: IntervalLikelihood, trial: int, times: np.ndarray) -> np.ndarray:
    """The term whose stretch holds each time, or -1. An event belongs to the one that it ends."""
    terms = likelihood.terms
    own = np.flatnonzero((terms.trial == trial) & (terms.length > 0))
    rows = np.full(len(times), -1)
    if len(own):
        rows = own[(np.searchsorted(terms.start[own], times) - 1).clip(min=0)]
        ages = times - terms.start[rows]
        rows = np.where((ages >= 0) & (ages <= terms.length[rows]), rows, -1)
    if (rows < 0).all():
        raise InputError(f"The window holds no scored part of trial {trial}.")
    return rows
