"""One reader for events and stimuli.

Every file and object first becomes a `Table`. One set of rules then finds the table's times,
trials and marks, so all sources behave alike: `evidence` chooses the columns of events, `grouping`
parts the rows into sequences, and `timeline` makes times of them.
"""

from pyro_excursions.events.reading.api import read_events, read_stimulus
from pyro_excursions.events.reading.summary import describe
from pyro_excursions.events.reading.ticks import detect_tick

__all__ = ["describe", "detect_tick", "read_events", "read_stimulus"]
