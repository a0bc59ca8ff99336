"""The models that `fit` knows by name.

Each is a Pyro function of the events. Its priors are stated in mean intervals, so they suit any
time unit, and what it reports is in the events' own unit. Sites that begin with an underscore are
coordinates chosen for the sampler's sake, and are not reported.
"""

import math
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch

from pyro_excursions import drifts
from pyro_excursions.events import Events
from pyro_excursions.model.aftershocks import aftershocks
from pyro_excursions.model.clocked.defaults import multivariate, signs
from pyro_excursions.model.driven import inputs, population
from pyro_excursions.model.excursions import ExcursionProcess
from pyro_excursions.model.leaky_defaults import (
    history,
    hitting,
    neural,
    ou,
    stimulus,
    stimulus_of_format_1,
)
from pyro_excursions.model.marked_defaults import bid_ask, drawdown, signed
from pyro_excursions.model.outliers import Outliers
from pyro_excursions.model.priors import report, standard, typical_interval
from pyro_excursions.model.process import Process
from pyro_excursions.model.rhythm import rhythm


def heartbeat(events: Events) -> Process:
    """Inverse Gaussian intervals, whose log-mean is regressed on the last 12, with outliers."""
    typical = typical_interval(events)
    z = standard("_rhythm", 2)
    interval = report("interval", (0.3 * z[0]).exp() * typical)
    cv = report("cv", (math.log(0.07) + 1.2 * z[1]).exp())
    delta = report("delta", interval.sqrt() / (2 * cv))
    weights = pyro.sample("previous_weights", dist.Normal(torch.zeros(12), 0.5).to_event(1))
    speed: drifts.Drift = drifts.Constant((2 * delta / interval).log())
    speed += drifts.PreviousIntervals(-weights, typical, limit=0.6)
    outliers = Outliers(dist.Beta(1.0, 30.0), typical)
    return ExcursionProcess(drifts.Forward(drifts.Exp(speed)), delta, outliers=outliers)


MODELS: dict[str, Callable[[Events], Any]] = {
    model.__name__: model
    for model in (
        ou,
        history,
        hitting,
        stimulus,
        heartbeat,
        rhythm,
        aftershocks,
        inputs,
        population,
        neural,
        signed,
        drawdown,
        bid_ask,
        signs,
        multivariate,
    )
}
# For each format of saved fits, the built-in models whose sites have changed since.
EARLIER_MODELS: dict[int, dict[str, Callable[[Events], Any]]] = {
    1: {"stimulus": stimulus_of_format_1}
}
