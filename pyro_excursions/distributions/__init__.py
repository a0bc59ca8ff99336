"""Pyro distributions of the time between events."""

from pyro_excursions.distributions.length import ExcursionLength, SignedExcursion

__all__ = ["ExcursionLength", "SignedExcursion"]
