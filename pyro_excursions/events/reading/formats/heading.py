"""Find the data among a file's rows, between its titles, column names and footer."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pyro_excursions.errors import InputError, counted, option, quoted
from pyro_excursions.events.reading.names import distinct, kind_of, matching, means
from pyro_excursions.events.reading.objects.matrices import (
    LEADING_CELLS,
    has_trials_in_rows,
    is_raster,
    trials_are_rows,
)
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.numbers import MISSING, is_number, rough_number
from pyro_excursions.events.reading.parsing.shapes import epoch_unit
from pyro_excursions.events.reading.parsing.timestamps import is_stamp
from pyro_excursions.events.reading.table import TEXT, Table, mask_of, text_of
from pyro_excursions.events.units import unit_named

LEADING_ROWS = 400
_CONTINUATIONS = ["\\", "&", ">", "..."]
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average|median", re.IGNORECASE)
_DATA = ("number", "stamp")
_UNIT_CELL = re.compile(r"\(.*\)|\[.*\]|-+|[$€£%]|yyyy.*|hh:mm.*|utc", re.IGNORECASE)
_LIST_CELL = re.compile(r"\[[-+]?[0-9]*\.[0-9]+[-+.0-9eE, ]*\]")
_FAILED_CELL = re.compile(r"[-+]?inf(inity)?|#[a-z/0]+[!?]", re.IGNORECASE)


Rows = Sequence[Sequence[str]]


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
    if is_number(cell) or _LIST_CELL.fullmatch(cell):
        return "number"
    if cell.lower() in MISSING or _FAILED_CELL.fullmatch(cell):
        return "missing"
    return "stamp" if is_stamp(cell) else "text"


def holds_data(row: Sequence[str]) -> bool:
    """Whether a row has a number or a timestamp."""
    return any(cell_type(cell) in _DATA for cell in row[:LEADING_CELLS])


def find_heading(rows: Rows, options: Options) -> Heading:
    """Split the leading `rows`, whose cells are trimmed, into titles, names, units and data."""
    types = {
        at: [cell_type(cell) for cell in row[:LEADING_CELLS]]
        for at, row in enumerate(rows)
        if any(row) and row[0] not in _CONTINUATIONS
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
        # A header that comes again at once had a block without rows.
        again = header is not None and (_is_units(rows[at]) or _repeats(rows[at], rows[header]))
        if _knows_a_name(rows[at], row, options) and not again:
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


def _repeats(row: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row is a header again, with other numbers in its names."""
    alike = _words_of(" ".join(row)) == _words_of(" ".join(header))
    return alike and row[0] == header[0] and row != header


def _words_of(text: str) -> str:
    return re.sub(r"\w*\d\w*", "", text)


def _usual_types(rows: list[list[str]]) -> dict[int, str]:
    """The type of each column that mostly holds data."""
    counts = Counter((column, kind) for row in rows for column, kind in enumerate(row))
    return {c: kind for (c, kind), n in counts.items() if kind in _DATA and 2 * n > len(rows)}


def _resembles(types: list[str], usual: dict[int, str]) -> bool:
    pairs = [(types[column], kind) for column, kind in usual.items() if column < len(types)]
    title = "text" in types and len(pairs) < len(usual)
    return bool(pairs) and not title and all(found in (kind, "missing") for found, kind in pairs)


def _names_above(rows: Rows, first: int, width: int, options: Options) -> int | None:
    """The position of unfamiliar column names, given the `first` row that looks like data."""
    if len(rows[first]) > 1 and list(rows[first]) == ["", *map(str, range(len(rows[first]) - 1))]:
        return first  # What pandas writes for an index and unnamed columns.
    above = [at for at in range(first) if any(rows[at])]
    if not above or (width == 1 and above[-1] < first - 1):
        return None
    at = above[-2] if len(above) > 1 and _is_units(rows[above[-1]]) else above[-1]
    wide_enough = len(rows[at]) >= width or options.layout == "rows"
    return at if wide_enough and not holds_data(rows[at]) else None


def _knows_a_name(row: Sequence[str], types: list[str], options: Options) -> bool:
    if any(kind in _DATA for kind in types):
        return False
    cells = [cell for cell in row[:LEADING_CELLS] if cell]
    asked = options.column and matching(cells, options.column)
    return bool(asked) or any(
        len(cell.split()) <= 3
        and ":" not in cell[-1:]
        and (kind_of(cell) or means(cell, "trials", "response times"))
        for cell in cells
    )


def _is_units(row: Sequence[str]) -> bool:
    return not holds_data(row) and any(
        unit_named(cell) or _UNIT_CELL.fullmatch(cell) for cell in row[:LEADING_CELLS]
    )


def _titles(rows: Rows) -> list[str]:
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
    table = Table(cells[kept], place, named=bool(heading.names), units=units, notes=notes)
    return _with_blocks(_without_summaries(_without_continuations(table)), heading)


def _without_summaries(table: Table) -> Table:
    """Less the last rows, where a label such as "Total" opens each of them and no other row."""
    if table.frame.shape[1] < 2:
        return table
    labels, end = table.frame.iloc[:, 0], len(table.frame)
    while end > 1 and _SUMMARY.fullmatch(str(labels.iloc[end - 1]).strip(" :")):
        end -= 1
    if end == len(labels) or labels.iloc[end:].duplicated().any():
        return table
    if labels.iloc[:end].isin(labels.iloc[end:]).any():
        return table
    table.notes.append(f"Skipped the summary from {table.where(end)}, {quoted(labels.iloc[end])}.")
    return replace(table, frame=table.frame.iloc[:end])


def _without_continuations(table: Table) -> Table:
    """Less the rows that open with a sign in place of a number, and add to the row above."""
    if table.frame.empty:
        return table
    first = text_of(table.frame.iloc[:, 0])
    added = mask_of(pc.is_in(first, pa.array(_CONTINUATIONS, first.type)))
    if added[0] or not added.any() or not holds_data(first.filter(~added)[:1].to_pylist()):
        return table
    table.notes.append(
        f"Skipped {counted(int(added.sum()), table.place)} that only continue the one above, "
        f"the first at {table.where(int(np.argmax(added)))}."
    )
    return table.select(~added)


def footer_length(leading: Rows, trailing: Rows, place: str, notes: list[str]) -> int:
    """How many `trailing` rows follow an empty one and a title, and are unlike the `leading`."""
    length = 0
    usual: dict[int, str] | None = None
    for at in range(len(trailing) - 1, 0, -1):
        if not any(trailing[at]):
            continue
        usual = _commonest_row(leading) if usual is None else usual
        types = [cell_type(cell) for cell in trailing[at][:LEADING_CELLS]]
        found = {column: types[column] for column in usual if column < len(types)}
        # A row that has lost one cell is still data, and is reported as a faulty row.
        if not usual or (found == usual) or (types[0] == usual.get(0) != "text"):
            break
        if "text" in types and not {*_DATA} & {*types} and not any(trailing[at - 1]):
            length = len(trailing) - at
    if length:
        title = quoted(" ".join(filter(None, trailing[-length])))
        notes.append(f"Skipped {counted(length, place)} below the data, starting with {title}.")
    return length


def _commonest_row(rows: Rows) -> dict[int, str]:
    """The type of each column in the commonest kind of row that has data."""
    kinds = Counter(tuple(map(cell_type, row[:LEADING_CELLS])) for row in rows[:50])
    with_data = [kind for kind, _ in kinds.most_common() if {*_DATA} & {*kind}]
    return {at: t for at, t in enumerate(with_data[0]) if t != "missing"} if with_data else {}


def _with_blocks(table: Table, heading: Heading) -> Table:
    """Where the header comes again, a column that tells the blocks of rows apart."""
    if not heading.names or not heading.names[0] or table.frame.empty:
        return table
    first = text_of(table.frame.iloc[:, 0])
    headers = np.flatnonzero(mask_of(pc.equal(first, heading.names[0])))
    check_size(headers.size, "trials")
    rows = [[cell.strip() for cell in row] for row in table.frame.iloc[headers].fillna("").values]
    if not rows or any(map(holds_data, rows)):
        return table
    opens = np.zeros(len(first), dtype=bool)
    opens[headers] = True
    keep = ~opens
    if heading.units:
        keep &= ~(np.roll(opens, 1) & mask_of(pc.equal(first, heading.units[0])))
    titles = [[*heading.names], *rows]
    changing = [cells for cells in zip(*titles, strict=False) if len(set(cells)) > 1]
    # Headers that differ in more than a number may put other things in the same column.
    if any(len(set(map(_words_of, cells))) > 1 for cells in changing):
        return table
    labels = changing[0] if changing else [str(n) for n in range(1, len(titles) + 1)]
    name = distinct([*table.names, "cell" if changing else "block"])[-1]
    codes, different = pd.factorize(np.array(labels, dtype=object))
    column = pd.Categorical.from_codes(codes[np.cumsum(opens)], different)
    use = "cells" if changing else f"blocks; give it as {option('trial_column')} if they are trials"
    note = (
        f"The header comes again {counted(len(rows), 'time')}, and {quoted(name)} names the {use}."
    )
    frame = table.frame.assign(**{name: column})
    if changing and (empty := np.setdiff1d(np.arange(len(different)), column.codes[keep])).size:
        # A cell without events keeps its place by a row whose time is blank.
        blank = pd.DataFrame("", frame.index[:1].repeat(empty.size), frame.columns, TEXT)
        frame = pd.concat([frame[keep], blank.assign(**{name: different[empty]})])
        frame = frame.iloc[np.argsort(np.append(column.codes[keep], empty), kind="stable")]
    else:
        frame = frame[keep]
    return replace(table, frame=frame, cells=name if changing else None, notes=[*table.notes, note])


def text_has_trials_in_rows(rows: Rows, heading: Heading, options: Options) -> bool:
    """Whether the leading rows of a file are one trial each. Column names make it a table."""
    if options.layout:
        return options.layout == "rows"
    body = [row[:LEADING_CELLS] for row in rows[heading.first :]][: LEADING_CELLS - 1]
    width = max(map(len, body), default=0)
    if width < 2 or sum(map(bool, heading.names)) > 1:
        return False
    types = [cell_type(cell) for row in body for cell in row]
    if "stamp" in types or 2 * types.count("text") > len(body):
        return False
    matrix = np.full((len(body), width), np.nan)
    for at, row in enumerate(body):
        # A stray word must not change the layout: it is reported when the times are read.
        numbers = [rough_number(cell) for cell in row if cell_type(cell) != "text"]
        matrix[at, : len(numbers)] = numbers
    if not (options.column or options.trial_column or heading.names) and is_raster(matrix, options):
        shape = len(rows) - heading.first, len(rows[heading.first])
        return trials_are_rows(shape, None, options)
    return has_trials_in_rows(matrix, options)
