"""Find the column names and the first row of data among a file's leading rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.names import distinct, kind_of, matching, names_trials
from pyro_excursions.events.reading.numbers import MISSING, is_number, rough_number
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.shapes import epoch_unit
from pyro_excursions.events.reading.table import Table, mask_of, text_of
from pyro_excursions.events.reading.timestamps import is_stamp
from pyro_excursions.events.reading.units import unit_named
from pyro_excursions.events.reading.wording import counted, quoted

LEADING_ROWS = 400
LEADING_CELLS = 100
_DATA = ("number", "stamp")
_UNIT_CELL = re.compile(r"\(.*\)|\[.*\]|-+|[$€£%]|yyyy.*|hh:mm.*|utc", re.IGNORECASE)
_FAILED_CELL = re.compile(r"[-+]?inf(inity)?|#[a-z/0]+[!?]", re.IGNORECASE)


@dataclass(frozen=True)
class Heading:
    """The position of the `first` row of data, and what stands above it."""

    first: int
    names: Sequence[str] = ()
    units: Sequence[str] = ()
    skipped: Sequence[str] = ()

    def notes(self, place: str) -> list[str]:
        """A sentence on the titles that were skipped, if there were any."""
        if not self.skipped:
            return []
        count = counted(len(self.skipped), place)
        return [f"Skipped {count} above the data, starting with {quoted(self.skipped[0])}."]


def cell_type(cell: str) -> str:
    """One of "number", "stamp", "missing" and "text"."""
    if is_number(cell):
        return "number"
    if cell.lower() in MISSING or _FAILED_CELL.fullmatch(cell):
        return "missing"
    return "stamp" if is_stamp(cell) else "text"


def find_heading(rows: Sequence[Sequence[str]], options: Options) -> Heading:
    """Split the leading `rows`, whose cells are trimmed, into titles, names, units and data."""
    types = {
        at: [cell_type(cell) for cell in row[:LEADING_CELLS]]
        for at, row in enumerate(rows)
        if any(row)
    }
    data = [at for at, row in types.items() if set(row).intersection(_DATA)]
    if not data:
        raise InputError("The file has no rows of numbers or timestamps to read as events.")
    if _opens_with_start(rows[data[0]]) and len(data) > 1:
        start, name = rows[data[0]][:2]
        return Heading(data[0] + 1, ["time (s)", name], skipped=[f"{start} {name}"])
    usual = _usual_types([types[at] for at in data[len(data) // 2 :]])
    alike = [at for at, row in types.items() if _resembles(row, usual) and not _is_units(rows[at])]
    # Names that we know outrank lines such as "Rate,1000", which only resemble data.
    header = None
    for at, row in types.items():
        if at in alike and at in data and (header is not None or row[0] in _DATA):
            break
        if _knows_a_name(rows[at], row, options) and (header is None or not _is_units(rows[at])):
            header = at
    if header is None:
        starts_alike = [at for at in data if types[at][0] == usual.get(0)]
        first = min([*alike, *starts_alike] or data)
        header = _names_above(rows, first, max(usual, default=0) + 1, options)
        if header is None:
            return Heading(first, skipped=_titles(rows[:first]))
    below = next((at for at in types if at > header), header)
    if below != header and _is_units(rows[below]):
        return Heading(below + 1, rows[header], rows[below], _titles(rows[:header]))
    return Heading(header + 1, rows[header], skipped=_titles(rows[:header]))


def _opens_with_start(row: Sequence[str]) -> bool:
    """Whether a row is Empatica's header: the start in seconds since 1970, then "IBI"."""
    if len(row) < 2 or any(row[2:]) or kind_of(row[1]) != "intervals":
        return False
    return epoch_unit(np.array([rough_number(row[0])])) == "s"


def _usual_types(rows: list[list[str]]) -> dict[int, str]:
    """The type of each column that mostly holds data."""
    counts = Counter((column, kind) for row in rows for column, kind in enumerate(row))
    return {c: kind for (c, kind), n in counts.items() if kind in _DATA and 2 * n > len(rows)}


def _resembles(types: list[str], usual: dict[int, str]) -> bool:
    pairs = [(types[column], kind) for column, kind in usual.items() if column < len(types)]
    title = "text" in types and len(pairs) < len(usual)
    return bool(pairs) and not title and all(found in (kind, "missing") for found, kind in pairs)


def _names_above(
    rows: Sequence[Sequence[str]], first: int, width: int, options: Options
) -> int | None:
    """The position of unfamiliar column names, given the `first` row that looks like data."""
    if len(rows[first]) > 1 and list(rows[first]) == ["", *map(str, range(len(rows[first]) - 1))]:
        return first  # What pandas writes for an index and unnamed columns.
    above = [at for at in range(first) if any(rows[at])]
    if not above or (width == 1 and above[-1] < first - 1):
        return None
    at = above[-2] if len(above) > 1 and _is_units(rows[above[-1]]) else above[-1]
    wide_enough = len(rows[at]) >= width or options.layout == "rows"
    return at if wide_enough and _is_names(rows[at]) else None


def _knows_a_name(row: Sequence[str], types: list[str], options: Options) -> bool:
    if any(kind in _DATA for kind in types):
        return False
    cells = [cell for cell in row[:LEADING_CELLS] if cell]
    asked = options.column and matching(cells, options.column)
    return bool(asked) or any(
        len(cell.split()) <= 3 and ":" not in cell[-1:] and (kind_of(cell) or names_trials(cell))
        for cell in cells
    )


def _is_names(row: Sequence[str]) -> bool:
    return not any(cell_type(cell) in _DATA for cell in row[:LEADING_CELLS])


def _is_units(row: Sequence[str]) -> bool:
    return _is_names(row) and any(
        unit_named(cell) or _UNIT_CELL.fullmatch(cell) for cell in row[:LEADING_CELLS]
    )


def _titles(rows: Sequence[Sequence[str]]) -> list[str]:
    return [" ".join(filter(None, row)) for row in rows if any(row)]


def table_under(heading: Heading, cells: pd.DataFrame, place: str, notes: list[str]) -> Table:
    """The table of text `cells` below a heading, without its empty rows and columns."""
    names = [*heading.names, *[""] * cells.shape[1]][: cells.shape[1]]
    cells.columns = distinct(names)
    units = dict(zip(cells.columns, heading.units, strict=False))
    filled, kept = np.zeros(len(cells), dtype=bool), []
    for name, given in zip(cells.columns, names, strict=True):
        present = mask_of(pc.not_equal(text_of(cells[name]), ""))
        filled |= present
        if given or present.any():
            kept.append(name)
    notes = notes + heading.notes(place)
    if heading.units:
        notes.append(f"The {place} below the column names was read as their units.")
    if not filled.all():
        if empty := int((~np.trim_zeros(filled)).sum()):
            notes.append(f"Skipped {counted(empty, f'{place}')} without data between the others.")
        cells = cells[filled]
    return Table(cells[kept], place, named=bool(heading.names), units=units, notes=notes)
