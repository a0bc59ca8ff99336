"""The models that `fit` knows by name.

Each is a Pyro function of the events. Its priors are stated in mean intervals, so they suit any
time unit, and what it reports is in the events' own unit. Sites that begin with an underscore are
coordinates chosen for the sampler's sake, and are not reported.
"""

from collections.abc import Callable
from typing import Any

from pyro_excursions.builtin.choices import angle, ddm, ornstein, weibull
from pyro_excursions.builtin.clocked import multivariate, signs
from pyro_excursions.builtin.driven import inputs, population
from pyro_excursions.builtin.earthquakes import aftershocks, aftershocks_of_format_2
from pyro_excursions.builtin.hearts import heartbeat, rhythm
from pyro_excursions.builtin.markets import bid_ask, drawdown, signed
from pyro_excursions.builtin.neurons import (
    history,
    hitting,
    neural,
    ou,
    stimulus,
    stimulus_of_format_1,
)
from pyro_excursions.events import Events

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
        ddm,
        angle,
        weibull,
        ornstein,
    )
}
# For each format of saved fits, the built-in models whose sites have changed since.
EARLIER_MODELS: dict[int, dict[str, Callable[[Events], Any]]] = {
    1: {"stimulus": stimulus_of_format_1},
    2: {"aftershocks": aftershocks_of_format_2},
}
