"""Parts of a drift. Add them with `+`; give each parameter a number or a Pyro prior."""

from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.basic import (
    ByLeg,
    Constant,
    Forward,
    OrnsteinUhlenbeck,
    Polynomial,
    Tanh,
)
from pyro_excursions.drifts.callables import Custom
from pyro_excursions.drifts.history import History
from pyro_excursions.drifts.past import Now

__all__ = [
    "ByLeg",
    "Constant",
    "Custom",
    "Drift",
    "Forward",
    "History",
    "Now",
    "OrnsteinUhlenbeck",
    "Polynomial",
    "Tanh",
]
