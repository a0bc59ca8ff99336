"""Plots of repeated trials."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.checks.repeats import opening, watched
from pyro_excursions.checks.subject import Subject
from pyro_excursions.fitting import Fit
from pyro_excursions.model.process import Process
from pyro_excursions.plots.canvas import DATA, MODEL, finish, in_unit, panel

_MOST_ROWS, _SIMULATED_ROWS = 50, 20


def raster(
    source: Fit | Process,
    events: Any = None,
    *,
    window: tuple[float, float] | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """Up to 50 recorded trials above simulated ones, by default over 25 mean intervals."""
    subject = Subject(source, events)
    start, end = window = window or opening(subject)
    template, _, recorded = watched(subject, window)
    trials = template.trials[:_MOST_ROWS]
    processes = subject.repeated(-(-_SIMULATED_ROWS // len(trials)), _SIMULATED_ROWS)
    template = replace(template, trials=trials)
    made = processes[0].simulate_each(processes, template, np.random.default_rng(seed))
    simulated = [trial.times for one in made for trial in one.trials]
    row = 0
    ax = panel(ax)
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
    """The trials' rate, and the mean and 90% band of simulated copies', with their correlation.

    By default over the first 25 mean intervals. The `options` are those of `checks.psth`.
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
