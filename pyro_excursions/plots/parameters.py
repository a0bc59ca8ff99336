"""What was fitted, and how the sampler got there."""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.datasets import flattened
from pyro_excursions.formulas.design import level_name
from pyro_excursions.plots.canvas import (
    DATA,
    FAINT,
    MODEL,
    SERIES,
    band,
    finish,
    in_unit,
    panel,
    panels,
    plain,
)

_MOST_TRACES, _MOST_LISTED = 6, 8


def drift(fit: Fit, *, ax: Axes | None = None, **options: Any) -> Figure:
    """Plot the fitted drift against the state, with its 90% band.

    With groups, each has a colour, and by default only the middle age is drawn.

    Args:
        fit: A finished fit.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        **options: Those of `checks.drift`.

    Returns:
        The figure.

    Raises:
        InputError: As `checks.drift` does.

    Example:
        >>> figure = px.plots.drift(fit, ages=[0.001, 0.01], draws=10)
    """
    values, ax = checks.drift(fit, **options), panel(ax)
    x, delta = values["x"].to_numpy(), values.attrs["delta"]
    by_leg = not np.array_equal(values[:, 0], values[:, -1])
    signed, grouped = fit._central.geometry.two_sided, "group" in values.dims
    ages = [in_unit(f"age {age:.2g}", fit.events) for age in values["age"].to_numpy()]
    shown = [len(ages) // 2] if grouped and options.get("ages") is None else range(len(ages))
    legs = {"": (0, np.ones(len(x), bool), "-")}
    if by_leg:
        rising, falling = (abs(x) if signed else x) <= delta, signed | (x >= 0)
        legs = {", rising": (0, rising, "-"), ", falling": (1, falling, "--")}
    for turn, (place, leg) in enumerate(product(shown, legs)):
        side, kept, style = legs[leg]
        if grouped:
            _each_group(ax, x[kept], values[:, side, place, kept], not turn, ls=style)
        else:
            label, colour = ages[place] if len(ages) > 1 else "drift", SERIES[place % len(SERIES)]
            band(ax, x[kept], values[:, side, place, kept], label + leg, colour, ls=style)
    height = in_unit("drift", fit.events, "1/√{}")
    if grouped and len(ages) > 1:
        height += f" at {', '.join(ages[place] for place in shown)}"
    ax.axhline(0, color=FAINT, linewidth=0.6)
    for level, name in ((0, "0"), (delta, "δ")):
        ax.axvline(level, color=FAINT, linestyle=":", linewidth=1)
        ax.annotate(name, (level, 1), (3, -10), ("data", "axes fraction"), "offset points")
    return finish(ax, in_unit("state", fit.events, "√{}"), height)


def _each_group(ax: Axes, x: Any, curves: xr.DataArray, labelled: bool, **line: Any) -> None:
    """A band for each of a few groups. Many get medians, coloured by the coarsest covariate."""
    names = [plain(str(one)) for one in curves["group"].to_numpy()]
    if len(names) <= len(SERIES):
        for place, (name, colour) in enumerate(zip(names, SERIES, strict=False)):
            # Matplotlib hides a label that begins with an underscore.
            band(ax, x, curves.isel(group=place), f" {name}" * labelled, colour, **line)
        return
    levels = {k: v.to_numpy() for k, v in curves.coords.items() if v.dims == ("group",)}
    by = min(levels, key=lambda name: (len(set(levels[name])), name in ("group", "trial")))
    codes, kinds = pd.factorize(levels[by], sort=True)
    few = len(kinds) <= len(SERIES)
    colours = SERIES if few else colormaps["viridis"](np.linspace(0, 0.9, len(kinds)))
    listed = set(
        np.linspace(0, len(kinds) - 1, _MOST_LISTED).round().astype(int) if labelled else ()
    )
    medians = curves.median("draw").to_numpy()
    for place in codes.argsort(kind="stable"):
        code = codes[place]
        label = plain(f" {by}={level_name(kinds[code])}") if code in listed else ""
        ax.plot(x, medians[:, place], color=colours[code], linewidth=0.8, label=label, **line)
        listed.discard(code)


def filters(fit: Fit, *, draws: int = 100) -> Figure:
    """Plot each history or stimulus filter against the lag, with its 90% band, by group.

    Args:
        fit: A finished fit.
        draws: How many posterior draws to use.

    Returns:
        The figure, with a panel for each filter.

    Raises:
        NotApplicable: If the drift has no filter.

    Example:
        >>> figure = px.plots.filters(fit, draws=10)
    """
    found = checks.filters(fit, draws=draws)
    axes = panels(len(found))[:, 0]
    for ax, (name, curves) in zip(axes, found.items(), strict=True):
        ax.axhline(0, color=FAINT, linewidth=0.6)
        if "group" not in curves.dims:
            band(ax, curves["lag"], curves)
        elif (curves == curves.isel(group=0, drop=True)).all():
            band(ax, curves["lag"], curves.isel(group=0), "every group", DATA)
        else:
            _each_group(ax, curves["lag"], curves, True)
        ax.locator_params(axis="x", nbins=6)
        # The title goes above a legend.
        pad = 6 + 14 * math.ceil(len(ax.get_legend_handles_labels()[1]) / 2)
        ax.set_title(plain(name), loc="left", fontsize="medium", parse_math=False, pad=pad)
        figure = finish(ax, in_unit("lag", fit.events) if ax is axes[-1] else "", "added drift")
    return figure


def traces(fit: Fit) -> Figure:
    """Plot the sampler's progress.

    After NUTS these are the chains of the six parameters that mixed worst, which should overlap.
    After SVI it is the objective, the ELBO, which should have levelled off.

    Args:
        fit: A finished fit.

    Returns:
        The figure.

    Raises:
        NotApplicable: If the fit is of the mode alone.

    Example:
        >>> figure = px.plots.traces(fit)
    """
    if "elbo" in fit._groups:
        return _elbo(fit._groups["elbo"]["elbo"].to_numpy())
    if fit.sampler != "nuts":
        raise checks.NotApplicable("A fit of the mode or the prior alone has no trace.")
    columns = flattened(fit.posterior, named=True)
    r_hats = fit.summary()["r_hat"].set_axis(list(columns))
    worst = set(r_hats.fillna(0).nlargest(_MOST_TRACES).index)
    names = [name for name in columns if name in worst]
    diverged = fit._groups["sample_stats"]["diverging"].to_numpy()
    axes = panels(len(names), height=max(0.7 * len(names) + 0.6, 2.5), sharex=True)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        chains = columns[name].reshape(diverged.shape)
        for place, chain in enumerate(chains):
            ax.plot(chain, color=SERIES[place % len(SERIES)], linewidth=0.5, alpha=0.75)
        ax.plot(np.nonzero(diverged)[1], chains[diverged], "x", color="red", markersize=4)
        ax.tick_params(labelsize="small")
        figure = finish(ax, "draw" if ax is axes[-1] else "", plain(name))
        ax.yaxis.label.set(rotation=0, ha="right", va="center", fontsize="small")
    return figure


def _elbo(values: np.ndarray) -> Figure:
    ax, width = panel(None), max(len(values) // 25, 1)
    ax.plot(values, color="0.8", linewidth=0.6, label="each step")
    running = np.convolve(values, np.ones(width) / width, "valid")
    ax.plot(np.arange(len(running)) + width / 2, running, color=MODEL, label="running mean")
    if len(finite := values[np.isfinite(values)]):
        low, high = np.quantile(finite, [0.03, 1])
        if high > low:
            ax.set_ylim(low - 0.3 * (high - low), high + 0.1 * (high - low))
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, "step", "ELBO")
