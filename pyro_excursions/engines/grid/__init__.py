"""The forward equation on a grid: interval laws without noise."""

from pyro_excursions.engines.grid.engine import GridEngine

__all__ = ["GridEngine"]
