"""One reader for events and stimuli.

Every file (`formats`) and object (`objects`) first becomes a `Table`, so that one set of rules
serves all sources: `parsing` reads its cells, `columns` finds its times, trials and marks, and
`assembly` makes trials or signals of its rows.
"""

from pyro_excursions.events.reading.api import read_events, read_stimulus

__all__ = ["read_events", "read_stimulus"]
