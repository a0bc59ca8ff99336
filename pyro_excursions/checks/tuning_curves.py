"""The fitted functions of inputs and of time."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from pyro_excursions.checks.subject import NotApplicable, Subject
from pyro_excursions.drifts import Trend, TuningCurve
from pyro_excursions.drifts.base import leaves
from pyro_excursions.fitting import Fit
from pyro_excursions.model.population import Population

_POINTS = {1: 121, 2: 41}


def _curves(process: Any) -> list[Any]:
    parts = (leaf for drift in process.drifts for leaf in leaves(drift))
    return [one for one in parts if isinstance(one, Trend | TuningCurve) and not one.batch_shape]


@torch.no_grad()
def tuning(fit: Fit, *, draws: int = 100) -> dict[str, xr.DataArray]:
    """What each `drifts.TuningCurve` and `drifts.Trend` adds to the drift, or to the log-rate.

    Args:
        fit: A finished fit. For a population, take one `cell` of it.
        draws: How many posterior draws to use.

    Returns:
        For each such part, by name, an array by draw and by each of its inputs, or by time.

    Raises:
        NotApplicable: If the model has no such part.

    Example:
        >>> trend = px.drifts.Trend(dist.Normal(torch.full((4,), 4.6), 1.0), (0.0, 1.0))
        >>> model = px.ModulatedProcess(px.drifts.Forward(2.0), 1.0, px.drifts.Exp(trend))
        >>> small = px.fit(events, model, sampler="map", checks=False, progress=False)
        >>> px.checks.tuning(small)["trend"].dims
        ('draw', 'time')
    """
    subject, found = Subject(fit), dict[str, xr.DataArray]()
    if isinstance(subject.central, Population):
        raise NotApplicable("Each cell has curves of its own: take one with checks.cell.")
    for parts in zip(*map(_curves, subject.processes(draws)), strict=True):
        first = parts[0]
        sources = getattr(first, "sources", ("time",))
        dims = [one if isinstance(one, str) else f"input {n}" for n, one in enumerate(sources, 1)]
        axes = [np.linspace(low, high, _POINTS.get(len(dims), 11)) for low, high in first.bounds]
        places = [torch.from_numpy(one) for one in np.meshgrid(*axes, indexing="ij")]
        values = torch.stack([part.curve(*places) for part in parts]).numpy()
        name = first.name or "tuning"
        name += f" {len(found) + 1}" * (name in found)
        found[name] = xr.DataArray(
            values, dict(zip(dims, axes, strict=True)), ("draw", *dims), name
        )
    if not found:
        raise NotApplicable("This model has no tuning curve or trend.")
    return found
