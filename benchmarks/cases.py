"""The recordings and models on which this tree is compared with the first release.

Both packages import this file, so it uses only what they have in common.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import pyro_excursions as px
from pyro_excursions.fitting.preparation import prepare

try:
    from pyro_excursions import builtin
    from pyro_excursions.program.program import Program, resolve
except ImportError:
    # Where the releases keep them.
    from pyro_excursions.model import builtin
    from pyro_excursions.model.program import Program, resolve

MODELS = Path(__file__).parents[1] / "models"
# The same sites in both packages.
STIMULUS = getattr(builtin, "stimulus_of_format_1", "stimulus")
PULSED_TRUTH = {"theta": 1.0, "w": 2.0, "eta": 1.0, "delta": 0.5}


def pulsed(count: int = 450) -> px.Events:
    """`-x + 2 exp(-(t - S))` with delta 0.5, where S is a Poisson train's last event.

    The simulation is plain Euler, here, so that both packages get the very same events.
    """
    rng, step = np.random.default_rng(0), 0.002
    pulses = np.cumsum(rng.exponential(2.0, 2 * count))
    clock = np.arange(pulses[0], pulses[-1], step)
    push = 2 * np.exp(pulses[np.searchsorted(pulses, clock, "right") - 1] - clock)
    times, x, rising = [], 0.0, True
    for t, kick in zip(clock, push * step + rng.normal(0, step**0.5, len(clock)), strict=True):
        x += kick - x * step
        if rising:
            rising = x < 0.5
        elif x <= 0:
            times.append(t + step * rng.random())
            x, rising = 0.0, True
    return px.read_events(np.array(times[:count])).with_stimulus(px.Signal(pulses))


def cortex(folder: str) -> px.Events:
    """The odd trials, up to 14 s, of `cortex_spikes.csv` and `cortex_stimulus.csv`."""
    events = px.read_events(Path(folder, "cortex_spikes.csv"))
    odd = [replace(one, times=one.times[one.times < 14]) for one in events.trials[::2]]
    stimulus = px.read_stimulus(Path(folder, "cortex_stimulus.csv"))
    return replace(events, trials=odd).with_stimulus(stimulus)


def repeated(events: px.Events, times: int) -> px.Events:
    return replace(events, trials=list(events.trials) * times)


def program_of(name: str, folder: str = "", times: int = 1) -> Any:
    """A model on its recording, which is there `times` over."""
    model: Any = {"history": "history", "exogenous": MODELS / "exogenous.py"}.get(name, STIMULUS)
    if name == "exogenous":
        events = pulsed()
    else:
        events = cortex(folder) if name == "cortex" else px.datasets.grasshopper(stimulus=True)
    function, _ = resolve(model)
    events, _ = prepare(repeated(events, times), None, function, "merge", "auto", None)
    return Program(function, events)
