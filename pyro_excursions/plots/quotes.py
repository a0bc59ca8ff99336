"""The fair price behind bids and asks."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.checks.subject import Subject
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import SERIES, band, finish, in_unit, panel, plain
from pyro_excursions.processes.process import Process


def fair_price(
    source: Fit | Process, events: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    """Plot the quotes, with the median and the 90% band of the fair price behind them.

    Args:
        source, events, **options: As for `checks.fair_price`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        InputError: As `checks.fair_price` does.

    Example:
        >>> market = px.BidAskProcess(px.drifts.OrnsteinUhlenbeck(0.8), 0.5, initial_price=0.0)
        >>> quotes, truth = market.simulate_with_path(20.0)
        >>> figure = px.plots.fair_price(market, quotes, draws=10)
    """
    subject = Subject(source, events)
    prices = checks.fair_price(source, events, **options)
    trial = subject.events.trials[subject.trial_index(options.get("trial"))]
    ax, times = panel(ax), prices["time"].to_numpy()
    band(ax, times, prices, "fair price, 90% band", linewidth=1.2)
    shown = (trial.times >= times[0]) & (trial.times <= times[-1])
    for mark, marker, colour in zip(subject.central.marks, "^v", SERIES[2:0:-1], strict=True):
        own = shown & (trial.marks == mark)
        ax.plot(trial.times[own], trial.values["price"][own], marker, c=colour, label=plain(mark))
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, in_unit("time", subject.events), "price")
