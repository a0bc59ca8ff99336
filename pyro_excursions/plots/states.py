"""The hidden states over time."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.checks.subject import Subject
from pyro_excursions.errors import InputError
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import SERIES, finish, in_unit, panels
from pyro_excursions.processes.process import Process

# More bars than this would be thinner than a pixel, so neighbours are averaged.
_MOST_BARS = 300


def regimes(
    source: Fit | Process,
    events: Any = None,
    *,
    trial: int | None = None,
    window: tuple[float, float] | None = None,
    **options: Any,
) -> Figure:
    """Plot each interval in the colour of its likeliest state, above the chance of each state.

    Args:
        source, events, **options: As for `checks.regimes`.
        trial: Its position. By default the one with the most events.
        window: The times to show. By default the whole trial.

    Returns:
        The figure.

    Raises:
        InputError: If the window holds no interval.
        NotApplicable: If the process has no regimes.

    Example:
        >>> quick, slow = (px.ExcursionProcess(px.drifts.Forward(v), 0.1) for v in (40.0, 15.0))
        >>> process = px.RegimeProcess([quick, slow], [[0.9, 0.1], [0.2, 0.8]])
        >>> figure = px.plots.regimes(process, events)
    """
    subject, chances = Subject(source, events), checks.regimes(source, events, **options)
    start, end = window or (-np.inf, np.inf)
    shown = (chances["trial"] == subject.trial_index(trial)) & (chances["time"] >= start)
    chances = chances.mean("draw")[(shown & (chances["time"] <= end)).to_numpy()]
    if not len(chances):
        raise InputError("The window holds no scored interval of this trial.")
    times, lengths, table = (
        one.to_numpy() for one in (chances["time"], chances["length"], chances)
    )
    count = table.shape[1]
    colours = SERIES if count <= len(SERIES) else colormaps["tab20"](np.arange(count) % 20)
    top, bottom = panels(2, height=4.2, sharex=True, height_ratios=[2, 1])[:, 0]
    size = 4 if len(times) < 500 else 2
    for state, colour in zip(range(count), colours, strict=False):
        own = table.argmax(1) == state
        top.plot(times[own], lengths[own], ".", color=colour, ms=size, label=f"state {state}")
    blocks = np.array_split(np.arange(len(times)), min(len(times), _MOST_BARS))
    edges = [times[0] - lengths[0], *(times[block[-1]] for block in blocks)]
    means = np.array([table[block].mean(0) for block in (blocks[0], *blocks)])
    bottom.stackplot(edges, means.T, colors=colours, step="pre", linewidth=0)
    bottom.set_ylim(0, 1)
    bottom.margins(x=0)
    finish(top, "", in_unit("interval", subject.events))
    return finish(bottom, in_unit("time", subject.events), "chance of each state")
