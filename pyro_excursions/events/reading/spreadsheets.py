"""Excel workbooks."""

from contextlib import closing
from datetime import timedelta
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.heading import (
    LEADING_ROWS,
    cell_type,
    find_heading,
    table_under,
)
from pyro_excursions.events.reading.layouts import table_of_rows, text_has_trials_in_rows
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.names import pick
from pyro_excursions.events.reading.options import Options
from pyro_excursions.events.reading.table import TEXT, Table
from pyro_excursions.events.reading.wording import listed, quoted


def read_workbook(stream: IO[bytes], options: Options) -> Table:
    """The table on the chosen sheet, or on the only one with data."""
    import openpyxl

    with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()
        title = _choose_sheet(sheets, options)
        rows = _rows(sheets[title])
    notes = [f"Read the sheet {quoted(title)}."] if len(sheets) > 1 else []
    heading = find_heading(rows[:LEADING_ROWS], options)
    body = rows[heading.first :]
    if text_has_trials_in_rows(rows[:LEADING_ROWS], heading, options):
        trains = [np.array(row, dtype=object) for row in body]
        return table_of_rows(trains, notes + heading.notes("row"))
    width = max(map(len, body), default=0)
    check_size(width, "columns")
    check_size(width * len(body), "spreadsheet cells")
    body = [row + [""] * (width - len(row)) for row in body]
    cells = pd.DataFrame(body, pd.RangeIndex(heading.first + 1, len(rows) + 1), dtype=TEXT)
    return table_under(heading, cells, "row", notes)


def _choose_sheet(sheets: dict[str, Any], options: Options) -> str:
    if options.sheet:
        return pick(list(sheets), options.sheet, "sheet")
    with_data = [title for title, sheet in sheets.items() if _holds_data(sheet)]
    if len(with_data) > 1:
        raise InputError(
            f"The sheets {listed(with_data)} all hold data; choose one with {option('sheet')}."
        )
    return (with_data or list(sheets))[0]


def _holds_data(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), LEADING_ROWS)
    with_data = (
        row for row in rows if any(cell_type(_text(cell)) in ("number", "stamp") for cell in row)
    )
    found = list(islice(with_data, 2))
    return len(found) > 1 or any(sum(cell is not None for cell in row) > 2 for row in found)


def _rows(sheet: Any) -> list[list[str]]:
    rows, count = [], 0
    for values in sheet.iter_rows(values_only=True):
        count += len(values)
        check_size(count, "spreadsheet cells")
        row = [_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        check_size(len(rows), "spreadsheet rows")
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _text(value: Any) -> str:
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, seconds = divmod(value.days * 86_400 + value.seconds, 60)
        return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}.{value.microseconds:06d}"
    return "" if value is None else str(value).strip()
