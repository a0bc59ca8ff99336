"""The likelihood by importance sampling: a change of measure over simulated cycles."""

from pyro_excursions.engines.importance.engine import ImportanceEngine

__all__ = ["ImportanceEngine"]
