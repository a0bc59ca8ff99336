"""The likelihood of a `RegimeProcess`, with its states summed out."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.engines.ticks import tick_edges
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.processes.likelihood import WITHOUT_PATHS, TermLikelihood
from pyro_excursions.processes.markov import predicted_states, smoothed_states, stationary
from pyro_excursions.processes.terms import Terms

# One state's closed form and recursion for one term, in node updates of the grid.
_WORK_OF_A_STATE = 40


def moves_of(transitions: Tensor, switching: Sequence[Drift] | None, past: Past) -> Tensor:
    """The transition matrix into each interval of `past`, or one for all."""
    transitions = transitions.reshape(-1, *transitions.shape[-2:])
    if not switching:
        return transitions
    now = Now(past.start.new_zeros(()), True, past)
    odds = torch.stack(
        [part.forward(now.age, now).expand(past.start.shape) for part in switching], 1
    )
    weights = (
        transitions * (odds - odds.detach().amax(1, keepdim=True)).clamp(min=-60).exp()[:, None]
    )
    return weights / weights.sum(2, keepdim=True)


class RegimeLikelihood(TermLikelihood):
    """Each term is given all before it. Events that are only history still inform the state."""

    def __init__(self, process: Any, events: Events, method: str, seed: int, rough: bool) -> None:
        if method == "importance":
            raise InputError("A RegimeProcess has no importance engine: use the method auto.")
        signs = process.signs_of(events)
        self.events, self.signed = events, signs is not None
        self.terms = Terms.of(events, process.first != "condition", signs)
        self.observed, self.complete = self.terms.length, self.terms.complete
        scored = set(self.terms.trial.tolist())
        trials = [replace(t, given=0) if i in scored else t for i, t in enumerate(events.trials)]
        whole, self.states = replace(events, trials=trials), []
        for state in process.states:
            state = copy.copy(state)
            state.tolerance = process.tolerance or state.tolerance
            own = WITHOUT_PATHS if method == "auto" else method
            self.states.append(state.likelihood(whole, method=own, seed=seed, rough=rough))
        self.every = every = self.states[0].terms
        given = np.array([trial.given for trial in events.trials])
        self.scored = np.flatnonzero(every.count >= given[every.trial])
        self.opening = np.diff(every.trial, prepend=-1) > 0
        self.past = Past.within(trials, every.trial, every.count, every.start, signs)
        self._describe()

    def _describe(self) -> None:
        leading = min(
            self.states, key=lambda state: ("grid", "quadrature", "exact").index(state.method)
        )
        self.method = leading.method
        self.reason = f"{leading.reason} The forward algorithm sums out the states."
        self.work = sum(
            state.work + _WORK_OF_A_STATE * len(state.observed) for state in self.states
        )

    def _without_outliers(self, process: Any) -> Tensor:
        pairs = zip(self.states, process.states, strict=True)
        return torch.stack([likelihood(state) for likelihood, state in pairs], 1)

    def _chain(self, process: Any) -> tuple[Tensor, Tensor, Tensor, np.ndarray]:
        """The arguments of the recursions, over every term."""
        emissions = self._without_outliers(process)
        if (outliers := process.outliers) is not None:
            lengths, tick = torch.from_numpy(self.every.length), self.events.tick
            if tick is None:
                ended = outliers.log_density(lengths)
            else:
                ended = outliers.log_between(*tick_edges(lengths, tick)) - np.log(tick)
            odd = (ended - self.signed * np.log(2)).where(
                torch.from_numpy(self.every.complete), outliers.log_survival(lengths)
            )
            emissions = outliers.mix(emissions, odd[:, None])
        moves = moves_of(process.transitions, process.switching, self.past)
        return emissions, moves, stationary(process.transitions), self.opening

    def __call__(self, process: Any, rows: np.ndarray | None = None) -> Tensor:
        chain = self._chain(process)
        terms = (predicted_states(*chain).log() + chain[0]).logsumexp(1)
        return terms[self.scored if rows is None else self.scored[rows]]

    def state_laws(self, process: Any, *, hindsight: bool = True) -> Tensor:
        """[terms, states]: given the whole trial, or only the events up to each term's end."""
        chain = self._chain(process)
        if hindsight:
            return smoothed_states(*chain)[self.scored]
        return (predicted_states(*chain).log() + chain[0]).softmax(1)[self.scored]

    def causes(self, process: Any) -> Tensor:
        """[terms, states]: the chance that a state's diffusion made a term, and no outlier did."""
        chain = self._chain(process)
        share = 1 if process.outliers is None else 1 - process.outliers.probability
        ordinary = share * (self._without_outliers(process) - chain[0]).exp()
        return (smoothed_states(*chain) * ordinary)[self.scored]

    def log_density_and_survival(
        self, process: Any, lengths: Tensor, rows: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        found = self._mixed(process, lengths, rows, True)
        return found[0], found[1]

    def log_survival(self, process: Any, lengths: Tensor, rows: np.ndarray | None = None) -> Tensor:
        return self._mixed(process, lengths, rows, False)[0]

    def _mixed(
        self, process: Any, lengths: Tensor, rows: np.ndarray | None, density: bool
    ) -> list[Tensor]:
        """The log-survival over the states, after the log-density if that is asked for."""
        own = self.scored if rows is None else self.scored[rows]
        weights = predicted_states(*self._chain(process))[own].log()
        by_state = [
            one.log_density_and_survival(state, lengths, own)
            if density
            else (one.log_survival(state, lengths, own),)
            for one, state in zip(self.states, process.states, strict=True)
        ]
        found = [
            (torch.stack(one, 1) + weights).logsumexp(1) for one in zip(*by_state, strict=True)
        ]
        if (outliers := process.outliers) is None:
            return found
        odd = [outliers.log_density(lengths)] * density + [outliers.log_survival(lengths)]
        return [outliers.mix(*pair) for pair in zip(found, odd, strict=True)]

    @torch.no_grad()
    def typical_error(self, process: Any) -> float:
        pairs = zip(self.states, process.states, strict=True)
        errors = torch.stack([one.accuracy(state).step_error for one, state in pairs], 1)
        # A state's error matters only in the intervals that it may have made.
        return float((errors[self.scored] * self.state_laws(process)).sum(1).median())

    def finer(self, process: Any) -> Self:
        finer, pairs = copy.copy(self), zip(self.states, process.states, strict=True)
        finer.states = [one.finer(state) for one, state in pairs]
        finer._describe()
        finer.costly = any(state.costly for state in finer.states)
        return finer
