"""Draw the pictures that explain the model: `python -m docs.tools.draw`."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.plots.canvas import DATA, FAINT, LEVEL, MODEL, SERIES

RISING, FALLING = SERIES[2], MODEL
STEP = 0.002
PICTURES = Path(__file__).parents[1] / "pictures"


def canvas(layout, height, **options):
    figure = Figure((6.6, height), layout="constrained")
    axes = figure.subplot_mosaic(layout, **options)
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def simulated(drift, delta, duration, seed):
    """Times, the path, its events, and where it is falling."""
    run = px.simulate(drift, delta, duration, step=STEP, return_paths=True, seed=seed)
    t, path, events = run.t, run.paths[0], run.times[0]
    falling = np.zeros(len(t), bool)
    for cycle in np.split(np.arange(len(t)), np.searchsorted(t, events)):
        # A path may touch delta between two of the steps that were kept.
        height = min(delta, path[cycle].max()) if cycle[-1] < len(t) - 1 else delta
        falling[cycle] = np.maximum.accumulate(path[cycle]) >= height
    return t, path, events, falling


def draw_path(ax, delta, t, path, events, colours):
    ax.axhline(0, color=FAINT, linewidth=0.8)
    ax.axhline(delta, color=LEVEL, linewidth=1, linestyle="--")
    for colour, shown in colours:
        ax.plot(t, np.where(shown | np.roll(shown, 1), path, np.nan), color=colour, linewidth=0.7)
    ax.plot(events, 0 * events, "o", color=DATA, markersize=4)
    ax.set_yticks([0, delta], ["0", "δ"])
    ax.set_xlim(0, t[-1])


def cycle():
    """One path, its two legs, and the events that are all we see of it."""
    delta, duration = 1.0, 10.0
    t, path, events, falling = simulated(
        drifts.ByLeg(lambda x, t: 1.5 - 3 * x, -1.5), delta, duration, 3
    )
    figure, axes = canvas("a;b", 3.5, height_ratios=[4, 1], sharex=True)
    above, below = axes.values()
    draw_path(above, delta, t, path, events, [(RISING, ~falling), (FALLING, falling)])
    above.plot([], [], color=RISING, label="rising: has yet to reach δ")
    above.plot([], [], color=FALLING, label="falling: on its way back")
    above.plot([], [], "o", color=DATA, markersize=4, label="event")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    above.set_ylabel("hidden path")
    below.vlines(events, 0, 1, DATA, linewidth=2)
    below.annotate("", (events[0], 0.3), (events[1], 0.3), arrowprops={"arrowstyle": "<->"})
    below.text(events[:2].mean(), 0.45, "one interval", ha="center")
    below.set(xlabel="time", ylabel="your\ndata", yticks=[], ylim=(0, 1.1))
    return figure


def contrast(cases, longest):
    """For each of two drifts a path, and beside them the densities of their intervals."""
    figure, axes = canvas("ac;bc", 3.0, width_ratios=[3, 2])
    lengths = torch.linspace(0.005, longest, 400, dtype=torch.float64)
    for key, colour, (label, drift, delta) in zip("ab", (SERIES[3], MODEL), cases, strict=True):
        t, path, events, _ = simulated(drift, delta, 10.0, 1)
        draw_path(axes[key], delta, t, path, events, [(colour, t >= 0)])
        axes[key].set_title(label, loc="left", color=colour, fontsize="medium")
        law = px.ExcursionLength(drift, delta, method="grid")
        axes["c"].plot(lengths, law.log_prob(lengths).exp(), color=colour)
    axes["b"].set_xlabel("time")
    axes["c"].set(xlabel="length of an interval", ylabel="density", yticks=[], xlim=(0, longest))
    axes["c"].set_ylim(bottom=0)
    return figure


def height():
    leak = drifts.OrnsteinUhlenbeck(2.0)
    return contrast([("δ = 0.4", leak, 0.4), ("δ = 0.8", leak, 0.8)], 4)


def leak():
    weak, strong = drifts.OrnsteinUhlenbeck(0.2), drifts.OrnsteinUhlenbeck(3.0)
    return contrast([("A weak leak, θ = 0.2", weak, 0.5), ("A strong leak, θ = 3", strong, 0.5)], 4)


def bias():
    leak = drifts.OrnsteinUhlenbeck(3.0)
    return contrast([("Resting at 0", leak, 0.4), ("Resting at 0.8, above δ", leak + 2.4, 0.4)], 4)


def refractory():
    leak = drifts.OrnsteinUhlenbeck(3.0)
    kicked = leak + drifts.History(12.0, 0.3)
    return contrast([("A leak alone", leak, 0.4), ("With a kick after each event", kicked, 0.4)], 4)


def push():
    slow, fast = drifts.Forward(2.0), drifts.Forward(10.0)
    return contrast([("Speed 2, δ = 1", slow, 1.0), ("Speed 10, δ = 5", fast, 5.0)], 2.5)


def excitation():
    """Events that bring the next ones forward, beside events that do not."""
    waiting = drifts.OrnsteinUhlenbeck(20.0) + drifts.ByLeg(10.0, 9.8)
    # Only the last five events count, or a burst would feed itself for ever.
    past = drifts.History(1.3, 2.0, last=5)
    cases = {
        "No memory of earlier events": waiting + drifts.ByLeg(0.0, -1.8),
        "Recent events pull the path down": waiting + drifts.ByLeg(0.0, drifts.Product(-1.0, past)),
    }
    figure, axes = canvas("a;b", 2.3, sharex=True)
    for ax, colour, (label, drift) in zip(
        axes.values(), (SERIES[3], MODEL), cases.items(), strict=True
    ):
        ax.vlines(px.simulate(drift, 0.15, 150.0, seed=1).times[0], 0, 1, colour, linewidth=0.6)
        ax.set_title(label, loc="left", color=colour, fontsize="medium")
        ax.set(yticks=[], xlim=(0, 150))
    ax.set_xlabel("time")
    return figure


def stimulus():
    """Repeated trials under one input."""

    def signal(t):
        return 2.5 * torch.sin(1.3 * t) + 2 * torch.sin(3.1 * t)

    drift = drifts.OrnsteinUhlenbeck(6.0, 0.6) + drifts.History(10.0, 0.1)
    trains = px.simulate(drift + (lambda x, t: -signal(t)), 0.3, 10.0, num_paths=25, seed=1).times
    figure, axes = canvas("a;b", 3.2, height_ratios=[1, 2], sharex=True)
    t = torch.linspace(0, 10, 500)
    axes["a"].plot(t, signal(t), color=LEVEL)
    axes["a"].set(ylabel="stimulus", yticks=[])
    axes["b"].eventplot(trains, colors=DATA, linewidths=0.9, linelengths=0.8)
    axes["b"].set(xlabel="time", ylabel="25 trials", yticks=[], xlim=(0, 10))
    return figure


def hazards():
    """The chance of an event, against the time since the last, for three drifts."""
    leak = drifts.OrnsteinUhlenbeck(6.0, 0.3)
    cases = {
        "a leak alone": (leak, 0.12),
        "a leak and a kick": (leak + drifts.History(15.0, 0.2), 0.3),
        "a steady push": (drifts.Forward(3.0), 2.0),
    }
    figure, axes = canvas("a", 2.8)
    ages = torch.linspace(0.005, 2.5, 400, dtype=torch.float64)
    for colour, (label, (drift, delta)) in zip(SERIES, cases.items(), strict=False):
        law = px.ExcursionLength(drift, delta, method="grid")
        hazard = (law.log_prob(ages) - law.log_survival(ages)).exp()
        axes["a"].plot(ages, hazard, color=colour, label=label)
    axes["a"].set(xlabel="time since the last event", ylabel="rate of events", xlim=(0, 2.5))
    axes["a"].set_ylim(bottom=0)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    for picture in (cycle, height, leak, bias, refractory, push, excitation, stimulus, hazards):
        picture().savefig(PICTURES / f"{picture.__name__}.png", dpi=130)
