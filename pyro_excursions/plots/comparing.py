"""How far each model is behind the best."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions.errors import InputError
from pyro_excursions.fitting.yardsticks import YARDSTICKS
from pyro_excursions.plots.canvas import FAINT, MODEL, finish, panels, plain


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Plot each model's difference from the best, with two standard errors to either side.

    A model whose bar reaches 0 may be as good as the best. The yardsticks are grey.

    Args:
        table: What `compare` returned.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: If the table is not from `compare`.

    Example:
        >>> figure = px.plots.comparison(px.compare(events, [], progress=False))
    """
    needed = ["model", "log_density", "difference", "standard_error"]
    if not (isinstance(table, pd.DataFrame) and len(table) and set(needed) <= set(table)):
        raise InputError("comparison takes the table that compare returns.")
    ax = panels(1, height=1.3 + 0.35 * len(table))[0, 0] if ax is None else ax
    ax.axvline(0, color=FAINT, linewidth=0.8)
    labels = []
    for place, (name, score, difference, error) in enumerate(table[needed].to_numpy()):
        colour = FAINT if name in YARDSTICKS else MODEL
        ax.errorbar(difference, place, xerr=2 * error, fmt="o", color=colour, capsize=3, ms=4)
        labels.append(f"{plain(name)} ({score:.3f})")
    ax.set_yticks(range(len(table)), labels, parse_math=False)
    ax.set_ylim(len(table) - 0.5, -0.5)
    return finish(ax, "nats an interval, less the best (± 2 standard errors)")
