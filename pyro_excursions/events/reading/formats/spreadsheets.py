"""Excel workbooks."""

import re
from contextlib import closing
from itertools import islice
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.utils import get_column_letter

from pyro_excursions.errors import InputError, listed, quoted
from pyro_excursions.events.reading import names
from pyro_excursions.events.reading.formats.heading import (
    LEADING_ROWS,
    Heading,
    find_heading,
    footer_length,
    holds_data,
    table_under,
    text_has_trials_in_rows,
)
from pyro_excursions.events.reading.formats.openpyxl_sheet import Worksheet
from pyro_excursions.events.reading.names import best_named, only, pick_several
from pyro_excursions.events.reading.objects.matrices import table_of_lines
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.table import TEXT, Table


def read_workbook(stream: IO[bytes], options: Options) -> Table:
    """The table on the chosen sheet, or on the only visible one with data."""
    with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        title = _choose_sheet(sheets, options)
        sheet = Worksheet(sheets[title], options.decimal)
        rows = list(sheet.rows())
    others = [name for name in sheets if name != title]
    notes = [f"Read the sheet {quoted(title)}, and not {listed(others)}."] if others else []
    while rows and not rows[-1]:
        rows.pop()
    heading = find_heading(rows[:LEADING_ROWS], options)
    by_row = text_has_trials_in_rows(rows[:LEADING_ROWS], heading, options)
    body = rows[heading.first :]
    del body[len(body) - footer_length(body, body[-LEADING_ROWS:], "row", notes) :]
    _fill_merged(sheet, body, heading.first, notes)
    _drop_uncomputed(_uncomputed(sheet, stream), body, heading, options, notes)
    if by_row:
        trains = [np.array(row, dtype=object) for row in body]
        table = table_of_lines(trains, "row", notes + heading.notes("row"))
    else:
        width = max(map(len, body), default=0)
        check_size(width, "columns")
        check_size(width * len(body), "spreadsheet fields")
        body = [row + [""] * (width - len(row)) for row in body]
        index = pd.RangeIndex(heading.first + 1, heading.first + len(body) + 1)
        table = table_under(heading, pd.DataFrame(body, index, dtype=TEXT), "row", notes)
    table.settled.add("sheet")
    return table


def _choose_sheet(sheets: dict[str, Any], options: Options) -> str:
    if options.sheet:
        return names.pick(list(sheets), options.sheet, "sheet")
    with_data = [title for title, sheet in sheets.items() if _holds_data(sheet)]
    with_data = [t for t in with_data if sheets[t].sheet_state == "visible"] or with_data
    return only(with_data, "sheets", "sheet") or next(iter(sheets))


def _holds_data(sheet: Any) -> bool:
    rows = islice(Worksheet(sheet, None).rows(), LEADING_ROWS)
    found = list(islice(filter(holds_data, rows), 2))
    return len(found) > 1 or any(sum(map(bool, row)) > 2 for row in found)


def _fill_merged(sheet: Worksheet, body: list[list[str]], first: int, notes: list[str]) -> None:
    """Give a merged cell's value to each of its rows that holds anything."""
    filled = 0
    for column, top, bottom in sheet.merged():
        rows = body[top - first : bottom - first + 1] if first <= top < bottom else []
        if rows and column < len(rows[0]):
            filled += len(rows) * (column + 1)
            check_size(filled, "spreadsheet fields")
            for row in filter(None, rows[1:]):
                row += [""] * (column + 1 - len(row))
                row[column] = rows[0][column]
    if filled:
        notes.append("Merged cells count for each of their rows.")


def _uncomputed(sheet: Worksheet, stream: IO[bytes]) -> dict[int, list[int]]:
    """The rows of formulas without a result, by column. Some writers save 0 in its place."""
    zeros = {column: rows for column, rows in sheet.zeros.items() if column not in sheet.computed}
    if zeros:
        # openpyxl reports this flag as set even where the file has none.
        with ZipFile(stream) as archive:
            books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            flag = rb"""fullCalcOnLoad=["'](1|true)"""
            zeros = zeros if any(re.search(flag, archive.read(name)) for name in books) else {}
    return {c: zeros.get(c, []) + sheet.unsaved.get(c, []) for c in {*zeros, *sheet.unsaved}}


def _drop_uncomputed(
    formulas: dict[int, list[int]],
    body: list[list[str]],
    heading: Heading,
    options: Options,
    notes: list[str],
) -> None:
    """Blank the formulas without a result, or refuse them if the events could depend on them."""
    for column, rows in sorted(formulas.items()):
        rows = [row for row in rows if 0 <= row - heading.first < len(body)]
        if not rows:
            continue
        cell = f"{get_column_letter(column + 1)}{min(rows) + 1}"
        if not _is_unneeded(column, heading, options):
            raise InputError(
                f"The formula in {cell} has no saved result; "
                "open the workbook in a spreadsheet program and save it."
            )
        for row in rows:
            body[row - heading.first][column] = ""
        notes.append(f"Formulas without a saved result count as blank, the first in {cell}.")


def _is_unneeded(column: int, heading: Heading, options: Options) -> bool:
    """Whether the names show that a column has no part in the events."""
    titles = names.distinct(heading.names)
    if column >= len(titles) or options.layout in ("rows", "columns"):
        return False
    title = titles[column]
    given = {s: getattr(options, s) for s in ("column", "trial_column", "mark_column", "values")}
    asked = [name for s, text in given.items() if text for name in pick_several(titles, text, s)]
    parting = names.means(title, "trials", "marks") or names.cell_rank(title)
    if title in asked or parting or (options.stimulus and not options.values):
        return False
    best = best_named(titles, options.kind or "times") or best_named(titles, "intervals")
    return bool(options.column or (best and title not in best and not names.piece_named(title)))
