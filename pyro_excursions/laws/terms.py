"""A recording cut into the terms of its likelihood, and the one scorer of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.laws.base import IntervalLaw, tick_edges


@dataclass(frozen=True)
class Terms:
    """One entry for each stretch that was watched, from an event or the start of a trial.

    An unobserved stretch censors the interval that it cuts. The next term begins at the first
    event after it, since the age of the interval under way is not known until then.

    Attributes:
        trial, count: The stretch follows the first `count` events of this trial.
        limit: The longest length that could have been seen, before watching stopped.
        complete: Whether it ends in an event, rather than being censored.
        signs: That event's sign; 1 where there is none.
        signed: Whether the signs are scored.
        tick: The step of the clock that the lengths were rounded to.
    """

    trial: np.ndarray
    count: np.ndarray
    start: np.ndarray
    length: np.ndarray
    limit: np.ndarray
    complete: np.ndarray
    signs: np.ndarray
    signed: bool = False
    tick: float | None = None

    @classmethod
    def of(
        cls,
        events: Events,
        opening: bool,
        signs: Sequence[np.ndarray] | None,
        *,
        ties: bool = False,
    ) -> Self:
        """With `opening`, the stretch from each trial's start to its first event counts too.

        Lengths of 0 need a tick, unless `ties` are allowed.
        """
        columns = []
        for index, trial in enumerate(events.trials):
            count, *others = stretches(trial, opening)
            sides = np.ones(len(count)) if signs is None else np.append(signs[index], 1.0)[count]
            columns.append((0 * count + index, count, *others, sides))
        arrays: Any = map(np.concatenate, zip(*columns, strict=True))
        terms = cls(*arrays)
        if not len(terms.length):
            raise InputError("There are too few events: an interval needs two in one trial.")
        if events.tick is None and not ties and not terms.length.all():
            raise InputError(
                "Some events are simultaneous, and a length of 0 has no density: merge the ties, "
                "or give the clock's step with --tick (tick= in Python)."
            )
        # An event without a sign is a deadline that passed.
        omitted = terms.signs == 0
        terms = replace(terms, complete=terms.complete & ~omitted, signs=terms.signs + omitted)
        return replace(terms, signed=signs is not None, tick=events.tick)

    def __getitem__(self, rows: np.ndarray) -> Self:
        columns = {one.name: getattr(self, one.name) for one in fields(self)}
        return replace(self, **{k: v[rows] for k, v in columns.items() if np.ndim(v)})

    @property
    def sides(self) -> Tensor | None:
        """The signs, as a law takes them."""
        return torch.from_numpy(self.signs) if self.signed else None

    def score(self, law: IntervalLaw, rows: Tensor, *, apart: bool = False) -> Tensor:
        """Each term's log-likelihood, under the law of interval `rows[i]`.

        On a clock it is the chance of the term's tick, over the tick's width. Where intervals do
        not share solves, the censored ones are better solved `apart`.
        """
        lengths, signs = torch.from_numpy(self.length), self.sides
        complete = torch.from_numpy(self.complete)
        if self.complete.all():
            if self.tick is None:
                return law.log_density(lengths, rows, signs)
            return law.log_between(*tick_edges(lengths, self.tick), rows, signs) - math.log(
                self.tick
            )
        if not self.complete.any():
            return law.log_survival(lengths, rows)
        if self.tick is None and not apart:
            return torch.where(complete, *law.log_density_and_survival(lengths, rows, signs))
        ended, censored = (self[own.numpy()].score(law, rows[own]) for own in (complete, ~complete))
        return lengths.masked_scatter(complete, ended).masked_scatter(~complete, censored)


def stretches(trial: Trial, opening: bool) -> tuple[np.ndarray, ...]:
    """The `count`, `start`, `length`, `limit` and `complete` of one trial's terms."""
    size, end = trial.times.size, np.inf if trial.end is None else trial.end
    count = np.arange(max(trial.given, 0 if opening else 1), size + 1)
    edges = np.concatenate([[trial.start or 0.0], trial.times, [np.inf]])
    start = edges[count]
    stop = np.minimum(trial.observed_until(start), end)
    complete = (count < size) & (edges[count + 1] <= stop)
    length = np.minimum(edges[count + 1], stop) - start
    # A tie between two events is a term. An event at the very start, or at the end, leaves none.
    kept = np.isfinite(length) & ((length > 0) | (complete & (count > 0)))
    return tuple(one[kept] for one in (count, start, length, stop - start, complete))
