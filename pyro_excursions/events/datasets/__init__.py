"""Real recordings to try things on. NOTICE.txt, beside them, has their credit and licences."""

from collections.abc import Callable
from dataclasses import replace
from importlib.resources import as_file, files
from typing import Any

from pyro_excursions.events.reading import read_events, read_stimulus
from pyro_excursions.events.recording import Events

__all__ = ["grasshopper", "heartbeats", "place_cells"]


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


def place_cells() -> Events:
    """Eight hippocampal units of an animal that runs to and fro on a track, in seconds.

    Returns:
        One trial of 400 s. Each spike's mark is its unit, and the input "position" is in pixels.

    Example:
        >>> px.datasets.place_cells().mark_names
        ('11', '13', '14', '19', '20', '21', '22', '28')
    """
    credit = "Hippocampal units on a linear track, from nelpy's example data (MIT licence)."
    events = _read(read_events, "place_cells_spikes.csv", start=0.0, end=400.0)
    position = _read(read_stimulus, "place_cells_position.csv")
    return replace(events, notes=(credit,)).with_inputs({"position": position})
