"""From event times to a posterior."""

from pyro_excursions.fitting.result import Fit, FitInterrupted, load_fit
from pyro_excursions.fitting.run import fit

__all__ = ["Fit", "FitInterrupted", "fit", "load_fit"]
