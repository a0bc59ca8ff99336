"""Recordings: event times, stimuli, and the reader that makes them from files and objects."""

from pyro_excursions.events import datasets
from pyro_excursions.events.reading import describe, detect_tick, read_events, read_stimulus
from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.signal import Signal

__all__ = [
    "Events",
    "Signal",
    "Trial",
    "datasets",
    "describe",
    "detect_tick",
    "read_events",
    "read_stimulus",
]
