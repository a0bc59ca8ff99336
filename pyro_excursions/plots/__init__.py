"""Pictures of a fit. Each returns a Matplotlib figure, and one with a single panel takes `ax`."""

from pyro_excursions.plots.answers import forest, predictive
from pyro_excursions.plots.choosing import (
    chronometric,
    decision_paths,
    psychometric,
    quantile_probability,
    response_times,
)
from pyro_excursions.plots.comparing import comparison
from pyro_excursions.plots.intervals import autocorrelation, density, ks, qq
from pyro_excursions.plots.marks import coupling
from pyro_excursions.plots.parameters import drift, filters, traces
from pyro_excursions.plots.posterior import pairs, priors
from pyro_excursions.plots.quotes import fair_price
from pyro_excursions.plots.states import regimes
from pyro_excursions.plots.timelines import (
    forecast,
    hidden_path,
    intensity,
    paths,
    recovered_stimulus,
    voltage,
)
from pyro_excursions.plots.trials import psth, raster
from pyro_excursions.plots.tuning_curves import tuning

__all__ = [
    "autocorrelation",
    "chronometric",
    "comparison",
    "coupling",
    "decision_paths",
    "density",
    "drift",
    "fair_price",
    "filters",
    "forecast",
    "forest",
    "hidden_path",
    "intensity",
    "ks",
    "pairs",
    "paths",
    "predictive",
    "priors",
    "psth",
    "psychometric",
    "qq",
    "quantile_probability",
    "raster",
    "recovered_stimulus",
    "regimes",
    "response_times",
    "traces",
    "tuning",
    "voltage",
]
