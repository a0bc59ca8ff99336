"""Estimates by group, and predictive checks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.checks.contrasts import quantity
from pyro_excursions.checks.quantities import EFFECTS, UNITS
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import DATA, MODEL, band, finish, in_unit, panel, panels, plain

_COLUMNS = 3


def forest(
    fit: Fit, names: str | Sequence[str] = EFFECTS[:3], *, effects: xr.Dataset | None = None
) -> Figure:
    """Plot parameters or effects by group: the median, and the 50% and 90% intervals.

    Args:
        fit: A finished fit.
        names: Each as for `checks.contrast`.
        effects: What `checks.effects` returned for this fit. By default it is called if need be.

    Returns:
        The figure, with a panel for each name.

    Raises:
        InputError: If a name is unknown.

    Example:
        >>> figure = px.plots.forest(fit, ["recovery_time", "w"])
    """
    found = [
        quantity(fit, name, effects) for name in ([names] if isinstance(names, str) else names)
    ]
    if not found:
        raise InputError("Name at least one parameter or effect.")
    groups = next((one["group"].to_numpy() for one in found if "group" in one.dims), [""])
    columns = min(len(found), _COLUMNS)
    rows = -(-len(found) // columns)
    axes = panels(rows, columns, rows * (0.9 + 0.22 * len(groups)), sharey=True).ravel()
    for ax in axes[len(found) :]:
        ax.set_visible(False)
    for ax, values in zip(axes, found, strict=False):
        table = values.to_pandas()
        levels = np.reshape(table.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy(), (5, -1))
        levels, places = np.broadcast_to(levels, (5, len(groups))), np.arange(len(groups))
        ax.hlines(places, levels[0], levels[4], MODEL, linewidth=1)
        ax.hlines(places, levels[1], levels[3], MODEL, linewidth=3)
        ax.plot(levels[2], places, "o", color=MODEL, markerfacecolor="white", markersize=5)
        ax.set_yticks(places, [plain(str(one)) for one in groups], parse_math=False)
        ax.set_ylim(len(groups) - 0.5, -0.5)
        ax.locator_params(axis="x", nbins=3)
        ax.tick_params(labelsize="small")
        label, unit = plain(str(values.name)), UNITS.get(str(values.name).partition("[")[0])
        figure = finish(ax, in_unit(label, fit.events, unit) if unit else label)
    return figure


def predictive(
    fit: Fit, statistic: str | Callable[[Events], Any], *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot a statistic of the recording against its values in simulated recordings.

    Args:
        fit, statistic: As for `checks.predictive`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        **options: The others of `checks.predictive`.

    Returns:
        The figure: a histogram for one number, and a 90% band for several.

    Raises:
        InputError: As `checks.predictive` does.

    Example:
        >>> figure = px.plots.predictive(fit, "fano", replicas=20)
    """
    found, ax = checks.predictive(fit, statistic, **options), panel(ax)
    name, table = plain(str(found.observed.name)), found.to_frame()
    values = found.replicated.to_numpy().reshape(-1, len(table))
    if len(table) == 1:
        ax.hist(values[np.isfinite(values)], 25, color=MODEL, alpha=0.4, label="model")
        label = f"data, p = {table['p_value'].item():.2g}"
        ax.axvline(table["observed"].item(), color=DATA, label=label)
        return finish(ax, name, "replicas")
    x = table.index.to_numpy() if table.index.dtype.kind in "iuf" else np.arange(len(table))
    band(ax, x, values, "model, with 90% band")
    ax.plot(x, table["observed"], "o", color=DATA, markersize=4, label="data")
    along = plain(str(table.index.name or ""))
    if statistic == "fano":
        ax.set_xscale("log")
        along = in_unit(along, fit.events)
    return finish(ax, along, name)
