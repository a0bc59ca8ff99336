"""Polar's .hrm exports."""

import re

import pandas as pd

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.table import TEXT, Table

# In Polar's format this recording interval stands for one value to a beat.
_BEAT_TO_BEAT = "238"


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
