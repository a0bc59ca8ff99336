"""The fitted functions of inputs and of time."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.checks.subject import NotApplicable, Subject
from pyro_excursions.drifts import StimulusFilter, Trend, TuningCurve
from pyro_excursions.drifts.base import Drift, leaves
from pyro_excursions.fitting import Fit
from pyro_excursions.processes.offers import Cells
from pyro_excursions.processes.process import Process

_POINTS = {1: 121, 2: 41}


def _curves(process: Process) -> list[tuple[Any, list[StimulusFilter]]]:
    """Each curve, and the filters that are added to it and read its input."""
    found = []
    for drift in process.drifts:
        for part in leaves(drift):
            if isinstance(part, Trend | TuningCurve) and not part.batch_shape:
                filters = [one for one in _beside(part, drift) if isinstance(one, StimulusFilter)]
                sources = getattr(part, "sources", None)
                found.append((part, [one for one in filters if one.sources == sources]))
    return found


def _beside(part: Drift, whole: Drift) -> list[Drift]:
    """The terms of the sum that holds `part`."""
    if any(term is part for term in whole.terms):
        return list(whole.terms)
    return [one for inner in getattr(whole, "parts", ()) for one in _beside(part, inner)]


def _steady(part: Any, filters: list[StimulusFilter], places: list[Tensor]) -> Tensor:
    slopes = (one["weights"].sum() * (places[0] - one.baseline) for one in filters)
    return sum(slopes, part.curve(*places))


@torch.no_grad()
def tuning(fit: Fit, *, draws: int = 100) -> dict[str, xr.DataArray]:
    """What each `drifts.TuningCurve` and `drifts.Trend` adds to the drift, or to the log-rate.

    If a `StimulusFilter` on the same input is added to a curve, either can take up a linear
    effect. So the result is what both add when the input is held at each value.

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
    if isinstance(subject.central, Cells):
        raise NotApplicable("Each cell has curves of its own: take one with checks.cell.")
    for parts in zip(*map(_curves, subject.processes(draws)), strict=True):
        first = parts[0][0]
        sources = getattr(first, "sources", ("time",))
        dims = [one if isinstance(one, str) else f"input {n}" for n, one in enumerate(sources, 1)]
        axes = [np.linspace(low, high, _POINTS.get(len(dims), 11)) for low, high in first.bounds]
        places = [torch.from_numpy(one) for one in np.meshgrid(*axes, indexing="ij")]
        values = torch.stack([_steady(part, filters, places) for part, filters in parts]).numpy()
        name = first.name or "tuning"
        name += f" {len(found) + 1}" * (name in found)
        found[name] = xr.DataArray(
            values, dict(zip(dims, axes, strict=True)), ("draw", *dims), name
        )
    if not found:
        raise NotApplicable("This model has no tuning curve or trend.")
    return found
