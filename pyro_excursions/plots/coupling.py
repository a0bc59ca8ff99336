"""The coupling between marks."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions.errors import InputError
from pyro_excursions.model.multivariate import MultivariateProcess

_DRAWS = 200


def coupling(fit: Any, ax: Axes | None = None) -> Figure:
    """How each axis pushes each mark's drift: the posterior mean and 90% interval of the slope.

    A coupling is bold where its interval excludes 0. The grey diagonal is each axis's own pull.
    """
    processes = fit.processes(_DRAWS)
    if not isinstance(processes[0], MultivariateProcess):
        raise InputError("Only a MultivariateProcess has a coupling between marks.")
    slopes = [process.coupling(fit.events) for process in processes]
    marks, draws = slopes[0]["to"].values.tolist(), np.stack(slopes)
    mean, (low, high) = draws.mean(0), np.quantile(draws, [0.05, 0.95], axis=0)
    own = np.eye(len(marks), dtype=bool)
    limit = np.abs([low, high])[:, ~own].max(initial=0) or 1.0

    if ax is None:
        side = max(3.6, 0.9 * len(marks))
        ax = Figure(figsize=(side + 2, side + 0.8), layout="constrained").subplots()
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
