"""The recordings and models on which this tree is compared with the first release.

Both packages import this file, so it uses only what they have in common.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import pyro_excursions as px
from pyro_excursions.fitting.preparation import prepare
from pyro_excursions.model.program import Program, resolve

MODELS = Path(__file__).parents[1] / "models"


def pulsed(count: int = 450) -> px.Events:
    """A leaky path under the pulses of a Poisson train."""
    pulses = np.cumsum(np.random.default_rng(0).exponential(2.0, 4 * count))
    drift = px.drifts.OrnsteinUhlenbeck(1.0) + px.drifts.Pulses(2.0, 1.0, pulses)
    events = px.simulate(drift, 0.5, num_events=count, seed=0).events
    return events.with_stimulus(px.Signal(pulses))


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
    model: Any = {"history": "history", "exogenous": MODELS / "exogenous.py"}.get(name, "stimulus")
    if name == "exogenous":
        events = pulsed()
    else:
        events = cortex(folder) if name == "cortex" else px.datasets.grasshopper(stimulus=True)
    function, _ = resolve(model)
    events, _ = prepare(repeated(events, times), None, function, "merge", "auto", None)
    return Program(function, events)
