"""The posterior of the main parameters."""

import numpy as np
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.datasets import flattened
from pyro_excursions.plots.canvas import FAINT, MODEL, WIDTH, finish, panels, plain

_MOST_PAIRED, _MOST_COMPARED, _COLUMNS = 5, 9, 3
_LONG_TAIL = 5


def _main_parameters(fit: Fit, count: int) -> dict[str, np.ndarray]:
    """The draws of those that vary, with single numbers before the entries of vectors."""
    columns = flattened(fit.posterior, named=True)
    varying = {name: draws for name, draws in columns.items() if np.ptp(draws) > 0}
    if not varying:
        raise checks.NotApplicable("A fit of the mode alone has no spread to show.")
    return {name: varying[name] for name in sorted(varying, key=lambda name: "[" in name)[:count]}


def pairs(fit: Fit) -> Figure:
    """Plot the posterior draws of each pair of the first five parameters.

    Args:
        fit: A finished fit.

    Returns:
        The figure. A narrow ridge means that the data fix only a combination of two parameters.
        Red crosses are divergences.

    Raises:
        NotApplicable: If the fit is of the mode alone, or has one parameter.

    Example:
        >>> figure = px.plots.pairs(fit)
    """
    draws = _main_parameters(fit, _MOST_PAIRED)
    names, size = list(draws), len(draws) - 1
    if not size:
        raise checks.NotApplicable("There is only one parameter.")
    stats = fit._groups.get("sample_stats")
    diverged = np.zeros(0, int) if stats is None else stats["diverging"].to_numpy().ravel()
    axes = panels(size, size, height=0.9 * WIDTH, sharex="col", sharey="row")
    for (row, column), ax in np.ndenumerate(axes):
        x, y = names[column], names[row + 1]
        ax.set_visible(column <= row)
        ax.plot(draws[x], draws[y], ".", color=MODEL, markersize=1.5, alpha=0.35)
        ax.plot(draws[x][diverged], draws[y][diverged], "x", color="red", markersize=4)
        ax.tick_params(labelsize="x-small")
        ax.locator_params(nbins=3)
        figure = finish(ax, plain(x) if row == size - 1 else "", "" if column else plain(y))
    return figure


def priors(fit: Fit) -> Figure:
    """Plot the prior and the posterior of each of the first nine parameters, at the same height.

    Args:
        fit: A finished fit.

    Returns:
        The figure. A narrow posterior may still follow another parameter's prior, which
        `checks.sensitivity` tells.

    Raises:
        NotApplicable: If the fit is of the mode alone, or was made with `checks=False`.

    Example:
        >>> figure = px.plots.priors(fit)
    """
    if "prior" not in fit._groups:
        raise checks.NotApplicable("This fit has no draws from its priors.")
    draws = _main_parameters(fit, _MOST_COMPARED)
    before = flattened(fit._groups["prior"], named=True)
    columns = min(len(draws), _COLUMNS)
    rows = -(-len(draws) // columns)
    axes = panels(rows, columns, height=1.5 * rows + 0.6).ravel()
    for ax in axes[len(draws) :]:
        ax.set_visible(False)
    for ax, (name, after) in zip(axes, draws.items(), strict=False):
        prior = before[name][np.isfinite(before[name])]
        # On a linear axis, a long tail would squeeze all the rest into one bin.
        ends = np.quantile(np.append(prior, after), [0, 0.5, 1])
        wide = ends[0] > 0 and ends[2] > _LONG_TAIL * ends[1]
        ax.set_xscale("log" if wide else "linear")
        for label, values, colour in (("prior", prior, FAINT), ("posterior", after, MODEL)):
            edges = (np.geomspace if wide else np.linspace)(values.min(), values.max(), 25)
            counts, label = np.histogram(values, edges)[0], label if ax is axes[0] else ""
            ax.stairs(counts / counts.max(), edges, fill=True, color=colour, alpha=0.6, label=label)
        ax.set_yticks([])
        ax.tick_params(labelsize="x-small")
        ax.tick_params(which="minor", labelbottom=False)
        ax.locator_params(axis="x", **{"numticks" if wide else "nbins": 4})
        figure = finish(ax, plain(name), legend=False)
    figure.legend(loc="outside upper left", ncols=2, frameon=False, fontsize="small")
    return figure
