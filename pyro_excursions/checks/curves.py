"""The fitted drift and its filters, as curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyro_excursions.checks.design import design_of
from pyro_excursions.checks.subject import NotApplicable, Subject
from pyro_excursions.drifts import History, HistoryFilter, PowerLaw, Product, Pulses, StimulusFilter
from pyro_excursions.drifts.base import Drift, Sum
from pyro_excursions.drifts.law import Law
from pyro_excursions.fitting import Fit
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.processes.offers import Cells

_POINTS = 121
# A power law is shown to so many times its c.
_OMORI_SPAN = 20


def _typical_rows(fit: Fit, likelihood: IntervalLikelihood) -> tuple[np.ndarray, dict[Any, Any]]:
    """The middle term of each group that has any, and the coordinates of the dimension "group".

    A model without groups has one term, and no coordinates.
    """
    if not fit._central._groupings:
        return np.array([len(likelihood.observed) // 2]), {}
    design = design_of(fit)
    group = design.group[likelihood.places if design.by_interval else likelihood.terms.trial]
    present = np.unique(group)
    members = (np.flatnonzero(group == one) for one in present)
    whole = design.dataset({})
    coords = dict(whole.isel(group=present).coords) if "group" in whole.dims else {}
    return np.array([rows[len(rows) // 2] for rows in members]), coords


def _by_group(values: xr.DataArray, coords: dict[str, Any]) -> xr.DataArray:
    """A covariate that has the name of a dimension is left out."""
    if not coords:
        return values.squeeze("group")
    return values.assign_coords({k: v for k, v in coords.items() if k not in values.indexes})


@torch.no_grad()
def drift(fit: Fit, *, x: Any = None, ages: Any = None, draws: int = 100) -> xr.DataArray:
    """The fitted drift as a curve against the state, for each posterior draw.

    A drift that depends on time, the past or the trial is that of the middle interval: of the
    recording, or of each group.

    Args:
        fit: A finished fit.
        x: The states. By default they reach one delta beyond 0 and beyond delta.
        ages: The times since the last event. By default 0.1, 0.5 and 1.5 median intervals, or one
            age if the drift ignores it. For a `ModulatedProcess` they are in operational time.
        draws: How many posterior draws to use.

    Returns:
        An array by draw, leg, age and state; and last by group, if the model has groups or
        formulas. Its attribute "delta" is the median of delta.

    Raises:
        NotApplicable: If the process is on a clock or has several axes.

    Example:
        >>> px.checks.drift(fit, draws=10).dims
        ('draw', 'leg', 'age', 'x')
    """
    subject = Subject(fit)
    likelihood = subject.by_interval("drift of one state")
    rows, groups = _typical_rows(fit, likelihood)
    cases = (likelihood.cases(process, rows) for process in subject.processes(draws))
    laws = [one.law.take(one.which) for one in cases]
    deltas = np.median([law.delta.expand(len(rows)).numpy() for law in laws], 0)
    delta, first = float(np.median(deltas)), laws[0]
    if x is None:
        high = len(first.geometry.legs)
        low = -high if first.geometry.two_sided else 0 if first.geometry.reflected else -1
        x = deltas.max() * np.linspace(low, high, _POINTS)
    if ages is None:
        shares = [0.1, 0.5, 1.5] if first.uses & {"age", "time"} else [0.5]
        lengths = likelihood.cases(subject.central, np.flatnonzero(likelihood.complete)).lengths
        ages = np.median(lengths[lengths > 0].numpy()) * np.array(shares)
    x, ages = (torch.tensor(np.ravel(v), dtype=torch.float64) for v in (x, ages))
    legs = ["rising" if rising else "falling" for rising in first.geometry.legs]

    def table(law: Law, leg: str) -> np.ndarray:
        values = law(x[None, :, None], ages[:, None, None], leg == "rising")
        return values.expand(len(ages), len(x), len(rows)).numpy()

    values = xr.DataArray(
        np.array([[table(law, leg) for leg in legs] for law in laws]),
        {"leg": legs, "age": ages.numpy(), "x": x.numpy()},
        ("draw", "leg", "age", "x", "group"),
        "drift",
        {"delta": delta},
    )
    return _by_group(values, groups)


def _drifts_by_group(process: Any, intervals: Intervals) -> list[Drift]:
    """All of a process's drifts as one, for each of the intervals."""
    groups = {id(drift): one.groups for one in process.diffusions for drift in one.drifts}
    own = (intervals.values(one, groups.get(id(one), process.groups)) for one in process.drifts)
    whole, shape = Sum(list(own)), torch.Size([len(intervals)])
    return [whole.take(shape, place) for place in torch.arange(len(intervals))]


def _kernels(part: Any) -> Iterator[Any]:
    if isinstance(part, History | HistoryFilter | PowerLaw | Pulses | StimulusFilter):
        yield part
    inners = getattr(part, "parts", ())
    if isinstance(part, Product):
        # A kernel that only fades another part is no filter of its own.
        inners = [one for one in inners if not isinstance(one, History)] or inners
    for inner in inners:
        yield from _kernels(inner)


@torch.no_grad()
def filters(fit: Fit, *, draws: int = 100) -> dict[str, xr.DataArray]:
    """What an event, or a unit of stimulus, adds to the drift later on.

    Args:
        fit: A finished fit.
        draws: How many posterior draws to use.

    Returns:
        For each history or stimulus part of the drift, by name, an array by draw and lag; and
        last by group, if the model has groups or formulas.

    Raises:
        NotApplicable: If the drift has no such part.

    Example:
        >>> px.checks.filters(fit, draws=10)["history kernel"].dims
        ('draw', 'lag')
    """
    subject, count, groups = Subject(fit), 1, dict[str, Any]()
    if getattr(subject.central, "_groupings", None):
        likelihood = subject.by_term("filters")
        rows, groups = _typical_rows(fit, likelihood)
        intervals, count = likelihood.intervals.take(likelihood.places[rows]), len(rows)
        drifts = [d for one in subject.processes(draws) for d in _drifts_by_group(one, intervals)]
    elif isinstance(subject.central, Cells):
        drifts = []
    else:
        drifts = [Sum(process.drifts) for process in subject.processes(draws)]
    found: dict[str, xr.DataArray] = {}
    for parts in zip(*map(_kernels, drifts), strict=True):
        first = parts[0]
        if isinstance(first, History | Pulses):
            span = 5 * float(np.median([float(part["eta"]) for part in parts]))
            lags = torch.linspace(0, span, _POINTS, dtype=torch.float64)[:, None]
            curves = [part["w"] * (-lags / part["eta"]).exp() for part in parts]
        else:
            span = _OMORI_SPAN * float(first["c"]) if isinstance(first, PowerLaw) else first.span
            lags = torch.linspace(0, span, 2 * _POINTS, dtype=torch.float64)[:, None]
            curves = [part.curve(lags) for part in parts]
        name = first.name or ("input kernel" if isinstance(first, Pulses) else "history kernel")
        name += f" {len(found) + 1}" * (name in found)
        values = torch.stack(curves)[..., 0].unflatten(0, (-1, count)).movedim(1, -1).numpy()
        coords = {"lag": lags[:, 0].numpy()}
        found[name] = _by_group(
            xr.DataArray(values, coords, ("draw", "lag", "group"), name), groups
        )
    if not found:
        raise NotApplicable("This model has no history or stimulus filter.")
    return found
