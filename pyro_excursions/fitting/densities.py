"""The log-prior and the log-likelihood at each of a fit's draws."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.errors import holding_warnings
from pyro_excursions.fitting.datasets import by_draw, spread_out
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.program.batched import Sites

# So many draws are scored where none was stored, and so many to confirm the sampler's record.
_SCORED, _CONFIRMED = 500, 10
# In nats. Two grids' errors vary by less than this over a posterior that passed its audit.
_SAME = 0.3


@torch.no_grad()
def _at_each_draw(function: Callable[[Sites], Any], fit: Fitted) -> Any:
    if not fit._own_program.random:
        # A model may branch on its parameters, and must then be run draw by draw.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            return torch.vmap(function)(fit._latent)
    each = zip(*fit._latent.values(), strict=True)
    return torch.stack([function(dict(zip(fit._latent, one, strict=True))) for one in each])


def vectors_of(fit: Fitted) -> Tensor:
    """The draws, as the program takes them."""
    return _at_each_draw(fit._own_program.vector_of, fit)


def log_priors(fit: Fitted) -> xr.Dataset:
    """Each latent site's log-density on its own scale, which is ArviZ's convention."""
    if "log_prior" in fit._groups:
        return fit._groups["log_prior"]
    table = _at_each_draw(fit._own_program.log_priors, fit).numpy()
    columns = dict(zip(fit._own_program.sites, table.T.copy(), strict=True))
    return by_draw(columns, fit.posterior.sizes["chain"])


@torch.no_grad()
def log_likelihoods(fit: Fitted) -> np.ndarray:
    """Of the whole recording, up to a constant; NaN at draws that would cost too much."""
    totals, stats = np.full(fit._size, np.nan), fit._groups.get("sample_stats", ())

    def score(count: int) -> None:
        likelihood = fit._likelihood()
        with holding_warnings():
            for draw in spread_out(fit._size, min(count, fit._size)).tolist():
                totals[draw] = likelihood.pointwise(fit._run(draw).process).sum()

    if (stored := fit._groups.get("log_likelihood")) is not None:
        by_chain = totals.reshape(stored.sizes["chain"], -1)
        by_chain[:, stored["draw"]] = stored["length"].to_numpy().sum(-1)
    else:
        score(_CONFIRMED)
    if np.isnan(totals).any() and "lp" in stats:
        program = fit._own_program
        priors = _at_each_draw(lambda one: program.at(program.vector_of(one)).log_prior, fit)
        recorded = fit._groups["sample_stats"]["lp"].to_numpy().ravel() - priors.numpy()
        if np.nanstd(recorded - totals) < _SAME:
            return recorded
    if stored is None:
        score(_SCORED)
    return totals
