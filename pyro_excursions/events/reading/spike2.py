"""Spike2's text export of several channels, each in a section of its own."""

import re

import pandas as pd

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.cells import Train, table_of_cells
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.moments import finite_numbers
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import TEXT, Table
from pyro_excursions.events.reading.wording import listed

_SECTION = re.compile(r'(?m)^"CHANNEL"[\t, ]+"([^"\n]*)".*\n"([^"\n]*)"')


def has_channels(text: str) -> bool:
    """Whether text is such an export. One with a single channel reads as a plain list."""
    return text.startswith('"INFORMATION"') and text.count('\n"CHANNEL"') > 1


def read_channels(text: str, options: Options, notes: list[str]) -> Table:
    """A cell from each channel of events, labelled with the channel's number."""
    check_size(text.count("\n"), "rows")
    sections = list(_SECTION.finditer(text))
    check_size(len(sections), "trials")
    trains, unused = [], []
    line = text.count("\n", 0, sections[0].start()) + 1 if sections else 1
    for section, end in zip(sections, [*(s.start() for s in sections[1:]), None], strict=False):
        lines = text[section.start() : end].split("\n")
        cells = pd.Series(lines, pd.RangeIndex(line, line + len(lines)), TEXT).str.strip()
        line += len(lines) - 1
        if section[2].startswith("Evt"):
            cells = cells[(cells != "") & ~cells.str.startswith('"')]
            table = Table(cells.to_frame("time"), "line")
            trains.append(Train(finite_numbers(table, "time", options), section[1]))
        else:
            unused.append(f"{section[1]} ({section[2]})")
    if not trains:
        raise InputError("The Spike2 export has no channel of events; export one channel alone.")
    if unused:
        notes.append(f"Did not use the channels {listed(unused)}.")
    return table_of_cells(trains, None, options, notes)
