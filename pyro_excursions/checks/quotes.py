"""The fair price behind bids and asks."""

from collections import Counter
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyro_excursions.checks.hidden import Smoother
from pyro_excursions.checks.subject import NotApplicable, Subject
from pyro_excursions.fitting import Fit
from pyro_excursions.processes.offers import FairPrice
from pyro_excursions.processes.process import Process

_POSTERIOR_DRAWS = 40


@torch.no_grad()
def fair_price(
    source: Fit | Process,
    events: Any = None,
    *,
    trial: int | None = None,
    window: tuple[float, float] | None = None,
    points: int = 1000,
    draws: int = 200,
    seed: int = 0,
) -> xr.DataArray:
    """Draws of the fair price behind a recording of bids and asks.

    Args:
        source, events, trial, window, points, draws, seed: As for `hidden_path`.

    Returns:
        The price by draw and time. It is NaN outside the scored part of the trial.

    Raises:
        NotApplicable: Unless the process is a `BidAskProcess`.

    Example:
        >>> market = px.BidAskProcess(px.drifts.OrnsteinUhlenbeck(0.8), 0.5, initial_price=0.0)
        >>> quotes, truth = market.simulate_with_path(20.0)
        >>> px.checks.fair_price(market, quotes, points=50, draws=10).shape
        (10, 50)
    """
    subject, rng = Subject(source, events), np.random.default_rng(seed)
    if not isinstance(subject.central, FairPrice):
        raise NotApplicable("Only a BidAskProcess has a fair price.")
    index, likelihood = subject.trial_index(trial), subject.by_interval("fair price")
    times, terms = subject.times(index, window, points), likelihood.terms
    smoother = Smoother(likelihood, index, times)
    rows = smoother.row_at
    past = likelihood.intervals.take(likelihood.places[rows]).past
    ages = torch.from_numpy(np.where(rows >= 0, times - terms.start[rows], 0.0))
    prices = [
        process.curve(past, ages).numpy()
        + float(process.sigma) * smoother.paths(process, count, rng)
        for process, count in Counter(subject.repeated(draws, _POSTERIOR_DRAWS)).items()
    ]
    return xr.DataArray(np.concatenate(prices), {"time": times}, ("draw", "time"), "fair_price")
