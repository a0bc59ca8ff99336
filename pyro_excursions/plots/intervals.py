"""The intervals against the model's."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from pyro_excursions import checks
from pyro_excursions.checks.replicas import observed_intervals, replicated_intervals
from pyro_excursions.errors import InputError
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import DATA, FAINT, MODEL, band, finish, in_unit, panel
from pyro_excursions.processes.process import Process

_MOST_POINTS = 400


def _samples(fit: Fit) -> tuple[np.ndarray, list[np.ndarray], bool]:
    """The observed intervals, the replicas, and whether they need a logarithmic axis."""
    observed, replicas = observed_intervals(fit), replicated_intervals(fit)
    if not replicas:
        raise InputError("Simulations of the fitted model made too few events to plot.")
    middle, high = np.quantile(observed, [0.5, 0.99])
    return observed, replicas, bool(high > 10 * middle)


def _ranks(size: int) -> np.ndarray:
    """At most a few hundred of `size` positions, with all those near the ends."""
    ends = np.arange(min(size, 30))
    return np.unique(
        np.r_[ends, np.linspace(0, size - 1, _MOST_POINTS).astype(int), size - 1 - ends]
    )


def density(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """Plot a histogram of the intervals, under the median and 90% band of simulated recordings.

    Args:
        fit: A finished fit.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If simulations of the fit make too few events.

    Example:
        >>> figure = px.plots.density(fit)
    """
    observed, replicas, wide = _samples(fit)
    scale = np.log10 if wide else np.asarray
    low, high = np.quantile(scale(observed), [0.002, 0.998])
    margin = 0.08 * (high - low) or 0.1 * abs(high)
    count = int(np.clip(1.3 * np.sqrt(len(observed)), 8, 50))
    edges = np.linspace(low - margin if wide else max(low - margin, 0), high + margin, count + 1)
    own, *others = (
        np.histogram(scale(one), edges)[0] / len(one) / np.diff(edges)
        for one in (observed, *replicas)
    )
    middles, ax = (edges[1:] + edges[:-1]) / 2, panel(ax)
    if wide:
        edges, middles = 10**edges, 10**middles
        ax.set_xscale("log")
    ax.stairs(own, edges, fill=True, color="0.8", label="data")
    band(ax, middles, others, "model, with 90% band")
    return finish(ax, in_unit("interval", fit.events), "share per decade" if wide else "density")


def qq(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """Plot the intervals' quantiles against those of simulated recordings, with a 90% band.

    Args:
        fit: A finished fit.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure. Points outside the band are intervals that the model would seldom make.

    Raises:
        InputError: If simulations of the fit make too few events.

    Example:
        >>> figure = px.plots.qq(fit)
    """
    observed, replicas, wide = _samples(fit)
    ranks, ax = _ranks(len(observed)), panel(ax)
    levels = (ranks + 0.5) / len(observed)
    simulated = np.array([np.quantile(one, levels, method="hazen") for one in replicas])
    middle = np.median(simulated, 0)
    band(ax, middle, simulated, "model, with 90% band", linewidth=1)
    ax.plot(middle, np.sort(observed)[ranks], ".", color=DATA, markersize=4, label="data")
    if wide:
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))
    return finish(ax, *(in_unit(f"{k} quantile", fit.events) for k in ("model", "observed")))


def ks(source: Fit | Process, events: Any = None, *, ax: Axes | None = None) -> Figure:
    """Plot how far the time-rescaled residuals stray from uniform: a Kolmogorov-Smirnov plot.

    Args:
        source, events: As for `checks.residuals`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure. A true model stays between the dashed lines 95% of the time.

    Raises:
        InputError: As `checks.residuals` does.

    Example:
        >>> px.plots.ks(fit).savefig("ks.png")
    """
    found, ax = checks.residuals(source, events), panel(ax)
    ranks = _ranks(len(found.values))
    levels = (ranks + 0.5) / len(found.values)
    for edge, label in ((found.band, "95% KS band"), (-found.band, "")):
        ax.axhline(edge, color=FAINT, linestyle="--", linewidth=1, label=label)
    ax.axhline(0, color=FAINT, linewidth=0.6)
    spread = np.quantile(np.sort(found.draws)[:, ranks] - levels, [0.05, 0.95], axis=0)
    ax.fill_between(levels, *spread, color=MODEL, alpha=0.22, linewidth=0)
    label = f"residuals, distance {found.distance:.3f}"
    ax.plot(levels, np.sort(found.values)[ranks] - levels, color=MODEL, label=label)
    ax.set_xlim(0, 1)
    return finish(ax, "uniform quantile", "residual minus uniform quantile")


def autocorrelation(
    source: Fit | Process, events: Any = None, *, lags: int = 20, ax: Axes | None = None
) -> Figure:
    """Plot the residuals' autocorrelation, with its 90% interval and what chance allows.

    Args:
        source, events: As for `checks.residuals`.
        lags: The longest lag, in intervals.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure. Points outside the grey band show a memory that the model lacks.

    Raises:
        InputError: As `checks.residuals` does.

    Example:
        >>> figure = px.plots.autocorrelation(fit, lags=10)
    """
    found = checks.residuals(source, events)
    values, ax = found.autocorrelation(lags), panel(ax)
    chance = 1.96 / np.sqrt(len(found.values))
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    ax.axhspan(-chance, chance, color="0.9", label="95% of chance")
    ax.axhline(0, color=FAINT, linewidth=0.6)
    ax.vlines(values["lag"], low, high, color=MODEL)
    ax.plot(values["lag"], middle, "o", color=MODEL, markersize=4, label="residuals")
    ax.locator_params(axis="x", integer=True)
    return finish(ax, "lag, in intervals", "autocorrelation")
