"""The likelihood of a `RegimeProcess`, with its states summed out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.events import Events
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.laws.mixture import Mixture
from pyro_excursions.laws.solvers import Solvers
from pyro_excursions.laws.terms import Terms
from pyro_excursions.processes.likelihood import HasLaws, IntervalLikelihood
from pyro_excursions.processes.markov import predicted_states, smoothed_states

# One state's closed form and recursion for one term, in node updates of the grid.
_WORK_OF_A_STATE = 40


class HasChain(Protocol):
    """What this likelihood asks of a drawn process, besides `HasLaws`."""

    def _state_laws(
        self, intervals: Intervals, solvers: Sequence[Solvers]
    ) -> list[IntervalLaw]: ...

    def _chain(self, intervals: Intervals) -> tuple[Tensor, Tensor]: ...


class RegimeLikelihood(IntervalLikelihood):
    """Each term is given all before it. Events that are only history still inform the state."""

    def _terms_of(
        self, events: Events, opening: bool, signs: list[np.ndarray] | None
    ) -> tuple[Terms, np.ndarray]:
        scored = set(Terms.of(events, opening, signs).trial.tolist())
        trials = [replace(t, given=0) if i in scored else t for i, t in enumerate(events.trials)]
        every = Terms.of(replace(events, trials=trials), opening, signs)
        given = np.array([trial.given for trial in events.trials])
        # The chain begins afresh with each trial, and after each stretch that was not watched.
        watched = every.complete | (every.length < every.limit)
        follows = (np.diff(every.trial) == 0) & (np.diff(every.count) == 1) & watched[:-1]
        self.opening = np.append(True, ~follows)
        return every, np.flatnonzero(every.count >= given[every.trial])

    def _use(self, solvers: Sequence[Solvers]) -> Self:
        super()._use(solvers)
        self.reason += " The forward algorithm sums out the states."
        self.work += _WORK_OF_A_STATE * len(solvers) * len(self.intervals)
        # The recursion needs every term, so a minibatch saves nothing.
        self.costly = False
        return self

    def finer(self, process: HasLaws) -> Self:
        finer = super().finer(process)
        finer.costly = any(one.costly for one in self.solvers)
        return finer

    def _chain(self, process: HasLaws) -> tuple[Tensor, Tensor, Tensor, np.ndarray]:
        """The arguments of the recursions, over every term."""
        chained, rows = cast(HasChain, process), torch.arange(len(self.intervals))
        pairs = zip(chained._state_laws(self.intervals, self.solvers), self.solvers, strict=True)
        emissions = [self.every.score(law, rows, apart=own.apart) for law, own in pairs]
        return torch.stack(emissions, 1), *chained._chain(self.intervals), self.opening

    def _joint(self, process: HasLaws) -> Tensor:
        """[every term, states]: the log-chance of a state and of the term, given those before."""
        chain = self._chain(process)
        return predicted_states(*chain).log() + chain[0]

    def __call__(self, process: HasLaws, rows: np.ndarray | None = None) -> Tensor:
        return self._joint(process).logsumexp(1)[self.places if rows is None else self.places[rows]]

    def state_laws(self, process: HasLaws, *, hindsight: bool = True) -> Tensor:
        """[terms, states]: given the whole trial, or only the events up to each term's end."""
        if hindsight:
            return smoothed_states(*self._chain(process))[self.places]
        return self._joint(process).softmax(1)[self.places]

    def intervals_under(self, process: HasLaws) -> Intervals:
        before = self._joint(process).softmax(1).roll(1, 0)
        return replace(self.intervals, state=before * torch.from_numpy(~self.opening)[:, None])

    def law_in_hindsight(self, process: HasLaws) -> IntervalLaw:
        chain = self._chain(process)
        weights = (smoothed_states(*chain).log() - chain[0]).log_softmax(1)
        return Mixture(cast(HasChain, process)._state_laws(self.intervals, self.solvers), weights)

    @torch.no_grad()
    def typical_error(self, process: HasLaws) -> float:
        errors = [self.accuracy(process, state).step_error for state in range(len(self.solvers))]
        # A state's error matters only in the intervals that it may have made.
        return float(
            (torch.stack(errors, 1)[self.places] * self.state_laws(process)).sum(1).median()
        )
