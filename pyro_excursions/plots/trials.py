"""Plots of repeated trials."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.checks.repeats import opening, watched
from pyro_excursions.checks.subject import Subject
from pyro_excursions.events import windows
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import DATA, MODEL, finish, in_unit, panel
from pyro_excursions.processes.process import Process

_MOST_ROWS, _SIMULATED_ROWS = 50, 20


def raster(
    source: Fit | Process,
    events: Any = None,
    *,
    window: tuple[float, float] | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """Plot up to 50 recorded trials above simulated ones, with a tick for each event.

    Stretches that were not observed are grey.

    Args:
        source: A fit, or a process with numbers for parameters.
        events: The trials to show. By default those that were fitted.
        window: The times to show. By default the first 25 mean intervals.
        seed: For the simulation.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Example:
        >>> figure = px.plots.raster(fit, window=(0.0, 0.1))
    """
    subject = Subject(source, events)
    start, end = window = window or opening(subject)
    template, _, recorded = watched(subject, window)
    trials = template.trials[:_MOST_ROWS]
    processes = subject.repeated(-(-_SIMULATED_ROWS // len(trials)), _SIMULATED_ROWS)
    template = replace(template, trials=trials)
    made = processes[0].simulate_each(processes, template, np.random.default_rng(seed))
    copies = [trial for one in made for trial in one.trials]
    simulated = [one.times[~windows.inside(one.times, one.unobserved())] for one in copies]
    row = 0
    ax = panel(ax)
    for place, trial in enumerate(trials):
        if (gaps := trial.unobserved()).size:
            ax.barh(place, np.diff(gaps)[:, 0], 1, gaps[:, 0], color="0.9")
    for trains, colour, label in (
        (recorded[:_MOST_ROWS], DATA, "data"),
        (simulated, MODEL, "model"),
    ):
        inside = [times[(times >= start) & (times <= end)] for times in trains]
        rows = row + np.repeat(np.arange(len(inside)), [len(times) for times in inside])
        ax.vlines(np.concatenate(inside), rows - 0.45, rows + 0.45, colour, lw=0.9, label=label)
        row += len(inside) + 1
    ax.set(xlim=(start, end), ylim=(row - 1, -1), yticks=[])
    return finish(ax, in_unit("time", subject.events), "trials")


def psth(
    source: Fit | Process,
    events: Any = None,
    *,
    window: tuple[float, float] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """Plot the trials' peri-stimulus time histogram (PSTH), and that of simulated trials.

    Args:
        source, events, **options: As for `checks.psth`.
        window: The times to show. By default the first 25 mean intervals.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure, with the simulations' mean, their 90% band and the correlation.

    Raises:
        InputError: As `checks.psth` does.

    Example:
        >>> figure = px.plots.psth(fit, window=(0.0, 0.1), draws=10)
    """
    subject = Subject(source, events)
    found = checks.psth(source, events, window=window or opening(subject), **options)
    observed, predicted, ax = found.observed, found.predicted, panel(ax)
    times = observed["time"].to_numpy()
    spread = np.quantile(predicted, [0.05, 0.95], axis=0)
    ax.plot(times, observed, color=DATA, linewidth=0.8, label="data")
    ax.fill_between(times, *spread, color=MODEL, alpha=0.22, linewidth=0)
    label = f"model, r = {found.correlation:.3f}"
    ax.plot(times, predicted.to_numpy().mean(0), color=MODEL, linewidth=1.1, label=label)
    ax.margins(x=0)
    return finish(ax, in_unit("time", subject.events), in_unit("rate", subject.events, "1/{}"))
