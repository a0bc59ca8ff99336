"""Questions to ask of a fit. `plots` draws the answer to each, under the same name.

Arrays have a dimension "draw", whose spread is the posterior uncertainty.
"""

from pyro_excursions.checks.cells import cell, coupling
from pyro_excursions.checks.choosing import choices, decision_paths
from pyro_excursions.checks.contrasts import Contrast, contrast
from pyro_excursions.checks.curves import drift, filters
from pyro_excursions.checks.findings import Finding, Verdict
from pyro_excursions.checks.forecasting import forecast
from pyro_excursions.checks.hidden import hidden_path, intensity
from pyro_excursions.checks.influence import sensitivity
from pyro_excursions.checks.judgement import verdict
from pyro_excursions.checks.marginal import Evidence, evidence
from pyro_excursions.checks.membrane import voltage
from pyro_excursions.checks.quantities import effects
from pyro_excursions.checks.quotes import fair_price
from pyro_excursions.checks.recovery import Recovery, recovered_stimulus
from pyro_excursions.checks.repeats import Psth, psth
from pyro_excursions.checks.rescaling import Residuals, residuals
from pyro_excursions.checks.states import regimes
from pyro_excursions.checks.statistics import Predictive, predictive
from pyro_excursions.checks.subject import NotApplicable
from pyro_excursions.checks.tuning_curves import tuning
from pyro_excursions.checks.wasserstein import Wasserstein, wasserstein

__all__ = [
    "Contrast",
    "Evidence",
    "Finding",
    "NotApplicable",
    "Predictive",
    "Psth",
    "Recovery",
    "Residuals",
    "Verdict",
    "Wasserstein",
    "cell",
    "choices",
    "contrast",
    "coupling",
    "decision_paths",
    "drift",
    "effects",
    "evidence",
    "fair_price",
    "filters",
    "forecast",
    "hidden_path",
    "intensity",
    "predictive",
    "psth",
    "recovered_stimulus",
    "regimes",
    "residuals",
    "sensitivity",
    "tuning",
    "verdict",
    "voltage",
    "wasserstein",
]
