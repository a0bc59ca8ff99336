"""Each interval drawn again, given the recorded events before it.

ArviZ's `loo_pit` sets such a draw against each observation, at the posterior draws for which it has
the log-likelihood. A fit's stored replicas will not do: they are fewer, and each has its own past.
"""

from collections.abc import Sequence

import numpy as np
import torch

from pyro_excursions.events import detect_tick
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.likelihood import IntervalLikelihood

# The share of a length by which a tie is broken: above rounding, and below any clock.
_NUDGE = 1e-12


@torch.no_grad()
def one_step_ahead(
    processes: Sequence[IntervalProcess], likelihood: IntervalLikelihood, rng: np.random.Generator
) -> np.ndarray:
    """[processes, terms]: each term's length as it would be recorded; inf if it never ends."""
    return _as_recorded(processes[0].redraw_each(processes, likelihood, rng), likelihood, rng)


def _as_recorded(
    lengths: np.ndarray, likelihood: IntervalLikelihood, rng: np.random.Generator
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
    lengths = lengths.clip(0, np.where(terms.complete, terms.limit, seen))
    above = rng.random(lengths.shape) > rng.random(len(seen))
    return np.where(tied, seen + _NUDGE * (seen + seen.mean()) * above, lengths)
