"""The cells of a population: each one's own fit, and the coupling between them."""

import numpy as np
import torch
import xarray as xr

from pyro_excursions.checks.subject import NotApplicable, fit_of
from pyro_excursions.drifts import Coupling
from pyro_excursions.drifts.base import leaves
from pyro_excursions.errors import InputError
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.by_cell import factorises
from pyro_excursions.fitting.datasets import of_latent
from pyro_excursions.processes.members import site_name
from pyro_excursions.processes.offers import Cells
from pyro_excursions.processes.population.cells import by_cell
from pyro_excursions.program.program import Program


def _population(fit: Fit) -> Cells:
    if not isinstance(process := fit_of(fit)._own_program.at_medians(), Cells):
        raise NotApplicable(f"A {type(process).__name__} has no cells.")
    return process


def coupling(fit: Fit, *, draws: int = 200) -> xr.DataArray:
    """The weight with which each cell's events push each other cell of a `Population`.

    Args:
        fit: A finished fit.
        draws: How many posterior draws to use.

    Returns:
        An array by "draw", "to" and "from". It is NaN where no `drifts.Coupling` joins two cells.

    Raises:
        NotApplicable: If the fit is not of a population, or no cell is coupled to another.

    Example:
        >>> def cell(weight, other):
        ...     push = px.drifts.Coupling(weight, 0.5, [other])
        ...     return px.ModulatedProcess(px.drifts.Forward(1.0), 0.5, px.drifts.Exp(push))
        >>> truth = px.Population({"a": cell([0.0], "b"), "b": cell([2.0], "a")})
        >>> made = truth.simulate(99.0, seed=0)
        >>> prior = dist.Normal(torch.zeros(1), 2.0)
        >>> model = px.Population({"a": cell(prior, "b"), "b": cell(prior, "a")})
        >>> pair = px.fit(made, model, sampler="map", processes=1, checks=False, progress=False)
        >>> round(px.checks.coupling(pair).sel({"to": "b", "from": "a"}).item())
        2
    """
    names = list(_population(fit).names)
    processes = fit.processes(min(draws, fit._size))
    table = np.full((len(processes), len(names), len(names)), np.nan)
    for matrix, process in zip(table, processes, strict=True):
        for row, own in zip(matrix, process.cells.values(), strict=True):
            for part in (leaf for drift in own.drifts for leaf in leaves(drift)):
                if isinstance(part, Coupling):
                    for source, weight in zip(part.sources, part["weights"].tolist(), strict=True):
                        if source in names:
                            at = names.index(source)
                            row[at] = np.nan_to_num(row[at]) + weight
    if np.isnan(table).all():
        raise NotApplicable("No cell of this population has a drifts.Coupling to another.")
    return xr.DataArray(table, {"to": names, "from": names}, ("draw", "to", "from"), "coupling")


@torch.no_grad()
def cell(fit: Fit, name: str | int) -> Fit:
    """One cell of a fitted `Population`, as a fit that the other checks and the plots take.

    Its events have the other cells' trains as inputs, and its simulations keep those as recorded.

    Args:
        fit: A finished fit.
        name: The cell's mark.

    Returns:
        The cell's part of the posterior.

    Raises:
        InputError: If there is no such cell, or it has no parameter of its own.
        NotApplicable: If the fit is not of a population, or its cells share a parameter.

    Example:
        >>> one = px.ExcursionProcess(px.drifts.Forward(dist.LogNormal(0.0, 1.0)), 2.0)
        >>> made = px.Events([px.Trial(np.arange(12.0), list("aab" * 4))])
        >>> model = px.Population({"a": one, "b": one})
        >>> pair = px.fit(made, model, sampler="map", processes=1, checks=False, progress=False)
        >>> px.checks.cell(pair, "b").events
        Events(4 events in 1 trial(s))
    """
    population, name = _population(fit), str(name)
    if name not in population.names:
        raise InputError(f"There is no cell {name!r}: the fit has {', '.join(population.names)}.")
    if not factorises(fit._own_program):
        raise NotApplicable("These cells share a parameter, so none has a fit of its own.")
    if name in fit.info.get("unfitted_cells", ()):
        raise InputError(f"The cell {name!r} is not fitted yet: finish the fit with refine.")
    events = by_cell(fit.events, population.names)[name]
    program = Program(population.models[name], events)
    latent = {site: fit._latent[site_name(name, site)] for site in program.sites}
    posterior, kept = of_latent(program, latent, fit.posterior.sizes["chain"])
    groups = {key: group for key, group in fit._groups.items() if key in ("elbo", "sample_stats")}
    model = {"name": f"cell {name} of {fit.info['model']['name']}", "builtin": False}
    heldout = fit.heldout and by_cell(fit.heldout, population.names)[name]
    groups |= {"posterior": posterior, "latent": kept}
    info = {key: one for key, one in fit._resumed().info.items() if key != "unfitted_cells"}
    own = Fit(groups, info | {"model": model, "notes": []}, events, heldout, program)
    return own._with({}, fingerprint=own._fingerprint())
