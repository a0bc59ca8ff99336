"""The coupling between marks."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions.checks import NotApplicable
from pyro_excursions.fitting import Fit
from pyro_excursions.model.clocked.multivariate import MultivariateProcess
from pyro_excursions.plots.canvas import panels

_DRAWS = 200


def coupling(fit: Fit, *, ax: Axes | None = None) -> Figure:
    """How each axis pushes each mark's drift: the posterior mean and 90% interval of the slope.

    A coupling is bold where its interval excludes 0. The grey diagonal is each axis's own pull.

    Args:
        fit: A finished fit of a `MultivariateProcess`.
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
    if not isinstance(fit._central, MultivariateProcess):
        raise NotApplicable("Only a MultivariateProcess has a coupling between marks.")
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
