"""A parameter or an effect, compared between the levels of a covariate."""

from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr

from pyro_excursions.checks.design import design_of
from pyro_excursions.checks.quantities import EFFECTS, usual_effects
from pyro_excursions.checks.subject import fit_of
from pyro_excursions.errors import InputError, listed
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.datasets import flattened
from pyro_excursions.formulas.design import level_name
from pyro_excursions.processes.offers import Cells

_DRAWS = 1000


def quantity(fit: Fit, name: str, effects: xr.Dataset | None = None) -> xr.DataArray:
    """A parameter or an effect by draw, and by group if it differs among them."""
    base, _, entry = name.removesuffix("]").partition("[")
    groups = getattr(fit_of(fit)._central, "groups", None)
    if name in getattr(groups, "parameters", ()):
        rows = [one.groups.parameters[name] for one in fit.processes(min(_DRAWS, fit._size))]
        return design_of(fit).spread(name, torch.stack(rows).numpy())
    if name in fit.posterior and fit.posterior[name].ndim == 3:
        table = fit.posterior[name].to_numpy().reshape(fit._size, -1)
        if groups is not None and table.shape[1] == len(groups):
            return design_of(fit).spread(name, table)
        if isinstance(cells := fit._central, Cells) and table.shape[1] == len(cells.names):
            return xr.DataArray(table, {"group": list(cells.names)}, ("draw", "group"), name)
    if base in EFFECTS:
        effects = usual_effects(fit, base == "rate_change") if effects is None else effects
    if effects is not None and base in effects:
        found = effects[base]
        for dim in {"term", "change"}.intersection(found.dims):
            if entry not in (known := found[dim].to_numpy().tolist()):
                raise InputError(f"Choose one of {listed(f'{base}[{one}]' for one in known)}.")
            found = found.sel({dim: entry}, drop=True)
        return found.rename(name)
    if name not in (columns := flattened(fit.posterior) | flattened(fit.posterior, named=True)):
        raise InputError(f"{name!r} is none of {listed([*EFFECTS[:3], *columns], 20)}.")
    return xr.DataArray(columns[name], dims="draw", name=name)


@dataclass(frozen=True, repr=False)
class Contrast:
    """A difference or a ratio between two levels. Print it.

    Attributes:
        name: What was compared, in words.
        draws: Its posterior draws.
        probability_greater: The chance that the quantity is greater at the first level.

    Example:
        >>> px.checks.Contrast("w, late - early", np.linspace(-1, 9, 101), 0.9)
        w, late - early: 4 (90% interval -0.5 to 8.5); the first is greater with probability 0.900
    """

    name: str
    draws: np.ndarray
    probability_greater: float

    @property
    def median(self) -> float:
        return float(np.median(self.draws))

    @property
    def interval(self) -> tuple[float, float]:
        """The central 90%."""
        low, high = np.quantile(self.draws, [0.05, 0.95]).tolist()
        return low, high

    def __repr__(self) -> str:
        (low, high), chance = self.interval, self.probability_greater
        return (
            f"{self.name}: {self.median:.3g} (90% interval {low:.3g} to {high:.3g}); the first is "
            f"greater with probability {chance:.3f}"
        )


def contrast(
    fit: Fit,
    name: str,
    level: str | float,
    reference: str | float,
    *,
    by: str | None = None,
    ratio: bool = False,
    effects: xr.Dataset | None = None,
) -> Contrast:
    """Compare a parameter or an effect between two levels. Each is the mean over its groups.

    Args:
        fit: A fit whose model has groups, or formulas.
        name: Such as "w", "rate" or "half_life[History]".
        level, reference: Two values of a covariate, or two groups' labels.
        by: That covariate, if several have these values.
        ratio: Whether to divide, and not subtract.
        effects: What `checks.effects` returned for this fit. By default it is called if need be.

    Returns:
        The `draws`, their `median` and 90% `interval`, and `probability_greater`.

    Raises:
        InputError: If the name or a level is unknown, or the model gives both levels one value.

    Example:
        >>> trials = px.read_events({"slow": np.arange(20.0), "fast": np.arange(20.0) / 2})
        >>> def model(events):
        ...     groups = px.Groups(events)
        ...     speed = groups.pooled("speed", 2.0, 1.0, log=True)
        ...     return px.ExcursionProcess(px.drifts.Forward(speed), 3.0, groups=groups)
        >>> found = px.fit(trials, model, sampler="svi", checks=False, progress=False)
        >>> round(px.checks.contrast(found, "rate", "fast", "slow", ratio=True).median, 1)
        2.0
    """
    if fit_of(fit)._size < 2:
        raise InputError("A fit of the mode alone has no interval: use the sampler nuts or svi.")
    values, wanted = quantity(fit, name, effects), [level_name(level), level_name(reference)]
    if "group" not in values.dims:
        raise InputError(f"The model gives all trials one {name}: let it vary, with a formula.")
    levels = {
        str(key): np.array(list(map(level_name, along.to_numpy())))
        for key, along in values.coords.items()
        if along.dims == ("group",) and by in (None, key)
    }
    found = [key for key, own in levels.items() if set(wanted) <= set(own)]
    if not found:
        known = "; ".join(f"{key} has {listed(dict.fromkeys(own))}" for key, own in levels.items())
        raise InputError(
            f"No covariate has the levels {listed(wanted)}: {known or f'{by} is none'}."
        )
    sides = {tuple(tuple(levels[key] == one) for one in wanted) for key in found}
    if len(sides) > 1:
        raise InputError(f"Each of {listed(found)} has these levels: choose one with by.")
    first, second = (
        values.isel(group=list(side)).to_numpy().reshape(values.sizes["draw"], -1).mean(1)
        for side in sides.pop()
    )
    if not np.isfinite(first + second).all():
        raise InputError(f"Some draws have no {name}, since they make too few events.")
    if np.allclose(first, second, 1e-9, 0):
        raise InputError(f"The model gives these levels one {name}: let it vary, with a formula.")
    if ratio and not (second.min() > 0 or second.max() < 0):
        raise InputError(f"The reference's {name} may be 0, so take the difference.")
    draws = first / second if ratio else first - second
    label = f"{name}, {(' / ' if ratio else ' - ').join(wanted)}"
    return Contrast(label, draws, float((first > second).mean()))
