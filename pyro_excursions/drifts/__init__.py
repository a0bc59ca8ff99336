"""Parts of a drift. Add them with `+`; give each parameter a number or a Pyro prior."""

from pyro_excursions.drifts import fields
from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.basic import (
    ByLeg,
    Constant,
    Exp,
    Forward,
    OrnsteinUhlenbeck,
    Polynomial,
    Tanh,
)
from pyro_excursions.drifts.breakpoints import Breakpoints
from pyro_excursions.drifts.callables import Custom
from pyro_excursions.drifts.coupling import Coupling
from pyro_excursions.drifts.history import History, HistoryFilter, PreviousIntervals, PreviousSigns
from pyro_excursions.drifts.inputs import Covariate, Pulses, StimulusFilter
from pyro_excursions.drifts.neural import GRU, MLP, Module, PositionalMLP
from pyro_excursions.drifts.past import Now
from pyro_excursions.drifts.power_law import PowerLaw
from pyro_excursions.drifts.recurrence import check_recurrence
from pyro_excursions.drifts.scales import ByMark, ByValue
from pyro_excursions.drifts.splines import Trend, TuningCurve
from pyro_excursions.drifts.transforms import Lamperti, Product

__all__ = [
    "GRU",
    "MLP",
    "Breakpoints",
    "ByLeg",
    "ByMark",
    "ByValue",
    "Constant",
    "Coupling",
    "Covariate",
    "Custom",
    "Drift",
    "Exp",
    "Forward",
    "History",
    "HistoryFilter",
    "Lamperti",
    "Module",
    "Now",
    "OrnsteinUhlenbeck",
    "Polynomial",
    "PositionalMLP",
    "PowerLaw",
    "PreviousIntervals",
    "PreviousSigns",
    "Product",
    "Pulses",
    "StimulusFilter",
    "Tanh",
    "Trend",
    "TuningCurve",
    "check_recurrence",
    "fields",
]
