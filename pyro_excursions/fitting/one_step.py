"""Each interval drawn again, given the recorded events before it.

ArviZ's `loo_pit` sets such a draw against each observation, at the posterior draws for which it has
the log-likelihood. A fit's stored replicas will not do: they are fewer, and each has its own past.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import torch
import xarray as xr

from pyro_excursions.compat.xarray import LazyArray
from pyro_excursions.drifts.past import Past
from pyro_excursions.errors import holding_warnings
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.processes.intervals import IntervalProcess, disturber
from pyro_excursions.processes.likelihood import TermLikelihood
from pyro_excursions.processes.markov import predicted_states
from pyro_excursions.processes.regime_likelihood import RegimeLikelihood
from pyro_excursions.simulation.trains import Trains

# So many intervals are drawn at once, which bounds the memory.
_AT_ONCE = 20_000
# A stationary train begins within an interval, which is picked by its length among so many.
_CANDIDATES = 64


def predictive_groups(fit: Fitted) -> dict[str, xr.Dataset]:
    """`posterior_predictive` in the shape of `log_likelihood`; nothing if it cannot be made."""
    pointwise = fit._groups.get("log_likelihood")
    if pointwise is None or fit._program is None or not isinstance(fit._central, IntervalProcess):
        return {}
    like = pointwise["length"]
    table = _DrawnOnFirstUse(fit, like.shape).as_data()
    return {"posterior_predictive": xr.Dataset({"length": (like.dims, table)}, like.coords)}


class _DrawnOnFirstUse(LazyArray):
    """The draws can take half a minute, and most of ArviZ's calls never read them."""

    def __init__(self, fit: Fitted, shape: tuple[int, ...]) -> None:
        self.fit, self.shape, self.dtype = fit, shape, np.dtype(np.float64)

    @cached_property
    def table(self) -> np.ndarray:
        fit, pointwise = self.fit, self.fit._groups["log_likelihood"]
        places = pointwise["chain"] * fit.posterior.sizes["draw"] + pointwise["draw"]
        processes = [fit._run(int(place)).process for place in places.to_numpy().ravel()]
        rng = np.random.default_rng(fit.info["settings"]["seed"])
        # The fit has already reported what was wrong with its grid or its simulations.
        with holding_warnings():
            lengths = one_step_ahead(processes, cast(TermLikelihood, fit._likelihood()), rng)
        return lengths.reshape(self.shape)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the draws, since it may not be able to hold the user's model."""
        return {"shape": self.shape, "dtype": self.dtype, "table": self.table}


@torch.no_grad()
def one_step_ahead(
    processes: Sequence[IntervalProcess], likelihood: TermLikelihood, rng: np.random.Generator
) -> np.ndarray:
    """[processes, terms]: each term's whole length, on the events' clock; inf if it never ends."""
    size = max(_AT_ONCE // len(likelihood.observed), 1)
    draw = _across_states if isinstance(likelihood, RegimeLikelihood) else _of_one_state
    batches = (processes[at : at + size] for at in range(0, len(processes), size))
    lengths = np.concatenate([draw(batch, likelihood, rng) for batch in batches])
    tick = likelihood.events.tick
    return lengths if tick is None else np.round(lengths / tick) * tick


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
