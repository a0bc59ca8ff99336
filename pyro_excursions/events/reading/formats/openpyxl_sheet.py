"""The cells of an xlsx sheet as text, with nothing rounded away.

openpyxl's public reader rounds times to milliseconds, and cannot show both a formula and its saved
value, so this extends its parser. No other module uses openpyxl's private names.
"""

import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.datetime import WINDOWS_EPOCH
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from pyro_excursions.events.reading.options import check_size

_DAY = 86_400 * 10**9
# A number of days beyond this, in a format for times of day, is a moment after 1927.
_DATED = 10_000
_LAST_DAY = 2_950_000


class Worksheet(WorkSheetParser):
    """One sheet of a workbook that was opened read-only. Positions count from 0.

    Attributes:
        unsaved: For each column, the rows of the formulas that have no saved value.
        zeros: Likewise for those whose saved value is 0.
        computed: The columns in which some formula has another saved value.
    """

    def __init__(self, sheet: Any, decimal: str | None) -> None:
        super().__init__(None, sheet._shared_strings, data_only=True, epoch=sheet.parent.epoch)
        self.sheet, self.decimal = sheet, decimal or "."
        self.unsaved: dict[int, list[int]] = {}
        self.zeros: dict[int, list[int]] = {}
        self.computed: set[int] = set()
        self._styles: dict[int, str | None] = {}

    def rows(self) -> Iterator[list[str]]:
        """Every row from the first, without the empty cells at its end."""
        count = filled = 0
        with self.sheet._get_source() as self.source:
            for number, cells in self.parse():
                check_size(number, "spreadsheet rows")
                texts = {c["column"] - 1: text for c in cells if (text := self._text(c))}
                width = max(texts, default=-1) + 1
                filled += max(width, len(cells))
                check_size(filled, "spreadsheet fields")
                yield from ([] for _ in range(count, number - 1))
                yield [texts.get(column, "") for column in range(width)]
                count = number

    def merged(self) -> list[tuple[int, int, int]]:
        """The column, first row and last row of each merged range, once the rows are read."""
        ranges = self.merged_cells.mergeCell if self.merged_cells else []
        return [(one.min_col - 1, one.min_row - 1, one.max_row - 1) for one in ranges]

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        if element.find(FORMULA_TAG) is not None:
            row, column = cell["row"] - 1, cell["column"] - 1
            if cell["value"] is None and element.get("t") != "str":
                self.unsaved.setdefault(column, []).append(row)
                # A number stands in, so that the rows and the header are found as usual.
                cell["value"] = 0
            elif cell["value"] == 0 and cell["data_type"] == "n":
                self.zeros.setdefault(column, []).append(row)
            else:
                self.computed.add(column)
        return cell

    def _text(self, cell: dict[str, Any]) -> str:
        value = cell["value"]
        if isinstance(value, timedelta):
            return _duration(round(value.total_seconds() * 1e6) * 1000)
        if isinstance(value, bool) or not isinstance(value, int | float):
            return "" if value is None else str(value).strip()
        style = self._style(cell["style_id"] or 0)
        if style is None or not abs(value) < _LAST_DAY:
            # With three decimals, a number could be taken for thousands.
            return re.sub(r"(\.[0-9]{3})$", r"\g<1>0", str(value)).replace(".", self.decimal)
        if value >= {"date": 1, "clock": _DATED, "elapsed": math.inf}[style]:
            return self._moment(value)
        return _duration(_nanoseconds(value))

    def _style(self, number: int) -> str | None:
        """Whether a style shows a "date", a "clock" or time "elapsed"."""
        if number not in self._styles:
            form = ReadOnlyCell(self.sheet, 1, 1, None, style_id=number).number_format
            letters = re.sub(r'".*?"|\[.*?\]|\\.', "", form).lower()
            dated = re.search("[yd]", letters) or not re.search("[hs]", letters)
            style = "elapsed" if is_timedelta_format(form) else "date" if dated else "clock"
            self._styles[number] = style if is_date_format(form) else None
        return self._styles[number]

    def _moment(self, serial: float) -> str:
        days, rest = divmod(_nanoseconds(serial), _DAY)
        # Excel counts a 29 February 1900, which never was.
        days += self.epoch == WINDOWS_EPOCH and days < 60
        day: datetime = self.epoch + timedelta(days)
        return f"{day.date()} {_duration(rest)}"


def _nanoseconds(days: float) -> int:
    """The roundest time that would have been stored as this number of days."""
    whole, fraction = divmod(days, 1)
    exact = int(whole) * _DAY + round(fraction * _DAY)
    # Excel keeps 15 digits, and other writers 16 or 17.
    digits = 15 if float(f"{days:.15g}") == days else 16
    last_digit = 10.0 ** (math.floor(math.log10(abs(days) or 1e-9)) + 1 - digits)
    error = (last_digit / 2 + 2 * math.ulp(days)) * _DAY
    rounded = (round(exact, -places) for places in range(9, 0, -1))
    return next((near for near in rounded if abs(near - exact) <= error), exact)


def _duration(nanoseconds: int) -> str:
    seconds, rest = divmod(abs(nanoseconds), 10**9)
    clock = f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
    return f"{'-' * (nanoseconds < 0)}{clock}{f'.{rest:09d}'.rstrip('0') if rest else ''}"
