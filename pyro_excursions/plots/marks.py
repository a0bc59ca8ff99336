"""The coupling between marks."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.checks import NotApplicable
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import panels, plain
from pyro_excursions.processes.offers import Cells, CoupledAxes

_DRAWS, _MOST_LISTED, _MOST_LABELLED = 200, 15, 40


def coupling(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """How each axis pushes each mark's drift: the posterior mean and 90% interval of the slope.

    A coupling is bold where its interval excludes 0. The grey diagonal is each axis's own pull.

    For a `Population` it shows `checks.coupling`. Each square's colour is the mean, and a dot
    marks those whose interval excludes 0. A second panel has the intervals of the surest.

    Args:
        fit: A finished fit of a `MultivariateProcess` or a `Population`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        NotApplicable: If the fit is of any other process.

    Example:
        >>> field = px.drifts.fields.Coordinatewise(px.drifts.OrnsteinUhlenbeck(1.0))
        >>> made, _ = px.MultivariateProcess(field, step=0.1, marks="ab").simulate_with_path(5.0)
        >>> model = px.MultivariateProcess(
        ...     px.drifts.fields.Linear(dist.Normal(-torch.eye(2), 1.0)), step=0.1
        ... )
        >>> small = px.fit(made, model, steps=10, draws=20, checks=False, progress=False)
        >>> figure = px.plots.coupling(small)
    """
    if isinstance(fit._central, Cells):
        return _between_cells(fit, ax)
    if not isinstance(fit._central, CoupledAxes):
        raise NotApplicable(
            "Only a MultivariateProcess or a Population has a coupling between marks."
        )
    processes = fit.processes(_DRAWS)
    slopes = [process.coupling(fit.events) for process in processes]
    marks, draws = slopes[0]["to"].values.tolist(), np.stack(slopes)
    mean, (low, high) = draws.mean(0), np.quantile(draws, [0.05, 0.95], axis=0)
    own = np.eye(len(marks), dtype=bool)
    limit = np.abs([low, high])[:, ~own].max(initial=0) or 1.0

    if ax is None:
        ax = panels(1)[0, 0]
        ax.figure.figure.set_size_inches(np.array([5.6, 4.4]) * max(len(marks) / 5, 1))
    colours = colormaps["RdBu_r"].with_extremes(bad="0.88")
    image = ax.imshow(np.ma.masked_array(mean, own), cmap=colours, vmin=-limit, vmax=limit)
    for cell in np.ndindex(mean.shape):
        ax.text(
            cell[1],
            cell[0],
            f"{mean[cell]:.2g}\n{low[cell]:.2g} to {high[cell]:.2g}",
            ha="center",
            va="center",
            fontsize=10 if len(marks) < 4 else 6,
            fontweight="bold" if low[cell] * high[cell] > 0 and not own[cell] else "normal",
            color="white" if abs(mean[cell]) > 0.6 * limit and not own[cell] else "black",
        )
    ax.set_xticks(range(len(marks)), marks, parse_math=False)
    ax.set_yticks(range(len(marks)), marks, parse_math=False)
    title = "Coupling: mean and 90% interval"
    if processes[0].caveats(fit.events):
        title += "\nSigns are not identified by these data"
    ax.set(xlabel="from the axis of", ylabel="to the drift of", title=title)
    ax.figure.colorbar(image, ax=ax, label="slope, per unit of time", shrink=0.8)
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure


def _between_cells(fit: Fit, ax: Axes | None) -> Figure:
    weights = checks.coupling(fit, draws=_DRAWS)
    names, draws = [plain(name) for name in weights["to"].values], weights.to_numpy()
    mean, (low, high) = draws.mean(0), np.quantile(draws, [0.05, 0.95], axis=0)
    uncertain = len(draws) > 1
    if ax is None:
        ax, side = panels(1, 2, width_ratios=[3, 1])[0]
        ax.figure.figure.set_size_inches(7.6, 4.8)
        sureness = abs(mean) / (high - low) if uncertain else abs(mean)
        order = np.argsort(-sureness, axis=None)[: min(np.isfinite(mean).sum(), _MOST_LISTED)]
        at, places = np.unravel_index(order, mean.shape), np.arange(len(order))
        side.axvline(0, color="0.55", linewidth=0.8)
        side.hlines(places, low[at], high[at], color="0.15")
        side.plot(mean[at], places, "o", color="0.15", markersize=3)
        pairs = [f"{names[source]} → {names[target]}" for target, source in zip(*at, strict=True)]
        side.set_yticks(places, pairs, fontsize="small", parse_math=False)
        side.set(ylim=(len(order) - 0.5, -0.5), xlabel="weight, 90% interval")
    limit = np.nanmax(abs(mean)) or 1.0
    colours = colormaps["RdBu_r"].with_extremes(bad="0.88")
    image = ax.imshow(np.ma.masked_invalid(mean), cmap=colours, vmin=-limit, vmax=limit)
    rows, columns = np.nonzero((low * high > 0) & uncertain)
    ax.plot(columns, rows, ".", color="black", markersize=min(8, 90 / len(names)))
    shown = range(0, len(names), -(-len(names) // _MOST_LABELLED))
    size, labels = "small" if len(names) < 16 else "xx-small", [names[at] for at in shown]
    ax.set_xticks(shown, labels, rotation=90 * (len(names) > 8), fontsize=size, parse_math=False)
    ax.set_yticks(shown, labels, fontsize=size, parse_math=False)
    title = "Coupling; a dot where the 90% interval excludes 0" if uncertain else "Coupling"
    ax.set(xlabel="from the events of", ylabel="to the cell")
    ax.set_title(title, fontsize="medium")
    ax.figure.colorbar(image, ax=ax, shrink=0.7)
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure
