"""Studies: many simulations and fits, in parallel and resumable, as one tidy table."""

from pyro_excursions.studies.runner import run

__all__ = ["run"]
