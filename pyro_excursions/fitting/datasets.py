"""Draws as xarray datasets."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.program.batched import Sites, sites_at
from pyro_excursions.program.program import Program, Run
from pyro_excursions.progress import counted


def by_draw(arrays: Mapping[str, np.ndarray], chains: int, last: str | None = None) -> xr.Dataset:
    """A dataset from arrays whose first dimension runs over every draw of each chain in turn."""
    variables = {}
    for name, values in arrays.items():
        own = [last] if last else [f"{name}_dim_{i}" for i in range(values.ndim - 1)]
        variables[name] = ["chain", "draw", *own], values.reshape(chains, -1, *values.shape[1:])
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def observed(lengths: np.ndarray) -> xr.Dataset:
    return xr.Dataset({"length": ("interval", lengths)}, {"interval": np.arange(len(lengths))})


def of_runs(runs: Iterable[Run], chains: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The sites to report, and the latent sites from which a run can be replayed."""

    def stacked(sites: Sequence[Sites]) -> Sites:
        return {name: torch.stack([one[name] for one in sites]) for name in sites[0]}

    # Only one process is kept, since each may hold a table of all the events.
    first = next(runs := iter(runs))
    kept = [first, *(replace(run, process=None) for run in runs)]
    latent, derived = stacked([r.latent for r in kept]), stacked([r.derived for r in kept])
    reported, own = _of_sites(latent, derived, chains)
    for groups in getattr(first.process, "_groupings", ()):
        reported = groups._with_levels(reported, latent)
    return reported, own


def _of_sites(latent: Sites, derived: Sites, chains: int) -> tuple[xr.Dataset, xr.Dataset]:
    own, others = (
        {name: one.detach().contiguous().numpy() for name, one in sites.items()}
        for sites in (latent, derived)
    )
    reported = {name: values for name, values in (own | others).items() if not name.startswith("_")}
    return by_draw(reported or own, chains), by_draw(own, chains)


@torch.no_grad()
def of_vectors(program: Program, vectors: Tensor, chains: int) -> tuple[xr.Dataset, xr.Dataset]:
    if sites := sites_at(program, vectors):
        return _of_sites(*sites, chains)
    return of_runs((program.at(vector, scoring=False) for vector in vectors), chains)


@torch.no_grad()
def of_latent(program: Program, latent: Sites, chains: int) -> tuple[xr.Dataset, xr.Dataset]:
    """As `of_runs`, from each latent site's values stacked over the draws."""
    draws = [dict(zip(latent, one, strict=True)) for one in zip(*latent.values(), strict=True)]
    return of_runs(map(program.replay, counted(draws)), chains)


def respelled(dataset: xr.Dataset, spell: Callable[[str], str]) -> xr.Dataset:
    """With each name as `spell` writes it. One that would repeat another gets underscores."""
    names = sorted({str(name) for name in (*dataset.variables, *dataset.dims)})
    taken, changes = {name for name in names if spell(name) == name}, {}
    for name in (name for name in names if spell(name) != name):
        new = spell(name)
        while new in taken:
            new += "_"
        taken.add(new)
        changes[name] = new
    return dataset.rename(changes)


def flattened(dataset: xr.Dataset, named: bool = False) -> dict[str, np.ndarray]:
    """Each scalar's values over chains and draws (if it has those), by names like `w[late]`.

    The entries of a pooled parameter go by their numbers, unless they are to be `named`.
    """
    columns = {}
    for name, variable in dataset.data_vars.items():
        lead = [dim for dim in ("chain", "draw") if dim in variable.dims]
        values = variable.transpose(*lead, ...).to_numpy()
        labels = [_labels(variable, dim, named) for dim in variable.dims if dim not in lead]
        table = values.reshape(-1, math.prod(map(len, labels)))
        for column, index in zip(table.T, product(*labels), strict=True):
            columns[f"{name}[{', '.join(index)}]" if index else str(name)] = column
    return columns


def _labels(variable: xr.DataArray, dim: Hashable, named: bool) -> list[str]:
    for name, along in variable.coords.items():
        if along.dims == (dim,) and along.dtype.kind in "OU" and (named or name == dim):
            return list(map(str, along.to_numpy()))
    return list(map(str, range(variable.sizes[dim])))


def spread_out(total: int, count: int) -> np.ndarray:
    """`count` of `total` positions, evenly spaced, with repeats if there are too few."""
    return (np.arange(count) * total) // count
