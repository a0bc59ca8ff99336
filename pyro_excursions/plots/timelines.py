"""Plots along the time of one trial."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.checks.hidden import on_user_scale
from pyro_excursions.checks.recovery import free_paths
from pyro_excursions.checks.subject import Subject
from pyro_excursions.drifts.past import Past
from pyro_excursions.errors import InputError
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import (
    DATA,
    FAINT,
    LEVEL,
    MODEL,
    band,
    finish,
    in_unit,
    panel,
    panels,
    plain,
    rug,
)
from pyro_excursions.processes.offers import OneDiffusion, UserScale
from pyro_excursions.processes.process import Process

_MOST_MARKS, _SHOWN_INTERVALS = 6, 10


def _within(times: np.ndarray, span: Any) -> np.ndarray:
    return times[(times >= float(span[0])) & (times <= float(span[-1]))]


def _levels(ax: Axes, subject: Subject, process: Process, index: int, times: np.ndarray) -> None:
    """The level of the events, and delta where the process has one."""
    heights = [0.0]
    if isinstance(process, OneDiffusion):
        group = torch.tensor([process.group_of(subject.events)[index]])
        delta = float(process.law(Past.alone(torch.zeros((), dtype=torch.float64)), group).delta)
        heights += [delta, -delta] if subject.central.geometry.two_sided else [delta]
    elif isinstance(process, UserScale):
        # Where axes mix, the events' level is not a line on any one of them.
        return
    for place, height in enumerate(heights):
        level = on_user_scale(process, np.full(len(times), height), times)
        style: dict[str, Any] = {"color": LEVEL, "ls": "--"} if place else {"color": FAINT}
        ax.plot(times, level, linewidth=0.9, label="δ" if place == 1 else "", **style)


def _state_label(subject: Subject) -> str:
    own_scale = isinstance(subject.central, UserScale)
    return "state" if own_scale else in_unit("state", subject.events, "√{}")


def hidden_path(
    source: Fit | Process, events: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot the hidden path given the events: its median, its 90% band and one draw.

    Args:
        source, events, **options: As for `checks.hidden_path`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure. A process with an axis for each mark gets a panel for each, up to six.

    Raises:
        InputError: If `ax` is given and several panels are needed.

    Example:
        >>> figure = px.plots.hidden_path(fit, window=(0.1, 0.13), draws=5)
    """
    subject = Subject(source, events)
    paths = checks.hidden_path(source, events, **options)
    index, times = subject.trial_index(options.get("trial")), paths["time"].to_numpy()
    trial = subject.events.trials[index]
    marks = paths["mark"].to_numpy().tolist()[:_MOST_MARKS] if "mark" in paths.dims else [None]
    if ax is not None and len(marks) > 1:
        raise InputError("This plot has a panel for each mark, so it takes no ax.")
    axes = [ax] if ax is not None else list(panels(len(marks), sharex=True)[:, 0])
    for one, mark in zip(axes, marks, strict=True):
        own = paths if mark is None else paths.sel(mark=mark)
        one.plot(times, own[0], color="0.45", linewidth=0.5, label="one draw")
        band(one, times, own, "median, 90% band", linewidth=1.2)
        _levels(one, subject, subject.central, index, times)
        rug(one, _within(trial.times if mark is None else trial.times[trial.marks == mark], times))
        one.margins(x=0.01, y=0.1)
        xlabel = in_unit("time", subject.events) if one is axes[-1] else ""
        ylabel = _state_label(subject) if mark is None else plain(mark)
        figure = finish(one, xlabel, ylabel, legend=one is axes[0])
    return figure


def voltage(
    source: Fit | Process, events: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot a neuron's voltage as the spikes reveal it, with its 90% band, and the threshold.

    Args:
        source, events, **options: As for `checks.voltage`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        NotApplicable: As `checks.voltage` does.

    Example:
        >>> figure = px.plots.voltage(fit, window=(0.1, 0.13), draws=5)
    """
    subject, found, ax = (
        Subject(source, events),
        checks.voltage(source, events, **options),
        panel(ax),
    )
    trial = subject.events.trials[subject.trial_index(options.get("trial"))]
    band(ax, found["time"], found["voltage"], "voltage, 90% band", linewidth=1.2)
    ax.margins(x=0.01, y=0.2)
    limits = ax.get_ylim()
    # Just after a spike the threshold is far above the voltage, and would flatten it.
    threshold = found["threshold"].median("draw")
    ax.plot(found["time"], threshold, "--", color=LEVEL, lw=0.9, label="threshold")
    ax.set_ylim(limits)
    rug(ax, _within(trial.times, found["time"]))
    return finish(ax, in_unit("time", subject.events), "voltage, up to a scale and offset")


def paths(fit: Fit, *, duration: float | None = None, count: int = 3, seed: int = 0) -> Figure:
    """Plot new paths simulated from the fit, with delta and the events that they make.

    Args:
        fit: A finished fit.
        duration: How long to simulate. By default ten mean intervals.
        count: How many paths, each from another posterior draw.
        seed: For the simulation.

    Returns:
        The figure.

    Raises:
        NotApplicable: If the process is on a clock or has several axes.

    Example:
        >>> figure = px.plots.paths(fit, count=2)
    """
    subject, rng = Subject(fit), np.random.default_rng(seed)
    index, processes = subject.trial_index(None), subject.repeated(count, count)
    if duration is None:
        duration = _SHOWN_INTERVALS * fit.events.mean_interval
    times, states, made = free_paths(subject, processes, index, duration, 1, 1500, rng)
    axes = panels(count, height=max(3.6, 1.1 * count), sharex=True, sharey=True)[:, 0]
    for ax, process, state, events in zip(axes, processes, states, made, strict=True):
        ax.plot(times, on_user_scale(process, state[0], times), color=MODEL, lw=0.6, label="path")
        _levels(ax, subject, process, index, times)
        rug(ax, events.trials[0].times)
        ax.margins(x=0.01, y=0.15)
        xlabel = in_unit("time", fit.events) if ax is axes[-1] else ""
        ylabel = _state_label(subject) if ax is axes[count // 2] else ""
        figure = finish(ax, xlabel, ylabel, legend=ax is axes[0])
    return figure


def intensity(
    source: Fit | Process, events: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot the conditional intensity, the rate of events given all before, with its 90% band.

    Args:
        source, events, **options: As for `checks.intensity`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: As `checks.intensity` does.

    Example:
        >>> figure = px.plots.intensity(fit, window=(0.1, 0.15), draws=5)
    """
    subject = Subject(source, events)
    rates = checks.intensity(source, events, **options)
    trial = subject.events.trials[subject.trial_index(options.get("trial"))]
    ax = panel(ax)
    band(ax, rates["time"], rates, "median, 90% band", linewidth=1.2)
    rug(ax, _within(trial.times, rates["time"]))
    ax.margins(x=0.01, y=0.08)
    return finish(ax, in_unit("time", subject.events), in_unit("rate", subject.events, "1/{}"))


def forecast(
    source: Fit | Process, events: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot when each of the next events will come, with its 50% and 90% intervals.

    Args:
        source, events, **options: As for `checks.forecast`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: As `checks.forecast` does.

    Example:
        >>> figure = px.plots.forecast(fit, count=3, draws=20)
    """
    subject = Subject(source, events)
    times = checks.forecast(source, events, **options)
    trial = subject.events.trials[subject.trial_index(options.get("trial"))]
    ax = panel(ax)
    now, order = times.attrs["now"], times["event"].to_numpy()
    waits = times.to_numpy() - now
    levels = np.quantile(waits, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="nearest")
    # A bar whose end lies beyond the horizon runs off the plot.
    edge = 1.08 * levels[np.isfinite(levels)].max(initial=0) or 1.0
    levels = levels.clip(max=2 * edge)
    ax.hlines(order, levels[0], levels[4], color=MODEL, linewidth=1.2, label="90%")
    ax.hlines(order, levels[1], levels[3], color=MODEL, linewidth=5, label="50%")
    ax.plot(levels[2], order, "o", color="white", markeredgecolor=MODEL, label="median")
    past = trial.times[-3:] - now
    ax.plot(past, np.arange(1 - len(past), 1), "v", color=DATA, label="observed")
    ax.axvline(0, color=FAINT, linewidth=0.8)
    ax.set_xlim(right=edge)
    ax.locator_params(axis="y", integer=True)
    return finish(ax, in_unit(f"time after {now:.6g}", subject.events), "event")


def recovered_stimulus(
    source: Fit | Process, events: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot the estimate of an input that the fit never saw, beside the true one if it is given.

    Args:
        source, events, **options: As for `checks.recovered_stimulus`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: As `checks.recovered_stimulus` does.

    Example:
        >>> process = px.ExcursionProcess(lambda x, t: -2 * x + 2 * torch.sin(t), delta=0.5)
        >>> made = px.simulate(process.drift, process.delta, duration=20.0, seed=0).events
        >>> figure = px.plots.recovered_stimulus(process, made)
    """
    found, ax = checks.recovered_stimulus(source, events, **options), panel(ax)
    times = found.recovered["time"]
    xlabel = in_unit("time", Subject(source, events).events)
    if found.truth is None:
        band(ax, times, found.input, "median, 90% band", linewidth=1)
        return finish(ax, xlabel, "input that brings events on")
    ax.plot(times, found.truth, color=DATA, linewidth=0.8, label="true signal")
    truth = found.truth

    def scaled(draws: Any) -> Any:
        """With the truth's mean and sd, and its own sign."""
        spread = float(draws.mean("draw").std()) or 1.0
        return (draws - draws.mean()) * (truth.std() / spread) + truth.mean()

    label = f"log E|Z|, r = {found.correlation:.2f}"
    ax.plot(times, scaled(found.draws).mean("draw"), color=FAINT, linewidth=0.6, label=label)
    if np.isfinite(found.input_correlation or np.nan):
        label = f"fitted input, r = {found.input_correlation:.2f}"
        band(ax, times, scaled(found.input), label, linewidth=1.2)
    return finish(ax, xlabel, "signal")
