"""The pictures by which models of choices and response times are judged."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.checks.choosing import By, conditions, responses
from pyro_excursions.checks.subject import Subject
from pyro_excursions.errors import InputError
from pyro_excursions.events.choices import NO_RESPONSE
from pyro_excursions.fitting import Fit
from pyro_excursions.formulas.design import level_name
from pyro_excursions.plots.canvas import (
    DATA,
    FAINT,
    MODEL,
    SERIES,
    band,
    finish,
    panel,
    panels,
    plain,
)
from pyro_excursions.processes.process import Process

_MOST_PANELS = 24
_MODEL_LABEL = "model, with 90% band"


def _grid(count: int, **options: Any) -> list[Axes]:
    if count > _MOST_PANELS:
        raise InputError(f"That takes {count} panels, and {_MOST_PANELS} fit: ask for fewer.")
    columns = 1 if count == 1 else 2 if count <= 4 else 3
    axes = list(panels(-(-count // columns), columns, **options).flat)
    for spare in axes[count:]:
        spare.set_visible(False)
    return axes[:count]


def _finished(axes: list[Axes], xlabel: str, ylabel: str) -> Figure:
    figure = finish(axes[0], legend=False)
    for label, text in ((figure.supxlabel, xlabel), (figure.supylabel, ylabel)):
        label(text, fontsize="medium", parse_math=False)
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside upper left",
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    return figure


def response_times(fit: Fit, by: By = None) -> Figure:
    """Plot mirrored histograms: the upper bound's response times above the axis, the lower's below.

    Args:
        fit, by: As for `checks.choices`. Each condition has a panel; `by=[]` pools them.

    Returns:
        The figure. Each histogram's area is the share of its response.

    Raises:
        InputError: As `checks.choices` does, or if there are more than 24 conditions.

    Example:
        >>> table = px.datasets.choices(60)
        >>> ddm = px.fit(table, "ddm", sampler="map", checks=False, progress=False)
        >>> figure = px.plots.response_times(ddm, by=[])
    """
    (codes, levels), (times, signs) = conditions(fit, by), responses(fit)
    count = int(np.clip(1.3 * np.sqrt(len(codes) / len(levels)), 10, 45))
    edges, width = np.linspace(0, 1.05 * np.nanquantile(times[0], 0.995), count + 1, retstep=True)
    axes = _grid(len(levels), sharex=True, sharey=True)
    for code, (ax, level) in enumerate(zip(axes, levels, strict=True)):
        rows = codes == code
        for side in (1, -1):
            chosen = (one[rows & (its == side)] for one, its in zip(times, signs, strict=True))
            own, *others = (side * np.histogram(t, edges)[0] / (rows.sum() * width) for t in chosen)
            ax.stairs(own, edges, fill=True, color="0.8", label="data" * (side > 0))
            band(ax, edges[1:] - width / 2, others, _MODEL_LABEL * (side > 0), linewidth=1)
        ax.axhline(0, color=FAINT, linewidth=0.6)
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
        if len(levels) > 1:
            title = plain(f"{levels.name} {level_name(level)}")
            ax.set_title(title, fontsize="small", parse_math=False)
    upper, lower = map(plain, fit._central.marks)
    return _finished(axes, "response time (s)", f"density: {upper} above, {lower} below")


def quantile_probability(fit: Fit, by: By = None, *, ax: Axes | None = None) -> Figure:
    """Plot five quantiles of each response's times against its probability, for each condition.

    Args:
        fit, by: As for `checks.choices`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure. The data are dots, and the model's 90% intervals are crosses.

    Raises:
        InputError: As `checks.choices` does.

    Example:
        >>> table = px.datasets.choices(60)
        >>> ddm = px.fit(table, "ddm", sampler="map", checks=False, progress=False)
        >>> figure = px.plots.quantile_probability(ddm)
    """
    found, ax = checks.choices(fit, by), panel(ax)
    shares, times = found["share"], found["quantiles"]
    x, y = shares.observed.broadcast_like(times.observed).to_numpy(), times.observed.to_numpy()
    across, along = (
        one.replicated.fillna(one.replicated.mean("draw"))
        .quantile([0.05, 0.5, 0.95], "draw", skipna=False)
        .to_numpy()
        for one in (
            shares,
            checks.Predictive(times.observed, times.replicated.rename(quantile="q")),
        )
    )
    across = np.broadcast_to(across[..., None], along.shape)
    for place, response in enumerate(shares.observed["response"].to_numpy()):
        if (shown := np.isfinite(y[:, place])).any():
            (left, middle, right), (low, level, high) = (
                v[:, :, place][:, shown] for v in (across, along)
            )
            style: dict[str, Any] = {"color": SERIES[place], "linewidth": 1, "alpha": 0.5}
            ax.hlines(level, left, right, **style)
            ax.vlines(middle, low, high, **style)
            dots = x[:, place][shown], y[:, place][shown]
            ax.plot(
                *dots, "o", color=SERIES[place], markersize=4, label=f"response {plain(response)}"
            )
    ax.set_xlim(-0.02, 1.02)
    return finish(ax, "probability of the response", "quantiles of its time (s)")


def _curve(ax: Axes, found: checks.Predictive, place: int, colour: str, label: str) -> None:
    """One response's values by condition: the data as dots, over the model's band."""
    levels, draws = found.observed["condition"].to_numpy(), found.replicated[:, :, place]
    if levels.dtype.kind == "f" and len(levels) > 1:
        x = levels
        band(ax, x, draws, _MODEL_LABEL * (not place), colour)
    else:
        x = np.arange(len(levels)) + 0.12 * place
        low, high = draws.fillna(draws.mean("draw")).quantile([0.05, 0.95], "draw", skipna=False)
        style: dict[str, Any] = {"color": colour, "alpha": 0.35, "linewidth": 8}
        ax.vlines(x, low, high, label=_MODEL_LABEL * (not place), **style)
        ax.set_xticks(range(len(x)), [plain(level_name(one)) for one in levels], parse_math=False)
        ax.set_xlim(-0.5, len(x) - 0.5)
    ax.plot(
        x,
        found.observed[:, place],
        "o",
        color=DATA if label == "data" else colour,
        markersize=5,
        label=label,
    )


def psychometric(fit: Fit, by: By = None, *, ax: Axes | None = None) -> Figure:
    """Plot the share of the upper bound's response in each condition, with the model's 90% band.

    Args:
        fit, by, ax: As for `quantile_probability`.

    Returns:
        The figure.

    Raises:
        InputError: As `checks.choices` does.

    Example:
        >>> table = px.datasets.choices(60)
        >>> ddm = px.fit(table, "ddm", sampler="map", checks=False, progress=False)
        >>> figure = px.plots.psychometric(ddm, "coherence")
    """
    found, ax = checks.choices(fit, by)["share"], panel(ax)
    _curve(ax, found, 0, MODEL, "data")
    ax.set_ylim(-0.03, 1.03)
    ylabel = f"share of the response {plain(fit._central.marks[0])}"
    return finish(ax, plain(found.observed.attrs["by"]), ylabel)


def chronometric(fit: Fit, by: By = None, *, ax: Axes | None = None) -> Figure:
    """Plot each response's mean time in each condition, with the model's 90% band.

    Args:
        fit, by, ax: As for `quantile_probability`.

    Returns:
        The figure.

    Raises:
        InputError: As `checks.choices` does.

    Example:
        >>> table = px.datasets.choices(60)
        >>> ddm = px.fit(table, "ddm", sampler="map", checks=False, progress=False)
        >>> figure = px.plots.chronometric(ddm, "coherence")
    """
    found, ax = checks.choices(fit, by)["mean_rt"], panel(ax)
    for place, response in enumerate(found.observed["response"].to_numpy()):
        if response != NO_RESPONSE:
            _curve(ax, found, place, SERIES[place], f"response {plain(response)}")
    return finish(ax, plain(found.observed.attrs["by"]), "mean response time (s)")


@torch.no_grad()
def _bounds(subject: Subject, row: int, times: np.ndarray) -> np.ndarray:
    """Those of the central draw; with regimes, of its first state."""
    rows = np.full(len(times), row)
    likelihood = subject.by_term("evidence")
    cases = likelihood.law(subject.central).cases(torch.from_numpy(times), likelihood.places[rows])
    assert cases is not None
    law, ages, which = cases
    return (law.take(which).bound_at(ages) + 0 * ages).numpy()


def decision_paths(
    source: Fit | Process,
    events: Any = None,
    *,
    rows: Sequence[int] | None = None,
    draws: int = 100,
    seed: int = 0,
) -> Figure:
    """Plot where the evidence probably was, given a row's choice and time, between its bounds.

    Args:
        source, events, rows, draws, seed: As for `checks.decision_paths`.

    Returns:
        The figure, with a panel for each row.

    Raises:
        InputError: As `checks.decision_paths` does, or if there are more than 24 rows.

    Example:
        >>> process, table = px.ChoiceProcess(1.0, 1.0, delay=0.2), px.datasets.choices(9)
        >>> figure = px.plots.decision_paths(process, table, rows=[0], draws=10)
    """
    found = checks.decision_paths(source, events, rows=rows, draws=draws, seed=seed)
    subject, axes = Subject(source, events), _grid(found.sizes["row"], sharex=True, sharey=True)
    for ax, own in zip(axes, found.transpose("row", ...), strict=True):
        times, row = own["time"].to_numpy(), int(own["row"])
        band(ax, times, own, "median, with 90% band")
        ax.plot(times, own[0], color=MODEL, linewidth=0.5, label="one path")
        if not hasattr(subject.central, "states"):
            bounds = _bounds(subject, row, times)
            ax.plot(times, bounds, times, -bounds, color=SERIES[1], linewidth=1)
            ax.lines[-1].set_label("bounds")
        title = plain(f"row {row}: {own['response'].item()} at {times[-1]:.2f} s")
        ax.set_title(title, fontsize="small", parse_math=False)
    return _finished(axes, "time since the stimulus (s)", "evidence")
