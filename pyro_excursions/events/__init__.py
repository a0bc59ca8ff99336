"""Recordings: event times, stimuli, and the reader that makes them from files and objects."""

from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.signal import Signal

__all__ = ["Events", "Signal", "Trial"]
