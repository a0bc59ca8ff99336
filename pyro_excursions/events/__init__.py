"""Recordings: event times, stimuli, and the reader that makes them from files and objects."""

from pyro_excursions.events import datasets
from pyro_excursions.events.reading import read_events, read_stimulus
from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.signal import Signal
from pyro_excursions.events.summary import describe
from pyro_excursions.events.ticks import detect_tick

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
