"""Text exports that keep their events in titled sections, or in arrays wrapped over lines."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, listed, quoted
from pyro_excursions.events.reading.names import only, pick
from pyro_excursions.events.reading.objects.trains import Train, numbered_apart, table_of_cells
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.moments import finite_numbers
from pyro_excursions.events.reading.table import TEXT, Table, table_of_trains

# In Polar's format this recording interval stands for one value to a beat.
_BEAT_TO_BEAT = "238"


# A line of an array as Med-PC or R prints it: the position of its first number, and the numbers.
_WRAPPED = re.compile(r"(?m)^[ \t]*(?:(\d{1,9}):|\[(\d{1,9})\])((?:[ \t]+[-+.\deE]+)+)[ \t]*$")
_SECTION = re.compile(r'(?m)^"CHANNEL"[\t, ]+"([^"\n]*)".*\n"([^"\n]*)"')


def is_polar(text: str) -> bool:
    """Whether text opens with the section that starts an .hrm file."""
    return bool(re.match(r"\s*\[(params|hrdata)\]", text, re.IGNORECASE))


def read_polar(text: str, notes: list[str]) -> Table:
    """The R-R intervals of an .hrm file."""
    check_size(text.count("\n"), "rows")
    section = re.search(r"(?im)^[ \t]*\[hrdata\].*\n", text)
    if section is None:
        raise InputError("The Polar file has no [HRData] section with beats.")
    mode = re.search(r"(?im)^[ \t]*interval *= *(\d+)", text[: section.start()])
    if mode and mode[1] != _BEAT_TO_BEAT:
        raise InputError(
            f"The Polar file holds averaged heart rates (Interval={mode[1][:9]}), not beats; "
            "record in R-R mode."
        )
    first = text.count("\n", 0, section.end()) + 1
    lines = text[section.end() :].partition("[")[0].split("\n")
    cells = pd.Series(lines, pd.RangeIndex(first, first + len(lines)), TEXT).str.strip()
    cells = cells[cells != ""].str.replace(r"\t.*", "", regex=True)
    notes = [*notes, "Read the section [HRData] of a Polar export."]
    return Table(cells.to_frame("HRData"), "line", kind="intervals", unit="ms", notes=notes)


def is_spike2(text: str) -> bool:
    """Whether text is Spike2's export of several channels. A single one reads as a plain list."""
    return text.startswith('"INFORMATION"') and text.count('\n"CHANNEL"') > 1


def read_spike2(text: str, options: Options, notes: list[str]) -> Table:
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


def is_wrapped(text: str) -> bool:
    """Whether lines begin with labels that count the numbers on the lines before."""
    lines = [(int(a or b), len(rest.split())) for a, b, rest in _WRAPPED.findall(text[:20_000])]
    return any(size > 1 and at + size == then for (at, size), (then, _) in pairwise(lines))


def read_wrapped(text: str, options: Options, notes: list[str]) -> Table:
    """The one array in such text, or the one that `sheet` names by the title above it."""
    check_size(text.count("."), "rows")
    titles, arrays = [], list[list[str]]()
    for line in _WRAPPED.finditer(text):
        if not arrays or int(line[1] or line[2]) != len(arrays[-1]) + bool(line[2]):
            above = text[max(line.start() - 200, 0) : line.start()].strip().rpartition("\n")[2]
            titles.append(above.strip(":$> ") or "array")
            arrays.append([])
        arrays[-1] += line[3].split()
    titles = numbered_apart(titles)
    title = (
        pick(titles, options.sheet, "sheet") if options.sheet else only(titles, "arrays", "sheet")
    )
    cells = arrays[titles.index(str(title))]
    notes = [*notes, f"Read the array {quoted(title)}, whose numbers run on from line to line."]
    if size := np.trim_zeros(np.array([bool(cell.strip("0.")) for cell in cells]), "b").size:
        notes += ["Took the zeros at its end as padding."] * (size < len(cells))
    table = table_of_trains([np.array(cells[:size], dtype=object)], notes=notes)
    return replace(table, settled={"sheet"})
