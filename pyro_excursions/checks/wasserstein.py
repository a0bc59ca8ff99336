"""The Wasserstein distance between a fit and the data, and how far a drift can move a law."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.stats import wasserstein_distance

from pyro_excursions.checks.subject import Subject
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.basic import Constant
from pyro_excursions.errors import InputError, warn
from pyro_excursions.fitting import Fit
from pyro_excursions.processes.process import Process
from pyro_excursions.simulation.cycles import draw_cycles, walk
from pyro_excursions.simulation.euler import FALLING, RISING

_REPLICAS, _MOST_PATHS, _LEAST_REPLICAS = 200, 400_000, 20
_ENERGY_PATHS = 20_000


@dataclass(frozen=True)
class Wasserstein:
    """1-Wasserstein distances between laws of intervals, in the events' time unit.

    Attributes:
        distance: From the posterior predictive law to the data.
        typical: Its median for data that the fit itself simulated.
        p_value: The share of those simulations that are at least as far as the data.
        horizon: T. Longer intervals count as T.
        divergence: KL, half the mean integral of the squared drift over a cycle up to age T.
        bound: `T * sqrt(KL / 2)`: no drift of that divergence moves the driftless law further.
        moved: From the driftless law with the same delta to the law of the fit's diffusion alone,
            without outliers or a time change.
        needed: From that driftless law to the data. Beyond `bound`, they need a stronger drift.

    Example:
        >>> found = px.checks.wasserstein(fit, fit.heldout, draws=1)
        >>> found.moved <= found.bound
        True
    """

    distance: float
    typical: float
    p_value: float
    horizon: float
    divergence: float
    bound: float
    moved: float
    needed: float


@torch.no_grad()
def wasserstein(
    source: Fit | Process,
    events: Any = None,
    *,
    horizon: float | None = None,
    draws: int = 20,
    seed: int = 0,
) -> Wasserstein:
    """Measure how far the observed intervals are from simulated ones, in units of time.

    Each interval is simulated from its observed history.

    Args:
        source: A fit, or a process with numbers for parameters.
        events: By default those that were fitted. `fit.heldout` makes a fairer test.
        horizon: Longer intervals count as this long. By default it is the longest observed.
        draws: How many posterior draws to use.
        seed: For the simulation.

    Returns:
        The distance, what is typical of the model itself, and a p-value.

    Raises:
        NotApplicable: If the process is on a clock or has several axes.

    Example:
        >>> found = px.checks.wasserstein(fit, fit.heldout, draws=1)
        >>> found.distance < events.mean_interval
        True
    """
    subject = Subject(source, events)
    likelihood = subject.by_interval("Wasserstein check")
    processes = subject.processes(draws)
    terms = likelihood.terms
    rows = np.flatnonzero((terms.count > 0) | (processes[0].first == "reset"))
    if not terms.complete[rows].any():
        raise InputError("There are too few events to compare: an interval needs two.")
    horizon = float(terms.length[rows].max()) if horizon is None else horizon
    if not 0 < horizon < np.inf:
        raise InputError(f"horizon must be positive and finite, not {horizon}.")
    # A trial's end cuts simulated intervals short, as it did the observed ones.
    caps = np.minimum(terms.limit[rows], horizon)
    data, rng = np.minimum(terms.length[rows], caps), np.random.default_rng(seed)
    replicas = min(_REPLICAS, max(_MOST_PATHS // len(rows), _LEAST_REPLICAS))
    each = -(-replicas // len(processes))
    fitted, driftless, divergences = [], [], []
    for process in processes:
        law, _, places = likelihood.cases(process, rows)
        which, limits = np.tile(places.numpy(), each), np.tile(caps, each)
        fitted.append(_lengths(law, which, limits, rng))
        driftless.append(_lengths(replace(law, drift=Constant(0.0)), which, limits, rng))
        paths = rng.choice(which, max(_ENERGY_PATHS // len(processes), 100))
        divergences.append(_divergence(law, paths, horizon, rng))
    again = processes[0].redraw_each(processes * each, likelihood, rng, horizon)[:, rows]
    again = again if terms.tick is None else np.round(again / terms.tick) * terms.tick
    pooled, base = np.minimum(again, caps).ravel(), np.concatenate(driftless)
    distance = wasserstein_distance(pooled, data)
    divergence = float(np.mean(divergences))
    quantiles = np.quantile(pooled, (np.arange(4000) + 0.5) / 4000)
    chance = np.array([wasserstein_distance(quantiles, r) for r in pooled.reshape(-1, len(rows))])
    as_far = (chance >= wasserstein_distance(quantiles, data)).sum()
    return Wasserstein(
        distance=float(distance),
        typical=float(np.median(chance)),
        p_value=float((1 + as_far) / (1 + len(chance))),
        horizon=horizon,
        divergence=divergence,
        bound=horizon * (divergence / 2) ** 0.5,
        moved=float(wasserstein_distance(base, np.concatenate(fitted))),
        needed=float(wasserstein_distance(base, data)),
    )


def _lengths(law: Law, which: np.ndarray, caps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cycles = draw_cycles(law, which, rng, horizons=caps)
    if cycles.stalled.any():
        warn("Some simulated paths stalled, and count as lasting to the horizon: lower horizon.")
    return np.minimum(cycles.lengths, caps)


def _divergence(law: Law, which: np.ndarray, horizon: float, rng: np.random.Generator) -> float:
    """Each path is stopped at one random age, mostly an early one, when few cycles have ended."""
    share = (np.arange(len(which)) + 1 - rng.random(len(which))) / len(which)
    x, ages, legs, *_ = walk(law, which, rng, horizons=horizon * share**3)
    own = law.take(torch.from_numpy(which))
    at = (torch.from_numpy(x), torch.from_numpy(ages))
    squares = sum(own(*at, leg == RISING).numpy() ** 2 * (legs == leg) for leg in (RISING, FALLING))
    return float(np.mean(squares * 3 * horizon * share**2) / 2)
