"""Each interval drawn again, given the recorded events before it.

ArviZ's `loo_pit` sets such a draw against each observation, at the posterior draws for which it has
the log-likelihood. A fit's stored replicas will not do: they are fewer, and each has its own past.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pyro_excursions.drifts.past import Past
from pyro_excursions.events import detect_tick
from pyro_excursions.processes.intervals import IntervalProcess, disturber
from pyro_excursions.processes.likelihood import TermLikelihood
from pyro_excursions.processes.markov import predicted_states
from pyro_excursions.processes.regime_likelihood import RegimeLikelihood
from pyro_excursions.simulation.trains import Trains

# So many intervals are drawn at once, which bounds the memory.
_AT_ONCE = 20_000
# A stationary train begins within an interval, which is picked by its length among so many.
_CANDIDATES = 64
# The share of a length by which a tie is broken: above rounding, and below any clock.
_NUDGE = 1e-12


@torch.no_grad()
def one_step_ahead(
    processes: Sequence[IntervalProcess], likelihood: TermLikelihood, rng: np.random.Generator
) -> np.ndarray:
    """[processes, terms]: each term's length as it would be recorded; inf if it never ends."""
    size = max(_AT_ONCE // len(likelihood.observed), 1)
    draw = _across_states if isinstance(likelihood, RegimeLikelihood) else _of_one_state
    batches = (processes[at : at + size] for at in range(0, len(processes), size))
    lengths = np.concatenate([draw(batch, likelihood, rng) for batch in batches])
    return _as_recorded(lengths, likelihood, rng)


def _as_recorded(
    lengths: np.ndarray, likelihood: TermLikelihood, rng: np.random.Generator
) -> np.ndarray:
    """On the events' clock, and cut off where their trial ends.

    ArviZ counts a tie with the observation as below it. So a random share of each observation's
    ties is put just above it, which makes the PIT uniform (Czado, Gneiting and Held 2009).
    """
    events, terms, seen = likelihood.events, likelihood.terms, likelihood.observed
    tied = ~terms.complete & (lengths >= seen)
    if tick := events.tick or detect_tick(events):
        origin = seen * terms.complete
        steps = np.round((lengths - origin) / tick)
        lengths, tied = origin + steps * tick, tied | (terms.complete & (steps == 0))
    ends = np.array([np.inf if trial.end is None else trial.end for trial in events.trials])
    lengths = lengths.clip(0, np.where(terms.complete, ends[terms.trial] - terms.start, seen))
    above = rng.random(lengths.shape) > rng.random(len(seen))
    return np.where(tied, seen + _NUDGE * (seen + seen.mean()) * above, lengths)


def _lengths(
    draws: Sequence[IntervalProcess],
    likelihood: TermLikelihood,
    draw: np.ndarray,
    term: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each i, a length of term `term[i]` under `draws[draw[i]]`."""
    events, terms = likelihood.events, likelihood.terms
    trials, signs = events.trials, draws[0].signs_of(events)
    trains = Trains.continuing(trials, np.tile(np.arange(len(trials)), len(draws)), signs)
    step = draws[0]._stepper(draws, events, trains, rng)
    past = Past.within(trials, terms.trial[term], terms.count[term], terms.start[term], signs)
    return step(draw * len(trials) + terms.trial[term], past, np.full(len(term), np.inf)).lengths


def _of_one_state(
    draws: Sequence[IntervalProcess], likelihood: TermLikelihood, rng: np.random.Generator
) -> np.ndarray:
    draw, term = np.indices((len(draws), len(likelihood.observed))).reshape(2, -1)
    lengths = _lengths(draws, likelihood, draw, term, rng)
    opening = np.flatnonzero(likelihood.terms.count[term] == 0)
    if draws[0].first == "stationary" and opening.size:
        rows = opening.repeat(_CANDIDATES)
        found = _lengths(draws, likelihood, draw[rows], term[rows], rng).reshape(-1, _CANDIDATES)
        chosen = (np.log(found) + rng.gumbel(size=found.shape)).argmax(1)
        lengths[opening] = found[np.arange(len(found)), chosen] * rng.random(len(found))
    return lengths.reshape(len(draws), -1)


def _across_states(draws: Sequence[Any], likelihood: Any, rng: np.random.Generator) -> np.ndarray:
    chances = np.stack([predicted_states(*likelihood._chain(one)).numpy() for one in draws])
    chances = chances[:, likelihood.scored]
    states = (chances.cumsum(2)[..., :-1] < rng.random((*chances.shape[:2], 1))).sum(2)
    lengths = np.empty(states.shape)
    for state in np.unique(states):
        draw, term = np.nonzero(states == state)
        own = [process.states[state] for process in draws]
        lengths[draw, term] = _lengths(own, likelihood, draw, term, rng)
    if (disturb := disturber(draws, rng)) is None:
        return lengths
    return disturb(lengths.ravel(), np.indices(lengths.shape)[0].ravel()).reshape(lengths.shape)
