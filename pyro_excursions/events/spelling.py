"""Marks and trial labels in a CSV file that we write, and the way back from it."""

import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyro_excursions.events.reading.parsing.numbers import MISSING
from pyro_excursions.events.recording import Events
from pyro_excursions.files import inert, printable


def _as_read(cell: str) -> str:
    """The same for all the spellings that the reader may take for one label."""
    text = unicodedata.normalize("NFC", cell).strip()
    if text.lower() in MISSING and text != "-":
        return ""
    with suppress(ValueError):
        if not text.isdigit():
            return repr(float(text.replace(",", "."))).removesuffix(".0")
    return text


def spellings(names: Iterable[str]) -> dict[str, str]:
    """For each name a harmless cell, with leading apostrophes if it would be read as another's."""
    cells, taken = {name: inert(printable(name)) for name in names}, set[str]()
    for name in sorted(cells, key=lambda name: (_as_read(cells[name]) != name, name)):
        while _as_read(cells[name]) in taken:
            cells[name] = f"'{cells[name]}"
        taken.add(_as_read(cells[name]))
    return cells


def _restoring(known: Iterable[str], found: Iterable[str]) -> dict[str, str]:
    cells = spellings(known)
    meant = {_as_read(cell): name for name, cell in cells.items()}
    return {name: name if name in cells else meant.get(_as_read(name), name) for name in found}


def with_names_of(known: Events, events: Events) -> Events:
    """`events` with the `known` marks and labels in place of their `spellings`."""
    marks = _restoring(known.mark_names, events.mark_names)
    labels = _restoring(
        (t.label for t in known.trials if t.label), (t.label for t in events.trials)
    )
    if all(old == new or not old for old, new in labels.items()) and [*marks] == [*marks.values()]:
        return events
    trials = [
        replace(
            trial,
            label=trial.label and labels[trial.label],
            marks=None
            if trial.marks is None
            else np.array([marks[one] for one in trial.marks], str),
        )
        for trial in events.trials
    ]
    return replace(events, trials=trials)
