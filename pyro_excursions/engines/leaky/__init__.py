"""Path integration for a leaky integrator with an input of its own on each interval."""

from pyro_excursions.engines.leaky.engine import LeakyEngine

__all__ = ["LeakyEngine"]
