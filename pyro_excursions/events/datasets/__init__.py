"""Two real recordings to try things on, whose credit is in NOTICE.txt, and two simulated ones."""

from collections.abc import Callable
from dataclasses import replace
from importlib.resources import as_file, files
from typing import Any

from pyro_excursions.events.datasets.simulated import choices, place_cells
from pyro_excursions.events.reading import read_events, read_stimulus
from pyro_excursions.events.recording import Events

__all__ = ["choices", "grasshopper", "heartbeats", "place_cells"]


def _read(reader: Callable[..., Any], name: str, **options: Any) -> Any:
    with as_file(files(__name__) / name) as path:
        return reader(path, unit="s", **options)


def grasshopper(*, stimulus: bool = False) -> Events:
    """929 spikes of a grasshopper's auditory receptor, in seconds, on a clock of 0.1 ms.

    Args:
        stimulus: Whether the trial carries the sound's amplitude, averaged over 0.5 ms.

    Returns:
        One trial of about ten seconds.

    Example:
        >>> len(px.datasets.grasshopper())
        929
    """
    credit = "A grasshopper's auditory receptor: Rokem et al. 2006, from nitime (BSD licence)."
    events = replace(_read(read_events, "grasshopper_spikes.csv"), notes=(credit,))
    if stimulus:
        return events.with_stimulus(_read(read_stimulus, "grasshopper_stimulus.csv"))
    return events


def heartbeats() -> Events:
    """4,685 heartbeats of one person, in seconds, on a clock of 1/128 s.

    Returns:
        One trial of about an hour.

    Example:
        >>> len(px.datasets.heartbeats())
        4685
    """
    credit = "Heartbeats: MIT-BIH Normal Sinus Rhythm Database, from pyhrv (BSD licence)."
    return replace(_read(read_events, "heartbeats.csv"), notes=(credit,))
