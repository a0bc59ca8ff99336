"""A fit as ArviZ takes it. The groups that are slow to make are made when they are first read."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, Self, cast

import numpy as np
import torch
import xarray as xr

from pyro_excursions.compat.xarray import LazyArray
from pyro_excursions.errors import holding_warnings, warn
from pyro_excursions.fitting.datasets import respelled
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.one_step import one_step_ahead
from pyro_excursions.infer.arviz_bridge import inference_data
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.progress import Reporter

_PRIVATE_GROUPS = ("latent", "heldout", "elbo", "chain_state", "cells", "centring")
# The most draws times intervals in a log-likelihood, of which ArviZ makes several copies.
_MOST_VALUES = 5e7


class _OnFirstRead(LazyArray):
    def __init__(self, make: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.make, self.shape, self.dtype = make, shape, np.dtype(np.float64)

    @cached_property
    def table(self) -> np.ndarray:
        return self.make().reshape(self.shape)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the numbers, since it may not be able to hold the user's model."""
        return {"shape": self.shape, "dtype": self.dtype, "table": self.table}


def _lazy(make: Callable[[], np.ndarray], like: xr.Dataset, draws: np.ndarray) -> xr.Dataset:
    dims, (chains, _, terms) = like["length"].dims, like["length"].shape
    table = _OnFirstRead(make, (chains, len(draws), terms)).as_data()
    coords = {"chain": np.arange(chains), "draw": draws, "interval": np.arange(terms)}
    return xr.Dataset({"length": (dims, table)}, coords)


def idata_of(fit: Fitted) -> Any:
    groups = {name: group for name, group in fit._groups.items() if name not in _PRIVATE_GROUPS}
    if (stored := groups.get("log_likelihood")) is not None:
        (chains, kept, terms), draws = stored["length"].shape, stored["draw"].to_numpy()
        # With several chains, ArviZ divides the posterior's ESS by this group's number of draws.
        if chains > 1 and kept < fit.posterior.sizes["draw"]:
            make = partial(_thinned, stored)
            if fit._program is not None and fit._size * terms <= _MOST_VALUES:
                make, draws = partial(_at_every_draw, fit), fit.posterior["draw"].to_numpy()
            groups["log_likelihood"] = _lazy(make, stored, draws)
        if fit._program is not None and isinstance(fit._central, IntervalProcess):
            groups["posterior_predictive"] = _lazy(partial(_replicas, fit, draws), stored, draws)
    # A tree of groups takes no name with a slash.
    dotted = methodcaller("replace", "/", ".")
    return inference_data({name: respelled(group, dotted) for name, group in groups.items()})


def _thinned(stored: xr.Dataset) -> np.ndarray:
    warn(
        "This log-likelihood has only some of the posterior's draws, since the recording is long "
        "or the fit was loaded without its model. Give reff=1 to az.loo, or Pareto's k is wrong."
    )
    return stored["length"].to_numpy()


@torch.no_grad()
def _at_every_draw(fit: Fitted) -> np.ndarray:
    """The stored draws are scored again, since two grids' errors would pass for variance."""
    likelihood = fit._likelihood()
    table, reporter = np.empty((fit._size, len(likelihood.observed))), Reporter(likelihood.costly)
    with reporter.stage("Scoring every draw for ArviZ", fit._size), holding_warnings():
        for draw in range(fit._size):
            table[draw] = likelihood.pointwise(fit._run(draw).process).numpy()
            reporter.reach(draw + 1)
    return table


def _replicas(fit: Fitted, draws: np.ndarray) -> np.ndarray:
    places = draws + np.c_[0 : fit._size : fit.posterior.sizes["draw"]]
    processes = [fit._run(place).process for place in places.ravel().tolist()]
    likelihood = cast(IntervalLikelihood, fit._likelihood())
    stage = Reporter(likelihood.costly).stage("Drawing each interval again for ArviZ")
    # The fit has already reported what was wrong with its grid or its simulations.
    with stage, holding_warnings():
        rng = np.random.default_rng(fit.info["settings"]["seed"])
        return one_step_ahead(processes, likelihood, rng)
