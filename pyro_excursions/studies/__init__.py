"""Studies: many simulations and fits, in parallel and resumable, as one tidy table."""

from pyro_excursions.studies.designs import calibrate, fit_each, recover
from pyro_excursions.studies.export import write_csv
from pyro_excursions.studies.populations import fit_population
from pyro_excursions.studies.ranks import ranks_inside_band
from pyro_excursions.studies.runner import run
from pyro_excursions.studies.scoring import score_fit
from pyro_excursions.studies.study import Study

__all__ = [
    "Study",
    "calibrate",
    "fit_each",
    "fit_population",
    "ranks_inside_band",
    "recover",
    "run",
    "score_fit",
    "write_csv",
]
